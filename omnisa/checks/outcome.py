"""The outcome of one row of `omnisa check`."""

from enum import StrEnum
from typing import NamedTuple

import pandas as pd

from omnisa.checks.against_scipy import RunComparison
from omnisa.util.failures import Failure, has_code


class Outcome(StrEnum):
    """How a run compares with SciPy's solution, from the worst to the best."""

    DISAGREES = "disagrees"
    NO_ANSWER = "omnisa has no answer"
    SENSITIVE_TO_ROUNDOFF = "hangs on rounding"
    UNCHECKED = "SciPy has no answer"
    AGREES = "agrees"


BAD_OUTCOMES = (Outcome.DISAGREES, Outcome.NO_ANSWER)


class Judgement(NamedTuple):
    outcome: Outcome
    detail: str = ""


def judge(stated: pd.Series, comparison: RunComparison) -> Judgement:
    """The worst outcome of a run's outputs and reasons, as omnisa has stated them."""
    found = [
        Judgement(
            Outcome.SENSITIVE_TO_ROUNDOFF if one.hangs_on_rounding else Outcome.DISAGREES,
            f"{one.output} is {one.value}, and by SciPy {one.again}",
        )
        for one in comparison.differences
    ]
    reasons = stated[stated.index.str.endswith("_reason")].dropna().astype(str)
    found += [Judgement(Outcome.NO_ANSWER, why) for why in reasons if has_code(why, Failure.FAILED)]
    if comparison.obstacle:
        found.append(Judgement(Outcome.UNCHECKED, f"it is {comparison.obstacle} there"))
    elif not comparison.compared:
        found.append(Judgement(Outcome.UNCHECKED, "none of the outputs can be compared"))
    ranks = list(Outcome)
    return min(found, key=lambda one: ranks.index(one.outcome), default=Judgement(Outcome.AGREES))
