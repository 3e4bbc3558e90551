"""Tracers: objects that replace numbers, and record the operations on them as expressions."""

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.algebra import Comparison, Equal, Floor, Less, LessEqual, Where
from omnisa.models.formula import COMPARISONS, FUNCTIONS, power
from omnisa.models.python.tracing.bounds import bounds
from omnisa.models.python.tracing.paths import Untraceable, current


class Tracer:
    """A symbolic number. Its operators are set in `arrays`, as either operand may be an array."""

    shape, ndim, size = (), 0, 1

    def __init__(self, *summands: Expr) -> None:
        self.summands = summands  # added up only when needed, or a long sum takes quadratic time

    @property
    def expression(self) -> Expr:
        if len(self.summands) > 1:
            self.summands = (sympy.Add(*self.summands),)
        return self.summands[0]

    def __bool__(self) -> bool:
        value = self._on_this_path()
        return current.get().path.decide(value) if value.free_symbols else bool(value)

    def __index__(self) -> int:
        if not (value := self._on_this_path()).is_Number:
            raise Untraceable("a count or a position depends on a value")
        return int(value)

    def _on_this_path(self) -> Expr:
        """The expression, with its conditions decided by the current path."""
        value = self.expression
        while isinstance(value, Where):
            value = value.args[1 if Tracer(value.args[0]) else 2]
        is_test = isinstance(value, Comparison)
        return sympy.Integer(current.get().path.decide(value)) if is_test else value

    def __float__(self) -> float:
        raise Untraceable("it hands a value to code that takes only plain numbers")

    def __hash__(self) -> int:
        raise Untraceable("it uses a value as a key")

    def __repr__(self) -> str:
        return "?"

    def __format__(self, _: str) -> str:
        return "?"

    def copy(self) -> "Tracer":
        return self

    item = sum = squeeze = conjugate = copy


numbers.Real.register(Tracer)
SCALARS = (Tracer, int, float, np.number, np.bool_)


def expression_of(value: Any) -> Expr:
    if isinstance(value, Tracer):
        return value.expression
    if not isinstance(value, SCALARS) or math.isnan(value):
        raise Untraceable(f"it computes with {value!r}")
    if math.isinf(value):
        return sympy.Float(math.copysign(algebra.NEVER, value))
    # As whole numbers, 0 and ±1 drop out of sums and products.
    return sympy.Integer(int(value)) if value in (-1, 0, 1) else sympy.Float(float(value))


def _wrap(expression: Expr) -> Any:
    """A tracer for the expression, or a plain number if it is constant."""
    return np.float64(expression) if expression.is_Number else Tracer(expression)


def _traceable(build: Callable[..., Expr]) -> Callable[..., Any]:
    """Turn a function of expressions into a function of tracers and numbers."""
    return lambda *values: _wrap(build(*map(expression_of, values)))


def _bounds(value: Any) -> tuple[float, float]:
    return bounds(expression_of(value), current.get().start)


def _add(a: Any, b: Any) -> Tracer:
    parts = (x.summands if isinstance(x, Tracer) else (expression_of(x),) for x in (a, b))
    return Tracer(*next(parts), *next(parts))


def _comparison(sign: str, holds: Callable[[float, float], bool]) -> Callable[[Any, Any], Any]:
    """A comparison of tracers, which gives a plain bool if their bounds decide it."""

    def compare(a: Any, b: Any) -> Any:
        outcomes = {holds(x, y) for x in _bounds(a) for y in _bounds(b)}
        if len(outcomes) == 1 and not np.isnan([*_bounds(a), *_bounds(b)]).any():
            return np.bool_(outcomes.pop())
        return _traceable(COMPARISONS[sign])(a, b)

    return compare


def _maximum(a: Any, b: Any) -> Any:
    (low_a, high_a), (low_b, high_b) = _bounds(a), _bounds(b)
    if low_a >= high_b or high_b <= -algebra.NEVER:
        return a
    return b if low_b >= high_a or high_a <= -algebra.NEVER else _traceable(algebra.Maximum)(a, b)


def _minimum(a: Any, b: Any) -> Any:
    return -_maximum(-a, -b)


def choose(condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no`, as a comparison, maximum or minimum where it is one.

    The solver can deduce more from these than from a general `Where`.
    """
    if not isinstance(condition, Tracer):
        return yes if condition else no
    test, a, b = map(expression_of, (condition, yes, no))
    if a == b:
        return yes
    if isinstance(test, Comparison) and (a, b) == (1, 0):
        return condition
    if isinstance(test, Less | LessEqual) and {a, b} == set(test.args):
        return (_maximum if a == test.args[1] else _minimum)(yes, no)
    return Tracer(Where(test, a, b))


def _truth(x: Any) -> Any:
    low, high = _bounds(x)
    return x if low >= 0 and high <= 1 and _is_integer(expression_of(x)) else choose(x, True, False)


def _is_integer(node: Expr) -> bool:
    """Whether the expression's form shows that its value is always an integer."""
    if node.is_Number:
        return float(node).is_integer()
    if isinstance(node, algebra.Lookup):
        return bool((node.values == np.floor(node.values)).all())
    closed = node.is_Add or node.is_Mul or isinstance(node, algebra.Remainder | algebra.Maximum)
    if closed or isinstance(node, Where):
        return all(map(_is_integer, node.args[isinstance(node, Where) :]))
    return isinstance(node, algebra.Step)


def _floor(x: Any) -> Any:
    return x if _is_integer(expression_of(x)) else _traceable(Floor)(x)


def _trunc(x: Any) -> Any:
    return choose(x < 0, -_floor(-x), _floor(x))


def _rint(x: Any) -> Any:
    """Round to the nearest integer. Ties go to even, unless the value only passes through them."""
    nearest = _floor(x + 0.5)
    if x.expression.has(algebra.TIME) and not x.expression.has(algebra.Step):
        return nearest
    return nearest - choose(nearest - x == 0.5, nearest % 2, 0)


def _remainder(a: Any, b: Any) -> Any:
    dividend, divisor = map(expression_of, (a, b))
    if isinstance(dividend, Floor) and divisor.is_positive and _is_integer(divisor):
        return Tracer(
            Floor(algebra.Remainder(dividend.args[0], divisor))
        )  # shows the forcing period
    return Tracer(algebra.Remainder(dividend, divisor))


def _divide(a: Any, b: Any) -> Any:
    if not isinstance(b, Tracer) and b == 0:
        raise Untraceable("it divides by 0")
    return _traceable(operator.truediv)(a, b)


def _heaviside(x: Any, at_0: Any) -> Any:
    return (x >= 0) if at_0 == 1 else (x > 0) + at_0 * (x == 0)


_exp, _log = _traceable(algebra.Exp), _traceable(sympy.log)
# By the names of NumPy's and SciPy's ufuncs. Each is called with at least one tracer.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _traceable(build) for name, build in FUNCTIONS.items()},
    **dict.fromkeys(("power", "float_power"), _traceable(power)),
    **dict.fromkeys(("absolute", "fabs"), _traceable(algebra.Absolute)),
    **dict.fromkeys(("maximum", "fmax"), _maximum),
    **dict.fromkeys(("minimum", "fmin"), _minimum),
    **dict.fromkeys(("positive", "conjugate"), lambda x: x),
    **dict.fromkeys(("logical_not", "invert"), lambda x: _traceable(Equal)(x, 0)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: choose(a, _truth(b), False)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: choose(a, True, _truth(b))),
    # A run in which a tracer is not finite fails, and is reported as failed.
    **dict.fromkeys(("isnan", "isinf"), lambda _: np.False_),
    "isfinite": lambda _: np.True_,
    "add": _add,
    "subtract": lambda a, b: _add(a, -1 * b),
    "multiply": _traceable(operator.mul),
    "divide": _divide,
    "negative": _traceable(operator.neg),
    "remainder": _remainder,
    "floor_divide": lambda a, b: _floor(a / b),
    "fmod": lambda a, b: choose(a < 0, -(-a % abs(b)), a % abs(b)),
    "floor": _floor,
    "trunc": _trunc,
    "rint": _rint,
    "less": _comparison("<", operator.lt),
    "less_equal": _comparison("<=", operator.le),
    "greater": _comparison(">", operator.gt),
    "greater_equal": _comparison(">=", operator.ge),
    "equal": _traceable(COMPARISONS["=="]),
    "not_equal": _traceable(COMPARISONS["!="]),
    "heaviside": _heaviside,
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "arctan": _traceable(algebra.ArcTan),
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: np.sign(x) * abs(x) ** (1 / 3),
    "hypot": lambda a, b: (a**2 + b**2) ** 0.5,
    "exp2": lambda x: _exp(x * math.log(2)),
    "expm1": lambda x: _exp(x) - 1,
    "log1p": lambda x: _log(1 + x),
    "expit": lambda x: 1 / (1 + _exp(-x)),
    "erfc": lambda x: 1 - _traceable(algebra.Erf)(x),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * (math.pi / 180)),
}
