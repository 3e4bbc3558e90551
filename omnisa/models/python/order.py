"""Which of a right-hand side's first two arguments is the time. SciPy has both orders."""

import re
from collections.abc import Collection

from omnisa.models.python.functions import Function
from omnisa.models.python.signatures import arguments_of

CERTAIN, A_STATE, LIKELY = 4, 3, 2
"""Weights of evidence: that which needs no trial; a state's own name; a name of the usual kind."""
_TIME = re.compile(r"(?i)_*(t+s?|t_?\d|t_\w+|tau|tspan|tim\w*|\w+_time|days?|years?|now|)_*")
_STATE = re.compile(r"(?i)_*(y+s?|[uzn]|states?\w*|vars?|variables|pop\w*|biomass\w*)\d?")


def _timeliness(name: str, states: Collection[str]) -> int:
    if name in states:
        return -A_STATE
    if name in ("t", "time"):
        return 2 * CERTAIN
    if _TIME.fullmatch(name):
        return LIKELY
    return -LIKELY if _STATE.fullmatch(name) else 0


def leaning(rhs: Function, states: Collection[str]) -> int:
    """By the names: above 0 if the time comes first, and below 0 if it comes second."""
    names = [a.name for a in arguments_of(rhs) if a.kind <= a.POSITIONAL_OR_KEYWORD]
    if len(names) < 2:
        return 0
    first, second = (_timeliness(name, states) for name in names[:2])
    # Without a `t`, no two names make it certain.
    most = 4 * CERTAIN if max(first, second) > CERTAIN else CERTAIN - 1
    return max(-most, min(first - second, most))
