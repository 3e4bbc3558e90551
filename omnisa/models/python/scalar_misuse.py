"""Detecting a function that treats a scalar size as a time series, which NumPy would allow."""

import contextlib
import operator
from typing import Any

import numpy as np

from omnisa.models.python.functions import Function
from omnisa.models.python.signatures import Form
from omnisa.util.arrays import Floats
from omnisa.util.quiet import no_warnings

_SERIES_FUNCTIONS = {
    *("max", "amax", "nanmax", "min", "amin", "nanmin", "argmax", "argmin", "ptp"),
    *("mean", "nanmean", "average", "median", "quantile", "percentile", "std", "var"),
    *("sum", "nansum", "cumsum", "trapezoid", "trapz", "diff", "gradient", "interp", "norm"),
}


class _Misuse(BaseException):
    """Raised on a misuse. It is a `BaseException`, to pass any `except Exception` of the user's."""


def _plain(value: Any) -> Any:
    return np.float64(value) if isinstance(value, _ScalarProbe) else value


class _ScalarProbe(float):
    """A float that raises `_Misuse` when used as a series, as do all results computed from it."""

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        name = function.__name__
        if name in _SERIES_FUNCTIONS and (name != "interp" or args[0] is not self):
            raise _Misuse(f"applies np.{name} to a size")
        return _as_probe(function(*map(_plain, args), **kwargs))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return _combined(getattr(ufunc, method), *inputs)

    def __getattr__(self, name: str) -> Any:
        if name in _SERIES_FUNCTIONS:
            raise _Misuse(f"calls .{name}() on a size")
        raise AttributeError(name)

    def _indexed(self, *_: Any) -> Any:
        raise _Misuse("looks for the entries of a size")

    __getitem__ = __iter__ = _indexed


def _as_probe(value: Any) -> Any:
    return _ScalarProbe(value) if isinstance(value, float) else value


def _combined(operation: Function, *operands: Any) -> Any:
    plain = [_plain(operand) for operand in operands]
    length = max(np.size(x) for x in plain)
    if length > 1 and all(np.asarray(x).dtype != object for x in plain):
        raise _Misuse(f"combines a size with an array of {length} numbers")
    return _as_probe(operation(*plain))


for _name in ("add", "sub", "mul", "truediv", "pow"):
    _operation = getattr(operator, _name)
    setattr(_ScalarProbe, f"__{_name}__", lambda a, b, f=_operation: _combined(f, a, b))
    setattr(_ScalarProbe, f"__r{_name}__", lambda a, b, f=_operation: _combined(f, b, a))
for _name in ("neg", "abs"):
    _operation = getattr(operator, _name)
    setattr(_ScalarProbe, f"__{_name}__", lambda a, f=_operation: _combined(f, a))


def series_misuse(function: Function, form: Form, sizes: Floats, parameters: Floats) -> str:
    """Describe what the function does to a size that suits only a series, or return ""."""
    values = np.empty(len(sizes) + len(parameters), object)
    for j, value in enumerate([*map(_ScalarProbe, sizes), *parameters.tolist()]):
        values[j] = value
    try:
        with contextlib.suppress(Exception), no_warnings():
            args, kwargs = form(values)
            function(*args, **kwargs)
    except _Misuse as misuse:
        return str(misuse)
    return ""
