"""Shapley effects, by Goda's (2021) estimator: a split of the variance that adds up to 1."""

from typing import Any, ClassVar

import numpy as np

from omnisa.methods import control, copula
from omnisa.methods.base import Blocks, ByIndex, Design, Estimator, Factors, Indices
from omnisa.methods.bounds import Bounds
from omnisa.methods.morris import in_parameter_order, moved_in_steps
from omnisa.util.arrays import Floats, Ints, Mask


def _increments(y: Any) -> Any:
    """Goda's increments: each step's change in half the squared distance from the first output."""
    distances = (y - y[:, :1]) ** 2 / 2
    return distances[:, 1:] - distances[:, :-1]


def _split_evenly(depends: Mask) -> Floats:
    return depends.T / np.maximum(depends.sum(axis=1), 1)


class Shapley(control.ControlVariateMethod):
    title: ClassVar = "Shapley effects"
    headline: ClassVar = "shapley"
    takes_correlations: ClassVar = True

    name: str = "shapley"

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        """Paths from one point to another, one parameter at a time, in a random order."""
        count = len(factors)
        a, b, keys = np.hsplit(self.sobol_points(3 * count, seed, start, stop), 3)
        if factors.correlations:
            matrix = factors.correlation_matrix
            ends = copula.scores(a, matrix), copula.scores(b, matrix)
            path = copula.conditional_path(*ends, matrix, keys.argsort(axis=1))
            return Design.of(copula.to_unit(path))
        turn = keys.argsort(axis=1).argsort(axis=1)
        moved = turn[:, None] < np.arange(count + 1)[:, None]
        return Design.of(np.where(moved, b[:, None], a[:, None]))

    def plain_rows(self, factors: Factors) -> Any:
        return [0, len(factors)]

    def _moved(self, factors: Factors, blocks: Blocks) -> Ints:
        """The parameter of each step. A discrete one may keep its value, but not its quantile."""
        if not (factors.discrete or factors.correlations):
            return moved_in_steps(blocks.points)
        unit = blocks.unit.points
        return (unit == unit[:, :1]).sum(axis=1).argsort(axis=1)

    def _by_kind(self, factors: Factors, effects: Floats) -> Indices:
        kinds = ("parameter", *factors.groups)
        return {(kind, "shapley"): factors.summed(kind, effects) for kind in kinds}

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        moved, y, margins = self._moved(factors, blocks), blocks.standardised, Indices()
        if self.estimator == "plain":
            terms = in_parameter_order(moved, _increments(y))
        else:
            active = np.asarray(in_parameter_order(moved, np.diff(y)).any(axis=0))
            weights = np.full(y.shape[1], 1 / y.shape[1])
            residual, terms = self.residuals(blocks, weights, active, _split_evenly)
            terms += (of_residual := in_parameter_order(moved, _increments(residual)))
            largest = np.abs(of_residual).max(axis=0) / terms.sum() + control.MARGIN_RUNS / y.size
            margins = self._by_kind(factors, largest)

        def statistic(rows: Ints | slice) -> Indices:
            return self._by_kind(factors, terms[rows].sum(axis=0) / terms[rows].sum())

        return Estimator(statistic, blocks.replicate_ids, margins, margins)

    def index_bounds(self, factors: Factors, blocks: Blocks, y: Bounds) -> ByIndex:
        moved, y = self._moved(factors, blocks), blocks.standardise(y)
        parts = _increments(y).each(lambda end: in_parameter_order(moved, end).mean(axis=0))
        effects = parts / ((y[:, -1] - y[:, 0]) ** 2 / 2).mean()
        lows, highs = (self._by_kind(factors, end) for end in (effects.low, effects.high))
        return {key: Bounds(lows[key], highs[key]) for key in lows}

    def account(self) -> str:
        return (
            "Shapley effects were estimated by the method of Goda (2021), on scrambled Sobol' "
            "sequences, as parts of the variance. A group's effect is the sum of its members'."
            + self.account_of_control()
        )
