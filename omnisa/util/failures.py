"""Failure labels: why a run has no value. Each is a code, and perhaps a colon and a text.

Labels are what tables and stores hold. Only the code ever decides anything, so texts may change.
"""

import re
from collections.abc import Collection
from enum import StrEnum


class Failure(StrEnum):
    """The codes on which omnisa acts. Any other says that the output has no meaning in that run."""

    FAILED = "failed"
    DIVERGED = "diverged"
    NOT_A_NUMBER = "not_a_number"
    INFINITE = "infinite"
    UNDECIDED = "undecided"
    HETEROCLINIC = "heteroclinic"
    INTERMITTENT = "intermittent"
    NO_JACOBIAN = "no_jacobian"
    ON_A_SWITCH = "on_a_switch"
    ILL_CONDITIONED = "ill_conditioned"
    TOO_STIFF = "too_stiff"
    UNSTABLE = "unstable"

    def because(self, text: str) -> str:
        """The label with this explanation."""
        return f"{self}: {text}"


# The run went wrong, and is listed in failed.csv.
FAULTS = frozenset({Failure.FAILED, Failure.DIVERGED, Failure.NOT_A_NUMBER, Failure.INFINITE})
# The solver reached no result, so a stricter solution has nothing to confirm.
UNANSWERED = frozenset({Failure.FAILED, Failure.UNDECIDED})
# A value may exist, but omnisa declines to give one.
REFUSALS = frozenset(Failure) - FAULTS | UNANSWERED


def has_code(label: object, codes: Collection[Failure] | Failure) -> bool:
    """Whether a label has one of these codes. An outside simulator's code is its first word."""
    code = re.split(r"\W", str(label), maxsplit=1)[0]
    return code in ({codes} if isinstance(codes, Failure) else codes)
