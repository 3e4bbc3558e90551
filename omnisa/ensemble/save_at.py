"""What outputs want to know of the runs' way, so that one pass can give it all."""

import math
from dataclasses import dataclass, fields
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field
from sympy import Expr

from omnisa.files.schema import Number
from omnisa.models.model import Model
from omnisa.util.errors import InputError

Span = tuple[float, float]
MAX_TIMES = 10_000


def _forwards(window: Span) -> Span:
    if not window[0] < window[1]:
        raise InputError(f"[{window[0]:g}, {window[1]:g}] should run forwards: [first, last].")
    return window


Window = Annotated[tuple[Number, Number], AfterValidator(_forwards)]
Times = Annotated[
    tuple[Number, ...],
    Field(max_length=MAX_TIMES),
    AfterValidator(lambda times: tuple(sorted(set(times)))),
]


@dataclass(frozen=True)
class SaveAt:
    times: tuple[float, ...] = ()
    windows: tuple[Span, ...] = ()
    conditions: tuple[Expr, ...] = ()
    peaks: tuple[Expr, ...] = ()
    integrands: tuple[Expr, ...] = ()
    means: bool = False
    """Of the sizes, over the windows."""
    whole: bool = False
    """The way from the start until the run has settled."""
    on_attractor: tuple[Expr, ...] = ()
    """Formulas whose means there are wanted."""

    @classmethod
    def over(cls, window: Span | None, **more: Any) -> Self:
        """In the window; without one, until the run has settled."""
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
        return [*self.times, *(edge for window in self.windows for edge in window)]

    @property
    def until(self) -> float:
        """How far the runs must be followed. An output that names no time needs their ends."""
        endless = self.whole or self.on_attractor or not self.moments
        return math.inf if endless else max(self.moments)

    def check(self, model: Model) -> None:
        """Refuse times that the model cannot be asked for."""
        moments, formulas = self.moments, self.formulas
        if (moments or formulas or self.whole) and not model.states:
            raise InputError(f"{model.name} has no states to follow through time.")
        for end in (min(moments), max(moments)) if moments else ():
            model.check_until(end, *formulas)
        if self.whole or self.on_attractor:
            model.check_until(math.inf, *formulas)
