"""What one output wants of a run's way, by omnisa and by SciPy, as two lists of numbers."""

from typing import Any, NamedTuple

import numpy as np

from omnisa.arrays import Floats
from omnisa.checks.accuracy import ACCURACY, ALONG_THE_WAY, widened
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.reference.events import SAME_TIME
from omnisa.dynamics.reference.run import Run, Trace
from omnisa.outputs.runs import Runs
from omnisa.outputs.wants import Wants

FROM_A_GRID = 1e-3
"""The relative accuracy of what is read off SciPy's steps."""
LOST = 1e-9
"""What is left of a formula of lost species when SciPy's run ends."""


class Expected(NamedTuple):
    what: list[str]
    values: Floats
    allowed: Floats


def by_omnisa(runs: Runs, wants: Wants, row: int) -> tuple[Floats, int]:
    """And the fate that kept the run from them, or 0."""
    way, window = runs.way(wants), wants.windows[0] if wants.windows else None
    if wants.times:
        sizes, fates = way.sizes_at(wants.times)
        return sizes[:, row].ravel(), fates[-1, row]
    found = [
        *(way.first_time(condition, window) for condition in wants.conditions),
        *(way.peak(formula, window) for formula in wants.peaks),
        *(way.integral(formula, window) for formula in wants.integrands if window),
        *map(way.mean_on_attractor, wants.on_attractor),
    ]
    if not found and window:
        found = [way.means(window)] if wants.means else [way.lows(window), way.peaks(window)]
    found = found or [way.peaks(None)]
    values = np.hstack([values[row] for values, _ in found])
    if wants.whole and not (wants.conditions or wants.peaks):
        values = values[~runs.system.left_out]
    return values, max(fate[row] for _, fate in found)


def _first_time(trace: Trace, margin: Floats, accuracy: float) -> tuple[float, float]:
    """And its error."""
    if not (holds := margin > 0).any():
        return np.inf, 0.0
    k = int(holds.argmax())
    return trace.t[k], trace.t[k] - trace.t[max(k - 1, 0)] + accuracy * (
        trace.t[k] - trace.t[0]
    ) + SAME_TIME * abs(trace.t[k])


def by_scipy(runs: Runs, wants: Wants, row: int, plain: Run) -> Expected:
    states, window = list(runs.model.states), wants.windows[0] if wants.windows else None
    if wants.times:
        sizes, noise = plain.sizes_at(wants.times)
        what = [f"the size of {name} at t = {t:g}" for t in wants.times for name in states]
        accuracy = widened(ALONG_THE_WAY, runs.model.solver)
        return Expected(what, sizes.ravel(), (accuracy * np.abs(sizes) + noise).ravel())

    trace = plain.trace(window, only_the_end=bool(wants.on_attractor))
    rows: list[tuple[str, Any, Any]] = []
    rough = not window and runs.way(wants).ending.fate[row] == Fate.IRREGULAR
    part = float(widened(ACCURACY["irregular"] if rough else FROM_A_GRID, runs.model.solver))
    for condition in wants.conditions:
        rows.append(("the first time", *_first_time(trace, trace.of(condition), part)))
    for y in map(trace.of, wants.peaks):
        rows.append(("the peak", y.max(), part * np.ptp(y) + ALONG_THE_WAY * abs(y.max())))
    for y in map(trace.of, wants.integrands):
        rows.append(
            ("the integral", np.trapezoid(y, trace.t), part * np.trapezoid(np.abs(y), trace.t))
        )
    for y in map(trace.of, wants.on_attractor):
        # A smooth window averages a cycle without knowing its period.
        weights = np.sin(np.pi * (trace.t - trace.t[0]) / np.ptp(trace.t)) ** 4
        mean = np.trapezoid(weights * y, trace.t) / np.trapezoid(weights, trace.t)
        rows.append(("the mean", mean, part * (abs(mean) + np.ptp(y)) + LOST))
    if rows:
        words, numbers, errors = zip(*rows, strict=True)
        return Expected(list(words), np.array(numbers), np.array(errors))

    if wants.means:
        found = {"mean": np.trapezoid(trace.sizes, trace.t, axis=0) / np.ptp(trace.t)}
    else:
        found = {"lowest": trace.sizes.min(axis=0)} if window else {}
        found["highest"] = trace.sizes.max(axis=0)
    kept = np.flatnonzero(~runs.system.left_out | bool(window))
    values = np.array(list(found.values()))[:, kept]
    what = [f"the {word} size of {states[i]}" for word in found for i in kept]
    return Expected(what, values.ravel(), (part * np.abs(values) + trace.noise[kept]).ravel())
