"""Finding out how a user's right-hand side is to be called, by trying it."""

import contextlib
import itertools
import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from omnisa.models.python.functions import Function, name_of, noting
from omnisa.models.python.rhs import RightHandSide, Style
from omnisa.models.python.signatures import MISFITS, arguments_of, can_be_plain, first_that_works
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError

Point = tuple[float, Floats, Floats]
"""The time, the sizes, and the values of the parameters and the series."""
CLEAR_LEANING = 2
"""From this, the names of its arguments decide their order where trials cannot."""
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


def _leaning(rhs: Function, states: Collection[str]) -> int:
    """By the names: above 0 if the time comes first, and below 0 if it comes second."""
    names = [a.name for a in arguments_of(rhs) if a.kind <= a.POSITIONAL_OR_KEYWORD]
    if len(names) < 2:
        return 0
    first, second = (_timeliness(name, states) for name in names[:2])
    # Without a `t`, no two names make it certain.
    most = 4 * CERTAIN if max(first, second) > CERTAIN else CERTAIN - 1
    return max(-most, min(first - second, most))


def _working(rhs: RightHandSide, time_first: bool, point: Point) -> dict[Style, Floats]:
    """The styles that work at this point, with their rates. If none does, the error."""
    kinds = [True, False] if can_be_plain(rhs.states) else [True]
    forms = range(len(rhs.signature.forms))
    styles = [Style(time_first, *pair) for pair in itertools.product(forms, kinds)]
    found = {}

    def attempt(style: Style) -> None:
        found[style] = rhs.rates_in(style, *point)

    first_that_works(styles, attempt, Exception)
    for style in sorted(styles[1:]):
        with contextlib.suppress(Exception):
            attempt(style)
    return found


def _with_counts(rhs: RightHandSide, time_first: bool, point: Point) -> dict[Style, Floats]:
    """As `_working`. Parameters that only work as integers, as in `range(n)`, become such."""
    usual, values = rhs.layout, point[2]
    try:
        return _working(rhs, time_first, point)
    except MISFITS as error:
        counts = {name for name, x in zip(usual.names, values, strict=True) if x.is_integer()}
        for spared in ["", *sorted(counts)]:
            rhs.lay_out(replace(usual, whole=counts - {spared}))
            try:
                found, counts = _working(rhs, time_first, point), counts - {spared}
            except Exception:
                if not spared:
                    rhs.lay_out(usual)
                    raise error from None
        rhs.lay_out(replace(usual, whole=counts))
        return found


def _choose_order(rhs: RightHandSide, working: Mapping[bool, Style], point: Point) -> bool:
    """Where it runs both ways, as it does with one state. No model ignores its states and
    uses only the time, unless its names say so."""
    leaning = _leaning(rhs.rhs, rhs.states.places)
    autonomous = [first for first, style in working.items() if rhs.ignores(style, *point)]
    if len(autonomous) == 2:
        return True
    if len(autonomous) == 1 and (not leaning or (leaning > 0) == autonomous[0]):
        return autonomous[0]
    if abs(leaning) >= CLEAR_LEANING:
        return leaning > 0
    raise InputError(
        f"the function {name_of(rhs.rhs)} runs with the time first, as for solve_ivp, and "
        "with it second, as for odeint. Name that argument t."
    )


def learn(rhs: RightHandSide, start: float, sizes: Floats, parameters: Floats) -> None:
    """Find out how it is to be called. A mistake in the function shows here, as it is."""
    point = start, sizes, rhs.with_series(np.array([start]), parameters[None])[0]
    leaning, found = _leaning(rhs.rhs, rhs.states.places), {}
    orders = [leaning >= 0] if abs(leaning) >= CERTAIN else [leaning >= 0, leaning < 0]

    def attempt(time_first: bool) -> None:
        found[time_first] = _with_counts(rhs, time_first, point)

    with noting(rhs.names, np.r_[parameters, sizes, start]), np.errstate(all="ignore"):
        try:
            attempt(orders[0])
        except Exception as error:
            with contextlib.suppress(Exception):
                attempt(orders[1])
            if not found:
                raise error
        for other in set(orders) - found.keys():
            with contextlib.suppress(Exception):
                found[other] = _working(rhs, other, point)
        firsts = {time_first: next(iter(styles)) for time_first, styles in found.items()}
    rates = found[_choose_order(rhs, firsts, point) if len(found) > 1 else next(iter(found))]
    rhs.surest, expected = next(iter(rates.items()))
    alike = [style for style in rates if np.array_equal(rates[style], expected, equal_nan=True)]
    rhs.styles = sorted(alike, key=lambda style: (style.named_states, -style.form))
