"""The way that a function takes through its branches, while it runs on symbols."""

import inspect
import traceback
import types
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from sympy import Expr

from omnisa.equations.algebra import Less, LessEqual

MOST_DECISIONS = 100
"""On one path. More means a loop whose length depends on a value."""
MARK = "<twin>"
"""A name that only the twins' classes and globals have."""


def own_line(frames: Iterable[tuple[types.FrameType, int]]) -> tuple[str, int] | None:
    """The file and line of the last of these frames that is in the user's code."""
    own = [(frame.f_code.co_filename, line) for frame, line in frames if MARK in frame.f_globals]
    return own[-1] if own else None


class Untraceable(BaseException):
    """The function does something that symbols cannot. No `except Exception` may stop this."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.place = own_line(reversed(list(traceback.walk_stack(inspect.currentframe()))))
        if trace := current.get(None):
            trace.refusal = trace.refusal or self  # in case of a bare `except`


@dataclass
class Path:
    """One pass through some code. It decides as planned, and beyond the plan says True."""

    outer: "Path | None"
    planned: list[bool]
    taken: dict[Expr, bool] = field(default_factory=dict)

    def _known(self, condition: Expr) -> bool | None:
        if condition in self.taken:
            return self.taken[condition]
        if isinstance(condition, Less | LessEqual):
            opposite = (LessEqual if isinstance(condition, Less) else Less)(*condition.args[::-1])
            if opposite in self.taken:
                return not self.taken[opposite]
        return self.outer._known(condition) if self.outer else None

    def decide(self, condition: Expr) -> bool:
        if (known := self._known(condition)) is not None:
            return known
        if (count := len(self.taken)) >= MOST_DECISIONS:
            raise Untraceable("the length of a loop depends on a value")
        self.taken[condition] = self.planned[count] if count < len(self.planned) else True
        return self.taken[condition]

    def next_plan(self) -> list[bool] | None:
        """Depth first: the last True becomes False."""
        choices = list(self.taken.values())
        while choices and not choices.pop():
            pass
        return [*choices, False] if any(self.taken.values()) else None


@dataclass
class Trace:
    start: float
    """The time is never below this."""
    path: Path = field(default_factory=lambda: Path(None, []))
    passes: int = 0
    lasting: list[Any] = field(default_factory=list)
    """The containers that outlive a call, such as a preallocated array."""
    memories: list[Any] = field(default_factory=list)
    """One for each piece of code that is now being run both ways."""
    refusal: Untraceable | None = None


current: ContextVar[Trace] = ContextVar("trace")
