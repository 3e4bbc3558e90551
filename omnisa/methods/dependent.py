"""Sobol' indices of dependent parameters (Kucherenko, Tarantola and Annoni 2012)."""

from typing import Any, ClassVar

import numpy as np

from omnisa.methods import copula
from omnisa.methods.base import Blocks, ByIndex, Design, Factors, Indices, Kind, Method
from omnisa.methods.bounds import Bounds


class DependentSobol(Method):
    """Full first-order and independent total indices, from conditional draws.

    A block has the rows A and B; then for each factor, A with all but the factor redrawn; and then
    for each factor, A with only the factor redrawn.
    """

    title: ClassVar = "Sobol' indices of dependent parameters"
    headline: ClassVar = "S1_full"
    takes_correlations: ClassVar = True

    name: str = "sobol_dependent"

    def kinds(self, factors: Factors) -> tuple[Kind, ...]:
        return self.all_kinds(factors)

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        matrix, everyone = factors.correlation_matrix, range(len(factors))
        unit = np.hsplit(self.sobol_points(2 * len(factors), seed, start, stop), 2)
        a, b = (copula.scores(points, matrix) for points in unit)
        sets = [m for kind in self.kinds(factors) for m in factors.members(kind).values()]
        kept = [*sets, *([j for j in everyone if j not in members] for members in sets)]
        rows = [a, b, *(copula.conditional_draw(a, b, matrix, places) for places in kept)]
        return Design.of(copula.to_unit(np.stack(rows, axis=1)))

    def plain_rows(self, factors: Factors) -> Any:
        return [0, 1]

    def indices(self, factors: Factors, terms: Any) -> Indices:
        sizes = [len(factors.members(kind)) for kind in self.kinds(factors)]
        y, count = terms, sum(sizes)
        a, b, variance = y[:, :1], y[:, 1:2], (y[:, :2] ** 2).mean() - y[:, :2].mean() ** 2
        full = (a * (y[:, 2 : 2 + count] - b)).mean(0) / variance
        independent = ((y[:, 2 + count :] - a) ** 2).mean(0) / (variance * 2)
        indices: Indices = {}
        for kind, end, size in zip(self.kinds(factors), np.cumsum(sizes), sizes, strict=True):
            indices[kind, "S1_full"] = full[end - size : end]
            indices[kind, "ST_independent"] = independent[end - size : end]
        return indices

    def terms(self, blocks: Blocks) -> Any:
        return blocks.standardised

    def index_bounds(self, factors: Factors, blocks: Blocks, y: Bounds) -> ByIndex:
        return self.indices(factors, blocks.standardise(y))

    def account(self) -> str:
        return (
            "Full first-order and independent total Sobol' indices (Kucherenko et al. 2012; Mara "
            "et al. 2015) were estimated on scrambled Sobol' sequences, by drawing parameters anew "
            "from their distribution given the others."
        )
