"""Partial rank correlation on a Latin hypercube (Marino et al. 2008)."""

import functools
from typing import Any, ClassVar

import numpy as np
from pydantic import Field
from scipy import optimize, special

from omnisa.files.schema import Whole
from omnisa.methods.base import Blocks, ByIndex, Estimator, Factors
from omnisa.methods.bounds import Bounds
from omnisa.methods.given_data import GivenData, slices
from omnisa.util.arrays import Floats, Ints

SLICES = 10  # of a parameter, in the test of monotonicity
MAX_P_VALUE = 1e-4  # an effect that is not monotone must be this significant
MIN_DEVIATION = 0.005  # and must deviate from monotone by this fraction of the ranks' variance
RIDGE = 1e-10  # relative; a column with a smaller residual is collinear with the others


@functools.lru_cache(maxsize=2)
def _hypercube(size: int, count: int, seed: int) -> Floats:
    """A nested Latin hypercube, (size, count): the second half fills the first's empty strata."""
    if size % 2:
        strata = np.arange(size)[:, None].repeat(count, axis=1)
        first = np.empty((0, count))
    else:
        first = _hypercube(size // 2, count, seed)
        strata = (first * size).astype(int) ^ 1
    random = np.random.default_rng([seed, size])
    within = random.uniform(2.0**-20, 1 - 2.0**-20, strata.shape)  # clear of round-off at the edges
    return np.r_[first, (random.permuted(strata, axis=0) + within) / size]


def _dense_ranks(table: Floats) -> Ints:
    return np.array([np.unique(column, return_inverse=True)[1] for column in table.T])


def _ranks(dense: Ints) -> Floats:
    """Mid-ranks from dense ranks, (columns, runs), scaled to ±0.5. A subset needs no new sort."""
    ranks = np.empty(dense.shape)
    for found, order in zip(ranks, dense, strict=True):
        counts = np.bincount(order)
        found[:] = (np.cumsum(counts) - counts / 2)[order]
    return ranks / dense.shape[1] - 0.5


def _partial(ranks: Floats) -> Floats:
    """The partial correlation of each row with the last, given the other rows."""
    gram = ranks @ ranks.T
    inverse = np.linalg.inv(gram[:-1, :-1] + RIDGE * np.diag(gram.diagonal()[:-1] + 1))
    slopes = inverse @ gram[:-1, -1]
    # A perfect fit keeps a residual well above the ridge's bias, or idle inputs would seem to act.
    left = max(gram[-1, -1] - slopes @ gram[:-1, -1], 0) + 1e3 * RIDGE * gram[-1, -1]
    return slopes / np.sqrt(slopes**2 + left * inverse.diagonal())


def _lack_of_fit(labels: Ints, values: Floats, flat: bool) -> tuple[float, float]:
    """The variance of slice means about an isotonic or constant fit, and its chi-square p-value."""
    counts = np.bincount(labels)
    means = np.bincount(labels, values) / counts
    fits = [optimize.isotonic_regression(means, weights=counts, increasing=up).x for up in (1, 0)]
    squares = min(counts @ (means - fit) ** 2 for fit in ([values.mean()] if flat else fits))
    noise = np.var(values - means[labels]) + RIDGE
    return squares / len(values), special.chdtrc(max(len(counts) - 1, 1), squares / noise)


def not_monotone(x: Floats, y: Floats) -> np.ndarray:
    """Whether each parameter's effect has both signs, in the mean or through the spread."""
    ranks = _ranks(_dense_ranks(np.c_[x, y]))
    slopes = np.linalg.lstsq(ranks[:-1].T, ranks[-1])[0]
    residual, least, found = ranks[-1] - slopes @ ranks[:-1], MIN_DEVIATION * ranks[-1].var(), []
    for column, slope in zip(ranks[:-1], slopes, strict=True):
        labels = slices(column, SLICES)
        tests = [_lack_of_fit(labels, residual + slope * column, flat=False)]
        # A parameter with no mean effect can still set the spread; its effect then has both signs.
        if np.var(slope * column) < least:
            tests.append(_lack_of_fit(labels, np.abs(residual), flat=True))
        found.append(any(size > least and p < MAX_P_VALUE for size, p in tests))
    return np.array(found)


class Prcc(GivenData):
    title: ClassVar = "Partial rank correlation"
    headline: ClassVar = "prcc"
    sample_unit: ClassVar = "points"
    usual_precision: ClassVar = 0.1

    name: str = "prcc"
    replicates: Whole = Field(16, ge=1, le=1024)  # parts of one hypercube, for the jackknife

    def identity(self) -> dict[str, Any]:
        # Hypercubes are nested, and so share runs, if their sizes differ by a power of 2.
        return {"name": self.name, "odd part": self.samples // (self.samples & -self.samples)}

    def fewest_blocks(self, factors: Factors) -> int:
        return max(super().fewest_blocks(factors), 2 * len(factors) + 4)

    def points(self, count: int, seed: int, start: int, stop: int) -> Floats:
        return _hypercube(self.samples, count, seed)[start:stop]

    def measure(self, x: Floats, y: Floats) -> Floats:
        return _partial(_ranks(_dense_ranks(np.c_[x, y])))

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        dense, key = _dense_ranks(np.c_[blocks.points[:, 0], blocks.y]), ("parameter", "prcc")
        return Estimator(lambda rows: {key: _partial(_ranks(dense[:, rows]))}, blocks.replicate_ids)

    def noise_floor(self, y: Floats) -> float:
        return 0.0

    def index_bounds(self, factors: Factors, blocks: Blocks, y: Bounds) -> ByIndex:
        ranks, missing = _ranks(_dense_ranks(np.c_[blocks.points[:, 0], blocks.y])), y.low != y.high
        x, missing = ranks[:-1], missing.ravel()
        # A run that lacks a value may take any rank, and so move each of the others a little.
        moves = np.where(missing, 0.5 + np.abs(ranks[-1]), missing.mean())
        inverse = np.linalg.pinv(x @ x.T)
        own = inverse @ x / np.sqrt(inverse.diagonal())[:, None]  # the inputs' normed residuals
        along, reach = own @ ranks[-1], np.abs(own) @ moves
        residual = ranks[-1] - ranks[-1] @ x.T @ inverse @ x
        squares, change = residual @ residual, 2 * np.abs(residual) @ moves
        left = np.array([max(squares - change, 0), squares + change + moves @ moves])
        corners = [a / np.sqrt(a**2 + b) for a in (along - reach, along + reach) for b in left]
        return {("parameter", "prcc"): Bounds(np.min(corners, axis=0), np.max(corners, axis=0))}

    def account_of_intervals(self) -> str:
        if self.replicates == 1:
            return super().account_of_intervals()
        return f"a jackknife over {self.replicates} parts of the sample (Student's t)"

    def account(self) -> str:
        return (
            "Partial rank correlation coefficients (PRCC; Marino et al. 2008) were estimated on a "
            "Latin hypercube: each is the correlation of a parameter's ranks with the output's, "
            "once the linear effects of the other parameters' ranks are taken out of both."
        )
