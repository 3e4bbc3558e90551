"""Weighted sums of the sizes that the equations keep constant, found for each run's parameters.

A total is conserved if its rate is 0 at any sizes: its weights are then in the null space of the
rates at random sizes. Shares, as in a replicator equation, keep their sum only while it is 1.
Other invariants, such as that of Lotka and Volterra's cycles, are kept only by the step's accuracy.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from sympy import Expr, Symbol

from omnisa.dynamics.structure.forcing import GENTLE_POWER
from omnisa.dynamics.structure.symbols import TINY, parameter, size, sizes_in
from omnisa.equations.algebra import TIME, Where, evaluate
from omnisa.util.arrays import Floats, Mask

ROUNDING = 1e-13
"""A total whose rate is this small a part of the flows is conserved. No slower leak is seen."""
NEGLIGIBLE_WEIGHT = 1e-9
"""Smaller weights are rounding. Left in, they would tie a large state to a total of small ones."""
LEAST_PIVOT = 1e-3
"""As a part of the largest weight. A smaller one would cost too many digits."""
SPARE_POINTS = 12
"""Beyond one for each state, so that the rates are not dependent by chance."""
LOG_RANGE = (-6.0, 2.0)
"""Of the random sizes around the typical ones: wide, so that each term leads at some point."""
UNEVEN, LEAK = 20.0, 1e-6
"""Where log sizes differ by more than the first, a total is tried again; and dropped if it loses
this part of its flows."""
AJAR = (0.1, 0.9)
"""The range of a function's stand-in: as a gate, it is neither shut nor fully open."""
LATE = 1e90
"""A time after every switch."""
MOST_NUMBERS = 2**16
"""In the array of one term. Runs are taken in pieces, since all terms are held at once."""

PlainRates = Callable[[Floats, Floats], Floats]
"""From parameters by run, and sizes by run, point and state, to the rates of those sizes."""


def with_open_gates(rates: Sequence[Expr], steady: bool) -> PlainRates:
    """The rates, with random values for all the functions and steep powers in them.

    A leak that opens only in some season, or above some size, then shows at any point.
    """
    stand_ins: dict[Expr, Symbol] = {}

    @functools.cache
    def opened(node: Expr) -> Expr:
        if node.is_Atom or not (sizes_in(node) or (node.has(TIME) and not steady)):
            return node
        gentle = node.is_Pow and node.exp.is_Integer and abs(node.exp) < GENTLE_POWER
        if node.is_Add or node.is_Mul or gentle:
            return node.func(*map(opened, node.args))
        if isinstance(node, Where):
            gate = stand_ins.setdefault(node.args[0], Symbol(f"g{len(stand_ins)}"))
            return gate * opened(node.args[1]) + (1 - gate) * opened(node.args[2])
        return stand_ins.setdefault(node, Symbol(f"g{len(stand_ins)}"))

    open_rates = [opened(rate) for rate in rates]

    def plain_rates(parameters: Floats, x: Floats) -> Floats:
        random, (_, points, n) = np.random.default_rng(0), x.shape
        values = {TIME.name: np.full(points, LATE) if steady else random.random(points)}
        values |= {gate.name: random.uniform(*AJAR, points) for gate in stand_ins.values()}
        values |= {parameter(j).name: column[:, None] for j, column in enumerate(parameters.T)}
        values |= {size(i).name: np.ascontiguousarray(x[..., i]) for i in range(n)}
        found = np.empty(x.shape)
        for i, rate in enumerate(open_rates):
            found[..., i] = evaluate(rate, values)
        return found

    return plain_rates


def _reduced(basis: Floats, sizes: Floats) -> Floats:
    """By Gauss-Jordan elimination. The largest states go first, so that a small total, such as an
    enzyme's, is not left as the difference of two large ones."""
    runs = np.arange(len(basis))
    for k in range(basis.shape[1]):
        weights = np.abs(basis[:, k])
        usable = weights >= LEAST_PIVOT * weights.max(axis=1, keepdims=True)
        column = np.where(usable, weights * sizes, -1.0).argmax(axis=1)
        pivot = basis[runs, k, column]
        row = basis[:, k] / np.where(pivot == 0, 1.0, pivot)[:, None]
        basis = basis - basis[runs, :, column][..., None] * row[:, None]
        basis[:, k] = row
    return np.where(np.abs(basis) > NEGLIGIBLE_WEIGHT, basis, 0.0)


def _conserved(rates: Floats, sizes: Floats, takes_part: Mask) -> Floats:
    """The weights, by run, total and state. A run with fewer totals than others has rows of 0."""
    # Random rates keep a state out of every total.
    stray = np.random.default_rng(0).random(rates.shape[1:])
    takes_part = takes_part & np.isfinite(rates).all(axis=1)
    rates = np.where(takes_part[:, None], rates, 0.0)
    # Neither the units of a state nor the speed at a point may matter.
    units = np.abs(rates).max(axis=1, keepdims=True)
    units[units == 0] = 1.0
    speeds = np.abs(rates / units).max(axis=2, keepdims=True)
    matrix = np.where(takes_part[:, None], rates / units / np.where(speeds, speeds, 1.0), stray)
    _, singular, vectors = np.linalg.svd(matrix, full_matrices=False)
    null = singular[:, ::-1] <= ROUNDING * singular[:, :1]
    basis = np.where(null[..., None], vectors[:, ::-1], 0.0)[:, : null.sum(axis=1).max()]
    weights = _reduced(basis, np.abs(sizes) / units[:, 0]) / units
    return weights / np.maximum(np.abs(weights).max(axis=2, keepdims=True, initial=0), TINY)


def _simplices(sizes: Floats) -> Floats:
    """Weights of 1 for each row of neighbouring states whose sizes add up to 1."""
    runs, n = sizes.shape
    label, count, total = np.empty((runs, n), int), np.zeros(runs, int), np.zeros(runs)
    complete = np.zeros((runs, n), bool)
    for i in range(n):
        starts = (total > 1 - ROUNDING) & (sizes[:, i] != 0) | (sizes[:, i] > 1)
        count, total = count + starts * (i > 0), np.where(starts, 0.0, total) + sizes[:, i]
        label[:, i] = count
        complete[np.arange(runs), count] = np.abs(total - 1) < ROUNDING
    members = (label[:, None] == np.arange(n)[:, None]) & complete[..., None]
    members &= members.sum(axis=2, keepdims=True) > 1
    return members[:, members.any(axis=(0, 2))].astype(float)


def has_shares(sizes: Floats) -> Mask:
    return np.any(_simplices(sizes), axis=(1, 2))


def _find(rates: PlainRates, parameters: Floats, sizes: Floats, takes_part: Mask) -> Floats:
    n = sizes.shape[1]
    typical = np.where(sizes != 0, np.abs(sizes), np.abs(sizes).max(axis=1, keepdims=True))
    factors = np.exp(np.random.default_rng(0).uniform(*LOG_RANGE, (n + SPARE_POINTS, n)))
    x = (np.where(typical, typical, 1.0) * takes_part)[:, None] * factors
    weights = _conserved(rates(parameters, x), sizes, takes_part)
    uneven = np.ptp(np.log(np.where(typical, typical, 1.0)), axis=1) > UNEVEN
    if weights.size and uneven.any():
        # Flows out of a huge state hide any leak. At sizes that are all small, it shows.
        small = (typical.min(axis=1, keepdims=True) * takes_part)[:, None] * factors
        flows = (rates(parameters, small) * takes_part[:, None])[:, None] * weights[:, :, None]
        leaks = np.abs(flows.sum(axis=3)).sum(axis=2) > LEAK * np.abs(flows).sum(axis=(2, 3))
        weights[leaks & uneven[:, None]] = 0.0
    if (shares := _simplices(sizes) * takes_part[:, None]).size:
        sums = np.einsum("rpi,rki,rkj->rpj", x, shares, shares)
        flows = rates(parameters, x / np.where(sums, sums, 1.0))[:, None] * shares[:, :, None]
        leaks = np.abs(flows.sum(axis=3)).sum(axis=2)
        kept = leaks <= n * ROUNDING * np.abs(flows).sum(axis=(2, 3))
        weights = np.concatenate([weights, shares * kept[..., None]], axis=1)
    return weights


def find_totals(rates: PlainRates, parameters: Floats, sizes: Floats, takes_part: Mask) -> Floats:
    """By run and total: a weight for each state, and then the total's value at these sizes."""
    runs, n = sizes.shape
    piece = 1 + MOST_NUMBERS // (n * (n + SPARE_POINTS))
    with np.errstate(all="ignore"):
        pieces = (slice(start, start + piece) for start in range(0, runs, piece))
        found = [_find(rates, parameters[rows], sizes[rows], takes_part[rows]) for rows in pieces]
    weights = np.zeros((runs, max((part.shape[1] for part in found), default=0), n))
    for k, part in enumerate(found):
        weights[k * piece : (k + 1) * piece, : part.shape[1]] = part
    weights = weights[:, weights.any(axis=(0, 2))]
    return np.concatenate([weights, (weights * sizes[:, None]).sum(axis=2, keepdims=True)], axis=2)
