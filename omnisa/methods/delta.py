"""Borgonovo's (2007) delta: how far a parameter moves the output's density.

Delta is the total variation distance between the joint distribution of (parameter, output) and the
product of its marginals, so it depends on ranks alone. The region of excess probability is learnt
from some runs and its excess counted on the others, so that noise cannot pass for an effect.
"""

import functools
from typing import ClassVar

import numpy as np
from scipy import ndimage

from omnisa.methods.base import Blocks, Estimator, Factors
from omnisa.methods.given_data import GivenData
from omnisa.util.arrays import Floats, Ints

FOLDS = 8  # for cross-fitting
CELLS_SOFT_LIMIT = 128  # along each axis; beyond it, their number grows only slowly with the runs
MIN_RUNS_PER_ROW = 10  # of cells; with fewer, the other runs give away where a held-out one lies
BANDWIDTHS = 0.35 * 2.0 ** np.arange(8)  # of the Gaussian smoothing, in cells
BANDWIDTH_TOLERANCE = 2.5  # standard errors; the widest bandwidth this near to the best is taken
# The bias that is left, in multiples of the gain from the last halving of the bandwidth. It is 1 if
# the bias is proportional to the bandwidth, as at a sharp edge.
SMOOTHING_BIAS = 1.0


def _cells(values: Floats, count: int, seed: int) -> Ints:
    """Each value's cell among equally full ones. Ties break at random, which preserves delta."""
    ranks = np.empty(len(values))
    tie_breaks = np.random.default_rng(seed).random(len(values))
    ranks[np.lexsort([tie_breaks, values])] = np.arange(len(values))
    return ((ranks + 0.5) * count / len(values)).astype(int)


@functools.lru_cache(maxsize=4)
def _smoothers(count: int) -> Floats:
    widths = BANDWIDTHS[count / 2 > BANDWIDTHS]
    return np.array([ndimage.gaussian_filter1d(np.eye(count), w) for w in widths], np.float32)


def _centred(tables: Floats) -> Floats:
    """Contingency tables less their row and column means."""
    tables = tables - tables.mean(axis=-1, keepdims=True)
    return tables - tables.mean(axis=-2, keepdims=True)


def excess(u: Ints, v: Ints, fold: Ints, count: int) -> tuple[Floats, float, float]:
    """The cross-fitted estimate of delta, from each run's cell of the input (u) and output (v).

    Returns a term for each run, whose mean is the estimate; the optimism, which is the further
    excess on the runs that chose the region; and the bias that the smoothing may leave.
    """
    cells = u * count + v
    counts = np.bincount(fold * count**2 + cells, minlength=FOLDS * count**2)
    tables = _centred(counts.reshape(FOLDS, count, count).astype(np.float32))
    smoothers, whole = _smoothers(count)[:, None], tables.sum(axis=0)
    smooth = smoothers @ tables @ smoothers.swapaxes(2, 3)
    total = smooth.sum(axis=1, keepdims=True)
    regions = total > smooth
    by_fold = np.einsum("wfij,wfij->wf", regions, tables[None], dtype=float) / len(u)
    found = by_fold.sum(axis=1)
    errors = (by_fold - by_fold[found.argmax()]).std(axis=1, ddof=1) * np.sqrt(FOLDS)
    best = int(np.flatnonzero(found + BANDWIDTH_TOLERANCE * errors >= found.max())[-1])
    in_sample = float(whole[total[best, 0] > 0].sum(dtype=float)) / len(u)
    gain = max(found[best] - found[min(best + 1, len(found) - 1)], 0.0)
    terms = _centred(regions[best].astype(float))[fold, u, v]
    bias = SMOOTHING_BIAS * gain + found.max() - found[best]
    return terms, max(in_sample - found[best], 0.0), bias


class Delta(GivenData):
    title: ClassVar = "Borgonovo's delta"
    headline: ClassVar = "delta"

    name: str = "delta"

    def _excesses(self, x: Floats, y: Floats, groups: Ints) -> list[Floats]:
        limit = CELLS_SOFT_LIMIT * max(len(y) / CELLS_SOFT_LIMIT**2, 1) ** 0.25
        count = max(int(min(2 * np.sqrt(len(y)), len(y) / MIN_RUNS_PER_ROW, limit)), 2)
        v = _cells(y, count, 0)
        found = [excess(_cells(column, count, 1), v, groups % FOLDS, count) for column in x.T]
        return list(map(np.array, zip(*found, strict=True)))

    def measure(self, x: Floats, y: Floats) -> Floats:
        return self._excesses(x, y, np.arange(len(y)))[0].mean(axis=1)

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        groups = blocks.replicate_ids if blocks.replicate_ids.max() + 1 >= FOLDS else blocks.places
        terms, optimism, unresolved = self._excesses(blocks.points[:, 0], blocks.y[:, 0], groups)
        key = "parameter", "delta"
        # The lower limit moves too, since the choice among bandwidths is a little optimistic.
        margins = {key: optimism / 2}, {key: optimism / 2 + unresolved}
        return Estimator(lambda i: {key: terms[:, i].mean(axis=1)}, blocks.replicate_ids, *margins)

    def missing_value_bound(self, x: Floats, missing: np.ndarray) -> Floats | float:
        # Each run that moves takes its weight from the joint density, and from the marginal one.
        return 2 * missing.mean()

    def account(self) -> str:
        return (
            "Borgonovo's delta was estimated from the ranks of one sample, as the total variation "
            "between their joint distribution and independence. The region where the smoothed "
            f"density exceeds 1 was found on all but one of {FOLDS} folds, and its excess counted "
            "on that one. The limits allow for half of the further excess on the runs that chose "
            "the region, and the upper one for detail that is finer than the smoothing."
        )
