"""Outputs that rest on the lowest and highest sizes, and the times of peaks."""

import numpy as np

from omnisa.checks.expected.estimate import NO_VALUE, UNKNOWN, Columns, Expected, between, expected
from omnisa.checks.expected.solution import ReferenceSolution
from omnisa.dynamics.reference.grid import DenseOutput
from omnisa.equations.save_at import Span
from omnisa.outputs.base import Output
from omnisa.outputs.extremes import Extreme, Peak
from omnisa.outputs.persistence import Persistence
from omnisa.util.arrays import Floats

EXTREME_ERROR_FACTOR = 10  # an extreme is read off a grid, and so is less exact than a mean
TIE_TOLERANCE = 1e-5  # of a peak: values this close to it may count as the peak
GRID_ERROR = 1e-4  # of the amplitude: how far the highest point of a grid may lie below the peak
IRREGULAR_LOW_ERROR = 2  # in amplitudes of the log size: how much deeper a longer run may go


def _by_state(output: Output, solution: ReferenceSolution, sizes: Expected) -> Columns:
    return {suffix: sizes.at(i) for suffix, i in output.chosen_states(solution.model)}


def _depth(log_low: Floats, high: Floats) -> Floats:
    """The amplitude in log size, and at least 1. The error of a trough grows with it."""
    return np.maximum(np.nan_to_num(np.log(high) - log_low, posinf=1), 1)


def _accuracy_of_extremes(solution: ReferenceSolution) -> float:
    moves = "cycle" in (solution.limit.regime, solution.stated_regime)
    return solution.accuracy * (EXTREME_ERROR_FACTOR if moves else 1)


def _in_window(solution: ReferenceSolution, grid: DenseOutput, lowest: bool) -> Expected:
    high = grid.sizes.max(axis=0)
    sizes, error = solution.on_trajectory(grid.sizes.min(axis=0) if lowest else high)
    depth = _depth(grid.log_sizes.min(axis=0), high) if lowest else 1.0
    accuracy = EXTREME_ERROR_FACTOR * solution.trajectory_accuracy * depth
    return Expected(sizes, error + accuracy * np.abs(sizes))


def extreme(output: Extreme, solution: ReferenceSolution) -> Columns:
    lowest = output.family == "min_size"
    if output.window:
        grid = solution.during(output.window)
        return _by_state(output, solution, _in_window(solution, grid, lowest))
    if solution.irregular:
        return {}
    limit, accuracy = solution.limit, _accuracy_of_extremes(solution)
    if lowest:
        sizes = solution.on_attractor(limit.low, accuracy * _depth(limit.log_low, limit.high))
    else:
        sizes = solution.on_attractor(limit.high, accuracy)
    return _by_state(output, solution, sizes)


def accuracy_of_peaks(solution: ReferenceSolution, window: Span | None) -> float:
    usual = EXTREME_ERROR_FACTOR * solution.trajectory_accuracy
    return usual if window else max(usual, solution.accuracy)


def _tolerance(y: Floats) -> float:
    return TIE_TOLERANCE * abs(y.max()) + GRID_ERROR * np.ptp(y)


def _time_of_peak(t: Floats, y: Floats, absolute: float, accuracy: float) -> Expected:
    """The time of y's maximum; unknown unless y comes near it in only one interval."""
    near = np.flatnonzero(y >= y.max() - _tolerance(y) - absolute)
    if len(near) <= near[-1] - near[0]:
        return UNKNOWN
    first, last, top = t[max(near[0] - 1, 0)], t[min(near[-1] + 1, len(t) - 1)], t[y.argmax()]
    return expected(top, max(top - first, last - top) + accuracy * (top - t[0]))


def peak(output: Peak, solution: ReferenceSolution) -> Columns:
    grid = solution.during(output.window) if output.window else solution.approach
    high = grid.sizes.max(axis=0)
    if output.window:
        absolute = solution.on_trajectory(0 * high).error
    else:
        absolute = solution.path.absolute_error
        high = np.where(solution.limit.high == np.inf, np.inf, high)
    if output.family == "peak":
        error = accuracy_of_peaks(solution, output.window) * np.abs(high) + absolute
        return _by_state(output, solution, Expected(high, np.where(np.isinf(high), 0.0, error)))

    def time(i: int) -> Expected:
        y = grid.sizes[:, i]
        if not output.window:
            above = high[i] - solution.limit.high[i]
            if solution.irregular or np.isinf(high[i]):
                return UNKNOWN
            if above < EXTREME_ERROR_FACTOR * _tolerance(y) + absolute[i]:
                # The attractor reaches about as high.
                tied = above + absolute[i] < TIE_TOLERANCE * abs(high[i]) / 2
                return NO_VALUE if tied else UNKNOWN
        return _time_of_peak(grid.t, y, absolute[i], solution.trajectory_accuracy)

    return {suffix: time(i) for suffix, i in output.chosen_states(solution.model)}


def _bounds_of_log_lows(solution: ReferenceSolution, window: Span | None) -> tuple[Floats, Floats]:
    if window:
        grid = solution.during(window)
        low, log_low = grid.sizes.min(axis=0), grid.log_sizes.min(axis=0)
        absolute, high = solution.on_trajectory(0 * low).error, grid.sizes.max(axis=0)
        accuracy = EXTREME_ERROR_FACTOR * solution.trajectory_accuracy
    else:
        limit, absolute = solution.limit, solution.path.absolute_error
        low, log_low, high = limit.low, limit.log_low, limit.high
        accuracy = IRREGULAR_LOW_ERROR if solution.irregular else _accuracy_of_extremes(solution)
    error = accuracy * np.where(high > 0, _depth(log_low, high), np.nan_to_num(-log_low, posinf=1))
    least, most = (
        np.where(absolute > 0, np.log(np.maximum(low + sign * absolute, 0)), log_low) + sign * error
        for sign in (-1, 1)
    )
    return least[solution.species], most[solution.species]


def persistence(output: Persistence, solution: ReferenceSolution) -> Columns:
    model = solution.model

    def score(log_lows: Floats) -> float:
        stays = log_lows > np.log(output.threshold)
        if output.name == "max_level":
            levels = np.array([model.states[name].level for name in model.species], float)
            return levels[stays].max(initial=-np.inf)
        scores = {"persistence": stays.all(), "richness": stays.sum(), "survival": stays.mean()}
        return float(scores.get(output.name, log_lows.min()))

    least, most = map(score, _bounds_of_log_lows(solution, output.window))
    decided = least == most or output.name == "min_log_size"
    return {"": between(least, most) if decided else UNKNOWN}
