"""Finding out whether a function takes a size for a series over time. NumPy would let it."""

import contextlib
import operator
from typing import Any

import numpy as np

from omnisa.models.python.functions import Function
from omnisa.models.python.signatures import Form
from omnisa.util.arrays import Floats
from omnisa.util.quiet import no_warnings

OF_A_SERIES = {
    *("max", "amax", "nanmax", "min", "amin", "nanmin", "argmax", "argmin", "ptp"),
    *("mean", "nanmean", "average", "median", "quantile", "percentile", "std", "var"),
    *("sum", "nansum", "cumsum", "trapezoid", "trapz", "diff", "gradient", "interp", "norm"),
}


class _Caught(BaseException):
    """No `except Exception` in the function must stop it."""


def _plain(value: Any) -> Any:
    return np.float64(value) if isinstance(value, _Size) else value


class _Size(float):
    """A number that tells of being used as a series. So does all that is computed from it."""

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if function.__name__ in OF_A_SERIES and (
            function.__name__ != "interp" or args[0] is not self
        ):
            raise _Caught(f"applies np.{function.__name__} to a size")
        return _marked(function(*map(_plain, args), **kwargs))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return _combined(getattr(ufunc, method), *inputs)

    def __getattr__(self, name: str) -> Any:
        if name in OF_A_SERIES:
            raise _Caught(f"calls .{name}() on a size")
        raise AttributeError(name)

    def _looked_into(self, *_: Any) -> Any:
        raise _Caught("looks for the entries of a size")

    __getitem__ = __iter__ = _looked_into


def _marked(value: Any) -> Any:
    return _Size(value) if isinstance(value, float) else value


def _combined(operation: Function, *operands: Any) -> Any:
    plain = [_plain(operand) for operand in operands]
    if (length := max(np.size(x) for x in plain)) > 1 and all(
        np.asarray(x).dtype != object for x in plain
    ):
        raise _Caught(f"combines a size with an array of {length} numbers")
    return _marked(operation(*plain))


for _name in ("add", "sub", "mul", "truediv", "pow"):
    _operation = getattr(operator, _name)
    setattr(_Size, f"__{_name}__", lambda a, b, f=_operation: _combined(f, a, b))
    setattr(_Size, f"__r{_name}__", lambda a, b, f=_operation: _combined(f, b, a))
for _name in ("neg", "abs"):
    _operation = getattr(operator, _name)
    setattr(_Size, f"__{_name}__", lambda a, f=_operation: _combined(f, a))


def series_misuse(function: Function, form: Form, sizes: Floats, parameters: Floats) -> str:
    """What the function does to a size that suits only a series; "" if nothing."""
    values = np.empty(len(sizes) + len(parameters), object)
    for j, value in enumerate([*map(_Size, sizes), *parameters]):
        values[j] = value
    try:
        with contextlib.suppress(Exception), no_warnings():
            args, kwargs = form(values)
            function(*args, **kwargs)
    except _Caught as caught:
        return str(caught)
    return ""
