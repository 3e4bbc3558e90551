"""Where runs end up, if some states are tallies: they act on nothing, and may grow for ever.

The other states are settled without them. A tally that still changes on that attractor has no end.
The rest are then followed from the start, since their final values depend on the whole path.
"""

import numpy as np

from omnisa.dynamics.attractors.ending import Ending
from omnisa.dynamics.attractors.search import search
from omnisa.dynamics.attractors.verdicts import FaultFinder
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.integrator import Batch
from omnisa.dynamics.integration.monitors import Watch
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask

BALANCE = 1e-6
"""At an equilibrium: a rate below this part of its slopes is 0, to within the state's error."""
NET_CHANGE = {Fate.EQUILIBRIUM: 1e-3, Fate.CYCLE: 1e-3, Fate.IRREGULAR: 0.5}
"""Else: the part of its swing by which a tally must change in going once round the attractor."""
FAR = 1e8
"""In ages of the run: the time at which a tally's rate is tried again."""
FADED = 0.01
"""A rate times the time that has shrunk to this part by then adds up to a finite sum."""
PHASES = np.sqrt(np.arange(1, 17))
"""Factors of the time with no common period, so that some fall in each season."""


def _direction(form: System, batch: Batch, ending: Ending, rows: Ints) -> Floats:
    """By run and state: the sign of a tally's lasting change, or 0."""
    rates, everyone = batch.rates(batch.everyone), batch.everyone
    slopes = form.jacobian(batch.z, batch.q, batch.t) * np.where(form.logged, 1, batch.z)[:, None]
    at_rest = np.sign(rates) * (np.abs(rates) > BALANCE * np.nansum(np.abs(slopes), axis=2))
    span = np.maximum(ending.span[rows], batch.seasons.year)
    batch.advance_to(everyone, batch.t + span, Watch(extremes=True))
    least = np.array([NET_CHANGE[fate] for fate in ending.fate[rows]])[:, None]
    moving = np.sign(batch.z) * (np.abs(batch.z) > least * (batch.high - batch.low))
    return np.where(span[:, None] > 0, moving, at_rest)


def _discounted(form: System, batch: Batch) -> Mask:
    """By run and state: whether the time itself takes the rate to 0 faster than 1/t."""
    age = 1 + np.abs(batch.t)
    now, later = (
        np.abs([form.rates(batch.z, batch.q, batch.t + age * k) for k in ages]).max(axis=0)
        for ages in (PHASES - 1, FAR * PHASES)
    )
    return np.asarray(FAR * later <= FADED * now)


def _endless(system: System, parameters: Floats, ending: Ending, settings: Settings) -> Floats:
    signs = np.zeros(ending.z.shape)
    for form, rows in ending.by_form(system):
        z = np.where(system.tallies, 0.0, ending.z[rows])
        batch = Batch(form, parameters[rows], z, settings, ending.t[rows])
        batch.ceiling[system.tallies] = np.inf
        lasting = system.tallies & (~_discounted(form, batch) if form.forcing.unknown else True)
        signs[rows] = _direction(form, batch, ending, rows) * lasting
    return signs


def settle_with_tallies(
    system: System,
    parameters: Floats,
    z: Floats,
    settings: Settings,
    faults_of: FaultFinder | None = None,
) -> Ending:
    """As `search`, for a system that may have tallies."""
    if not (tallies := system.left_out).any():
        return search(system, parameters, z, settings, faults_of)

    def without(states: Mask, rows: Ints | slice) -> Ending:
        starts = np.where(states, -np.inf, z[rows])
        return search(system.with_plain(states), parameters[rows], starts, settings, faults_of)

    ending = without(tallies, slice(None))
    with np.errstate(all="ignore"):
        for point in (ending.last, ending.low, ending.high):
            known = np.flatnonzero(~np.isnan(point).any(axis=1))
            acting = system.act(tallies, ending.sizes(point)[known], parameters[known])
            ending.fail(known[acting], Fate.NO_TALLY)
        signs = _endless(system, parameters, ending, settings)
    for field in (ending.z, ending.mean, ending.low, ending.high):
        field[:, tallies] = np.where(signs, np.copysign(np.inf, signs), np.nan)[:, tallies]
    bounded = tallies & (signs == 0) & (ending.fate <= Fate.IRREGULAR)[:, None]
    patterns = np.unique(bounded[bounded.any(axis=1)], axis=0)
    pending = [(states, np.flatnonzero((bounded == states).all(axis=1))) for states in patterns]
    while pending:
        states, rows = pending.pop()
        whole = without(tallies & ~states, rows)
        # A rate that tends to 0 may still add up to infinity, as 1/t does.
        if states.sum() == 1:
            whole.mean[whole.fate == Fate.DIVERGED] = whole.z[whole.fate == Fate.DIVERGED] = np.inf
        elif len(endless := rows[whole.fate == Fate.DIVERGED]):
            pending += [(alone, endless) for alone in np.eye(system.n, dtype=bool)[states]]
        for name in ("logged", "z", "mean", "low", "high", "growth", "last", "scale"):
            getattr(ending, name)[np.ix_(rows, states)] = getattr(whole, name)[:, states]
        if (states & system.counted).any():
            ending.spread[rows] = whole.spread
    return ending
