"""The test for extinction.

Concludes: a species declines for ever, and so is lost.
Evidence: it is rare, it fell in the latest segment, and it would still fall if it were far rarer.
    No species is ever taken out of a run, so one that can come back from any depth does.
Can be wrong: if its growth rate is negative both where it is and in the limit, but not between.
"""

import numpy as np

from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.structure.event_functions import Signal
from omnisa.dynamics.systems.system import System
from omnisa.util.arrays import Floats, Ints, Mask

MAX_RELIEF = 0.1  # of its decline: the most that being rarer may add to a lost species' growth
SPEEDS_PER_DOUBLING = 64  # declines are rounded, so that species that fall together stay together
MAX_DEPTH_RATIO = 1e3  # of the fastest species' fall to the slowest's; any more would lose digits
SEASONS_TRIED = 7  # phases of the forcing period at which the relief is evaluated


def sunk(system: System, z: Floats, falling: Mask, trend: Floats) -> Floats:
    """The coordinates much later, if the `falling` species keep their rates `trend`.

    The faster ones sink further, which matters where a rate depends on a ratio of rare species. A
    state with an inflow sinks least, so that it is never overtaken by its sources.
    """
    speed = np.where(falling & ~system.has_inflow & (trend < 0), -trend, np.inf)
    doublings = np.log2(speed / speed.min(axis=1, keepdims=True))
    doublings = np.where(np.isfinite(doublings), doublings, 0.0)
    ratio = 2 ** (np.round(doublings * SPEEDS_PER_DOUBLING) / SPEEDS_PER_DOUBLING)
    return np.where(falling, z - system.depth * np.minimum(ratio, MAX_DEPTH_RATIO), z)


def sets_off_events(batch: Batch, rows: Ints, deep: Floats) -> Mask:
    """By run, whether an event's condition is false where the run is and true at `deep`."""
    if not batch.event_state:
        return np.zeros(len(rows), bool)
    now, then = (batch.event_state.read(rows, z, batch.t[rows]) > 0 for z in (batch.z[rows], deep))
    return np.any(then & ~now & (batch.event_state.kinds == Signal.TRIGGER), axis=1)


def _relief_by_events(batch: Batch, rows: Ints, deep: Floats, trend: Floats) -> Floats:
    """The growth that events add at the coordinates `deep`, from a trial integration.

    Events may spare or bring back a rare species, which the rates do not show.
    """
    trial = batch.copy(rows)
    trial.z[:], duration = deep, batch.duration(rows)
    arrived = np.isin(trial.everyone, trial.advance_to(trial.everyone, trial.t + duration))
    relief = (trial.z - deep) / duration[:, None] - trend
    return np.where((arrived & ~sets_off_events(batch, rows, deep))[:, None], relief, np.inf)


def lost_in_motion(search: SearchState, rows: Ints, falling: Mask, trend: Floats) -> Mask:
    """Which of the `falling` species are rare, with a mean rate that is negative at any depth."""
    batch, system = search.batch, search.batch.system
    lost = falling & search.history.rare(batch, rows)
    if (tried := lost.any(axis=1)).any():
        rows, falling, trend = rows[tried], lost[tried], trend[tried]
        relief, q = np.zeros(trend.shape), batch.q[rows]
        seasons = 1 if system.forcing.steady else SEASONS_TRIED
        period = np.where(batch.seasons.year[rows], batch.seasons.year[rows], batch.duration(rows))
        # Where the run is now, and where all its predators and rivals are at their height.
        for z in (batch.z[rows], np.where(falling, batch.z[rows], batch.high[rows])):
            deep = sunk(system, z, falling, trend)
            for season in range(seasons):
                t = batch.t[rows] - period * season / seasons
                relief = np.maximum(relief, system.rates(deep, q, t) - system.rates(z, q, t))
        if system.equations.events:
            deep = sunk(system, batch.z[rows], falling, trend)
            # Two segments of an irregular run differ by chance, so this need only fall too.
            relief = np.maximum(relief, MAX_RELIEF * _relief_by_events(batch, rows, deep, trend))
        lost[tried] = falling & (relief <= -MAX_RELIEF * trend)
    return lost
