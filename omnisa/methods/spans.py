"""Interval arithmetic, for runs of which only the least and the greatest value are known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from omnisa.util.arrays import Floats


@dataclass(frozen=True)
class Span:
    low: Floats
    high: Floats

    __array_ufunc__ = None  # so that an array leaves its operators to this

    def each(self, rising: Callable[[Floats], Floats]) -> "Span":
        """After a function that never falls as any entry rises, such as a mean."""
        return Span(rising(self.low), rising(self.high))

    def __getitem__(self, key: Any) -> "Span":
        return Span(self.low[key], self.high[key])

    def mean(self, axis: int | None = None) -> "Span":
        return self.each(lambda end: end.mean(axis))

    def __add__(self, other: Any) -> "Span":
        other = span(other)
        return Span(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Any) -> "Span":
        other = span(other)
        return Span(self.low - other.high, self.high - other.low)

    def __mul__(self, other: Any) -> "Span":
        other = span(other)
        corners = [a * b for a in (self.low, self.high) for b in (other.low, other.high)]
        return Span(np.min(corners, axis=0), np.max(corners, axis=0))

    def __truediv__(self, positive: Any) -> "Span":
        positive = span(positive)
        return self * Span(1 / positive.high, 1 / np.maximum(positive.low, 0))

    def __abs__(self) -> "Span":
        nearest = np.clip(0, self.low, self.high)
        return Span(np.abs(nearest), np.maximum(-self.low, self.high))

    def __pow__(self, exponent: float) -> "Span":
        """For a square or a root."""
        return abs(self).each(lambda end: end**exponent)


def span(value: Any) -> Span:
    return value if isinstance(value, Span) else Span(value, value)


def square_of_projection(projected: Floats, usual: Floats, spans: Span) -> Span:
    """Terms whose sum holds the squared length of a projection, as `usual` moves within the spans.

    A move adds twice its product with the projection, and at most its own square.
    """
    moves = spans - usual
    linear = moves * (2 * projected) + projected**2
    return Span(linear.low, linear.high + (moves**2).high)
