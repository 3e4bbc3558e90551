"""The state of a trace in progress, and the path that it is taking through the branches."""

import inspect
import traceback
import types
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from sympy import Expr

from omnisa.equations.algebra import Less, LessEqual

MAX_DECISIONS = 100  # on one path; more means a loop whose length depends on a value
COPY_MARK = "<traced copy>"  # a name that only the classes and globals of traced copies have


def users_line(frames: Iterable[tuple[types.FrameType, int]]) -> tuple[str, int] | None:
    """The file and line of the last of these frames that is in the user's code."""
    own = [(f.f_code.co_filename, line) for f, line in frames if COPY_MARK in f.f_globals]
    return own[-1] if own else None


class Untraceable(BaseException):
    """The function does what tracers cannot. This passes any `except Exception` of the user's."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.place = users_line(reversed(list(traceback.walk_stack(inspect.currentframe()))))
        if trace := current.get(None):
            trace.refusal = trace.refusal or self  # in case of a bare `except`


@dataclass
class BranchPath:
    """One pass through some code. Branches follow the plan, and beyond its end are all true."""

    outer: "BranchPath | None"  # the path through the enclosing code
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
        if (count := len(self.taken)) >= MAX_DECISIONS:
            raise Untraceable("the length of a loop depends on a value")
        self.taken[condition] = self.planned[count] if count < len(self.planned) else True
        return self.taken[condition]

    def next_plan(self) -> list[bool] | None:
        """The next path in depth-first order: the last True becomes False. None at the end."""
        choices = list(self.taken.values())
        while choices and not choices.pop():
            pass
        return [*choices, False] if any(self.taken.values()) else None


@dataclass
class TraceContext:
    """The state that all the tracers of one trace share."""

    start: float  # the initial time, a lower bound on t
    path: BranchPath = field(default_factory=lambda: BranchPath(None, []))
    passes: int = 0
    persistent: list[Any] = field(default_factory=list)  # containers that outlive a call
    snapshots: list[Any] = field(default_factory=list)  # one for each branch that is being run
    refusal: Untraceable | None = None


current: ContextVar[TraceContext] = ContextVar("trace")
