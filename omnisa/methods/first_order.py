"""First-order indices from any plain sample, as correlation ratios over slices of each input."""

from collections.abc import Callable

import numpy as np

from omnisa.methods.given_data import slices
from omnisa.util.arrays import Floats, Ints

MAX_SLICES = 256


def slice_count(runs: int) -> int:
    return 2 * int(np.clip(np.sqrt(runs) / 2, 2, MAX_SLICES / 2))


def _variance_of_means(labels: Ints, y: Floats, groups: Ints) -> float:
    """The variance between slices, unbiased: a square is a product of independent groups' means."""
    shape = labels.max() + 1, groups.max() + 1
    cells = labels * shape[1] + groups
    counts, sums = (np.bincount(cells, w, shape[0] * shape[1]).reshape(shape) for w in (None, y))

    def square(counts: np.ndarray, sums: np.ndarray) -> Floats:
        pairs = counts.sum(axis=-1) ** 2 - (counts**2).sum(axis=-1)
        return (sums.sum(axis=-1) ** 2 - (sums**2).sum(axis=-1)) / np.maximum(pairs, 1)

    within = counts.sum(axis=1) @ square(counts, sums) / len(y)
    return float(within - square(counts.sum(axis=0), sums.sum(axis=0)))


def first_order(
    x: Floats, y: Floats, groups: Ints
) -> tuple[Callable[[Ints | slice], Floats], Floats]:
    """S1 as a function of the chosen runs, and how much finer slices might add to each index.

    x is (runs, parameters), y is centred, and `groups` labels independent sets of runs.
    """
    count = slice_count(len(y))

    def by_slices(count: int) -> Callable[[Ints | slice], Floats]:
        labels = [slices(column, count) for column in x.T]
        return lambda rows: (
            np.array([_variance_of_means(own[rows], y[rows], groups[rows]) for own in labels])
            / y[rows].var()
        )

    fine = by_slices(count)
    return fine, np.maximum(fine(slice(None)) - by_slices(count // 2)(slice(None)), 0)
