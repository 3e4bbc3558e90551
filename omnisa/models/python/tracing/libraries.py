"""Calls from a traced copy into Python's built-ins, NumPy and SciPy.

Most run unchanged on arrays of tracers, or go through ufuncs. The functions that would turn a
tracer into a plain number, or branch on each entry, have replacements here.
"""

import bisect
import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from omnisa.models.python.tracing import arrays, tables
from omnisa.models.python.tracing.arrays import TracerArray, entrywise, has_tracers, lift, lower
from omnisa.models.python.tracing.paths import Untraceable
from omnisa.models.python.tracing.tracers import OPERATIONS, Tracer, choose


def _scalar(x: Any) -> Any:
    return np.asarray(x).item() if np.ndim(x) else x


class _Conversion(type):
    """The metaclass of the replacements for `float` and `int`, which also serve as dtypes."""

    dtype: np.dtype
    original: Any

    def __instancecheck__(cls, value: Any) -> bool:
        is_traced_float = isinstance(value, Tracer) and cls.dtype.kind == "f"
        return is_traced_float or isinstance(value, cls.original)

    def __call__(cls, *args: Any) -> Any:
        if not has_tracers(args):
            return lift(cls.original(*lower(args)))
        x = args[0] if issubclass(cls.original, np.generic) else _scalar(args[0])
        return x if cls.dtype.kind == "f" else np.trunc(x)


def _conversion(original: type) -> type:
    return _Conversion(original.__name__, (), {"dtype": np.dtype(original), "original": original})


CONVERSIONS = {original: _conversion(original) for original in (float, int, np.float64, np.int64)}


def _reducing(ufunc: np.ufunc, original: Callable[..., Any]) -> Callable[..., Any]:
    def reduce(*args: Any, **options: Any) -> Any:
        values = list(args[0]) if len(args) == 1 else args
        if options or not has_tracers(values):
            return original(values, **options)
        return functools.reduce(ufunc, values)

    return reduce


BUILTINS = {
    "float": CONVERSIONS[float],
    "int": CONVERSIONS[int],
    "max": _reducing(np.maximum, builtins.max),
    "min": _reducing(np.minimum, builtins.min),
    "any": _reducing(np.logical_or, builtins.any),
    "all": _reducing(np.logical_and, builtins.all),
    "print": lambda *_, **__: None,
}


def _array(original: Callable[..., Any], values: Any, dtype: Any = None, **options: Any) -> Any:
    made = original(values, object, **options).view(TracerArray)
    return made if dtype is None or np.dtype(dtype).kind in "fO" else made.astype(dtype)


def _like(fill: Any, like: Any, dtype: Any = None, **options: Any) -> Any:
    return np.full(options.get("shape", np.shape(like)), fill, dtype or float)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return np.ones(shape) * fill_value


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    knots, values = list(xp), list(fp)
    if period is not None:
        order = np.argsort(phases := np.mod(xp, period))
        knots, values, x = phases[order].tolist(), [values[k] for k in order], np.mod(x, period)
        knots = [knots[-1] - period, *knots, knots[0] + period]
        values, left, right = [values[-1], *values, values[0]], None, None
    return entrywise(lambda at: tables.interpolate(at, knots, values, left, right), x)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = entrywise(choose, condition, choice, default)
    return default


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    return entrywise(lambda x: tables.searchsorted(a, x, side), v)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return abs(a - b) <= atol + rtol * abs(b)


def _ufunc(name: str) -> Callable[..., Any]:
    return lambda *operands: OPERATIONS[name](*map(_scalar, operands))


_CONSTRUCTORS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.fromiter)
_REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): _ufunc(name) for name in OPERATIONS if hasattr(math, name)},
    math.remainder: math.remainder,  # differs from NumPy's function of that name
    math.pow: _ufunc("power"),
    math.log: lambda x, base=math.e: np.log(x) / np.log(base),
    math.fsum: sum,
    **{function: functools.partial(_array, function) for function in _CONSTRUCTORS},
    **dict.fromkeys((np.zeros_like, np.empty_like), functools.partial(_like, 0)),
    np.ones_like: functools.partial(_like, 1),
    np.full: _full,
    np.full_like: lambda like, fill_value, dtype=None: _full(np.shape(like), fill_value),
    np.nan_to_num: lambda x, **options: entrywise(
        lambda entry: entry if isinstance(entry, Tracer) else np.nan_to_num(entry, **options), x
    ),
    np.where: functools.partial(entrywise, choose),
    np.select: _select,
    np.interp: _interp,
    np.searchsorted: _searchsorted,
    np.digitize: lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    bisect.bisect_left: _searchsorted,
    bisect.bisect_right: functools.partial(_searchsorted, side="right"),
    np.isclose: _isclose,
    np.count_nonzero: lambda a, axis=None: np.sum(lift(np.asarray(a)) != 0, axis),
    **dict.fromkeys((np.round, np.around), lambda a, decimals=0: arrays.rounded(a, decimals)),
}
# These call a method or a ufunc of their first argument, which must therefore be a `TracerArray`.
_THROUGH_METHODS = (np.clip, np.max, np.min, np.amax, np.amin, np.any, np.all)
_IN_PLACE = (np.fill_diagonal, np.copyto, np.put)  # their first argument must not be a copy


def call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a library's function, or its replacement if an argument holds tracers."""
    if function is np.fromiter:
        args = list(args[0]), *args[1:2]
    if function in _IN_PLACE:
        return function(np.asarray(args[0]), *lower(args[1:]), **kwargs)
    if isinstance(function, np.ufunc):
        return lift(function(*(lift(_as_array(x)) for x in args), **kwargs))
    if (out := kwargs.pop("out", None)) is not None:
        out[...] = call(function, *args, **kwargs)
        return out
    if has_tracers([args, list(kwargs.values())]):
        if function in _THROUGH_METHODS:
            first = np.array(args[0], object) if isinstance(args[0], Tracer) else _as_array(args[0])
            return lift(function(first.view(TracerArray), *args[1:], **kwargs))
        function = _REPLACEMENTS.get(function, function)
    elif function in (np.asarray, np.asanyarray) and isinstance(args[0], np.ndarray):
        return args[0] if len(args) + len(kwargs) == 1 else lift(function(*lower(args), **kwargs))
    return lift(function(*lower(args), **{key: lower(x) for key, x in kwargs.items()}))


def _as_array(value: Any) -> Any:
    return np.array(value) if isinstance(value, list | tuple) else value


def subscript(container: Any, key: Any) -> Any:
    """`container[key]`, for any container and a key that may hold tracers."""
    if container is np.r_ or container is np.c_:
        return lift(container[lower(key)])
    if isinstance(container, TracerArray) or not has_tracers(key):
        return container[key]
    return lift(tables.item(container, key))


def knots_of(value: Any) -> Any:
    """The knots of one of SciPy's interpolators in one variable; None for any other object."""
    if type(value).__module__.startswith("scipy.interpolate"):
        for name in ("x", "t", "get_knots"):
            if (found := getattr(value, name, None)) is not None:
                return found() if callable(found) else found
    return None


def interpolating(curve: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
    """Evaluate one of SciPy's interpolators at `x`, which may hold tracers."""
    if not has_tracers(x):
        return call(curve, x, *args, **kwargs)
    knots = knots_of(curve)
    if getattr(curve, "extrapolate", None) == "periodic":
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
    if np.ndim(curve(knots[0])):
        raise Untraceable("it interpolates several series at once")
    return entrywise(lambda at: tables.spline(lambda t: curve(t, *args, **kwargs), knots, at), x)
