"""The `[solver]` table."""

from typing import Self

from pydantic import Field

from omnisa.files.schema import Number, Positive, Schema, Whole

PATIENCE = 25
"""A run that still has a trend gets this many times `max_steps`, and then fails."""
PATIENCE_ON_RETRY = 8
"""Likewise for a run whose verdict has failed its test. Most need few steps, or far more."""
FINEST = 1e-13
"""A tolerance near the rounding of a step's own arithmetic."""
TIGHTER, LONGER = 30, 4
"""For a strict solution. That tolerance doubles the steps, so these last twice the time."""


class Settings(Schema):
    tolerance: Number = Field(1e-8, ge=FINEST, le=1e-5)
    """Of the relative error of one step."""
    max_steps: Whole = Field(400_000, ge=100, le=10**10)
    """A run that is undecided by then is averaged as irregular, if it has no trend."""
    max_step: Positive = 1e100
    transient: Number = Field(0.0, ge=0)
    """The time before which no run counts as settled."""
    shortcuts: bool = True
    """Whether a run may be decided on its way, by a test that it is bound for an attractor."""

    @property
    def most_steps(self) -> int:
        return PATIENCE * self.max_steps

    def tighter(self) -> Self:
        return self.model_copy(update={"tolerance": max(self.tolerance / TIGHTER, FINEST)})

    def strict(self) -> Self:
        """With no short cut, a tighter tolerance and a longer time."""
        patient = {"shortcuts": False, "max_steps": LONGER * self.max_steps}
        return self.tighter().model_copy(update=patient)

    def plainest(self) -> "Settings":
        """For the second solution of a run whose verdict has failed its test."""
        return _Retry(**dict(self.tighter()) | {"shortcuts": False})

    def impatient(self) -> "Settings":
        """The same, but a run fails early. For a strict solution that can be done without."""
        return _Impatient(**dict(self))


class _Retry(Settings):
    @property
    def most_steps(self) -> int:
        return PATIENCE_ON_RETRY * self.max_steps


class _Impatient(Settings):
    @property
    def most_steps(self) -> int:
        return self.max_steps // (2 * LONGER)
