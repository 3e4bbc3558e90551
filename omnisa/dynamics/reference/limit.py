"""The attractor of one run, by integrating over windows of doubling length until they agree."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from omnisa.dynamics.reference.budget import Ended
from omnisa.dynamics.reference.grid import refined
from omnisa.dynamics.reference.path import Integration, Piece
from omnisa.util.arrays import Floats, Mask

MAX_WINDOWS = 400
WINDOW_PARTS = 8  # of a window, to see a trend; chance puts them in order once in 20,000 times
REFINEMENT = 8  # at which the dense output is read
MAX_CHEAP_STEPS = 1000  # a window with fewer is cheap
CHEAP_WINDOWS = 10  # this many cheap windows must agree, so that slow states get time to show
MAX_STEP_RATIO = 8  # of a window's steps to all earlier ones; beyond it, Radau tries the window

REST_AMPLITUDE = 1e-7  # below this a state is at rest
MIN_CYCLE_AMPLITUDE = 1e-4  # below this there is no cycle, and implicit steps are the longer ones
WINDOW_TOLERANCE = 1e-4  # of the amplitude, for two windows' extremes; relative, for their means
MAX_LOG_AMPLITUDE_CHANGE = 0.5  # between two windows of an irregular run
MIN_DRIFT_RATE = 1e-14  # of the fastest rate at the start: a slower drift may be only round-off
MIN_LAST_AMPLITUDE = 0.1  # of a window's: with less in its last part, a transient has just ended

# Depths in log size below a state's highest.
NEGLIGIBLE_DEPTH = 25.0  # a state must be this deep to be lost
LOST_DEPTH = 300.0  # from here, any steady fall is a loss
MAX_DEPTH = 1e5  # any deeper, a group of lost states would be beyond the solver's digits
# Ratios of a window's change to that of the window before.
MIN_STEADY_RATIO = 1.9  # it is 2 for a change at a steady rate
MIN_POWER_LAW_RATIO = 0.99  # it is 1 for a log size that falls as a power of the time
MIN_UNBOUNDED_RATIO = 1.5  # for an accumulator that grows for ever
MIN_UNBOUNDED_RISE = 1e-3  # such an accumulator also rises by this fraction of itself


class Limit(NamedTuple):
    """An equilibrium, a cycle or an irregular attractor. Lost states are 0, unbounded ones inf."""

    regime: str
    mean: Floats
    low: Floats
    high: Floats
    log_low: Floats
    mean_error: float  # the largest relative difference between the last two windows' means

    @property
    def lost(self) -> Mask:
        """The states that fall for ever, or stay at 0."""
        return (self.low == 0) & (self.high == 0)


class _Window(NamedTuple):
    """A window's mean sizes, and the extremes of the coordinates; those are (parts, states)."""

    mean: Floats
    lows: Floats
    highs: Floats

    @property
    def low(self) -> Floats:
        return self.lows.min(axis=0)

    @property
    def high(self) -> Floats:
        return self.highs.max(axis=0)


def _summarise(pieces: Sequence[Piece], logged: Mask) -> _Window:
    grid = refined(pieces, REFINEMENT, REFINEMENT * WINDOW_PARTS)
    z = np.where(logged, grid.log_sizes, grid.sizes)
    cuts = np.searchsorted(grid.t, np.linspace(grid.t[0], grid.t[-1], WINDOW_PARTS, endpoint=False))
    extremes = np.minimum.reduceat(z, cuts), np.maximum.reduceat(z, cuts)
    return _Window(grid.mean(grid.sizes), *extremes)


def _lost(windows: Sequence[_Window], logged: Mask, overdue: bool = False) -> Mask:
    """The rare states that fall at a steady rate, or as a power of the time."""
    highs = np.array([window.high for window in windows])
    depth, (earlier, fall) = highs.max(axis=0) - highs[-1], -np.diff(highs[-3:], axis=0)
    accelerating = (overdue | (depth > LOST_DEPTH)) & (fall > earlier)
    exponential = (fall > MIN_STEADY_RATIO * earlier) | accelerating
    algebraic = (fall < 2) & (fall > MIN_POWER_LAW_RATIO * earlier)
    return logged & (depth > NEGLIGIBLE_DEPTH) & (earlier > 0) & (exponential | algebraic)


def _unbounded(windows: Sequence[_Window], path: Integration) -> Mask:
    """The accumulators that grow for ever."""
    earlier, rise = np.abs(np.diff([window.mean for window in windows[-3:]], axis=0))
    grows = rise > MIN_UNBOUNDED_RATIO * earlier
    grows &= rise > MIN_UNBOUNDED_RISE * np.abs(windows[-1].mean)
    return grows & path.accumulators if grows.any() else grows


def _creeps(windows: Sequence[_Window], least: Floats) -> Mask:
    """The states whose means move at a steady speed, however slowly, and by more than `least`."""
    earlier, change = np.diff([window.mean for window in windows[-3:]], axis=0)
    return (np.abs(change) > least) & (np.abs(change / earlier - 2) < 2 - MIN_STEADY_RATIO)


def _monotone(window: _Window) -> Mask:
    """The states that only rise, or only fall, from each part of the window to the next."""
    lows, highs = window.lows, window.highs
    overlap = (window.high - window.low) / WINDOW_PARTS**2
    rises = np.all(lows[1:] > highs[:-1] - overlap, axis=0)
    return rises | np.all(highs[1:] < lows[:-1] + overlap, axis=0)


def _drifts(windows: Sequence[_Window], unit: Floats) -> Mask:
    """The states whose extremes move one way in the last window, or far from the one before."""
    before, last = windows[-2:]
    moves = np.diff([last.lows, last.highs], axis=1) / unit
    monotone = ((moves > 0).all(axis=1) | (moves < 0).all(axis=1)).any(axis=0)
    amplitude, former = (last.high - last.low) / unit, (before.high - before.low) / unit
    dwindles = (last.highs - last.lows)[-1] / unit < MIN_LAST_AMPLITUDE * amplitude
    changes = np.abs(np.log(amplitude / former)) > MAX_LOG_AMPLITUDE_CHANGE
    return (amplitude > REST_AMPLITUDE) & (monotone | dwindles | changes)


def _next_window(path: Integration) -> list[Piece]:
    """Double the run's age. If that takes far more than twice the steps, go on with Radau."""
    trial = {name: copy.copy(value) for name, value in vars(path).items() if name != "budget"}
    end = 2 * path.t - path.start
    try:
        return path.advance(end, MAX_STEP_RATIO * (path.steps + MAX_CHEAP_STEPS))
    except Ended:
        if path.stiff or path.budget.exhausted:
            raise
        vars(path).update(trial, stiff=True)
        return path.advance(end)


def _follow(path: Integration, speed: float, steps: int) -> Limit:
    windows: list[_Window] = []
    agreeing, logged = 0, path.logged.copy()
    for _ in range(MAX_WINDOWS):
        steps_before = path.steps
        pieces = _next_window(path)
        # A state that is at 0 now and then has no log size to compare.
        positive = np.all([piece.logged for piece in (*pieces, path.end)], axis=0)
        if (logged != positive).any():
            windows, logged = [], positive
        windows.append(last := _summarise(pieces, logged))
        if len(windows) < 3:
            continue
        cheap = path.steps - steps_before < MAX_CHEAP_STEPS
        overdue = path.steps > steps and not cheap
        lost, unbounded = _lost(windows, logged, overdue), _unbounded(windows, path)
        unit, before, stays = np.where(logged, 1.0, path.peak), windows[-2], ~lost & ~unbounded
        amplitude = (last.high - last.low) / unit
        extremes = np.maximum(abs(last.low - before.low), abs(last.high - before.high)) / unit
        means = np.abs(last.mean - before.mean) / np.where(logged, last.mean + 1e-300, unit)
        repeats = extremes <= REST_AMPLITUDE + WINDOW_TOLERANCE * amplitude
        same = repeats & (means <= WINDOW_TOLERANCE)
        min_drift = MIN_DRIFT_RATE * (1 + speed * (path.t - path.start))
        same &= ~_creeps(windows, min_drift * np.where(logged, last.mean, unit))
        agreeing = agreeing + 1 if same[stays].all() else 0
        still = (amplitude[stays] <= REST_AMPLITUDE).all()
        steady = (amplitude < MIN_CYCLE_AMPLITUDE) | _monotone(last)
        path.stiff = bool(steady.all() and (path.stiff or not cheap) and path.max_step == np.inf)

        goes_on = cheap and (last.low[lost] > -MAX_DEPTH).all()
        if agreeing >= (CHEAP_WINDOWS if goes_on else 1):
            regime = "equilibrium" if (amplitude[stays] < MIN_CYCLE_AMPLITUDE).all() else "cycle"
        elif overdue and not (still or repeats[stays].all() or _drifts(windows, unit)[stays].any()):
            regime = "irregular"
        else:
            continue
        low, high = (np.where(logged, np.exp(z), z) for z in (last.low, last.high))
        ends = np.where(lost, 0.0, np.copysign(np.inf, last.mean))
        mean, low, high = (np.where(stays, sizes, ends) for sizes in (last.mean, low, high))
        log_low = np.where(logged & stays, last.low, np.log(np.maximum(low, 0)))
        return Limit(regime, mean, low, high, log_low, means[stays].max(initial=0))
    raise Ended("unsettled")


def limit(path: Integration, transient: float, steps: int) -> Limit:
    """Integrate until the attractor shows, or raise `Ended`.

    After this many `steps`, a run without a trend is irregular.
    """
    speed, forcing = np.abs(path.speeds()).max(), path.forcing
    first_window = max(1 / speed if speed else 1.0, forcing.period)
    path.advance(max(path.start + first_window, forcing.last_switch, transient or path.start))
    return _follow(path, speed, steps)
