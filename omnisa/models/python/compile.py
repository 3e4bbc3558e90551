"""Turning a Python right-hand side into the solver's input: traced expressions, or a callback."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr

from omnisa.equations.ode import RateFunction
from omnisa.models.parameters import Parameter, random_rows
from omnisa.models.python import validate_trace
from omnisa.models.python.functions import name_of
from omnisa.models.python.rhs import RightHandSide
from omnisa.models.python.tracing.trace import Obstacle, obstacle_at_def, trace
from omnisa.models.python.validate_trace import TYPICAL_COUNT, TrialPoints
from omnisa.util.arrays import Floats


class TracedRates(NamedTuple):
    """The outcome of tracing a right-hand side: expressions, or else a function to call."""

    rates: Sequence[Expr] | RateFunction
    notice: str = ""  # why the function is not compiled
    can_raise: bool = False  # whether a failed compiled run may stand for an exception


def compile_rhs(
    rhs: RightHandSide, span: tuple[float, float], initial: Floats, parameters: dict[str, Parameter]
) -> TracedRates:
    """Trace a right-hand side and validate the trace, or fall back to calling it.

    The function is called only at times within `span`.
    """
    rows = random_rows(parameters)
    points = validate_trace.trial_points(*span, initial, rows)
    traced = trace(rhs, span[0], dict(zip(parameters, rows[0].tolist(), strict=True)))
    if counts := [name for name, p in parameters.items() if p.range and name in rhs.layout.whole]:
        traced = obstacle_at_def(rhs.rhs, f"{counts[0]} varies, and is used as a count")
    if isinstance(traced, Obstacle):
        validate_trace.check_deterministic(rhs, points)
    elif validate_trace.trace_agrees(rhs, points, traced.rates):
        return TracedRates(traced.rates, can_raise=traced.can_raise and not rhs.counts_errors)
    else:
        reason = "its equations, as they were read, give other rates than it does"
        traced = obstacle_at_def(rhs.rhs, reason)
    notice = f"{name_of(rhs.rhs)} is not compiled, and so is only as fast as in SciPy: {traced}."
    if (rates := _uncompiled(rhs, points, span[1])).timed:
        notice += " If it has brief pulses in time, set `max_step` below their length."
    return TracedRates(rates, notice)


def _uncompiled(rhs: RightHandSide, points: TrialPoints, until: float) -> RateFunction:
    """Wrap the function for the solver, noting if it mutates its arguments or uses the time."""
    if rhs.series:
        return RateFunction(rhs, until, timed=True)
    trials = list(zip(*(part[: 3 * TYPICAL_COUNT] for part in points), strict=True))
    with np.errstate(all="ignore"):
        rhs.mutates_arguments = any(rhs.mutates_at(*point) for point in trials)
        # With a finite end time the function must get no time outside the span, not even None.
        ignored = (rhs.is_autonomous(rhs.conventions[0], *x) for x in trials[:TYPICAL_COUNT])
        autonomous = not rhs.reads_time or (until == np.inf and all(ignored))
    return RateFunction(rhs, until, not autonomous, rhs.one_run)


def raise_own_error(
    rhs: RightHandSide, span: tuple[float, float], initial: Floats, parameters: Floats
) -> None:
    """Integrate a failed run with the user's function itself, so that its exception surfaces."""
    from scipy.integrate import solve_ivp

    def rates(t: float, sizes: Floats) -> Floats:
        found = rhs(np.array([t]), sizes[None], parameters[None], (ArithmeticError,))[0]
        if not np.isfinite(found).all():
            raise FloatingPointError
        return found

    end = span[1] if span[1] < np.inf else span[0] + validate_trace.MAX_TRIAL_TIME
    with contextlib.suppress(FloatingPointError), np.errstate(all="ignore"):
        solve_ivp(rates, (span[0], end), initial, "LSODA", rtol=1e-6, atol=1e-12)
