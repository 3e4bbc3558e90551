"""Whether a run that returned to its start twice has arrived on a cycle.

A lap is the orbit from one return to the next, and its gap is the distance between its ends. A
small gap is not enough: on a slow spiral every gap is small. The gaps to come are about a geometric
series, and its sum must be small too.
"""

import numpy as np

from omnisa.dynamics.attractors.extinction import lost_in_motion, sunk
from omnisa.dynamics.attractors.search_state import Averages, SearchState
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.monitors import MIN_AMPLITUDE
from omnisa.util.arrays import Floats, Ints, Mask

RETURN_TOLERANCE = 1000  # in solver tolerances: a cycle's largest gap over each state's amplitude
MAX_GAP_SUM = 10  # in allowed gaps: the most that all the gaps to come may add up to
LAP_ERROR = 10  # in solver tolerances: the gap that the steps' errors leave, as on a neutral cycle
LAP_ERROR_PER_STEP = 0.2  # what each step of the lap adds to that
PERIOD_ERROR = 2  # in return tolerances: a period's relative error, one from each of its ends
# Of a lap. Irrational, so that they favour no shorter period, and none falls on an event.
PHASES = np.sort(np.arange(1, 25) * np.sqrt(2) % 1)
MIN_FORCED_AMPLITUDE = 0.1  # under a forcing with corners, as |sin t|, gaps are 100 tolerances


def return_tolerance(batch: Batch) -> float:
    return RETURN_TOLERANCE * batch.settings.tolerance


def allowed_gap(batch: Batch, rows: Ints) -> Floats:
    """The largest gap of a closed lap, in the states' scales; shape (runs, states)."""
    least = MIN_AMPLITUDE if batch.system.forcing.steady else MIN_FORCED_AMPLITUDE
    return return_tolerance(batch) * (batch.amplitude(rows) + least)


def extremes(batch: Batch, rows: Ints) -> Floats:
    """The lows and the highs of the latest segment; shape (runs, 2, states)."""
    return np.stack([batch.low[rows], batch.high[rows]], axis=1)


def repeats_after(batch: Batch, rows: Ints, time: Floats, allowed: Floats) -> Mask:
    """Whether each run stays within `allowed`, (rows, states), of where it is so much later.

    One phase would not do: where the flow folds, different laps pass through almost the same point.
    """
    now, later, began = batch.copy(rows), batch.copy(rows), batch.t[rows]
    same = np.ones(len(rows), bool)
    for phase in PHASES:
        left = now.advance_to(np.flatnonzero(same), began + phase * time)
        left = later.advance_to(left, began + (1 + phase) * time)
        mistiming = PERIOD_ERROR * return_tolerance(batch) * time[left, None]
        timing = mistiming * np.abs(now.rates(left))
        differs = np.abs(now.z[left] - later.z[left]) > allowed[left] + timing
        same[:], same[left] = False, ~differs.any(axis=1)
    return same


def _repeats_without(batch: Batch, rows: Ints, lost: Mask) -> Mask:
    """Whether the latest lap would close too with the lost species far rarer.

    A rare species can still act, as a ratio-dependent predator does in its prey's deep trough.
    """
    trial, duration = batch.copy(rows), batch.duration(rows)
    trial.z[:] = sunk(batch.system, trial.z, lost, batch.trend(rows))
    timing = return_tolerance(batch) * duration[:, None] * np.abs(batch.rates(rows))
    allowed = MAX_GAP_SUM * allowed_gap(batch, rows) * batch.scale[rows] + timing
    arrived = np.isin(trial.everyone, trial.advance_to(trial.everyone, trial.t + duration))
    return arrived & ~np.any(~lost & (np.abs(trial.z - batch.z[rows]) > allowed), axis=1)


def record_repeating(search: SearchState, rows: Ints, first: Floats, before: Floats) -> None:
    """Record as cycles the runs whose latest lap, integrated with means, leaves no drift.

    `first` is each state's shift in the lap before it, and `before` are that lap's `extremes`.
    """
    batch = search.batch
    # On a spiral the amplitude changes, even for a state that the Poincaré section holds in place.
    moves = np.abs(extremes(batch, rows) - before).max(axis=1)
    search.attractors.drift[rows] = np.fmax(np.abs(batch.change[rows]), moves)
    search.attractors.drift_time[rows] = batch.duration(rows)
    second, allowed = batch.shift(rows), allowed_gap(batch, rows)
    steps = (batch.steps - batch.steps_before)[rows, None]
    error = batch.settings.tolerance * (LAP_ERROR + LAP_ERROR_PER_STEP * steps)
    error = error * (1 + batch.amplitude(rows))
    shrinks = np.abs(second) < np.abs(first)
    summable = shrinks & (second**2 <= MAX_GAP_SUM * allowed * (np.abs(first - second) - error))
    arrived: Mask = (np.abs(second) <= allowed) & (summable | (np.abs(second) <= error))
    lost = lost_in_motion(search, rows, (first < -error) & (second < -error), batch.trend(rows))
    done: Mask = np.all(arrived | lost, axis=1)
    if (tried := done & lost.any(axis=1)).any():
        done[tried] = _repeats_without(batch, rows[tried], lost[tried])
    averages = Averages.of_latest_segment(batch, rows[done])
    search.record_averages(rows[done], Fate.CYCLE, averages, lost[done])
