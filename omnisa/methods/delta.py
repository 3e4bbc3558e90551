"""Borgonovo's (2007) delta: how far a parameter moves the output's density.

It is the most by which the chance of any region of (parameter, output) exceeds what it would be if
the two were independent. So it depends on their ranks alone. The best region is learnt from some
of the runs, and its excess is counted on the others: noise then cannot pass for an effect.
"""

import functools
from typing import ClassVar

import numpy as np
from scipy import ndimage

from omnisa.methods.base import Blocks, Estimator, Factors
from omnisa.methods.given_data import GivenData
from omnisa.util.arrays import Floats, Ints

FOLDS = 8
MOST_CELLS, FEWEST_IN_A_ROW = 128, 10
"""Along each axis. There are about twice the root of the number of runs, and beyond the most they
grow slowly. With few runs in a row of cells, the other runs would give away where one must be."""
WIDTHS = 0.35 * 2.0 ** np.arange(8)
ERRORS = 2.5
"""Of those widths of the smoothing, in cells, it takes the widest that finds on held-out runs as
much as any, to within this many standard errors."""
UNRESOLVED = 1.0
"""What finer detail would add, in multiples of what the latest halving of the smoothing has. That
is so if the error is in proportion to the width, as at a sharp edge."""


def _cells(values: Floats, count: int, seed: int) -> Ints:
    """Equally full. Ties are spread at random, which leaves delta as it is."""
    ranks = np.empty(len(values))
    tie_breaks = np.random.default_rng(seed).random(len(values))
    ranks[np.lexsort([tie_breaks, values])] = np.arange(len(values))
    return ((ranks + 0.5) * count / len(values)).astype(int)


@functools.lru_cache(maxsize=4)
def _smoothers(count: int) -> Floats:
    widths = WIDTHS[count / 2 > WIDTHS]
    return np.array([ndimage.gaussian_filter1d(np.eye(count), w) for w in widths], np.float32)


def _centred(tables: Floats) -> Floats:
    """Without what the rows and the columns explain alone."""
    tables = tables - tables.mean(axis=-1, keepdims=True)
    return tables - tables.mean(axis=-2, keepdims=True)


def excess(u: Ints, v: Ints, fold: Ints, count: int) -> tuple[Floats, float, float]:
    """A term for each run, whose mean is delta; how much more its own runs would find; and how
    much may be too fine to show."""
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
    best = int(np.flatnonzero(found + ERRORS * errors >= found.max())[-1])
    own = float(whole[total[best, 0] > 0].sum(dtype=float)) / len(u)
    gain = max(found[best] - found[min(best + 1, len(found) - 1)], 0.0)
    terms = _centred(regions[best].astype(float))[fold, u, v]
    return terms, max(own - found[best], 0.0), UNRESOLVED * gain + found.max() - found[best]


class Delta(GivenData):
    title: ClassVar = "Borgonovo's delta"
    headline: ClassVar = "delta"

    name: str = "delta"

    def _excesses(self, x: Floats, y: Floats, groups: Ints) -> list[Floats]:
        most = MOST_CELLS * max(len(y) / MOST_CELLS**2, 1) ** 0.25
        count = max(int(min(2 * np.sqrt(len(y)), len(y) / FEWEST_IN_A_ROW, most)), 2)
        v = _cells(y, count, 0)
        found = [excess(_cells(column, count, 1), v, groups % FOLDS, count) for column in x.T]
        return list(map(np.array, zip(*found, strict=True)))

    def measure(self, x: Floats, y: Floats) -> Floats:
        return self._excesses(x, y, np.arange(len(y)))[0].mean(axis=1)

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        groups = blocks.scrambles if blocks.scrambles.max() + 1 >= FOLDS else blocks.places
        terms, hopeful, unresolved = self._excesses(blocks.points[:, 0], blocks.y[:, 0], groups)
        key = "parameter", "delta"
        return Estimator(
            lambda rows: {key: terms[:, rows].mean(axis=1)},
            blocks.scrambles,
            below={key: hopeful / 2},  # the best of several widths is a little too hopeful itself
            above={key: hopeful / 2 + unresolved},
        )

    def reach_of_gaps(self, x: Floats, lacking: np.ndarray) -> Floats | float:
        # Each run that moves takes its weight from the joint density, and from the marginal one.
        return 2 * lacking.mean()

    def account(self) -> str:
        return (
            "Borgonovo's delta was estimated from the ranks of one sample, as the total variation "
            "between their joint distribution and independence. The region where the smoothed "
            f"density exceeds 1 was found on all but one of {FOLDS} folds, and its excess counted "
            "on that one. The limits allow for half of the further excess on the runs that chose "
            "the region, and the upper one for detail that is finer than the smoothing."
        )
