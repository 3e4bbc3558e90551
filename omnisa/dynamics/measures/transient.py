"""Integration through the transient, and once round the attractor: for peaks and first times."""

from dataclasses import replace

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.criteria.aperiodic import PARTS
from omnisa.dynamics.attractors.history import RARE_LOG_DEPTH
from omnisa.dynamics.equilibria.roots import off_balance
from omnisa.dynamics.fates import WITHOUT_MEANS, Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.retries import attempt_all
from omnisa.dynamics.integration.solve import WindowIntegrator, WindowStatistics
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.measures.period import PHASE_OFFSET
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask

# A run has arrived when its extremes are within the sum of these two from its attractor's.
SCALE_TOLERANCE = 1e-5  # of each state's scale: the stated accuracy of an equilibrium
AMPLITUDE_TOLERANCE = 1e-4  # of each state's amplitude: a tenth of that of a cycle
MIN_SEGMENT = 200  # a segment lasts at least as long as this many of the run's present steps
SEGMENT_AGES = 3  # or this many times the run's age, if that is longer
MAX_AGE_SEGMENTS = 60  # any run is then 1e36 times as old as at first


def on_attractor(
    system: System,
    parameters: Floats,
    attractors: Attractors,
    settings: Settings,
    accumulators: int,
) -> tuple[WindowStatistics, Floats]:
    """Each settled run's statistics over whole periods or a long time, and that time.

    The system's last `accumulators` states are not in `attractors`. Unbounded ones start at 0.
    """
    runs = len(parameters)
    statistics, spans = WindowStatistics.blank(system, runs), np.zeros(runs)
    logged = np.c_[attractors.logged, np.zeros((runs, accumulators), bool)]
    z = np.where(np.isinf(attractors.mean), 0.0, attractors.z)
    z = np.c_[z, np.zeros((runs, accumulators))]

    def attempt(form: System, rows: Ints) -> tuple[Ints, Mask]:
        starts = form.converted(z[rows], logged[rows])
        batch = Batch(form, parameters[rows], starts, settings, attractors.t[rows])
        # A state that has come to rest at 0 keeps its scale, or the steps would follow its noise.
        known = batch.scale[:, : attractors.scale.shape[1]]
        known[:] = np.fmax(known, np.where(attractors.logged, 0.0, attractors.scale)[rows])
        span = attractors.span[rows] * np.where(attractors.aperiodic[rows], PARTS, 1)
        spans[rows] = np.maximum(span, batch.seasons.year)
        integrator = WindowIntegrator(batch, accumulators, means=True)
        if form.forcing.steady and (cycles := attractors.fate[rows] == Fate.CYCLE).any():
            # A cycle may have closed within a spike, which a slight error in its period would cut.
            integrator.skip_to(batch.t + PHASE_OFFSET * span * cycles)
        statistics.put(rows, integrator.segment(batch.everyone, batch.t + spans[rows]))
        return integrator.stops(), batch.crossing

    def on_ramps(form: System, rows: Ints) -> None:
        """A run that a threshold holds is on each side of it for a part of the time."""
        held = off_balance(form, z[rows], form.constants(parameters[rows]), attractors.t[rows])
        if len(rows := rows[held[:, ~form.left_out].any(axis=1)]):
            form = form.with_ramps()
            rates = form.rates(z[rows], form.constants(parameters[rows]), attractors.t[rows])
            statistics.integral[rows, -accumulators:], spans[rows] = rates[:, -accumulators:], 1.0

    with np.errstate(all="ignore"):
        for form, rows in replace(attractors, logged=logged).by_form(system):
            attempt_all(form, rows, attempt)
            if form.can_ramp and accumulators:
                on_ramps(form, rows[spans[rows] == 0])
    return statistics, spans


def _has_arrived(
    batch: Batch,
    rows: Ints,
    attractors: Attractors,
    latest: WindowStatistics,
    before: WindowStatistics,
) -> Mask:
    """By run, whether the `latest` segment lies on the attractor.

    `attractors` and `before`, the statistics of all earlier segments, are of these `rows` alone.
    """
    n, form = attractors.z.shape[1], batch.system
    logged, scale = form.logged[:n], batch.scale[rows, :n]
    low, high = (
        np.where(attractors.logged == logged, z, np.where(logged, np.log(z), np.exp(z)))
        for z in (attractors.low, attractors.high)
    )
    at_rest = (attractors.fate == Fate.EQUILIBRIUM)[:, None]
    ours = np.where(at_rest, latest.last[:, :n], [latest.low[:, :n], latest.high[:, :n]])
    distance = np.where(ours == [low, high], 0.0, np.abs(ours - [low, high])).max(axis=0)
    amplitude = np.where(low == -np.inf, 1.0, high - low)
    near = distance <= SCALE_TOLERANCE * scale + AMPLITUDE_TOLERANCE * amplitude
    # In a brief first segment nothing moves, wherever the run is.
    still = latest.high[:, :n] - latest.low[:, :n] <= SCALE_TOLERANCE * scale / 10
    near |= still & (batch.t[rows] >= attractors.t)[:, None]
    # A slow spiral takes millions of steps to arrive, and has long since shown that it will not
    # leave the range of its earlier laps, or that of its cycle.
    inside = ours[0] >= np.minimum(before.low[:, :n], low)
    inside &= latest.high[:, :n] <= np.maximum(before.high[:, :n], high)
    near |= inside & (batch.steps[rows] > batch.settings.max_steps)[:, None]
    gone = ~(latest.last[:, :n] > before.high[:, :n] - RARE_LOG_DEPTH)
    arrived = np.where(high == -np.inf, gone, near | np.isinf(attractors.mean)).all(axis=1)
    arrived = np.where(attractors.aperiodic, batch.t[rows] >= attractors.t, arrived)
    return arrived & (attractors.fate != Fate.DIVERGED)


def approach(
    attractors: Attractors,
    possible: Floats,
    integrator: WindowIntegrator,
    places: Ints,
    whole: WindowStatistics,
) -> None:
    """Integrate on, extending `whole`, until the attractors show all that is left to happen.

    `possible` has 1 for each condition that may yet come true. `places` are the rows of
    `attractors` that belong to the integrator's runs.
    """
    batch, n = integrator.batch, integrator.batch.system.n
    conditions = slice(n, n + len(batch.system.equations.conditions))
    rows = np.flatnonzero(integrator.alive & (attractors.fate[places] <= Fate.DIVERGED))
    rows = rows[~np.isin(attractors.fate[places[rows]], WITHOUT_MEANS)]
    for _ in range(MAX_AGE_SEGMENTS):
        if not len(rows):
            break
        age, began = batch.t - batch.system.equations.start, batch.t[rows]
        length = np.maximum(SEGMENT_AGES * age, MIN_SEGMENT * np.minimum(batch.h, batch.max_step))
        # Where nothing moves between events, the steps would be endless.
        length = np.minimum(length, SEGMENT_AGES * np.maximum(age, attractors.t[places] - batch.t))
        length = np.maximum(length, attractors.span[places])
        latest = integrator.segment(rows, np.maximum(batch.t + length, batch.last_change))
        arrived = _has_arrived(batch, rows, attractors.only(places[rows]), latest, whole.only(rows))
        whole.extend(rows, latest, began, batch.system)
        to_come = possible[places[rows]] > whole.high[rows, conditions]
        rows = rows[integrator.alive[rows] & (~arrived | to_come.any(axis=1))]
        spent = rows[batch.steps[rows] > batch.settings.most_steps]
        batch.stop[spent] = ReturnCode.STEPS
        integrator.alive[spent], whole.last[spent] = False, np.nan
        rows = rows[integrator.alive[rows]]
