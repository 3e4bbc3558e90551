"""Whether a run that came back to its start twice has arrived on a cycle.

A small gap is not enough: on a slow spiral every gap is small. The gaps to come are about a
geometric series, and its sum must be small too.
"""

import numpy as np

from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.search_state import Averages, SearchState
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.monitors import MIN_AMPLITUDE
from omnisa.util.arrays import Floats, Ints, Mask

CLOSURE = 1000
"""In tolerances: how near a cycle comes back to its start, as a part of each state's swing."""
REMAINING = 10
"""In closures: the most that all the gaps to come may add up to."""
NOISE, NOISE_PER_STEP = 10, 0.2
"""In tolerances: the gap that the steps' errors can leave in a lap, such as a neutral cycle's."""
LEAST_FORCED_SWING = 0.1
"""Under a forcing with corners, such as |sin t|, steps leave gaps of a hundred tolerances."""


def closure(batch: Batch) -> float:
    return CLOSURE * batch.settings.tolerance


def allowed_gap(batch: Batch, rows: Ints) -> Floats:
    least = MIN_AMPLITUDE if batch.system.forcing.steady else LEAST_FORCED_SWING
    return closure(batch) * (batch.amplitude(rows) + least)


def extremes(batch: Batch, rows: Ints) -> Floats:
    """By run: the lows and the highs of the latest stretch."""
    return np.stack([batch.low[rows], batch.high[rows]], axis=1)


def record_repeating(search: SearchState, rows: Ints, first: Floats, before: Floats) -> None:
    """Judge the latest lap, which was watched for means.

    `first` is each state's shift in the lap before it, and `before` are that lap's `extremes`.
    """
    batch = search.batch
    # On a spiral the swing changes, even for a state that the Poincaré section holds in place.
    moves = np.abs(extremes(batch, rows) - before).max(axis=1)
    search.attractors.drift[rows] = np.fmax(np.abs(batch.change[rows]), moves)
    search.attractors.lap[rows] = batch.duration(rows)
    second, allowed = batch.shift(rows), allowed_gap(batch, rows)
    steps = (batch.steps - batch.steps_before)[rows, None]
    noise = (
        batch.settings.tolerance * (NOISE + NOISE_PER_STEP * steps) * (1 + batch.amplitude(rows))
    )
    shrinks = np.abs(second) < np.abs(first)
    summable = shrinks & (second**2 <= REMAINING * allowed * (np.abs(first - second) - noise))
    arrived: Mask = (np.abs(second) <= allowed) & (summable | (np.abs(second) <= noise))
    lost = lost_in_motion(search, rows, (first < -noise) & (second < -noise), batch.trend(rows))
    done = (arrived | lost).all(axis=1)
    averages = Averages.of_latest_segment(batch, rows[done])
    search.record_averages(rows[done], Fate.CYCLE, averages, lost[done])
