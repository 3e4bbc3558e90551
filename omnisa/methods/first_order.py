"""First-order indices from any plain sample, as correlation ratios over slices of each input."""

import numpy as np

from omnisa.methods.base import Estimator, Indices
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


def first_order(x: Floats, y: Floats, groups: Ints) -> Estimator:
    """S1 from x, (runs, parameters), and a centred y. `groups` labels independent sets of runs.

    The upper limit allows for finer slices, by the gain from the last halving of their width.
    """
    key, count = ("parameter", "S1"), slice_count(len(y))
    fine, coarse = ([slices(column, n) for column in x.T] for n in (count, count // 2))

    def indices(rows: Ints | slice, labels: list[Ints] = fine) -> Indices:
        between = [_variance_of_means(own[rows], y[rows], groups[rows]) for own in labels]
        return {key: np.array(between) / y[rows].var()}

    gain = indices(slice(None))[key] - indices(slice(None), coarse)[key]
    return Estimator(indices, groups, above={key: np.maximum(gain, 0)})
