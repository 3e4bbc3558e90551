"""Table look-ups and interpolation at a position that is a tracer."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from omnisa.equations import algebra
from omnisa.models.python.tracing.paths import Untraceable
from omnisa.models.python.tracing.tracers import Tracer, choose
from omnisa.util.arrays import Floats

MAX_DEGREE = 5  # that of SciPy's smoothest splines
FIT_TOLERANCE = 1e-11  # relative to the curve's largest value


class TableError(Exception):
    """The base of the errors that the real table would raise too."""


class _NoEntry(TableError, IndexError, KeyError):
    pass


class _OutOfRange(TableError, ValueError):
    pass


def piecewise(x: Any, edges: Sequence[Any], values: Sequence[Any]) -> Any:
    """`values[k]`, where k of the rising edges are at most x. A value may be an array."""
    if np.ndim(values[0]):
        columns = np.array([np.asarray(value) for value in values], object).reshape(len(values), -1)
        entries = [piecewise(x, edges, column) for column in columns.T]
        return np.array(entries, object).reshape(np.shape(values[0]))
    if len(values) == 1:
        return values[0]
    if isinstance(x, Tracer) and not any(isinstance(y, Tracer) for y in (*edges, *values)):
        places, levels = np.array(edges, float), np.array(values, float)
        changes = levels[1:] != levels[:-1]
        if not changes.any():
            return values[0]
        return Tracer(algebra.Lookup(places[changes], levels[np.r_[True, changes]], x.expression))
    half = len(edges) // 2
    below = piecewise(x, edges[:half], values[: half + 1])
    return choose(x < edges[half], below, piecewise(x, edges[half + 1 :], values[half + 1 :]))


def _integer_keys(container: Any, axis: int) -> list[int]:
    """The candidate keys: positions from either end, and the labels of a dict or of pandas."""
    owner = getattr(container, "obj", container)  # the DataFrame behind `.loc` or `.iloc`
    count = owner.shape[axis] if hasattr(owner, "shape") else len(owner)
    axes = getattr(owner, "axes", [()] * (axis + 1))
    labels = owner if isinstance(owner, Mapping) else axes[axis]
    numbers = [key for key in labels if isinstance(key, int | float | np.number)]
    if any(key != int(key) for key in numbers):
        raise Untraceable("it looks a value up among keys that are not whole")
    return sorted({*range(-count, count), *map(int, numbers)})


def item(container: Any, key: Any) -> Any:
    """`container[key]`, where a part of the key may be a tracer."""
    parts = key if type(key) is tuple else (key,)
    axis = next((k for k, part in enumerate(parts) if isinstance(part, Tracer)), None)
    if axis is None:
        return container[key]
    x, found = parts[axis], {}
    if np.floor(x) is not x:
        raise Untraceable("it looks up a value that need not be whole")
    signed = (x < 0) is not np.False_
    for k in _integer_keys(container, axis):
        with contextlib.suppress(LookupError):
            if k >= 0 or signed:
                chosen = (*parts[:axis], k, *parts[axis + 1 :])
                found[k] = item(container, chosen if type(key) is tuple else k)
    keys = np.array(list(found))
    if x < keys[0] or x > keys[-1]:
        raise _NoEntry
    if (gaps := np.diff(keys) > 1).any():
        sides = np.c_[keys[:-1] + 1, keys[1:]][gaps].ravel()
        if piecewise(x, sides.tolist(), (np.arange(len(sides) + 1) % 2).tolist()):
            raise _NoEntry
    return piecewise(x, keys[1:].tolist(), list(found.values()))


def interpolate(x: Any, knots: Any, values: Any, left: Any, right: Any) -> Any:
    """Linear interpolation, as `np.interp`. The knots and the values may be tracers too."""
    slopes = [
        (b - a) / (end - begin) if isinstance(end - begin, Tracer) or end != begin else 0.0
        for begin, end, a, b in zip(knots, knots[1:], values, values[1:], strict=False)
    ]
    level = piecewise(x, knots, [values[0] if left is None else left, *values])
    rise = piecewise(x, knots, [0.0, *slopes, 0.0]) * (x - piecewise(x, knots, [knots[0], *knots]))
    return level + rise if right is None else choose(x > knots[-1], right, level + rise)


def _fit(curve: Callable[[Floats], Floats], edges: Floats, degree: int) -> Floats | None:
    """Polynomial coefficients of shape (degree + 1, intervals), or None if they miss the curve.

    The variable runs from 0 to 1 across each interval.
    """
    # Chebyshev's nodes; the two that are spare show whether the fit holds.
    nodes = (1 - np.cos(np.pi * (np.arange(degree + 3) + 0.5) / (degree + 3))) / 2
    y = curve((edges[:-1] + nodes[:, None] * np.diff(edges)).ravel()).reshape(len(nodes), -1)
    powers = np.vander(nodes, degree + 1, increasing=True)
    coefficients = np.linalg.pinv(powers) @ y if degree else y[:1]
    fits = np.abs(powers @ coefficients - y).max() <= FIT_TOLERANCE * np.abs(y).max()
    return coefficients if fits else None


def _is_defined_at(curve: Callable[[Floats], Floats], place: float) -> bool:
    try:
        return bool(np.isfinite(curve(np.array([place]))).all())
    except ValueError:
        return False


def spline(curve: Callable[[Floats], Floats], knots: Floats, x: Any) -> Any:
    """Trace a piecewise polynomial interpolator, by fitting its own values between its knots."""
    knots = np.unique(knots).astype(float)
    before, after = 2 * knots[0] - knots[1], 2 * knots[-1] - knots[-2]
    extends_left, extends_right = _is_defined_at(curve, before), _is_defined_at(curve, after)
    if (not extends_left and x < knots[0]) or (not extends_right and x > knots[-1]):
        raise _OutOfRange
    knots = np.r_[[before][:extends_left], knots, [after][:extends_right]]
    # Some interpolators, such as the nearest neighbour's, have breakpoints between their knots.
    for edges in (knots, np.union1d(knots, (knots[1:] + knots[:-1]) / 2)):
        for degree in range(MAX_DEGREE + 1):
            if (coefficients := _fit(curve, edges, degree)) is not None:
                inner, total = edges[1:-1].tolist(), 0.0
                offset = x - piecewise(x, inner, edges[:-1].tolist())
                for k in reversed(range(degree + 1)):
                    factors = coefficients[k] / np.diff(edges) ** k
                    total = total * offset + piecewise(x, inner, factors.tolist())
                return total
    raise Untraceable("it uses an interpolator that is no polynomial between its points")


def searchsorted(edges: Any, x: Any, side: str = "left") -> Any:
    """`np.searchsorted`, for an `x` that is a tracer."""
    places = [e if side == "right" else math.nextafter(e, math.inf) for e in edges]
    return piecewise(x, places, range(len(places) + 1))
