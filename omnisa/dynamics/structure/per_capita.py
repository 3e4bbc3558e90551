"""Splitting a state's rate as `size * growth + inflow`.

The growth is per capita, and keeps its value as the size tends to 0. The inflow is the rest: what
comes from other states or from outside. It is negative for a fixed harvest.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from omnisa.dynamics.structure.symbols import TINY, sizes_in, trials, vanishes_with
from omnisa.equations import algebra
from omnisa.equations.algebra import Absolute, Exp, Less, Maximum, Where

MIN_DIVISOR = 1e-6  # below this, `f(u)/u` is taken as `f'(u/2)`; both are right to 1e-10
MAX_EXPOSED_OPERATIONS = 300  # exposing copies an argument four times, and nesting compounds that
_U = Symbol("u")


class RateParts(NamedTuple):
    growth: Expr
    inflow: Expr


def _either(condition: Expr, a: Expr, b: Expr) -> Expr:
    return a if a == b else Where(condition, a, b)


@functools.lru_cache(maxsize=4096)
def divide(term: Expr, x: Symbol) -> RateParts:
    """Split a term into `x * growth + inflow`, as far as x is a factor of it as it is written."""
    if term == x:
        return RateParts(S.One, S.Zero)
    if not term.has(x):
        return RateParts(S.Zero, term)
    if term.is_Add:
        growths, inflows = zip(*(divide(part, x) for part in term.args), strict=True)
        return RateParts(sympy.Add(*growths), sympy.Add(*inflows))
    if term.is_Mul:
        parts = [divide(factor, x) for factor in term.args]
        # Best is a factor that leaves no inflow; next, one that gives any growth.
        k = min(range(len(parts)), key=lambda k: (parts[k].inflow != 0, parts[k].growth == 0))
        others = sympy.Mul(*term.args[:k], *term.args[k + 1 :])
        return RateParts(others * parts[k].growth, others * parts[k].inflow)
    if isinstance(term, Where):
        a, b = (divide(branch, x) for branch in term.args[1:])
        return RateParts(*(_either(term.args[0], *pair) for pair in zip(a, b, strict=True)))
    if isinstance(term, Maximum | Absolute):
        parts = [divide(argument, x) for argument in term.args]
        if all(part.inflow == 0 for part in parts):
            return RateParts(term.func(*(part.growth for part in parts)), S.Zero)
        if isinstance(term, Maximum):
            return divide(Where(Less(*term.args), *reversed(term.args)), x)
    if term.is_Pow and not (term.exp.is_Number and term.exp < 1):
        base = divide(term.base, x)
        if base.inflow == 0:
            return RateParts(base.growth * term.base ** (term.exp - 1), S.Zero)
    return RateParts(S.Zero, term)


def _with_factor(shape: Expr, u: Expr, scale: Expr | float) -> Expr:
    """Write `shape(u)`, which is 0 at u = 0, as u times a quotient that is free of round-off."""
    slope, value = shape.diff(_U).xreplace({_U: u / 2}), shape.xreplace({_U: u})
    return u * Where(Less(Absolute(u), MIN_DIVISOR * scale), slope, value * algebra.Inverse(u))


def _inner_functions(node: Expr) -> Iterator[Expr]:
    """The functions within which a size may hide, as in `tanh(x)` and `1 - exp(-a*x)`."""
    if node.func in (algebra.Tanh, sympy.sin, sympy.log, algebra.ArcTan, algebra.Erf):
        yield node
    elif node.is_Add and len(node.args) == 2:
        factors = (factor for term in node.args for factor in sympy.Mul.make_args(term))
        yield from (f for f in factors if f.func in (Exp, sympy.log, sympy.Pow))


def _exposed(node: Expr) -> Expr:
    for function in _inner_functions(node):
        argument, *others = function.args
        if algebra.written_size(argument) > MAX_EXPOSED_OPERATIONS:
            continue
        fixed, u = argument.as_independent(*sizes_in(argument), as_Add=True)
        hidden = sizes_in(u) and not any(map(sizes_in, u.atoms(sympy.log)))  # no 0 times infinity
        if not hidden or (fixed == 0) == (function.func in (sympy.log, sympy.Pow)):
            continue
        shape = node.xreplace({function: function.func(fixed + _U, *others)})
        if vanishes_with(shape, _U):
            return _with_factor(shape, u, Absolute(fixed) if fixed != 0 else 1.0)
    return node


@functools.lru_cache(maxsize=4096)
def with_factors_exposed(node: Expr) -> Expr:
    """Rewrite each function f(u) that vanishes with its argument as `u * (f(u)/u)`."""
    return node if node.is_Atom else _exposed(node.func(*map(with_factors_exposed, node.args)))


def without_cancellation(rate: Expr) -> Expr:
    """The same rate, in which `1 - exp(-x)` and `log(1 + x)` keep their digits for a tiny x."""
    return rate.replace(lambda node: node.is_Add or node.func is sympy.log, _exposed)


def per_capita(rate: Expr, x: Symbol, typical: float) -> RateParts:
    """Split the rate of the state x, whose usual size is `typical`."""
    growth, inflow = divide(with_factors_exposed(rate), x)
    # Terms may vanish only together, as in `y - y*exp(-x)`.
    smooth = inflow.has(x) and not inflow.has(algebra.Step, Maximum, algebra.Remainder)
    if smooth and vanishes_with(inflow, x) and np.isfinite(trials(inflow.diff(x), x, 0.0)).all():
        return RateParts(growth + _with_factor(inflow.xreplace({x: _U}), x, typical) / x, S.Zero)
    return RateParts(growth, inflow)


def grows_as_log(growth: Expr, x: Symbol) -> bool:
    """Whether the growth has no limit as x vanishes, because of a logarithm such as Gompertz's."""
    logs = (log.args[0] for log in growth.atoms(sympy.log) if log.has(x))
    if not any(vanishes_with(u, x) or vanishes_with(1 / u, x) for u in logs):
        return False
    return not np.allclose(trials(growth, x, TINY), trials(growth, x, np.sqrt(TINY)), atol=0)


def follows_sign(inflow: Expr, x: Symbol) -> bool:
    """Whether a term of the inflow is a multiple of x, and so changes sign with it."""
    parts = (divide(term, x) for term in sympy.Add.make_args(inflow) if term.has(x))
    return any(rest == 0 and not multiple.has(x) for multiple, rest in parts)
