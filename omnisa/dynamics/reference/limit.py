"""Where one run ends up: it is followed over windows of doubling length, until they agree."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from omnisa.dynamics.reference.budget import Ended
from omnisa.dynamics.reference.grid import refined
from omnisa.dynamics.reference.path import Path, Piece
from omnisa.util.arrays import Floats, Mask

STILL = 1e-7
"""The swing within which a state is at rest."""
REPEATS = 1e-4
"""How closely a window's means and extremes repeat those of the last, as parts of the swing."""
CHEAP_WINDOWS = 10
"""While windows take few steps, this many must agree: slow states then get time to show."""
SLOWEST = 1e-14  # of the fastest rate at the start: a slower drift may be only rounding
NEGLIGIBLE_DEPTH, LOST_DEPTH = 25.0, 300.0
"""Depths below a state's highest log size. From the second, any steady fall is a loss."""
PARTS = 8
"""A window is cut into this many, to see a trend; chance orders them once in 20,000 times."""
NEARLY_STILL = 1e-4
"""The swing below which implicit steps are the longer ones."""
FEW_STEPS = 1000
STUCK = 8
"""A window that takes this many times the steps of all before it is tried again with Radau."""
DEEPEST = 1e5
"""Any deeper, a group of lost states would be beyond the solver's digits."""
MOST_WINDOWS = 400
FINE = 8
"""Points within each step at which the path is read."""
DOUBLED, UNDIMINISHED = 1.9, 0.99
"""A window's fall over the one before. It is 2 at a steady rate, and 1 for a power of the time."""
GROWING, LEAST_RISE = 1.5, 1e-3
"""An endless tally rises this many times more in each window, and by this part of itself."""
DWINDLED = 0.1
"""If the last part of a window swings this much less than the whole, a transient has ended."""


class Limit(NamedTuple):
    """An equilibrium, a cycle or an irregular run. Lost states are 0, and endless ones infinite."""

    regime: str
    mean: Floats
    low: Floats
    high: Floats
    log_low: Floats
    doubt: float
    """How far the means of the last two windows differ, as parts of themselves."""

    @property
    def lost(self) -> Mask:
        """The states that fall for ever, or stay at 0."""
        return (self.low == 0) & (self.high == 0)


class _Window(NamedTuple):
    """The extremes are of the coordinates, in each of the window's parts."""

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
    grid = refined(pieces, FINE, FINE * PARTS)
    z = np.where(logged, grid.log_sizes, grid.sizes)
    cuts = np.searchsorted(grid.t, np.linspace(grid.t[0], grid.t[-1], PARTS, endpoint=False))
    extremes = np.minimum.reduceat(z, cuts), np.maximum.reduceat(z, cuts)
    return _Window(grid.mean(grid.sizes), *extremes)


def _lost(windows: Sequence[_Window], logged: Mask, impatient: bool = False) -> Mask:
    """The rare states that fall at a steady rate, or as a power of the time."""
    highs = np.array([window.high for window in windows])
    depth, (earlier, fall) = highs.max(axis=0) - highs[-1], -np.diff(highs[-3:], axis=0)
    exponential = (fall > DOUBLED * earlier) | (impatient | (depth > LOST_DEPTH)) & (fall > earlier)
    algebraic = (fall < 2) & (fall > UNDIMINISHED * earlier)
    return logged & (depth > NEGLIGIBLE_DEPTH) & (earlier > 0) & (exponential | algebraic)


def _unbounded(windows: Sequence[_Window], path: Path) -> Mask:
    """The tallies that grow for ever."""
    earlier, rise = np.abs(np.diff([window.mean for window in windows[-3:]], axis=0))
    grows = (rise > GROWING * earlier) & (rise > LEAST_RISE * np.abs(windows[-1].mean))
    return grows & path.accumulators if grows.any() else grows


def _creeps(windows: Sequence[_Window], least: Floats) -> Mask:
    """The states whose means move at a steady speed, however slowly, and by more than `least`."""
    earlier, change = np.diff([window.mean for window in windows[-3:]], axis=0)
    return (np.abs(change) > least) & (np.abs(change / earlier - 2) < 2 - DOUBLED)


def _one_way(window: _Window) -> Mask:
    """The states that only rise, or only fall, from each part of the window to the next."""
    lows, highs = window.lows, window.highs
    slack = (window.high - window.low) / PARTS**2
    rises = np.all(lows[1:] > highs[:-1] - slack, axis=0)
    return rises | np.all(highs[1:] < lows[:-1] + slack, axis=0)


def _drifts(windows: Sequence[_Window], unit: Floats) -> Mask:
    """The states whose extremes move one way in the last window, or far from the one before."""
    before, last = windows[-2:]
    moves = np.diff([last.lows, last.highs], axis=1) / unit
    one_way = ((moves > 0).all(axis=1) | (moves < 0).all(axis=1)).any(axis=0)
    swing, former = (last.high - last.low) / unit, (before.high - before.low) / unit
    dwindles = (last.highs - last.lows)[-1] / unit < DWINDLED * swing
    return (swing > STILL) & (one_way | dwindles | (np.abs(np.log(swing / former)) > 0.5))


def _next_window(path: Path) -> list[Piece]:
    """Twice the time should take about twice the steps. If it takes far more, LSODA is stuck."""
    trial = {name: copy.copy(value) for name, value in vars(path).items() if name != "budget"}
    try:
        return path.advance(2 * path.t - path.start, STUCK * (path.steps + FEW_STEPS))
    except Ended:
        if path.stiff or path.budget.exhausted:
            raise
        vars(path).update(trial, stiff=True)
        return path.advance(2 * path.t - path.start)


def _follow(path: Path, speed: float, steps: int) -> Limit:
    windows: list[_Window] = []
    agreeing, logged = 0, path.logged.copy()
    for _ in range(MOST_WINDOWS):
        steps_before = path.steps
        pieces = _next_window(path)
        # A state that is at 0 now and then has no log size to compare.
        positive = np.all([piece.logged for piece in (*pieces, path.end)], axis=0)
        if (logged != positive).any():
            windows, logged = [], positive
        windows.append(last := _summarise(pieces, logged))
        if len(windows) < 3:
            continue
        cheap = path.steps - steps_before < FEW_STEPS
        tired = path.steps > steps and not cheap
        lost, unbounded = _lost(windows, logged, tired), _unbounded(windows, path)
        unit, before, stays = np.where(logged, 1.0, path.peak), windows[-2], ~lost & ~unbounded
        swing = (last.high - last.low) / unit
        extremes = np.maximum(abs(last.low - before.low), abs(last.high - before.high)) / unit
        means = np.abs(last.mean - before.mean) / np.where(logged, last.mean + 1e-300, unit)
        repeats = extremes <= STILL + REPEATS * swing
        same = repeats & (means <= REPEATS)
        rounding = SLOWEST * (1 + speed * (path.t - path.start)) * np.where(logged, last.mean, unit)
        same &= ~_creeps(windows, rounding)
        agreeing = agreeing + 1 if same[stays].all() else 0
        still = (swing[stays] <= STILL).all()
        steady = (swing < NEARLY_STILL) | _one_way(last)
        path.stiff = bool(steady.all() and (path.stiff or not cheap) and path.max_step == np.inf)

        goes_on = cheap and (last.low[lost] > -DEEPEST).all()
        if agreeing >= (CHEAP_WINDOWS if goes_on else 1):
            regime = "equilibrium" if (swing[stays] < NEARLY_STILL).all() else "cycle"
        elif tired and not (still or repeats[stays].all() or _drifts(windows, unit)[stays].any()):
            regime = "irregular"
        else:
            continue
        low, high = (np.where(logged, np.exp(z), z) for z in (last.low, last.high))
        ends = np.where(lost, 0.0, np.copysign(np.inf, last.mean))
        mean, low, high = (np.where(stays, sizes, ends) for sizes in (last.mean, low, high))
        log_low = np.where(logged & stays, last.low, np.log(np.maximum(low, 0)))
        return Limit(regime, mean, low, high, log_low, means[stays].max(initial=0))
    raise Ended("unsettled")


def limit(path: Path, transient: float, steps: int) -> Limit:
    """Follow the path to its end, or raise `Ended`.

    After this many steps, a path without a trend is irregular.
    """
    speed, forcing = np.abs(path.speeds()).max(), path.forcing
    first_window = max(1 / speed if speed else 1.0, forcing.year)
    path.advance(max(path.start + first_window, forcing.last_switch, transient or path.start))
    return _follow(path, speed, steps)
