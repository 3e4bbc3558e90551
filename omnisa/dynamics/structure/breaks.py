"""Breakpoints: the times at which a formula jumps or bends, so that a step can end there.

They are known wherever the argument of a comparison, a remainder, a rounding or a table is
piecewise linear in time. Each such function predicts its next breakpoint from its argument's
present slope. The earliest prediction is right, since no slope changes before it. Any other jump is
left to the error control.
"""

import functools
from collections.abc import Iterable

import numpy as np
import sympy
from sympy import Expr, S

from omnisa.dynamics.structure.symbols import in_solver_names, sizes_in
from omnisa.equations import algebra
from omnisa.equations.algebra import NEVER, TIME, Absolute, Less, Maximum, Remainder, Step, Where
from omnisa.equations.ode import Equations, formulas_of

# A smooth pulse or rise, such as `exp(-(t - 200)**2)`, is centred where the argument of one of
# these is 0. A step that ends there cannot pass over it, however brief it is.
_CENTRED = (algebra.Tanh, algebra.Erf, algebra.ArcTan, algebra.Exp, sympy.Pow)


@functools.lru_cache(maxsize=4096)
def slope_in_time(node: Expr) -> Expr | None:
    """The time derivative between breakpoints; None unless piecewise linear in time alone."""
    if sizes_in(node):
        return None
    if node == TIME or not node.has(TIME) or isinstance(node, Step):
        return sympy.Integer(node == TIME)
    slopes = [slope for slope in map(slope_in_time, node.args) if slope is not None]
    moving = [k for k, slope in enumerate(slopes) if slope != 0]
    if len(slopes) < len(node.args):
        return None
    if node.is_Add or not moving:
        return sympy.Add(*slopes)
    if node.is_Mul and len(moving) == 1:
        return sympy.Mul(*node.args[: moving[0]], *node.args[moving[0] + 1 :], slopes[moving[0]])
    if isinstance(node, Where):
        return Where(node.args[0], *slopes[1:])
    if isinstance(node, Maximum):
        return Where(Less(*node.args), *reversed(slopes))
    if isinstance(node, Absolute):
        return Where(Less(node.args[0], 0), -slopes[0], slopes[0])
    return slopes[0] if isinstance(node, Remainder) and moving == [0] else None


def _next_break_of(node: Expr) -> Expr | None:
    u = node.args[0] / node.args[1] if isinstance(node, Remainder) else node.args[0]
    if isinstance(node, algebra.Comparison | Maximum):
        u -= node.args[1]
    if not (slope := slope_in_time(u)) or (isinstance(node, _CENTRED) and u == slope * TIME):
        return None
    level: Expr = S.Zero
    if isinstance(node, algebra.Floor | Remainder):
        level = algebra.Floor(u) + Less(0, slope)
    elif isinstance(node, algebra.Lookup):
        level = algebra.Lookup(node.edges, np.r_[node.edges, NEVER], u)
    wait = Where(algebra.Equal(slope, 0), 0, (level - u) / slope)
    return Where(Less(0, wait), TIME + wait, NEVER)


def next_break(expressions: Iterable[Expr]) -> Expr:
    """An expression for the first breakpoint of any of these after `TIME`, or `NEVER`."""
    kinds = Step, Remainder, Maximum, Absolute, *_CENTRED
    nodes = {node for whole in expressions for node in whole.atoms(*kinds) if node.has(TIME)}
    times = {found for found in map(_next_break_of, nodes) if found is not None}
    return algebra.minimum(*sorted(times, key=str)) if times else sympy.Float(NEVER)


def next_break_in(equations: Equations) -> Expr:
    rates = equations.rates if isinstance(equations.rates, tuple) else ()
    return next_break(map(in_solver_names(equations), (*rates, *formulas_of(equations))))
