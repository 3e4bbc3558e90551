"""Rates with a steep ramp in place of each jump at a threshold.

A threshold can hold a run, as when a fishery closes below some stock. Steps then chatter across it,
and get nowhere. On a ramp the run slides along it instead, as in Filippov's solution.
"""

import functools
from collections.abc import Mapping

import sympy
from sympy import Expr, Symbol

from omnisa.algebra import Absolute, Equal, Less, LessEqual, Where, maximum, minimum

WIDTH = 1e-6
"""As a part of the threshold: a hundred times the usual tolerance, so that the steps resolve it."""
NEAR_0 = 1e-3
"""A threshold of 0 counts as this part of the typical sizes."""


def with_ramps(rate: Expr, typical: Mapping[Symbol, float]) -> Expr:
    """`typical` has the size of each state."""

    @functools.cache
    def is_gate(node: Expr) -> bool:
        """Whether it is a condition on the states, with values from 0 to 1."""
        if isinstance(node, Less | LessEqual):
            return node.has(*typical)
        parts = node.args if node.is_Mul or isinstance(node, Where | Equal) else ()
        return any(map(is_gate, parts))

    @functools.cache
    def ramped(node: Expr) -> Expr:
        arguments = list(map(ramped, node.args))
        if isinstance(node, Less | LessEqual) and is_gate(node):
            excess = arguments[1] - arguments[0]
            terms = sympy.Add.make_args(excess)
            size = sympy.Add(*map(Absolute, terms)) / 2
            width = WIDTH * (size if len(terms) > 1 else NEAR_0 * size.xreplace(typical))
            return minimum(maximum(excess / width + isinstance(node, LessEqual) * 1, 0), 1)
        if isinstance(node, Equal) and is_gate(node.args[0]) and node.args[1] == 0:
            return 1 - arguments[0]
        if isinstance(node, Where) and is_gate(node.args[0]):
            gate, yes, no = arguments
            return gate * Where(gate, yes, 0) + (1 - gate) * Where(1 - gate, no, 0)
        return node.func(*arguments) if arguments else node

    return ramped(rate)
