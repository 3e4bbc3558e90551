"""The `[solver]` table."""

import math
from typing import NamedTuple, Self

from pydantic import Field

from omnisa.files.schema import Number, Positive, Schema, Whole

PATIENCE = 25  # a run that still has a trend fails after this many times `max_steps`
PATIENCE_ON_RETRY = 8  # that factor for a refuted verdict; most need few steps, or far more
FINEST = 1e-13  # the tightest tolerance, near the rounding of a step's own arithmetic
STRICT_TIGHTENING = 30  # the divisor of the tolerance in a strict solution; it doubles the steps
STRICT_STEPS = 4  # the factor on `max_steps` there, so that the steps last twice the time


class StepLimit(NamedTuple):
    """The most steps that a run takes, and the key under [solver] that sets them."""

    steps: int
    setting: str


class Settings(Schema):
    tolerance: Number = Field(1e-8, ge=FINEST, le=1e-5)  # of the relative error of one step
    # A run that is undecided after so many steps is averaged as irregular, if it has no trend.
    max_steps: Whole = Field(400_000, ge=100, le=10**10)
    # In a study, a run that still moves after so many steps keeps its averages so far.
    budget: Whole = Field(10_000, ge=100, le=10**10)
    max_step: Positive = 1e100  # in the model's unit of time
    transient: Number = Field(0.0, ge=0)  # the time before which no run counts as settled
    shortcuts: bool = True  # whether a run may be decided before it has reached its attractor

    @property
    def most_steps(self) -> int:
        """The steps after which a run fails."""
        return PATIENCE * self.max_steps

    @property
    def steps_until_unsettled(self) -> float:
        """The steps after which a run that still moves is `unsettled`; infinite outside a study."""
        return math.inf

    def in_study(self) -> "Settings":
        """These settings, with the budget in force."""
        return _Budgeted.model_construct(**dict(self))

    def unlimited(self) -> "Settings":
        """These settings, with each run followed to its end."""
        return Settings.model_construct(**dict(self))

    def tighter(self) -> Self:
        tolerance = max(self.tolerance / STRICT_TIGHTENING, FINEST)
        return self.model_copy(update={"tolerance": tolerance})

    def strict(self) -> "Settings":
        """The settings of a strict solution: no short cut, a tighter tolerance and more steps."""
        patient = {"shortcuts": False, "max_steps": STRICT_STEPS * self.max_steps}
        return self.unlimited().tighter().model_copy(update=patient)

    def plainest(self) -> "Settings":
        """The settings for a retry after failed verification: no short cut, a tighter tolerance."""
        return _Retry.model_construct(
            **dict(self.tighter().model_copy(update={"shortcuts": False}))
        )

    def impatient(self) -> "Settings":
        """These settings with a far lower step limit, for a check that may go unanswered."""
        return _Impatient.model_construct(**dict(self))


class _Budgeted(Settings):
    @property
    def steps_until_unsettled(self) -> float:
        return self.budget


class _Retry(Settings):
    @property
    def most_steps(self) -> int:
        return PATIENCE_ON_RETRY * self.max_steps


class _Impatient(Settings):
    @property
    def most_steps(self) -> int:
        return self.max_steps // (2 * STRICT_STEPS)
