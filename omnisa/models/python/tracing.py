"""The equations of a Python right-hand side, found by calling it on symbols.

A function that can be traced is compiled like a model file. Any other is called as it is.
"""

import inspect
import math
import operator
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from omnisa import algebra
from omnisa.arrays import Floats
from omnisa.errors import InputError
from omnisa.models.formula import COMPARISONS, FUNCTIONS, check_size, power
from omnisa.models.python.functions import Function, by_names, name_of, named, noting


class _Term:
    """Stands in for a number. Use as a float, a key or a truth value ends the trace."""

    __hash__ = None  # type: ignore[assignment]  # or a look-up in a dict would just miss

    def __init__(self, expression: Expr) -> None:
        self.expression = expression

    def __bool__(self) -> bool:
        raise TypeError("the function branches on a value")


def _expression(value: Any) -> Expr:
    value = value.item() if isinstance(value, np.ndarray) else value
    if isinstance(value, _Term):
        return value.expression
    return sympy.Float(float(value)) if value else sympy.S.Zero


def _lift(function: Callable[..., Expr]) -> Function:
    return lambda *values: _Term(function(*map(_expression, values)))


def _method(function: Callable[..., Expr]) -> Function:
    lifted = _lift(function)
    return lambda *values: NotImplemented if np.ndim(values[-1]) else lifted(*values)


_BINARY = {name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv")}
for _name, _operation in (_BINARY | {"pow": power, "mod": algebra.Remainder}).items():
    setattr(_Term, f"__{_name}__", _method(_operation))
    setattr(_Term, f"__r{_name}__", _method(lambda a, b, swapped=_operation: swapped(b, a)))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    setattr(_Term, f"__{_name}__", _method(COMPARISONS[_sign]))
_UNARY: dict[str, Function] = {
    "__neg__": operator.neg,
    "__pos__": operator.pos,
    "__abs__": algebra.Absolute,
    "arctan": algebra.ArcTan,
}
for _name, _operation in (FUNCTIONS | _UNARY).items():
    setattr(_Term, _name, _method(_operation))  # NumPy's exp calls an object's own `exp`


def _on_arrays(function: Callable[..., Expr], count: int) -> Function:
    return np.frompyfunc(_lift(function), count, 1)


def _blank(like: Any, *_: Any, **__: Any) -> Any:
    return np.zeros(np.shape(like) if isinstance(like, np.ndarray) else like, object)


_MATH = {name: _lift(FUNCTIONS[name]) for name in FUNCTIONS if hasattr(math, name)}
_NUMPY = {
    **dict.fromkeys(("zeros", "empty", "zeros_like", "empty_like"), _blank),
    **dict.fromkeys(("array", "asarray"), lambda values, *_, **__: np.array(values, object)),
    **{name: _on_arrays(FUNCTIONS[name], 1) for name in _MATH},
    "maximum": _on_arrays(algebra.maximum, 2),
    "minimum": _on_arrays(algebra.minimum, 2),
    "sign": _on_arrays(FUNCTIONS["sign"], 1),
    "mod": _on_arrays(algebra.Remainder, 2),
    "where": _on_arrays(algebra.Where, 3),
}
_STAND_INS = {
    id(math): types.SimpleNamespace(**vars(math) | _MATH),
    id(np): types.SimpleNamespace(**vars(np) | _NUMPY),
    **{id(getattr(math, name)): function for name, function in _MATH.items()},
}


def _with_stand_ins(function: Any) -> Any:
    """A copy of the function in whose globals `math` and NumPy accept symbols."""
    if not isinstance(function, types.FunctionType):
        return function
    names: dict[str, Any] = {name: _lift(FUNCTIONS[name]) for name in ("min", "max")}
    names |= {key: _STAND_INS.get(id(value), value) for key, value in function.__globals__.items()}
    parts = function.__name__, function.__defaults__, function.__closure__
    copy = types.FunctionType(function.__code__, names, *parts)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class RightHandSide:
    """A user's `rhs(t, y, params)`, called with plain arrays."""

    def __init__(
        self,
        rhs: Function,
        states: Sequence[str],
        parameters: Sequence[str],
        series: Mapping[str, Expr],
        start: float,
    ) -> None:
        """It gets those of the series that it has arguments for."""
        self.rhs, self.states, self.parameters, self.start = rhs, states, parameters, start
        self.series = {n: series[n] for n in inspect.signature(rhs).parameters if n in series}
        self.call = self._adapted(rhs)

    def _adapted(self, rhs: Function) -> Function:
        call = by_names(rhs, [[*self.parameters, *self.series]], skip=2)
        timely = [name in ("t", "time") for name in inspect.signature(rhs).parameters]
        # SciPy's odeint has the time second.
        return (lambda t, y, p: call(y, t, p)) if timely[:2] == [False, True] else call

    def __call__(self, t: float, sizes: Floats, values: Floats) -> Floats:
        forcing = [algebra.evaluate(series, {"t": t}) for series in self.series.values()]
        try:
            given = np.concatenate([values, forcing])
            rates = np.array(self.call(t, named(sizes, self.states), given), float).ravel()
        except Exception:
            with noting([*self.parameters, *self.states, "t"], np.r_[values, sizes, t]):
                raise
        if len(rates) != len(sizes):
            raise InputError(
                f"the function {name_of(self.rhs)} returns {len(rates)} rates for "
                f"{len(sizes)} states. Give one for each of {', '.join(self.states)}."
            )
        return rates

    def trace(self, sizes: Floats, values: Floats) -> tuple[Expr, ...] | None:
        """The rates as expressions, if they can be had and agree with the function near here."""
        with np.errstate(all="ignore"):
            self(self.start, sizes, values)  # a mistake in the function shows here, as it is
        x, p = (
            np.array([_Term(sympy.Symbol(name)) for name in names], object)
            for names in (self.states, self.parameters)
        )
        try:
            call = self._adapted(_with_stand_ins(self.rhs))
            terms = call(
                _Term(algebra.TIME),
                named(x, self.states),
                np.array([*p, *map(_Term, self.series.values())], object),
            )
            rates = tuple(check_size(_expression(term)) for term in np.array(terms, object).flat)
            return rates if self._agrees(rates, sizes, values) else None
        except Exception:  # the function does something that symbols cannot
            return None

    def _agrees(self, rates: Sequence[Expr], sizes: Floats, values: Floats) -> bool:
        random = np.random.default_rng(0)
        for t in self.start + np.array([0.0, 0.7, 13.0, 1234.5]):
            x = np.where(sizes, sizes, 0.1) * random.uniform(0.5, 1.5, len(sizes))
            p = values * random.uniform(0.9, 1.0, len(values))
            point = dict(zip([*self.states, *self.parameters, "t"], [*x, *p, t], strict=True))
            traced = [algebra.evaluate(rate, point) for rate in rates]
            with np.errstate(all="ignore"):
                if not np.allclose(traced, self(t, x, p), rtol=1e-9, atol=0, equal_nan=True):
                    return False
        return True
