"""Interval arithmetic, for outputs of which only a lower and an upper bound are known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from omnisa.util.arrays import Floats


@dataclass(frozen=True)
class Bounds:
    """Elementwise lower and upper bounds on an array."""

    low: Floats
    high: Floats

    __array_ufunc__ = None  # so that NumPy's operators defer to this class

    def each(self, increasing: Callable[[Floats], Floats]) -> "Bounds":
        """The bounds after a function that increases with every entry, such as a mean."""
        return Bounds(increasing(self.low), increasing(self.high))

    def __getitem__(self, key: Any) -> "Bounds":
        return Bounds(self.low[key], self.high[key])

    def mean(self, axis: int | None = None) -> "Bounds":
        return self.each(lambda end: end.mean(axis))

    def __add__(self, other: Any) -> "Bounds":
        other = as_bounds(other)
        return Bounds(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Any) -> "Bounds":
        other = as_bounds(other)
        return Bounds(self.low - other.high, self.high - other.low)

    def __mul__(self, other: Any) -> "Bounds":
        other = as_bounds(other)
        corners = [a * b for a in (self.low, self.high) for b in (other.low, other.high)]
        return Bounds(np.min(corners, axis=0), np.max(corners, axis=0))

    def __truediv__(self, positive: Any) -> "Bounds":
        positive = as_bounds(positive)
        return self * Bounds(1 / positive.high, 1 / np.maximum(positive.low, 0))

    def __abs__(self) -> "Bounds":
        nearest = np.clip(0, self.low, self.high)
        return Bounds(np.abs(nearest), np.maximum(-self.low, self.high))

    def __pow__(self, exponent: float) -> "Bounds":
        """The bounds on a positive power of the absolute value."""
        return abs(self).each(lambda end: end**exponent)


def as_bounds(value: Any) -> Bounds:
    return value if isinstance(value, Bounds) else Bounds(value, value)


def square_of_projection(projected: Floats, nominal: Floats, bounds: Bounds) -> Bounds:
    """Summands that bound the squared norm of a projection, as `nominal` moves within its bounds.

    A move adds twice its product with the projection, and at most its own square.
    """
    moves = bounds - nominal
    linear = moves * (2 * projected) + projected**2
    return Bounds(linear.low, linear.high + (moves**2).high)
