"""The functions that equations may hold, and their values on arrays.

SymPy's own `Piecewise`, `Min` and `Abs` reason about signs and complex parts, which can
take minutes on a nested formula. These stand-ins only know their derivatives. A
comparison is a number, 1 or 0.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Function, S

from omnisa.arrays import Floats

TIME = sympy.Symbol("t")


class Comparison(Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return S.Zero


class Less(Comparison):
    pass


class LessEqual(Comparison):
    pass


class Equal(Comparison):
    pass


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


class Inverse(Function):
    """`1/x`, which is left as it is written: its writer has seen to the case of a small x."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return -(self**2)


class Exp(Function):
    """Sympy's own would make `exp(x - 1000.0)` a product, which overflows to 0 times infinity."""

    @classmethod
    def eval(cls, exponent: Expr) -> Expr | None:
        return sympy.exp(exponent) if exponent.is_Number else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return self


def maximum(*terms: Expr) -> Expr:
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return Maximum(maximum(*terms[:half]), maximum(*terms[half:]))


def minimum(*terms: Expr) -> Expr:
    return -maximum(*(-term for term in terms))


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
    sympy.tanh: np.tanh,
    Absolute: np.abs,
    Inverse: np.reciprocal,
    Maximum: np.maximum,
    Less: _comparison(np.less),
    LessEqual: _comparison(np.less_equal),
    Equal: _comparison(np.equal),
    Where: lambda c, a, b: np.where(np.isnan(c), np.nan, np.where(c != 0, a, b)),
}


def evaluate(expression: Expr, values: Mapping[str, Any]) -> Floats:
    """Return the expression's value, given a number or an array for each name in it."""

    @functools.cache
    def value(node: Expr) -> Any:
        if node.is_Symbol:
            return np.asarray(values[node.name], dtype=float)
        if node.is_Atom:
            return np.float64(float(node) if node.is_extended_real else np.nan)
        return _NUMPY[node.func](*map(value, node.args))

    with np.errstate(all="ignore"):
        return np.asarray(value(expression), dtype=float)


def names_in(*expressions: Expr) -> set[str]:
    return {symbol.name for expression in expressions for symbol in expression.free_symbols}
