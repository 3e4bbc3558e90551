"""What the methods that need only one plain sample have in common."""

from typing import Any

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.methods.base import Design, Factors, Indices, Method


class GivenData(Method):
    """These measures compare distributions, so chance alone keeps them above 0."""

    def measure(self, x: Floats, y: Floats) -> Floats:
        """The measure for each column of x."""
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        return {"name": "plain", "replicates": self.replicates}

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        return Design.of(self.scrambled(len(factors), seed, start, stop)[:, None])

    def terms(self, points: Floats, y: Floats) -> Floats:
        return np.c_[points[:, 0], y]

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        return {("parameter", self.headline): self.measure(terms[:, :-1], terms[:, -1])}

    def noise_floor(self, y: Floats) -> float:
        dummies = np.random.default_rng(0).random((y.size, 10))
        return float(self.measure(dummies, y.ravel()).max())


def slices(values: Floats, count: int) -> Ints:
    """Number equally full slices of the values, from 0. Equal values share a slice."""
    if len(np.unique(values[: 20 * count])) <= count and len(kinds := np.unique(values)) <= count:
        return np.searchsorted(kinds, values)
    edges = np.quantile(values, np.arange(1, count) / count)
    ranks = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
    if len(np.unique(edges)) == len(edges):
        ranks //= 2
    return np.cumsum(np.bincount(ranks) > 0)[ranks] - 1


def distribution_functions(ordered: Floats, labels: Ints) -> tuple[Floats, Ints]:
    """For sorted values: how many with each label lie at or below each distinct value."""
    last = np.flatnonzero(np.r_[ordered[1:] != ordered[:-1], True])
    return np.cumsum(labels == np.arange(labels.max() + 1)[:, None], axis=1)[:, last], last + 1
