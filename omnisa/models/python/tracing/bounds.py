"""Interval arithmetic: bounds on an expression that follow from its form alone."""

import functools
import math

from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.algebra import Absolute, Comparison, Floor, Lookup, Maximum, Remainder, Where

Bounds = tuple[float, float]


def _product(a: Bounds, b: Bounds) -> Bounds:
    products = [x * y if x and y else 0.0 for x in a for y in b]
    return min(products), max(products)


@functools.lru_cache(maxsize=4096)
def bounds(node: Expr, start: float) -> Bounds:
    """A lower and an upper bound on the expression, for all times from `start` on."""
    if node.is_Number:
        return float(node), float(node)
    if node == algebra.TIME:
        return start, math.inf
    if isinstance(node, Comparison):
        return 0.0, 1.0
    if isinstance(node, Lookup):
        return node.values.min(), node.values.max()
    parts = [bounds(argument, start) for argument in node.args]
    lows, highs = [low for low, _ in parts], [high for _, high in parts]
    if node.is_Add:
        return sum(lows), sum(highs)
    if node.is_Mul:
        return functools.reduce(_product, parts)
    if isinstance(node, Floor):
        low, high = (float(math.floor(x)) if math.isfinite(x) else x for x in parts[0])
        return low, high
    if isinstance(node, Remainder) and lows[1] > 0:
        # Just below the divisor, by more than a later product's rounding.
        return 0.0, highs[1] * (1 - 1e-12)
    if isinstance(node, Maximum):
        return max(lows), max(highs)
    if isinstance(node, Where):
        return min(lows[1:]), max(highs[1:])
    return 0.0 if isinstance(node, Absolute) else -math.inf, math.inf
