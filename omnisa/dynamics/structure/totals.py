"""Linear conserved quantities, or totals: weighted sums of the sizes that stay constant.

They are found for each run's parameters. A total is conserved if its rate is 0 at any sizes: its
weights are then in the null space of the rates at random sizes. Shares, as in a replicator
equation, keep their sum only while it is 1. Nonlinear invariants, such as that of Lotka and
Volterra's cycles, are kept only by the steps' accuracy.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from sympy import Expr, Symbol

from omnisa.dynamics.structure.forcing import GENTLE_POWER
from omnisa.dynamics.structure.symbols import TINY, parameter, size, sizes_in
from omnisa.equations.algebra import TIME, Where, evaluate
from omnisa.util.arrays import Floats, Mask

CONSERVATION_TOLERANCE = 1e-13  # a sum's rate relative to its flows; no slower leak is seen
MIN_WEIGHT = 1e-9  # smaller weights are round-off, and would tie a large state to small ones
MIN_PIVOT = 1e-3  # relative to the largest weight; a smaller pivot would cost too many digits
SPARE_POINTS = 12  # beyond one for each state, so that the rates are not dependent by chance
LOG_RANGE = (-6.0, 2.0)  # of random sizes over typical ones; wide, so each term leads somewhere
MAX_LOG_SPREAD = 20.0  # where log sizes differ by more, a total is tested again at small sizes
LEAK_TOLERANCE = 1e-6  # the fraction of its flows that a total may lose in that second test
GATE_RANGE = (0.1, 0.9)  # of a function's placeholder: as a gate, neither shut nor fully open
LATE = 1e90  # a time after every switch
MAX_ARRAY_SIZE = 2**16  # for one term; runs are taken in pieces, since all terms are held at once

# From parameters, (runs, parameters), and sizes, (runs, points, n), to the rates of those sizes.
SizeRates = Callable[[Floats, Floats], Floats]


def with_open_gates(rates: Sequence[Expr], steady: bool) -> SizeRates:
    """The rates, with random values for all the functions and steep powers in them.

    A leak that opens only in some season, or above some size, then shows at any point.
    """
    placeholders: dict[Expr, Symbol] = {}

    @functools.cache
    def opened(node: Expr) -> Expr:
        if node.is_Atom or not (sizes_in(node) or (node.has(TIME) and not steady)):
            return node
        gentle = node.is_Pow and node.exp.is_Integer and abs(node.exp) < GENTLE_POWER
        if node.is_Add or node.is_Mul or gentle:
            return node.func(*map(opened, node.args))
        if isinstance(node, Where):
            gate = placeholders.setdefault(node.args[0], Symbol(f"g{len(placeholders)}"))
            return gate * opened(node.args[1]) + (1 - gate) * opened(node.args[2])
        return placeholders.setdefault(node, Symbol(f"g{len(placeholders)}"))

    open_rates = [opened(rate) for rate in rates]

    def plain_rates(parameters: Floats, x: Floats) -> Floats:
        random, (_, points, n) = np.random.default_rng(0), x.shape
        values = {TIME.name: np.full(points, LATE) if steady else random.random(points)}
        values |= {gate.name: random.uniform(*GATE_RANGE, points) for gate in placeholders.values()}
        values |= {parameter(j).name: column[:, None] for j, column in enumerate(parameters.T)}
        values |= {size(i).name: np.ascontiguousarray(x[..., i]) for i in range(n)}
        found = np.empty(x.shape)
        for i, rate in enumerate(open_rates):
            found[..., i] = evaluate(rate, values)
        return found

    return plain_rates


def _reduced(basis: Floats, sizes: Floats) -> Floats:
    """Reduce a basis, (runs, totals, n), by Gauss-Jordan elimination.

    The largest states go first, so that a small total, such as an enzyme's, is not left as the
    difference of two large ones.
    """
    runs = np.arange(len(basis))
    for k in range(basis.shape[1]):
        weights = np.abs(basis[:, k])
        usable = weights >= MIN_PIVOT * weights.max(axis=1, keepdims=True)
        column = np.where(usable, weights * sizes, -1.0).argmax(axis=1)
        pivot = basis[runs, k, column]
        row = basis[:, k] / np.where(pivot == 0, 1.0, pivot)[:, None]
        basis = basis - basis[runs, :, column][..., None] * row[:, None]
        basis[:, k] = row
    return np.where(np.abs(basis) > MIN_WEIGHT, basis, 0.0)


def _conserved(rates: Floats, sizes: Floats, takes_part: Mask) -> Floats:
    """The null space of rates at trial points, (runs, totals, n), padded with rows of 0."""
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
    null = singular[:, ::-1] <= CONSERVATION_TOLERANCE * singular[:, :1]
    basis = np.where(null[..., None], vectors[:, ::-1], 0.0)[:, : null.sum(axis=1).max()]
    weights = _reduced(basis, np.abs(sizes) / units[:, 0]) / units
    return weights / np.maximum(np.abs(weights).max(axis=2, keepdims=True, initial=0), TINY)


def _simplices(sizes: Floats) -> Floats:
    """Weights of 1, (runs, groups, n), for consecutive states whose sizes add up to 1."""
    runs, n = sizes.shape
    label, count, total = np.empty((runs, n), int), np.zeros(runs, int), np.zeros(runs)
    complete = np.zeros((runs, n), bool)
    for i in range(n):
        starts = (total > 1 - CONSERVATION_TOLERANCE) & (sizes[:, i] != 0) | (sizes[:, i] > 1)
        count, total = count + starts * (i > 0), np.where(starts, 0.0, total) + sizes[:, i]
        label[:, i] = count
        complete[np.arange(runs), count] = np.abs(total - 1) < CONSERVATION_TOLERANCE
    members = (label[:, None] == np.arange(n)[:, None]) & complete[..., None]
    members &= members.sum(axis=2, keepdims=True) > 1
    return members[:, members.any(axis=(0, 2))].astype(float)


def has_shares(sizes: Floats) -> Mask:
    """Whether each run has consecutive states whose sizes add up to 1."""
    return np.any(_simplices(sizes), axis=(1, 2))


def _find(
    rates: SizeRates, parameters: Floats, sizes: Floats, takes_part: Mask, usual: Floats
) -> Floats:
    n, known = sizes.shape[1], np.abs(np.where(sizes != 0, sizes, usual))
    typical = np.where(known != 0, known, known.max(axis=1, keepdims=True))
    factors = np.exp(np.random.default_rng(0).uniform(*LOG_RANGE, (n + SPARE_POINTS, n)))
    x = (np.where(typical, typical, 1.0) * takes_part)[:, None] * factors
    weights = _conserved(rates(parameters, x), sizes, takes_part)
    uneven = np.ptp(np.log(np.where(typical, typical, 1.0)), axis=1) > MAX_LOG_SPREAD
    # Flows out of a huge state hide any leak. It shows where all sizes are small, or where a state
    # whose typical size had to be guessed is 0.
    for trial in (typical.min(axis=1, keepdims=True), np.abs(sizes)):
        if weights.size and uneven.any():
            found = rates(parameters, (trial * takes_part)[:, None] * factors)
            flows = (found * takes_part[:, None])[:, None] * weights[:, :, None]
            net = np.abs(flows.sum(axis=3)).sum(axis=2)
            leaks = net > LEAK_TOLERANCE * np.abs(flows).sum(axis=(2, 3))
            weights[leaks & uneven[:, None]] = 0.0
    if (shares := _simplices(sizes) * takes_part[:, None]).size:
        sums = np.einsum("rpi,rki,rkj->rpj", x, shares, shares)
        flows = rates(parameters, x / np.where(sums, sums, 1.0))[:, None] * shares[:, :, None]
        net = np.abs(flows.sum(axis=3)).sum(axis=2)
        kept = net <= n * CONSERVATION_TOLERANCE * np.abs(flows).sum(axis=(2, 3))
        weights = np.concatenate([weights, shares * kept[..., None]], axis=1)
    return weights


def find_totals(
    rates: SizeRates, parameters: Floats, sizes: Floats, takes_part: Mask, usual: Floats
) -> Floats:
    """The conserved quantities, (runs, totals, n + 1): n weights, and the value at `sizes`.

    Only the states in `takes_part`, (runs, n), get weights. A run with fewer totals than others has
    rows of 0. A state that is at 0 is tried at its `usual` size, (n,), unless that is 0 too.
    """
    runs, n = sizes.shape
    piece = 1 + MAX_ARRAY_SIZE // (n * (n + SPARE_POINTS))
    with np.errstate(all="ignore"):
        pieces = (slice(start, start + piece) for start in range(0, runs, piece))
        found = [
            _find(rates, parameters[rows], sizes[rows], takes_part[rows], usual) for rows in pieces
        ]
    weights = np.zeros((runs, max((part.shape[1] for part in found), default=0), n))
    for k, part in enumerate(found):
        weights[k * piece : (k + 1) * piece, : part.shape[1]] = part
    weights = weights[:, weights.any(axis=(0, 2))]
    return np.concatenate([weights, (weights * sizes[:, None]).sum(axis=2, keepdims=True)], axis=2)
