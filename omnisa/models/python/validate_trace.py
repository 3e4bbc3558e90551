"""Trying a right-hand side at some points: is it a function, and is its trace the same one?"""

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

CANDIDATES, USUAL, MOST_TRIED = 512, 12, 200
"""Random points; the first few, which are near the initial sizes; and the most that are called."""
REPEATS = 2
LONG_TIME = 1e4
"""The times tried reach this far, if the runs have no set end."""
SAME_ANSWER, SAME_RATE, ROUNDING = 1e-6, 1e-8, 1e-12
"""The first allows for a root finder that starts from its last root. The third is a part of the
largest rate, for a small difference of large terms."""
FAR = (1, 1, 1, 0.1, 10, 100, 1e-3, 1e-7, 1e-14, -1)
"""Factors of the sizes, to reach the guards that functions have for rare or negative ones."""


class Points(NamedTuple):
    t: Floats
    sizes: Floats
    parameters: Floats


def trial_points(start: float, until: float, initial: Floats, parameters: Floats) -> Points:
    """The parameters are rows to choose from. No time lies beyond `until`."""
    random, shape = np.random.default_rng(0), (CANDIDATES, len(initial))
    usual = np.arange(CANDIDATES)[:, None] < USUAL
    parts = random.random(CANDIDATES) ** random.choice([1, 1, 4], CANDIDATES)
    t = start + min(until - start, LONG_TIME if until == np.inf else np.inf) * parts
    t[0], t[1] = start, t.max()
    sizes = np.where(initial, initial, np.abs(initial).max() / 10 or 1.0) * random.uniform(
        0.5, 1.5, shape
    )
    # Far above and below, and below 0, where the branches for rare cases lie.
    far = random.choice(FAR, shape)
    sizes = np.where(usual, sizes, sizes * far)
    # A state that starts at 0 is exactly that for a while, and may make a ratio 0/0.
    sizes[USUAL // 2 : USUAL] *= (initial != 0) | (random.random((USUAL // 2, len(initial))) < 0.25)
    sizes[USUAL // 2] = initial
    return Points(t, sizes, random.choice(parameters, CANDIDATES))


def _call(rhs: RightHandSide, points: Points, rows: Ints) -> Floats:
    """NaN where it raises an exception. An error of arithmetic gives infinity."""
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


def _repeated(rhs: RightHandSide, points: Points, rows: Ints) -> Floats:
    """Called in several orders, since a memory shows only after certain other calls."""
    rates, random = _call(rhs, points, rows), np.random.default_rng(0)
    for order in (random.permutation(len(rows)) for _ in range(REPEATS)):
        _compare(rhs, points.t[rows[order]], rates[order], _call(rhs, points, rows[order]))
    return rates


def _compare(rhs: RightHandSide, t: Floats, rates: Floats, again: Floats) -> None:
    if not (same := np.isclose(rates, again, rtol=SAME_ANSWER, atol=0, equal_nan=True)).all():
        row, i = np.argwhere(~same)[0]
        raise InputError(
            f"the function {name_of(rhs.rhs)} gives two answers for one input: at t = "
            f"{t[row]:g} the rate of {rhs.states.names[i]} was {rates[row, i]:g}, and "
            f"then {again[row, i]:g}. No solver can follow rates that are random, or that depend "
            "on earlier calls. Draw the noise beforehand and interpolate it, make the memory a "
            "state, or give the whole simulation as a `function`."
        )


def check_one_answer(rhs: RightHandSide, points: Points) -> None:
    _repeated(rhs, points, np.arange(2 * USUAL))


def agrees(rhs: RightHandSide, points: Points, rates: Sequence[Expr]) -> bool:
    """Whether the expressions give the function's rates, on both sides of each comparison."""
    values = dict(zip(rhs.names, [*points.parameters.T, *points.sizes.T, points.t], strict=True))
    tests = algebra.nodes_in(rates, algebra.Comparison)
    table = np.array(
        [np.broadcast_to(x, CANDIDATES) for x in algebra.evaluate_all([*rates, *tests], values)]
    )
    traced, outcomes = table[: len(rates)].T, table[len(rates) :]
    sides = [(outcomes == side).argmax(axis=1) for side in (0, 1)]
    rows = np.unique(np.r_[np.arange(2 * USUAL), *sides])[:MOST_TRIED]
    called, traced = _repeated(rhs, points, rows), traced[rows]
    largest = np.abs(np.where(np.isfinite(called), called, 0)).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        close = np.abs(traced - called) <= SAME_RATE * np.abs(called) + ROUNDING * largest
    # Where the arithmetic fails the two may differ, as they may on sizes that no run has.
    odd = (points.sizes[rows] * points.sizes[0] < 0).any(axis=1, keepdims=True)
    both_fail = np.isnan(called) & np.isnan(traced).any(axis=1, keepdims=True)
    return bool((close | both_fail | np.isinf(called) | (odd & np.isnan(traced))).all())
