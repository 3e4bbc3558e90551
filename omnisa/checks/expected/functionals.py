"""Functionals of a formula along the trajectory: its mean, integral, peak and first time."""

import numpy as np
from sympy import Expr

from omnisa.checks.expected.estimate import NO_VALUE, UNKNOWN, Columns, Expected, between, expected
from omnisa.checks.expected.extremes import accuracy_of_peaks
from omnisa.checks.expected.solution import ReferenceSolution
from omnisa.checks.tolerances import SAFETY_FACTOR
from omnisa.dynamics.reference.events import TIME_TOLERANCE
from omnisa.dynamics.reference.grid import DenseOutput
from omnisa.outputs.functionals import FirstTime, Highest, Integral, Mean, OfFormula
from omnisa.util.arrays import Floats

SCIPY_ERROR = 1e-8  # relative, in a size; a formula's value that this could explain counts as 0
MAX_TAIL = 1e-4  # of an integral: if the second half of the run adds less, it has converged


def _along(output: OfFormula, solution: ReferenceSolution) -> tuple[Floats, Expected]:
    """The times and the formula's values, in the window or until the run has settled."""
    if output.window:
        grid = solution.during(output.window)
        sizes = solution.on_trajectory(grid.sizes)
    else:
        grid = solution.approach
        sizes = _with_errors(solution, grid, solution.trajectory_accuracy)
    return grid.t, solution.formula(output.expression(solution.model), grid.t, sizes)


def _with_errors(solution: ReferenceSolution, grid: DenseOutput, accuracy: float) -> Expected:
    return Expected(grid.sizes, accuracy * np.abs(grid.sizes) + solution.path.absolute_error)


def _reads_unbounded_state(output: OfFormula, solution: ReferenceSolution) -> bool:
    states = solution.states_in(output.expression(solution.model))
    return not output.window and bool(np.isinf(solution.limit.mean[states]).any())


def _quadrature_error(t: Floats, y: Floats) -> Floats:
    """A bound on the error of the trapezoid rule in each interval. It holds at a jump too."""
    slopes = np.diff(y)
    bends = np.abs(np.diff(slopes, prepend=0, append=0))
    return np.diff(t) * np.minimum(np.minimum(bends[1:], bends[:-1]), np.abs(slopes)) / 2


def _integral(t: Floats, y: Expected) -> Expected:
    if not np.isfinite(y.value).all():
        return UNKNOWN
    error = np.trapezoid(y.error, t) + _quadrature_error(t, y.value).sum()
    return expected(np.trapezoid(y.value, t), error)


def _mean_on_attractor(formula: Expr, solution: ReferenceSolution) -> Expected:
    lost, means = solution.limit.lost, []
    for grid in solution.attractor:
        sizes = solution.on_attractor(np.where(lost, 0.0, grid.sizes), solution.trajectory_accuracy)
        y = solution.formula(formula, grid.t, sizes)
        means.append(grid.mean(y.value))
    error = _integral(grid.t, y).error / np.ptp(grid.t) + SAFETY_FACTOR * abs(means[1] - means[0])
    error += solution.accuracy * grid.mean(np.abs(y.value))
    return expected(means[1], error) if np.isfinite(error) else UNKNOWN


def mean(output: Mean, solution: ReferenceSolution) -> Columns:
    if _reads_unbounded_state(output, solution):
        return {}
    if not output.window:
        return {"": _mean_on_attractor(output.expression(solution.model), solution)}
    total = _integral(*_along(output, solution))
    return {"": expected(*np.divide(total, output.window[1] - output.window[0]))}


def integral(output: Integral, solution: ReferenceSolution) -> Columns:
    t, y = _along(output, solution)
    if output.window:
        return {"": _integral(t, y)}
    formula, grid = output.expression(solution.model), solution.approach
    lasting = _mean_on_attractor(formula, solution)
    if abs(lasting.value) > SAFETY_FACTOR * lasting.error:
        return {"": NO_VALUE}
    # Once the formula is all error, as N - K is at rest, a longer time would only add up that.
    floor = solution.formula(formula, t, _with_errors(solution, grid, SCIPY_ERROR)).error
    signal = slice(np.flatnonzero(~(np.abs(y.value) <= floor)).max(initial=0) + 2)
    late = t >= (t[0] + t[-1]) / 2
    tail = np.trapezoid(np.where(np.abs(y.value) <= floor, 0.0, np.abs(y.value))[late], t[late])
    if not tail <= MAX_TAIL * np.trapezoid(np.abs(y.value), t):
        return {}
    total = _integral(t[signal], y.at(signal))
    return {"": expected(total.value, total.error + SAFETY_FACTOR * tail)}


def highest(output: Highest, solution: ReferenceSolution) -> Columns:
    _, y = _along(output, solution)
    if _reads_unbounded_state(output, solution) or not np.isfinite(y.value).all():
        return {}
    top = between((y.value - y.error).max(), (y.value + y.error).max())
    error = top.error + accuracy_of_peaks(solution, output.window) * np.ptp(y.value)
    # A ratio of states that are lost may still be growing.
    still_rising = not output.window and y.value[-1] - y.value[: len(y.value) // 2].max() > error
    return {"": UNKNOWN if still_rising else expected(top.value, error)}


def _may_come_later(output: FirstTime, solution: ReferenceSolution) -> bool:
    """Whether a condition that has not held so far may yet hold, after SciPy has stopped."""
    if output.window:
        return False
    final = solution.evaluate(output.expression(solution.model), np.inf, solution.limit.mean)
    return solution.irregular or _reads_unbounded_state(output, solution) or bool(final > 0)


def first_time(output: FirstTime, solution: ReferenceSolution) -> Columns:
    t, margin = _along(output, solution)
    maybe, surely = (np.flatnonzero(margin.value + sign * margin.error > 0) for sign in (1, -1))
    if not len(surely):
        return {"": UNKNOWN if len(maybe) or _may_come_later(output, solution) else NO_VALUE}
    time = between(t[max(maybe[0] - 1, 0)], t[surely[0]])
    drift = solution.trajectory_accuracy * (time.value - t[0]) + TIME_TOLERANCE * abs(time.value)
    return {"": expected(time.value, time.error + drift)}
