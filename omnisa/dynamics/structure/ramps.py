"""Rates with a steep ramp in place of each jump at a threshold.

A threshold can hold a run, as when a fishery closes below some stock. Steps then chatter across it,
and get nowhere. On a ramp the run slides along it instead, as in Filippov's solution.

A ramp's side and width follow from the threshold alone, and not from how it is written. So all the
formulas that switch there, such as `N > K` and `N/K <= 1`, agree on how far the run has crossed.
"""

import functools
from collections.abc import Mapping

import sympy
from sympy import Expr, Symbol

from omnisa.equations.algebra import Absolute, Equal, Less, LessEqual, Where, maximum, minimum

RAMP_WIDTH = 1e-6  # relative to the threshold; 100 usual tolerances, so that steps resolve it
ZERO_THRESHOLD = 1e-3  # a threshold of 0 counts as this fraction of the typical sizes


def _ramp(excess: Expr, inclusive: bool, typical: Mapping[Symbol, float]) -> Expr:
    """A ramp from 0 to 1 as `excess` passes 0, on the side where its first state is larger."""
    slopes = {x: excess.diff(x) for x in typical if excess.has(x)}
    sizes = {x: Absolute(x) if excess.is_Add else ZERO_THRESHOLD * typical[x] for x in slopes}
    width = RAMP_WIDTH * sympy.Add(*(Absolute(slopes[x]) * sizes[x] for x in slopes))
    before = Less(next(iter(slopes.values())), 0)
    return Where(excess, minimum(maximum(excess / width + before, 0), 1), int(inclusive))


def with_ramps(rate: Expr, typical: Mapping[Symbol, float]) -> Expr:
    """Replace each threshold in a rate by a ramp. `typical` has the usual size of each state."""

    @functools.cache
    def is_gate(node: Expr) -> bool:
        """Whether the node is a condition on the states, with values from 0 to 1."""
        if isinstance(node, Less | LessEqual):
            return (node.args[1] - node.args[0]).has(*typical)
        parts = node.args if node.is_Mul or isinstance(node, Where | Equal) else ()
        return any(map(is_gate, parts))

    @functools.cache
    def ramped(node: Expr) -> Expr:
        arguments = list(map(ramped, node.args))
        if isinstance(node, Less | LessEqual) and is_gate(node):
            return _ramp(arguments[1] - arguments[0], isinstance(node, LessEqual), typical)
        if isinstance(node, Equal) and is_gate(node.args[0]) and node.args[1] == 0:
            return 1 - arguments[0]
        if isinstance(node, Where) and is_gate(node.args[0]):
            gate, yes, no = arguments
            return gate * Where(gate, yes, 0) + (1 - gate) * Where(1 - gate, no, 0)
        return node.func(*arguments) if arguments else node

    return ramped(rate)
