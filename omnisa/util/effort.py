"""A count of the solver's steps: a measure of cost that, unlike time, is the same anywhere."""

import contextlib
import mmap
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from omnisa.util.interrupts import check_cancelled


@dataclass
class Effort:
    steps: float = 0.0


_current: ContextVar[Effort | None] = ContextVar("effort", default=None)
# In memory that forks share. With no lock it may miss a count, so it only shows progress.
_odometer = memoryview(mmap.mmap(-1, 8)).cast("q")


@contextlib.contextmanager
def counting() -> Iterator[Effort]:
    """Count the steps that this thread takes within the block."""
    token = _current.set(effort := Effort())
    try:
        yield effort
    finally:
        _current.reset(token)


def odometer() -> int:
    """About how many steps this process and its forks have taken."""
    return _odometer[0]


def spend(steps: float) -> None:
    """Count steps. Solvers call this after each bounded round, so cancelled work stops here."""
    check_cancelled()
    _odometer[0] += int(steps)
    if effort := _current.get():
        effort.steps += steps
