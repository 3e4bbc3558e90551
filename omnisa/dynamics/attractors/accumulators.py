"""The attractor search for systems with accumulators, which act on nothing and may grow for ever.

The other states are settled without them. An accumulator that still changes on that attractor is
unbounded. The bounded ones are then integrated from the start, since their final values depend on
the whole trajectory.
"""

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.search import find_attractors
from omnisa.dynamics.attractors.search_state import FaultFinder
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.monitors import MonitorFlags
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask

ZERO_RATE = 1e-6  # of a rate's slopes; at an equilibrium, a smaller rate is the state's error
# Of its amplitude: an unbounded accumulator's net change in one pass round the attractor.
MIN_NET_CHANGE = {
    Fate.EQUILIBRIUM: 1e-3,
    Fate.CYCLE: 1e-3,
    Fate.UNSETTLED: 0.5,
    Fate.IRREGULAR: 0.5,
}
FAR_FUTURE = 1e8  # in ages of the run: the time at which a rate is tried again
MAX_FADED_RATIO = 0.01  # if rate times time has shrunk to this by then, its integral is finite
TIME_FACTORS = np.sqrt(np.arange(1, 17))  # incommensurate, so that some fall in each season


def _direction(form: System, batch: Batch, attractors: Attractors, rows: Ints) -> Floats:
    """The sign of each accumulator's lasting change, or 0; shape (runs, states)."""
    rates, everyone = batch.rates(batch.everyone), batch.everyone
    slopes = form.jacobian(batch.z, batch.q, batch.t) * np.where(form.logged, 1, batch.z)[:, None]
    at_rest = np.sign(rates) * (np.abs(rates) > ZERO_RATE * np.nansum(np.abs(slopes), axis=2))
    span = np.maximum(attractors.span[rows], batch.seasons.year)
    batch.advance_to(everyone, batch.t + span, MonitorFlags(extremes=True))
    min_change = np.array([MIN_NET_CHANGE[fate] for fate in attractors.fate[rows]])[:, None]
    moving = np.sign(batch.z) * (np.abs(batch.z) > min_change * (batch.high - batch.low))
    return np.where(span[:, None] > 0, moving, at_rest)


def _discounted(form: System, batch: Batch) -> Mask:
    """By run and state, whether time itself takes the rate to 0 faster than 1/t."""
    age = 1 + np.abs(batch.t)
    now, later = (
        np.abs([form.rates(batch.z, batch.q, batch.t + age * k) for k in ages]).max(axis=0)
        for ages in (TIME_FACTORS - 1, FAR_FUTURE * TIME_FACTORS)
    )
    return np.asarray(FAR_FUTURE * later <= MAX_FADED_RATIO * now)


def _unbounded_signs(
    system: System, parameters: Floats, attractors: Attractors, settings: Settings
) -> Floats:
    """By run and state: 1 or -1 for an accumulator that rises or falls for ever, and else 0."""
    signs = np.zeros(attractors.z.shape)
    for form, rows in attractors.by_form(system):
        z = np.where(system.accumulators, 0.0, attractors.z[rows])
        batch = Batch(form, parameters[rows], z, settings, attractors.t[rows])
        batch.ceiling[system.accumulators] = np.inf
        lasting = ~_discounted(form, batch) if form.forcing.unknown else True
        signs[rows] = _direction(form, batch, attractors, rows) * (system.accumulators & lasting)
    return signs


def settle_with_accumulators(
    system: System,
    parameters: Floats,
    z: Floats,
    settings: Settings,
    faults_of: FaultFinder | None = None,
) -> Attractors:
    """Call `find_attractors`, and add the final values of any accumulators."""
    if not (accumulators := system.left_out).any():
        return find_attractors(system, parameters, z, settings, faults_of)

    def without(states: Mask, rows: Ints | slice, settings: Settings) -> Attractors:
        form, starts = system.with_plain(states), np.where(states, -np.inf, z[rows])
        return find_attractors(form, parameters[rows], starts, settings, faults_of)

    attractors = without(accumulators, slice(None), settings)
    with np.errstate(all="ignore"):
        for point in (attractors.last, attractors.low, attractors.high):
            known = np.flatnonzero(~np.isnan(point).any(axis=1))
            acting = system.act(accumulators, attractors.sizes(point)[known], parameters[known])
            attractors.fail(known[acting], Fate.NOT_AN_ACCUMULATOR)
        signs = _unbounded_signs(system, parameters, attractors, settings)
    limits = np.where(signs, np.copysign(np.inf, signs), np.nan)
    for field in (attractors.z, attractors.mean, attractors.low, attractors.high):
        field[:, accumulators] = limits[:, accumulators]
    bounded = accumulators & (signs == 0) & (attractors.fate <= Fate.IRREGULAR)[:, None]
    patterns = np.unique(bounded[bounded.any(axis=1)], axis=0)
    pending = [(states, np.flatnonzero((bounded == states).all(axis=1))) for states in patterns]
    while pending:
        states, rows = pending.pop()
        # With no budget, since the runs keep the fates that they have.
        again = without(accumulators & ~states, rows, settings.unlimited())
        # A rate that tends to 0 may still add up to infinity, as 1/t does.
        if states.sum() == 1:
            again.mean[again.fate == Fate.DIVERGED] = again.z[again.fate == Fate.DIVERGED] = np.inf
        elif len(diverged := rows[again.fate == Fate.DIVERGED]):
            pending += [(alone, diverged) for alone in np.eye(system.n, dtype=bool)[states]]
        for name in ("logged", "z", "mean", "low", "high", "growth", "last", "scale"):
            getattr(attractors, name)[np.ix_(rows, states)] = getattr(again, name)[:, states]
        if (states & system.counted).any():
            attractors.spread[rows] = again.spread
    return attractors
