"""The base class of the methods that need only one plain sample, and their helpers."""

from typing import Any, ClassVar

import numpy as np

from omnisa.methods import copula
from omnisa.methods.base import Blocks, ByIndex, Design, Estimator, Factors, Indices, Method
from omnisa.methods.bounds import Bounds
from omnisa.util.arrays import Floats, Ints, Mask

DUMMIES = 10  # parameters without effect, whose highest measure is the noise floor
FLOOR_SAFETY = 1.3  # the lower limit allows for this many floors: a real parameter may draw worse


class GivenData(Method):
    """A method that needs one run for each point. A subclass gives `measure` and `account`.

    The measure is taken to be a distance between distributions, which chance alone keeps above 0.
    """

    adds_up: ClassVar = False
    takes_correlations: ClassVar = True

    def measure(self, x: Floats, y: Floats) -> Floats:
        """The measure of each parameter, from x of shape (runs, parameters) and y of (runs,)."""
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        return {"name": "plain", "replicates": self.replicates}

    def points(self, count: int, seed: int, start: int, stop: int) -> Floats:
        return self.sobol_points(count, seed, start, stop)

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
        """The estimator, with lower limits for noise that adds to a distance in quadrature."""
        found = super().estimator_for(factors, blocks)
        floor = FLOOR_SAFETY * self.noise_floor(blocks.y)
        ((key, values),) = found.statistic(slice(None)).items()
        return found._replace(below={key: values - np.sqrt(np.maximum(values**2 - floor**2, 0))})

    def missing_value_bound(self, x: Floats, missing: Mask) -> Floats | float:
        """The most that other outputs in the masked runs could change the measure."""
        return np.inf

    def index_bounds(self, factors: Factors, blocks: Blocks, y: Bounds) -> ByIndex:
        reach = self.missing_value_bound(blocks.points[:, 0], (y.low != y.high).ravel())
        values = self.measure(blocks.points[:, 0], blocks.y[:, 0])
        return {("parameter", self.headline): Bounds(values - reach, values + reach)}


def slices(values: Floats, count: int) -> Ints:
    """Each value's slice, from 0, among about equally full ones. Equal values share a slice."""
    if len(np.unique(values[: 20 * count])) <= count and len(kinds := np.unique(values)) <= count:
        return np.searchsorted(kinds, values)
    edges = np.quantile(values, np.arange(1, count) / count)
    ranks = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
    if len(np.unique(edges)) == len(edges):
        ranks //= 2
    return np.cumsum(np.bincount(ranks) > 0)[ranks] - 1


def distribution_functions(ordered: Floats, labels: Ints) -> tuple[Floats, Ints]:
    """Cumulative counts at each distinct sorted value: (labels, values), and over all labels."""
    last = np.flatnonzero(np.r_[ordered[1:] != ordered[:-1], True])
    return np.cumsum(labels == np.arange(labels.max() + 1)[:, None], axis=1)[:, last], last + 1
