"""What can be read from the equations, and their form in log sizes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Symbol

from omnisa.algebra import TIME, Absolute, Comparison, Exp, Less, Maximum, Where, evaluate, maximum


def coordinate(i: int) -> Symbol:
    """What is integrated for state i: its log size, or its plain value."""
    return Symbol(f"z{i}")


def size(i: int) -> Symbol:
    return Symbol(f"x{i}")


def parameter(j: int) -> Symbol:
    return Symbol(f"p{j}")


def constant(j: int) -> Symbol:
    return Symbol(f"q{j}")


@dataclass(frozen=True)
class Program:
    """The coordinates' rates, in terms of constants that are computed once for each run."""

    rates: tuple[Expr, ...]
    constants: tuple[Expr, ...]


def vanishes_with(expression: Expr, x: Symbol) -> bool:
    """Whether the expression tends to 0 as x does, whatever the other symbols are."""
    random, count = np.random.default_rng(0), 256
    # An inflow may be shut at every point tried, so whatever can shut it takes values of its own.
    gates = [f for f in expression.atoms(sympy.Function) if not (f.has(x) or f.func is sympy.log)]
    stand_ins = {gate: Symbol(f"g{k}") for k, gate in enumerate(sympy.ordered(gates))}
    expression = expression.xreplace(stand_ins)
    values = {
        name: np.exp(random.uniform(-2, 2, count) * (1 if name[0] in "pg" else 10))
        for name in sorted(symbol.name for symbol in expression.free_symbols)
    }
    for gate, symbol in stand_ins.items():
        if isinstance(gate, Comparison):
            values[symbol.name] = random.random(count) < 0.5
    limits = evaluate(expression, values | {x.name: np.full(count, 1e-300)})
    limits = limits[np.isfinite(limits)]  # a power within a logarithm may overflow
    return bool(limits.size and np.all(np.abs(limits) < 1e-20))


def _cancel(term: Expr, x: Symbol) -> Expr | None:
    """`term / x`, if x is a factor of the term as it is written."""
    if term == x or term.is_zero:
        return term / x
    if term.is_Pow and not (term.exp.is_Number and term.exp < 1):
        base = _cancel(term.base, x)
        return None if base is None else base * term.base ** (term.exp - 1)
    if term.is_Mul:
        for k, factor in enumerate(term.args):
            if (rest := _cancel(factor, x)) is not None:
                return sympy.Mul(rest, *term.args[:k], *term.args[k + 1 :])
    if term.is_Add or isinstance(term, Maximum | Where):
        kept = int(isinstance(term, Where))
        parts = [_cancel(part, x) for part in term.args[kept:]]
        if None not in parts:
            return term.func(*term.args[:kept], *parts)
    return None


def per_capita(rate: Expr, x: Symbol, typical: float) -> Expr:
    """`rate / x`, in a form that keeps its value as x tends to 0."""
    terms = {term: _cancel(term, x) for term in sympy.Add.make_args(rate)}
    cancelled = sympy.Add(*(value for value in terms.values() if value is not None))
    rest = sympy.Add(*(term for term, value in terms.items() if value is None))
    if rest == 0 or rest.has(Comparison):
        return cancelled + rest / x
    # Rounding ruins a quotient such as (1 - exp(-a*x))/x; the slope halfway is the same number.
    return cancelled + Where(Less(x, 1e-6 * typical), rest.diff(x).xreplace({x: x / 2}), rest / x)


def _log(argument: Expr, logs: dict[Symbol, Symbol], careful: bool) -> Expr:
    """`log(argument)`, through the log sizes, which do not underflow."""

    def split(term: Expr) -> tuple[Expr, Expr]:
        """The term as `weight * exp(exponent)`."""
        if term in logs or term.func is Exp:
            return sympy.S.One, logs[term] if term in logs else term.args[0]
        if term.is_Mul:
            weights, exponents = zip(*map(split, term.args), strict=True)
            return sympy.Mul(*weights), sympy.Add(*exponents)
        if term.is_Pow:
            weight, exponent = split(term.base)
            return sympy.S.One if weight == 1 else weight**term.exp, exponent * term.exp
        return term, sympy.S.Zero

    terms = [split(term) for term in sympy.Add.make_args(argument)]
    if len(terms) == 1:
        return sympy.log(terms[0][0]) + terms[0][1]
    if any(exponent == 0 for _, exponent in terms):
        return sympy.log(argument)
    if not careful:
        # A NaN makes the run fail, and so be tried again with the slower form below.
        return sympy.log(argument) + Where(Less(argument, 1e-280), sympy.nan, 0)
    top = maximum(*(exponent + sympy.log(Absolute(weight)) for weight, exponent in terms))
    scaled = (Where(weight, weight * Exp(exponent - top), 0) for weight, exponent in terms)
    return top + sympy.log(sympy.Add(*scaled))


def write_program(rates: Sequence[Expr], logged: Sequence[bool], careful: bool) -> Program:
    """Rewrite rates (per capita where `logged`) in coordinates and constants."""
    logs = {size(i): coordinate(i) for i, log in enumerate(logged) if log}
    plain = {size(i): coordinate(i) for i, log in enumerate(logged) if not log}
    moving = {TIME, *logs, *logs.values(), *plain.values()}
    constants: dict[Expr, Symbol] = {}

    @functools.cache
    def in_logs(node: Expr) -> Expr:
        if node.is_Atom:
            return plain.get(node, node)
        arguments = [in_logs(argument) for argument in node.args]
        return (
            _log(arguments[0], logs, careful) if node.func is sympy.log else node.func(*arguments)
        )

    @functools.cache
    def moves(node: Expr) -> bool:
        return node in moving or any(map(moves, node.args))

    @functools.cache
    def hoist(node: Expr) -> Expr:
        if node.is_Number or node in moving:
            return node
        if not moves(node):
            return constants.setdefault(node, constant(len(constants)))
        if node.is_Add or node.is_Mul:
            still = node.func(*(argument for argument in node.args if not moves(argument)))
            return node.func(hoist(still), *map(hoist, filter(moves, node.args)))
        return node.func(*map(hoist, node.args))

    hoisted = tuple(hoist(in_logs(rate)) for rate in rates)
    return Program(hoisted, tuple(constants))


def is_linear(expression: Expr, sizes: frozenset[Symbol]) -> bool:
    """Whether the expression is a sum of multiples of the sizes, and a constant."""
    varying = [argument for argument in expression.args if argument.free_symbols & sizes]
    if varying and not (expression.is_Add or (expression.is_Mul and len(varying) == 1)):
        return False
    return all(is_linear(argument, sizes) for argument in varying)


@dataclass(frozen=True)
class Forcing:
    """How the rates depend on time, in terms of the parameters."""

    switches: tuple[Expr, ...] = ()
    frequencies: tuple[Expr, ...] = ()
    unknown: bool = False
    sharp: tuple[Expr, ...] = ()
    """The frequencies of waves that go through a function which can make brief pulses."""

    @property
    def steady(self) -> bool:
        """Whether time no longer matters after the last switch."""
        return not (self.frequencies or self.unknown)


def _sharpens(node: Expr) -> bool:
    if node.is_Pow:
        return not (node.exp.is_Number and abs(node.exp) <= 8)
    return isinstance(node, Comparison | Maximum | Exp | sympy.tanh)


def read_forcing(rates: Sequence[Expr], sizes: frozenset[Symbol]) -> Forcing:
    switches, frequencies, unknown, sharp = [], [], False, []
    pending = [(rate, False) for rate in rates]
    while pending:
        node, sharpened = pending.pop()
        if not node.has(TIME):
            continue
        unknown |= node == TIME
        if isinstance(node, Comparison | Maximum | sympy.sin | sympy.cos):
            line = node.args[0] - sympy.Add(*node.args[1:])
            if is_linear(line, frozenset([TIME])) and not line.free_symbols & sizes:
                slope = line.diff(TIME)
                if isinstance(node, sympy.sin | sympy.cos):
                    frequencies.append(slope)
                    sharp += [slope] * sharpened
                else:
                    switches.append(-line.xreplace({TIME: sympy.S.Zero}) / slope)
                if not isinstance(node, Maximum):
                    continue
        pending += [(argument, sharpened or _sharpens(node)) for argument in node.args]
    return Forcing(tuple(switches), tuple(frequencies), unknown, tuple(sharp))
