"""From a right-hand side to what the solver takes: expressions if they can be had."""

import contextlib
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr

from omnisa.equations.ode import RateFunction
from omnisa.models.python import validate_trace
from omnisa.models.python.functions import name_of
from omnisa.models.python.rhs import RightHandSide
from omnisa.models.python.tracing.trace import Obstacle, in_general, trace
from omnisa.util.arrays import Floats


class Reading(NamedTuple):
    rates: Sequence[Expr] | RateFunction
    notice: str = ""
    """Why it is not compiled."""
    can_raise: bool = False
    """Whether a compiled run may have failed where the function raises an exception."""


def read_rhs(
    rhs: RightHandSide,
    span: tuple[float, float],
    initial: Floats,
    parameters: Floats,
    varying: Collection[str],
) -> Reading:
    """The first row of the parameters has their defaults. It is called only within the span."""
    points = validate_trace.trial_points(*span, initial, parameters)
    found = trace(rhs, span[0], dict(zip(rhs.names, parameters[0].tolist(), strict=False)))
    if counts := [name for name in varying if name in rhs.layout.whole]:
        found = in_general(rhs.rhs, f"{counts[0]} varies, and is used as a count")
    if isinstance(found, Obstacle):
        validate_trace.check_one_answer(rhs, points)
    elif validate_trace.agrees(rhs, points, found.rates):
        return Reading(found.rates, can_raise=found.can_raise and not rhs.counts_errors)
    else:
        found = in_general(
            rhs.rhs, "its equations, as they were read, give other rates than it does"
        )
    notice = f"{name_of(rhs.rhs)} is not compiled, and so is only as fast as in SciPy: {found}."
    if (rates := _as_it_is(rhs, points, span[1])).timed:
        notice += " If it has brief pulses in time, set `max_step` below their length."
    return Reading(rates, notice)


def _as_it_is(rhs: RightHandSide, points: validate_trace.Points, until: float) -> RateFunction:
    if rhs.series:
        return RateFunction(rhs, until, timed=True)
    some = list(zip(*(part[: 3 * validate_trace.USUAL] for part in points), strict=True))
    with np.errstate(all="ignore"):
        rhs.writes = any(rhs.writes_at(*point) for point in some)
        # With a set end it must get no other time, not even None.
        timeless = not rhs.names_its_time or (
            until == np.inf
            and all(rhs.ignores(rhs.styles[0], *x) for x in some[: validate_trace.USUAL])
        )
    return RateFunction(rhs, until, not timeless, rhs.one_run)


def raise_own_error(
    rhs: RightHandSide, span: tuple[float, float], initial: Floats, parameters: Floats
) -> None:
    """Follow a run that has failed with the function itself, so that its exception shows."""
    from scipy.integrate import solve_ivp

    def rates(t: float, sizes: Floats) -> Floats:
        found = rhs(np.array([t]), sizes[None], parameters[None], (ArithmeticError,))[0]
        if not np.isfinite(found).all():
            raise FloatingPointError
        return found

    end = span[1] if span[1] < np.inf else span[0] + validate_trace.LONG_TIME
    with contextlib.suppress(FloatingPointError), np.errstate(all="ignore"):
        solve_ivp(rates, (span[0], end), initial, "LSODA", rtol=1e-6, atol=1e-12)
