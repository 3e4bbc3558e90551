"""Partial rank correlation on a Latin hypercube (Marino et al. 2008)."""

import functools
from typing import Any, ClassVar

import numpy as np
from pydantic import Field
from scipy import optimize, special

from omnisa.files.schema import Whole
from omnisa.methods.base import Blocks, Estimator, Factors
from omnisa.methods.given_data import GivenData, slices
from omnisa.methods.spans import Span
from omnisa.util.arrays import Floats, Ints

SLICES = 10
CHANCE, MATERIAL = 1e-4, 0.005
"""An effect is called not monotone if chance would bend it as much this seldom, and the bend makes
this part of the variance of the ranks."""
COLLINEAR = 1e-10
"""A column of which less than this part is left is a function of the others."""


@functools.lru_cache(maxsize=2)
def _hypercube(size: int, count: int, seed: int) -> Floats:
    """Its first half is one too: the second fills the strata that halving them leaves empty."""
    if size % 2:
        strata = np.arange(size)[:, None].repeat(count, axis=1)
        first = np.empty((0, count))
    else:
        first = _hypercube(size // 2, count, seed)
        strata = (first * size).astype(int) ^ 1
    random = np.random.default_rng([seed, size])
    within = random.uniform(2.0**-20, 1 - 2.0**-20, strata.shape)  # clear of rounding at the edges
    return np.r_[first, (random.permuted(strata, axis=0) + within) / size]


def _orders(table: Floats) -> Ints:
    return np.array([np.unique(column, return_inverse=True)[1] for column in table.T])


def _ranks(orders: Ints) -> Floats:
    """Centred, as parts of their number, and with ties at their mean. No sort is needed."""
    ranks = np.empty(orders.shape)
    for found, order in zip(ranks, orders, strict=True):
        counts = np.bincount(order)
        found[:] = (np.cumsum(counts) - counts / 2)[order]
    return ranks / orders.shape[1] - 0.5


def _partial(ranks: Floats) -> Floats:
    """Of each row with the last, given the others."""
    gram = ranks @ ranks.T
    inverse = np.linalg.inv(gram[:-1, :-1] + COLLINEAR * np.diag(gram.diagonal()[:-1] + 1))
    slopes = inverse @ gram[:-1, -1]
    left = max(gram[-1, -1] - slopes @ gram[:-1, -1], 0) + 1e3 * COLLINEAR * gram[-1, -1]
    return slopes / np.sqrt(slopes**2 + left * inverse.diagonal())


def _bend(labels: Ints, values: Floats, flat: bool) -> tuple[float, float]:
    """How far the slices' means are from monotone, or from flat: in variance, and by chance."""
    counts = np.bincount(labels)
    means = np.bincount(labels, values) / counts
    fits = [optimize.isotonic_regression(means, weights=counts, increasing=up).x for up in (1, 0)]
    squares = min(counts @ (means - fit) ** 2 for fit in ([values.mean()] if flat else fits))
    noise = np.var(values - means[labels]) + COLLINEAR
    return squares / len(values), special.chdtrc(max(len(counts) - 1, 1), squares / noise)


def not_monotone(x: Floats, y: Floats) -> np.ndarray:
    """By parameter: whether the output rises and falls with it, on average or by turns."""
    ranks = _ranks(_orders(np.c_[x, y]))
    slopes = np.linalg.lstsq(ranks[:-1].T, ranks[-1])[0]
    rest, least, found = ranks[-1] - slopes @ ranks[:-1], MATERIAL * ranks[-1].var(), []
    for column, slope in zip(ranks[:-1], slopes, strict=True):
        labels = slices(column, SLICES)
        bends = [_bend(labels, rest + slope * column, flat=False)]
        # With no mean effect, it can still set the spread. Its effect then has both signs.
        if np.var(slope * column) < least:
            bends.append(_bend(labels, np.abs(rest), flat=True))
        found.append(any(size > least and chance < CHANCE for size, chance in bends))
    return np.array(found)


class Prcc(GivenData):
    title: ClassVar = "Partial rank correlation"
    headline: ClassVar = "prcc"
    unit: ClassVar = "points"
    usual_precision: ClassVar = 0.1

    name: str = "prcc"
    replicates: Whole = Field(16, ge=1, le=1024)
    """The parts of the one hypercube that are left out in turn."""

    def identity(self) -> dict[str, Any]:
        return {"name": self.name, "odd part": self.samples // (self.samples & -self.samples)}

    def fewest_blocks(self, factors: Factors) -> int:
        return max(super().fewest_blocks(factors), 2 * len(factors) + 4)

    def points(self, count: int, seed: int, start: int, stop: int) -> Floats:
        return _hypercube(self.samples, count, seed)[start:stop]

    def measure(self, x: Floats, y: Floats) -> Floats:
        return _partial(_ranks(_orders(np.c_[x, y])))

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        orders = _orders(np.c_[blocks.points[:, 0], blocks.y])
        return Estimator(
            lambda rows: {("parameter", "prcc"): _partial(_ranks(orders[:, rows]))},
            blocks.scrambles,
        )

    def noise_floor(self, y: Floats) -> float:
        return 0.0

    def extremes(self, factors: Factors, blocks: Blocks, y: Span) -> dict[tuple[str, str], Any]:
        ranks, lacking = _ranks(_orders(np.c_[blocks.points[:, 0], blocks.y])), y.low != y.high
        x, lacking = ranks[:-1], lacking.ravel()
        # A run that lacks a value may take any rank, and so move each of the others a little.
        moves = np.where(lacking, 0.5 + np.abs(ranks[-1]), lacking.mean())
        inverse = np.linalg.pinv(x @ x.T)
        own = inverse @ x / np.sqrt(inverse.diagonal())[:, None]  # each one's residual, of length 1
        along, reach = own @ ranks[-1], np.abs(own) @ moves
        rest = ranks[-1] - ranks[-1] @ x.T @ inverse @ x
        change = 2 * np.abs(rest) @ moves
        left = np.array([max(rest @ rest - change, 0), rest @ rest + change + moves @ moves])
        corners = [a / np.sqrt(a**2 + b) for a in (along - reach, along + reach) for b in left]
        return {("parameter", "prcc"): Span(np.min(corners, axis=0), np.max(corners, axis=0))}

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
