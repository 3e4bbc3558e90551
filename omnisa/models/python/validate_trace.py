"""Trial calls that check that a right-hand side is deterministic, and that its trace matches it."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr

from omnisa.equations import algebra
from omnisa.models.python.functions import name_of
from omnisa.models.python.rhs import RightHandSide
from omnisa.util.arrays import Floats, Ints
from omnisa.util.errors import InputError

POINT_COUNT = 512  # random points at which the traced expressions are evaluated
TYPICAL_COUNT = 12  # the first points, which lie near the initial sizes
MAX_CALLED_POINTS = 200  # points at which the function itself is called
REPEAT_COUNT = 2  # further calls at each of those points
MAX_TRIAL_TIME = 1e4  # time after the start, if the runs have no set end
REPEAT_TOLERANCE = 1e-6  # relative; allows for a root finder that starts from its last root
TRACE_TOLERANCE = 1e-8  # relative, between the trace and the function
CANCELLATION_TOLERANCE = 1e-12  # of the largest rate, for a small difference of large terms
SIZE_FACTORS = (1, 1, 1, 0.1, 10, 100, 1e-3, 1e-7, 1e-14, -1)


class TrialPoints(NamedTuple):
    """The points at which a right-hand side is tried, one in each row."""

    t: Floats
    sizes: Floats
    parameters: Floats


def trial_points(start: float, until: float, initial: Floats, parameters: Floats) -> TrialPoints:
    """Random points at times up to `until`, with parameters drawn from the given rows."""
    random, shape = np.random.default_rng(0), (POINT_COUNT, len(initial))
    typical = np.arange(POINT_COUNT)[:, None] < TYPICAL_COUNT
    fractions = random.random(POINT_COUNT) ** random.choice([1, 1, 4], POINT_COUNT)
    t = start + min(until - start, MAX_TRIAL_TIME if until == np.inf else np.inf) * fractions
    t[0], t[1] = start, t.max()
    scales = np.where(initial, initial, np.abs(initial).max() / 10 or 1.0)
    sizes = scales * random.uniform(0.5, 1.5, shape)
    # Huge, tiny and negative sizes reach the branches that guard against rare cases.
    factors = random.choice(SIZE_FACTORS, shape)
    sizes = np.where(typical, sizes, sizes * factors)
    # A state that starts at 0 is exactly that for a while, and may make a ratio 0/0.
    half = TYPICAL_COUNT // 2
    sizes[half:TYPICAL_COUNT] *= (initial != 0) | (random.random((half, len(initial))) < 0.25)
    sizes[half] = initial
    return TrialPoints(t, sizes, random.choice(parameters, POINT_COUNT))


def _call(rhs: RightHandSide, points: TrialPoints, rows: Ints) -> Floats:
    """The rates at some points: inf for NaN or an arithmetic error, NaN for other exceptions."""
    rates = np.full((len(rows), points.sizes.shape[1]), np.nan)
    values = rhs.with_series(points.t, points.parameters)
    for found, row in zip(rates, rows, strict=True):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            try:
                found[:] = rhs.at(float(points.t[row]), points.sizes[row], values[row])
                found[np.isnan(found)] = np.inf
            except (ArithmeticError, ValueError):
                found[:] = np.inf
    return rates


def _call_repeatedly(rhs: RightHandSide, points: TrialPoints, rows: Ints) -> Floats:
    """The rates, checked in several orders: hidden state may show only after certain calls."""
    rates, random = _call(rhs, points, rows), np.random.default_rng(0)
    for order in (random.permutation(len(rows)) for _ in range(REPEAT_COUNT)):
        _compare(rhs, points.t[rows[order]], rates[order], _call(rhs, points, rows[order]))
    return rates


def _compare(rhs: RightHandSide, t: Floats, rates: Floats, again: Floats) -> None:
    if not (same := np.isclose(rates, again, rtol=REPEAT_TOLERANCE, atol=0, equal_nan=True)).all():
        row, i = np.argwhere(~same)[0]
        raise InputError(
            f"the function {name_of(rhs.rhs)} gives two answers for one input: at t = "
            f"{t[row]:g} the rate of {rhs.states.names[i]} was {rates[row, i]:g}, and "
            f"then {again[row, i]:g}. No solver can follow rates that are random, or that depend "
            "on earlier calls. Draw the noise beforehand and interpolate it, make the memory a "
            "state, or give the whole simulation as a `function`."
        )


def check_deterministic(rhs: RightHandSide, points: TrialPoints) -> None:
    _call_repeatedly(rhs, points, np.arange(2 * TYPICAL_COUNT))


def trace_agrees(rhs: RightHandSide, points: TrialPoints, rates: Sequence[Expr]) -> bool:
    """Whether the expressions give the function's rates, on both sides of each comparison."""
    values = dict(zip(rhs.names, [*points.parameters.T, *points.sizes.T, points.t], strict=True))
    tests = algebra.nodes_in(rates, algebra.Comparison)
    columns = algebra.evaluate_all([*rates, *tests], values)
    table = np.array([np.broadcast_to(column, POINT_COUNT) for column in columns])
    traced, outcomes = table[: len(rates)].T, table[len(rates) :]
    sides = [(outcomes == side).argmax(axis=1) for side in (0, 1)]
    rows = np.unique(np.r_[np.arange(2 * TYPICAL_COUNT), *sides])[:MAX_CALLED_POINTS]
    called, traced = _call_repeatedly(rhs, points, rows), traced[rows]
    largest = np.abs(np.where(np.isfinite(called), called, 0)).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        allowed = TRACE_TOLERANCE * np.abs(called) + CANCELLATION_TOLERANCE * largest
        close = np.abs(traced - called) <= allowed
    # The two may differ where the arithmetic fails, or at sizes of a sign that no run has.
    wrong_sign = (points.sizes[rows] * points.sizes[0] < 0).any(axis=1, keepdims=True)
    both_fail = np.isnan(called) & np.isnan(traced).any(axis=1, keepdims=True)
    return bool((close | both_fail | np.isinf(called) | (wrong_sign & np.isnan(traced))).all())
