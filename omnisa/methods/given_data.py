"""What the methods that need only one plain sample have in common."""

from typing import Any, ClassVar

import numpy as np

from omnisa.methods import copula
from omnisa.methods.base import Blocks, Design, Estimator, Factors, Indices, Method
from omnisa.methods.spans import Span
from omnisa.util.arrays import Floats, Ints, Mask

DUMMIES, ROOM = 10, 1.3
"""The noise floor is the highest measure of so many dummies. The lower limit allows for that much
of a floor, since a real parameter may draw worse."""


class GivenData(Method):
    """These measures compare distributions, so chance alone keeps them above 0."""

    adds_up: ClassVar = False
    takes_correlations: ClassVar = True

    def measure(self, x: Floats, y: Floats) -> Floats:
        """The measure for each column of x."""
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        return {"name": "plain", "replicates": self.replicates}

    def points(self, count: int, seed: int, start: int, stop: int) -> Floats:
        return self.scrambled(count, seed, start, stop)

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        unit = self.points(len(factors), seed, start, stop)
        if factors.correlations:
            unit = copula.to_unit(copula.scores(unit, factors.correlation_matrix))
        return Design.of(unit[:, None])

    def terms(self, blocks: Blocks) -> Floats:
        return np.c_[blocks.points[:, 0], blocks.y]

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        return {("parameter", self.headline): self.measure(terms[:, :-1], terms[:, -1])}

    def noise_floor(self, y: Floats) -> float:
        dummies = np.random.default_rng(0).random((y.size, DUMMIES))
        return float(self.measure(dummies, y.ravel()).max())

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        """Noise adds to a distance much as one side of a right triangle adds to the other."""
        found, floor = super().estimator_for(factors, blocks), ROOM * self.noise_floor(blocks.y)
        ((key, values),) = found.statistic(slice(None)).items()
        return found._replace(below={key: values - np.sqrt(np.maximum(values**2 - floor**2, 0))})

    def reach_of_gaps(self, x: Floats, lacking: Mask) -> Floats | float:
        """How far other values in these runs could move the measure."""
        return np.inf

    def extremes(self, factors: Factors, blocks: Blocks, y: Span) -> dict[tuple[str, str], Any]:
        reach = self.reach_of_gaps(blocks.points[:, 0], (y.low != y.high).ravel())
        values = self.measure(blocks.points[:, 0], blocks.y[:, 0])
        return {("parameter", self.headline): Span(values - reach, values + reach)}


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
