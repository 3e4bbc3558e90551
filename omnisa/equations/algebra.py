"""The SymPy functions that equations may hold, and their evaluation on arrays.

SymPy's own `Piecewise`, `Min` and `Abs` reason about signs and complex parts, which can take
minutes on a nested formula. These replacements know only their derivatives.
"""

import functools
import hashlib
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Function, S

from omnisa.util.arrays import Floats

TIME = sympy.Symbol("t")
NEVER = 1e200  # a time that no run reaches; unlike infinity, it is safe in arithmetic


class Step(Function):
    """A piecewise constant function."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return S.Zero


class Floor(Step):
    """The largest integer that is at most the argument."""


class Lookup(Step):
    """A table look-up: `values[k]`, where k of the rising `edges` are at most the argument."""

    edges: Floats
    values: Floats
    _digest: str

    def __new__(cls, edges: Floats, values: Floats, argument: Expr) -> "Lookup":
        node = Expr.__new__(cls, sympy.sympify(argument))
        node.edges, node.values = np.asarray(edges, float), np.asarray(values, float)
        node._digest = hashlib.sha256(node.edges.tobytes() + node.values.tobytes()).hexdigest()
        return node

    @property
    def func(self) -> Callable[[Expr], "Lookup"]:
        return functools.partial(Lookup, self.edges, self.values)

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.edges, self.values, *self.args

    def _hashable_content(self) -> tuple[Any, ...]:
        return self._digest, *self.args

    def _sympystr(self, printer: Any) -> str:
        return f"Lookup_{self._digest[:16]}({printer.doprint(self.args[0])})"


class Comparison(Step):
    """A comparison, whose value is the number 1 or 0."""


class Less(Comparison):
    """`a < b`."""


class LessEqual(Comparison):
    """`a <= b`."""


class Equal(Comparison):
    """`a == b`."""


class Where(Function):
    """`Where(condition, a, b)` is `a if condition else b`."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> Expr:
        condition, a, b = self.args
        return Where(condition, a.diff(symbol), b.diff(symbol))


class Maximum(Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        second_wins = Less(*self.args)
        return second_wins if argindex == 2 else 1 - second_wins


class Absolute(Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 - 2 * Less(self.args[0], 0)


class Remainder(Function):
    """`a % b`, with the sign of b."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return S.One if argindex == 1 else -Floor(self.args[0] / self.args[1])


class Logarithm(Function):
    """`Logarithm(x, base)`, which is exact at whole powers of 2 and of 10."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 / (self.args[0] * sympy.log(self.args[1])) if argindex == 1 else S.Zero


class ArcTan(Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 / (1 + self.args[0] ** 2)


class Tanh(Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 - self**2

    @classmethod
    def eval(cls, argument: Expr) -> Expr | None:
        return sympy.tanh(argument) if argument.is_Number else None


class Erf(Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return 2 / math.sqrt(math.pi) * Exp(-(self.args[0] ** 2))


class Inverse(Function):
    """`1/x`, kept as written because its author has already allowed for a small x."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return -(self**2)

    def _sympystr(self, printer: Any) -> str:  # SymPy would print a matrix inverse
        return f"Inverse({printer.doprint(self.args[0])})"


class Exp(Function):
    """The exponential. SymPy's would split `exp(x - 1000.0)` into 0 times an overflow."""

    @classmethod
    def eval(cls, exponent: Expr) -> Expr | None:
        return sympy.exp(exponent) if exponent.is_Number else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return self


def maximum(*terms: Expr) -> Expr:
    """The maximum of any number of terms, as a balanced tree of `Maximum`."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return Maximum(maximum(*terms[:half]), maximum(*terms[half:]))


def minimum(*terms: Expr) -> Expr:
    return -maximum(*(-term for term in terms))


def interpolated(x: Expr, knots: Floats, values: Floats, linear: bool) -> Expr:
    """Linear or piecewise constant interpolation at `x`, constant beyond both ends."""
    before = Lookup(knots, np.r_[values[0], values], x)
    if not linear:
        return before
    slope = Lookup(knots, np.r_[0, np.diff(values) / np.diff(knots), 0], x)
    return before + slope * (x - Lookup(knots, np.r_[knots[0], knots], x))


def _erf(x: Floats) -> Floats:
    from scipy.special import erf

    return erf(x)


def _comparison(compare: Callable[..., Any]) -> Callable[..., Any]:
    # A comparison with NaN has no answer; taking either branch would hide the NaN.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


_NUMPY: dict[type, Callable[..., Any]] = {
    sympy.Add: lambda *terms: functools.reduce(operator.add, terms),
    sympy.Mul: lambda *terms: functools.reduce(operator.mul, terms),
    sympy.Pow: np.power,
    Exp: np.exp,
    sympy.log: np.log,
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    Tanh: np.tanh,
    ArcTan: np.arctan,
    Erf: _erf,
    Logarithm: lambda x, base: np.log10(x) if base == 10 else np.log2(x) / np.log2(base),
    Floor: np.floor,
    Remainder: np.mod,
    Absolute: np.abs,
    Inverse: np.reciprocal,
    Maximum: np.maximum,
    Less: _comparison(np.less),
    LessEqual: _comparison(np.less_equal),
    Equal: _comparison(np.equal),
    Where: lambda c, a, b: np.where(np.isnan(c), np.nan, np.where(c != 0, a, b)),
}


def evaluator(
    values: Mapping[str, Any], rounding: Callable[[Any], Any] | None = None
) -> Callable[[Expr], Any]:
    """A function from expressions to their values, which computes each shared part once.

    `rounding` is applied to the result of each operation that is not exact.
    """
    # A closure that called itself would hold all the arrays until Python next looks for cycles.
    return functools.partial(_value, values, rounding, {})


def _value(
    values: Mapping[str, Any],
    rounding: Callable[[Any], Any] | None,
    known: dict[Expr, Any],
    node: Expr,
) -> Any:
    if node in known:
        return known[node]
    result: Any
    if node.is_Symbol:
        result = np.asarray(values[node.name], dtype=float)
    elif node.is_Atom:
        result = np.float64(float(node) if node.is_extended_real else np.nan)
    elif isinstance(node, Lookup):
        x = _value(values, rounding, known, node.args[0])
        result = np.where(np.isnan(x), x, node.values[np.searchsorted(node.edges, x, "right")])
    else:
        result = _NUMPY[node.func](
            *map(functools.partial(_value, values, rounding, known), node.args)
        )
        result = rounding(result) if rounding and not isinstance(node, Step | Where) else result
    return known.setdefault(node, result)


def evaluate_all(expressions: Iterable[Expr], values: Mapping[str, Any]) -> list[Floats]:
    """Return the expressions' values, given a number or an array for each name in them."""
    value = evaluator(values)
    with np.errstate(all="ignore"):
        return [np.asarray(value(expression), dtype=float) for expression in expressions]


def evaluate(expression: Expr, values: Mapping[str, Any]) -> Floats:
    return evaluate_all([expression], values)[0]


def nodes_in(expressions: Iterable[Expr], kind: Any = Expr) -> list[Expr]:
    """The distinct subexpressions of a kind, in post-order. Shared ones are visited once."""
    seen: dict[Expr, None] = {}

    def visit(node: Expr) -> None:
        if node not in seen:
            for argument in node.args:
                visit(argument)
            seen[node] = None

    for expression in expressions:
        visit(expression)
    return [node for node in seen if isinstance(node, kind)]


def written_size(expression: Expr) -> int:
    """The number of nodes in an expression, counting shared ones at each occurrence."""
    sizes: dict[Expr, int] = {}
    for node in nodes_in([expression]):
        sizes[node] = 1 + sum(sizes[argument] for argument in node.args)
    return sizes[expression]


def is_linear(expression: Expr, symbols: frozenset[sympy.Symbol]) -> bool:
    """Whether the expression is a sum of multiples of the symbols, and a constant."""
    varying = [argument for argument in expression.args if argument.free_symbols & symbols]
    if varying and not (expression.is_Add or (expression.is_Mul and len(varying) == 1)):
        return False
    return all(is_linear(argument, symbols) for argument in varying)


def names_in(*expressions: Expr) -> set[str]:
    return {symbol.name for symbol in nodes_in(expressions, sympy.Symbol)}
