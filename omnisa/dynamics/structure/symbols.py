"""The solver's own symbols for states and parameters, and numerical trials of expressions."""

from collections.abc import Callable

import numpy as np
import sympy
from sympy import Expr, Symbol

from omnisa.equations.algebra import Comparison, Logarithm, evaluate
from omnisa.equations.ode import Equations
from omnisa.util.arrays import Floats

TRIALS = 256  # random points at which an expression is tried; eight gates all open at one of them
TINY = 1e-300  # a size that stands in for 0
VANISHING_TOLERANCE = 1e-20  # a smaller value at that size counts as 0, so powers from 0.07 vanish
BESIDE_TIME = Symbol("v")  # a kernel's second scalar input: the step's length, or an event's index


def coordinate(i: int) -> Symbol:
    """The variable that is integrated for state i: its log size, or the size itself."""
    return Symbol(f"z{i}")


def size(i: int) -> Symbol:
    return Symbol(f"x{i}")


def parameter(j: int) -> Symbol:
    return Symbol(f"p{j}")


def constant(j: int) -> Symbol:
    return Symbol(f"q{j}")


def in_solver_names(equations: Equations) -> Callable[[Expr], Expr]:
    """A function that rewrites expressions in `size(i)`, `parameter(j)` and natural logs."""
    names = {Symbol(name): size(i) for i, name in enumerate(equations.states)}
    names |= {Symbol(name): parameter(j) for j, name in enumerate(equations.parameters)}

    def renamed(expression: Expr) -> Expr:
        expression = expression.xreplace(names)
        # The natural logarithm is the one that is rewritten to be safe from underflow.
        while logs := [node for node in expression.atoms(Logarithm) if sizes_in(node)]:
            natural = {node: sympy.log(node.args[0]) / sympy.log(node.args[1]) for node in logs}
            expression = expression.xreplace(natural)
        return expression

    return renamed


def sizes_in(expression: Expr) -> set[Symbol]:
    return {symbol for symbol in expression.free_symbols if symbol.name[0] == "x"}


def trials(expression: Expr, x: Symbol, value: float) -> Floats:
    """Evaluate at this value of x and at random positive values of all else, (TRIALS,)."""
    random = np.random.default_rng(0)
    # An inflow may be shut at every point tried, so whatever can shut it takes values of its own.
    gates = [f for f in expression.atoms(sympy.Function) if not (f.has(x) or f.func is sympy.log)]
    placeholders = {gate: Symbol(f"g{k}") for k, gate in enumerate(sympy.ordered(gates))}
    expression = expression.xreplace(placeholders)
    values = {
        name: np.exp(random.uniform(-2, 2, TRIALS) * (1 if name[0] in "pg" else 10))
        for name in sorted(symbol.name for symbol in expression.free_symbols)
    }
    for gate, symbol in placeholders.items():
        if isinstance(gate, Comparison):
            values[symbol.name] = random.random(TRIALS) < 0.5
    return evaluate(expression, values | {x.name: np.full(TRIALS, value)})


def vanishes_with(expression: Expr, x: Symbol) -> bool:
    """Whether the expression tends to 0 as x does, whatever the other symbols are."""
    limits = trials(expression, x, TINY)
    limits = limits[np.isfinite(limits)]  # a power within a logarithm may overflow
    return bool(limits.size and np.all(np.abs(limits) < VANISHING_TOLERANCE))
