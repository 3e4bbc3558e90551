"""A run's whole way to its ending, and once round its attractor: for peaks and first times."""

from dataclasses import replace

import numpy as np

from omnisa.dynamics.attractors.criteria.aperiodic import PARTS
from omnisa.dynamics.attractors.ending import Ending
from omnisa.dynamics.attractors.history import RARE
from omnisa.dynamics.equilibria.roots import off_balance
from omnisa.dynamics.fates import WITHOUT_MEANS, Fate
from omnisa.dynamics.integration.integrator import Batch
from omnisa.dynamics.integration.retries import attempt_all
from omnisa.dynamics.integration.solve import Summary, Walk
from omnisa.dynamics.integration.workspace import Stop
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask

NEAR, NEAR_IN_SWINGS = 1e-5, 1e-4
"""A run has arrived when its extremes are this near to its attractor's: the stated accuracy of an
equilibrium, and a tenth of that of a cycle."""
FIRST_STEPS, GROWTH = 200, 3
"""The first stretch is this many steps long, and each further one this many times the run's age."""
MOST_STRETCHES = 60
"""Any run is then 1e36 times as old as at first."""


def on_attractor(
    system: System, parameters: Floats, ending: Ending, settings: Settings, tallies: int
) -> tuple[Summary, Floats]:
    """The summary of each settled run over whole periods or a long time, and that time.

    The system's last states are tallies that the ending lacks. An endless tally starts anew.
    """
    summary, spans = Summary.blank(system, len(parameters)), np.zeros(len(parameters))
    logged = np.c_[ending.logged, np.zeros((len(parameters), tallies), bool)]
    z = np.c_[np.where(np.isinf(ending.mean), 0.0, ending.z), np.zeros((len(parameters), tallies))]

    def attempt(form: System, rows: Ints) -> tuple[Ints, Mask]:
        batch = Batch(
            form, parameters[rows], form.converted(z[rows], logged[rows]), settings, ending.t[rows]
        )
        # A state that has come to rest at 0 keeps its scale, or the steps would follow its noise.
        known = batch.scale[:, : ending.scale.shape[1]]
        known[:] = np.fmax(known, np.where(ending.logged, 0.0, ending.scale)[rows])
        span = ending.span[rows] * np.where(ending.fate[rows] == Fate.IRREGULAR, PARTS, 1)
        spans[rows], walk = np.maximum(span, batch.seasons.year), Walk(batch, tallies, means=True)
        if form.forcing.steady and (cycles := ending.fate[rows] == Fate.CYCLE).any():
            # A cycle may have closed within a spike, which a slight error in its period would cut.
            walk.skip_to(batch.t + PHASE * span * cycles)
        summary.put(rows, walk.stretch(batch.everyone, batch.t + spans[rows]))
        return walk.stops(), batch.crossing

    def on_ramps(form: System, rows: Ints) -> None:
        """A run that a threshold holds is on each side of it for a part of the time."""
        held = off_balance(form, z[rows], form.constants(parameters[rows]), ending.t[rows])
        if len(rows := rows[held[:, ~form.left_out].any(axis=1)]):
            form = form.with_ramps()
            rates = form.rates(z[rows], form.constants(parameters[rows]), ending.t[rows])
            summary.integral[rows, -tallies:], spans[rows] = rates[:, -tallies:], 1.0

    with np.errstate(all="ignore"):
        for form, rows in replace(ending, logged=logged).by_form(system):
            attempt_all(form, rows, attempt)
            if form.can_ramp and tallies:
                on_ramps(form, rows[spans[rows] == 0])
    return summary, spans


def _has_arrived(
    batch: Batch, rows: Ints, ending: Ending, latest: Summary, before: Summary
) -> Mask:
    """`ending` and `before`, the summary of all earlier stretches, are of these runs alone."""
    n, form = ending.z.shape[1], batch.system
    logged, scale = form.logged[:n], batch.scale[rows, :n]
    low, high = (
        np.where(ending.logged == logged, z, np.where(logged, np.log(z), np.exp(z)))
        for z in (ending.low, ending.high)
    )
    at_rest = (ending.fate == Fate.EQUILIBRIUM)[:, None]
    ours = np.where(at_rest, latest.last[:, :n], [latest.low[:, :n], latest.high[:, :n]])
    gaps = np.where(ours == [low, high], 0.0, np.abs(ours - [low, high])).max(axis=0)
    near = gaps <= NEAR * scale + NEAR_IN_SWINGS * np.where(low == -np.inf, 1.0, high - low)
    # In a brief first stretch nothing moves, wherever the run is.
    still = latest.high[:, :n] - latest.low[:, :n] <= NEAR * scale / 10
    near |= still & (batch.t[rows] >= ending.t)[:, None]
    # A slow spiral takes millions of steps to arrive, and has long since shown that it will not
    # leave the range of its earlier laps, or that of its cycle.
    inside = (ours[0] >= np.minimum(before.low[:, :n], low)) & (
        latest.high[:, :n] <= np.maximum(before.high[:, :n], high)
    )
    near |= inside & (batch.steps[rows] > batch.settings.max_steps)[:, None]
    gone = ~(latest.last[:, :n] > before.high[:, :n] - RARE)
    arrived = np.where(high == -np.inf, gone, near | np.isinf(ending.mean)).all(axis=1)
    arrived = np.where(ending.fate == Fate.IRREGULAR, batch.t[rows] >= ending.t, arrived)
    return arrived & (ending.fate != Fate.DIVERGED)


def approach(ending: Ending, there: Floats, walk: Walk, places: Ints, whole: Summary) -> None:
    """Take the walk on until nothing is left to happen that its attractors do not show.

    `there` has 1 for each condition that may yet come true. `places` are those of the walk's runs
    in the ending.
    """
    batch, n = walk.batch, walk.batch.system.n
    conditions = slice(n, n + len(batch.system.equations.conditions))
    rows = np.flatnonzero(walk.alive & (ending.fate[places] <= Fate.DIVERGED))
    rows = rows[~np.isin(ending.fate[places[rows]], WITHOUT_MEANS)]
    for _ in range(MOST_STRETCHES):
        if not len(rows):
            break
        age, began = batch.t - batch.system.equations.start, batch.t[rows]
        length = np.maximum(GROWTH * age, FIRST_STEPS * np.minimum(batch.h, batch.max_step))
        # Where nothing moves between events, the steps would be endless.
        length = np.minimum(length, GROWTH * np.maximum(age, ending.t[places] - batch.t))
        length = np.maximum(length, ending.span[places])
        latest = walk.stretch(rows, np.maximum(batch.t + length, batch.last_change))
        arrived = _has_arrived(batch, rows, ending.only(places[rows]), latest, whole.only(rows))
        whole.extend(rows, latest, began, batch.system)
        to_come = there[places[rows]] > whole.high[rows, conditions]
        rows = rows[walk.alive[rows] & (~arrived | to_come.any(axis=1))]
        spent = rows[batch.steps[rows] > batch.settings.most_steps]
        batch.stop[spent], walk.alive[spent], whole.last[spent] = Stop.STEPS, False, np.nan
        rows = rows[walk.alive[rows]]
