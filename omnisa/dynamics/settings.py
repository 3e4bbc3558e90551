"""The `[solver]` table."""

from pydantic import Field

from omnisa.files.schema import Number, Positive, Schema, Whole


class Settings(Schema):
    tolerance: Number = Field(1e-8, ge=1e-13, le=1e-5)
    """Of the relative error of one step."""
    max_steps: Whole = Field(400_000, ge=100, le=10**10)
    """A run that is undecided by then is averaged as irregular, if it has no trend."""
    max_step: Positive = 1e100
    transient: Number = Field(0.0, ge=0)
    """The time before which no run counts as settled."""
