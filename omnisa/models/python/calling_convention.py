"""Detecting a right-hand side's calling convention, from its argument names and by trial calls.

The time comes first for `solve_ivp` and second for `odeint`, and the states and parameters may be
expected in several kinds of container.
"""

import contextlib
import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from omnisa.models.python import signatures
from omnisa.models.python.functions import Function, name_of, reporting_inputs
from omnisa.models.python.rhs import CallingConvention, RightHandSide
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError

Point = tuple[float, Floats, Floats]  # the time, the sizes, and the parameters and series
Working = dict[CallingConvention, Floats]  # the conventions that work at a point, with their rates

# Scores of the evidence that argument names give about which argument is the time.
CERTAIN_SCORE = 4  # from here on, the other order is not even tried
MIN_DECISIVE_SCORE = 2  # from here on, the names decide what trial calls cannot
STATE_NAME_SCORE = 3  # for the name of one of the model's states
USUAL_NAME_SCORE = 2  # for a customary name, such as `tau` or `y`
_TIME_NAME = re.compile(r"(?i)_*(t+s?|t_?\d|t_\w+|tau|tspan|tim\w*|\w+_time|days?|years?|now|)_*")
_STATE_NAME = re.compile(r"(?i)_*(y+s?|[uzn]|states?\w*|vars?|variables|pop\w*|biomass\w*)\d?")


def _time_score(name: str, states: Collection[str]) -> int:
    """Evidence that an argument of this name is the time (above 0) or the states (below 0)."""
    if name in states:
        return -STATE_NAME_SCORE
    if name in ("t", "time"):
        return 2 * CERTAIN_SCORE
    if _TIME_NAME.fullmatch(name):
        return USUAL_NAME_SCORE
    return -USUAL_NAME_SCORE if _STATE_NAME.fullmatch(name) else 0


def _time_first_score(rhs: Function, states: Collection[str]) -> int:
    """Evidence from the argument names that the time comes first (above 0) or second (below 0)."""
    names = [a.name for a in signatures.arguments_of(rhs) if a.kind <= a.POSITIONAL_OR_KEYWORD]
    if len(names) < 2:
        return 0
    first, second = (_time_score(name, states) for name in names[:2])
    # Without a `t`, no two names make it certain.
    limit = 4 * CERTAIN_SCORE if max(first, second) > CERTAIN_SCORE else CERTAIN_SCORE - 1
    return max(-limit, min(first - second, limit))


def _working_conventions(rhs: RightHandSide, time_first: bool, point: Point) -> Working:
    """Try every convention with this order of arguments. Raises the error if none works."""
    kinds = [True, False] if signatures.can_be_plain(rhs.states) else [True]
    forms = range(len(rhs.signature.forms))
    conventions = [CallingConvention(time_first, form, kind) for form in forms for kind in kinds]
    found = {}

    def attempt(convention: CallingConvention) -> None:
        found[convention] = rhs.rates_by(convention, *point)

    signatures.first_that_works(conventions, attempt, Exception)
    for convention in sorted(conventions[1:]):
        with contextlib.suppress(Exception):
            attempt(convention)
    return found


def _with_integer_parameters(rhs: RightHandSide, time_first: bool, point: Point) -> Working:
    """The working conventions, after making integers of parameters that need it (`range(n)`)."""
    original, values = rhs.layout, point[2]
    try:
        return _working_conventions(rhs, time_first, point)
    except signatures.CONTAINER_ERRORS as error:
        counts = {name for name, x in zip(original.names, values, strict=True) if x.is_integer()}
        for excluded in ["", *sorted(counts)]:
            rhs.set_layout(replace(original, whole=counts - {excluded}))
            try:
                found, counts = _working_conventions(rhs, time_first, point), counts - {excluded}
            except Exception:
                if not excluded:
                    rhs.set_layout(original)
                    raise error from None
        rhs.set_layout(replace(original, whole=counts))
        return found


def _choose_order(rhs: RightHandSide, found: Mapping[bool, Working], point: Point) -> bool:
    """Whether the time comes first, for a function that runs either way, as with one state.

    An order in which the function would use only the time is rejected, unless the names favour it.
    """
    score = _time_first_score(rhs.rhs, rhs.states.places)
    preferred = {time_first: next(iter(working)) for time_first, working in found.items()}
    autonomous = [first for first, c in preferred.items() if rhs.is_autonomous(c, *point)]
    if len(autonomous) == 2:
        return True
    if len(autonomous) == 1 and (not score or (score > 0) == autonomous[0]):
        return autonomous[0]
    if abs(score) >= MIN_DECISIVE_SCORE:
        return score > 0
    raise InputError(
        f"the function {name_of(rhs.rhs)} runs with the time first, as for solve_ivp, and "
        "with it second, as for odeint. Name that argument t."
    )


def detect_convention(rhs: RightHandSide, start: float, sizes: Floats, parameters: Floats) -> None:
    """Find the conventions that work, and store them on `rhs`. The user's errors pass through."""
    point = start, sizes, rhs.with_series(np.array([start]), parameters[None])[0]
    score, found = _time_first_score(rhs.rhs, rhs.states.places), {}
    orders = [score >= 0] if abs(score) >= CERTAIN_SCORE else [score >= 0, score < 0]

    def attempt(time_first: bool) -> None:
        found[time_first] = _with_integer_parameters(rhs, time_first, point)

    with reporting_inputs(rhs.names, np.r_[parameters, sizes, start]), np.errstate(all="ignore"):
        try:
            attempt(orders[0])
        except Exception as error:
            with contextlib.suppress(Exception):
                attempt(orders[1])
            if not found:
                raise error
        for other in set(orders) - found.keys():
            with contextlib.suppress(Exception):
                found[other] = _working_conventions(rhs, other, point)
    rates = found[_choose_order(rhs, found, point) if len(found) > 1 else next(iter(found))]
    rhs.most_general, expected = next(iter(rates.items()))
    equivalent = [c for c in rates if np.array_equal(rates[c], expected, equal_nan=True)]
    rhs.conventions = sorted(equivalent, key=lambda c: (c.named_states, -c.form))
