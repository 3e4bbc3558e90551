"""`SaveAt`: the records that outputs need of the trajectories, so one integration serves all."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

from sympy import Expr

Span = tuple[float, float]  # a window's first and last time


@dataclass(frozen=True)
class SaveAt:
    """The times, windows and formulas to record. `a | b` records all that either does."""

    times: tuple[float, ...] = ()  # at which the sizes are saved, rising
    windows: tuple[Span, ...] = ()  # in which the extremes are found
    conditions: tuple[Expr, ...] = ()  # whose first time above 0 is found
    peaks: tuple[Expr, ...] = ()  # whose highest value is found
    integrands: tuple[Expr, ...] = ()  # integrated over each window
    means: bool = False  # whether the sizes are averaged over each window
    whole: bool = False  # whether one more window lasts until the run has settled
    on_attractor: tuple[Expr, ...] = ()  # averaged over the attractor

    @classmethod
    def over(cls, window: Span | None, **more: Any) -> Self:
        """Record within the window; or without one, until the run has settled."""
        return cls(windows=(window,), **more) if window else cls(whole=True, **more)

    def __or__(self, other: Self) -> Self:
        pairs = {f.name: (getattr(self, f.name), getattr(other, f.name)) for f in fields(self)}
        merged: dict[str, Any] = {
            name: a or b if isinstance(a, bool) else tuple(dict.fromkeys(a + b))
            for name, (a, b) in pairs.items()
        }
        merged["times"] = tuple(sorted(merged["times"]))
        return type(self)(**merged)

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return *self.conditions, *self.peaks, *self.integrands, *self.on_attractor

    @property
    def moments(self) -> list[float]:
        """The saved times and the edges of the windows."""
        return [*self.times, *(edge for window in self.windows for edge in window)]

    @property
    def until(self) -> float:
        """The time to which the runs are followed; infinite if no time is named."""
        endless = self.whole or self.on_attractor or not self.moments
        return math.inf if endless else max(self.moments)
