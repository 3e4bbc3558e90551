"""Shapley effects, by Goda's (2021) estimator: a split of the variance that adds up to 1."""

from typing import Any, ClassVar

import numpy as np

from omnisa.arrays import Floats
from omnisa.methods.base import Design, Factors, Indices, Method, standardised
from omnisa.methods.morris import steps


class Shapley(Method):
    title: ClassVar = "Shapley effects"
    headline: ClassVar = "shapley"

    name: str = "shapley"

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        """Walks from one point to another, one parameter at a time, in a random order."""
        count = len(factors)
        a, b, keys = np.hsplit(self.scrambled(3 * count, seed, start, stop), 3)
        turn = keys.argsort(axis=1).argsort(axis=1)
        moved = turn[:, None] < np.arange(count + 1)[:, None]
        return Design.of(np.where(moved, b[:, None], a[:, None]))

    def plain_rows(self, factors: Factors) -> Any:
        return [0, len(factors)]

    def terms(self, points: Floats, y: Floats) -> Floats:
        y = standardised(y)
        before, after = y[:, :-1], y[:, 1:]
        return steps(points, (y[:, :1] - (before + after) / 2) * (before - after))

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        effects = terms.sum(axis=0) / terms.sum()
        kinds = ("parameter", *factors.groups)
        return {(kind, "shapley"): factors.summed(kind, effects) for kind in kinds}

    def account(self) -> str:
        return (
            "Shapley effects were estimated by the method of Goda (2021), on scrambled Sobol' "
            "sequences, as parts of the variance. A group's effect is the sum of its members'."
        )
