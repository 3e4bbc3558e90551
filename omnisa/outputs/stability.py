"""The dynamics on the attractor: its regime, its stability, and how much it varies."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from omnisa.ensemble import Ensemble, Fate, failures, stability
from omnisa.models.model import Model
from omnisa.outputs.base import Output
from omnisa.util.columns import Column


class Regime(Output):
    """The output that asks for the label `regime`. It has no numeric column."""

    meanings: ClassVar = {"regime": "equilibrium, cycle, irregular, diverged or failed"}
    takes_unsettled: ClassVar = True
    of_species: ClassVar = False

    def suffixes(self, model: Model) -> list[str]:
        return []

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        return {}


class Resilience(Output):
    meanings: ClassVar = {"resilience": "the rate of return to equilibrium"}
    of_species: ClassVar = False

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        leading = runs.shared(stability.leading_eigenvalue)
        return {"": Column(0.0 - leading.values, leading.reasons)}  # -x could give -0.0


class Reactivity(Output):
    meanings: ClassVar = {
        "reactivity": "the fastest that a small disturbance of the equilibrium can grow at first"
    }
    of_species: ClassVar = False

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        return {"": stability.reactivity(runs)}


class Period(Output):
    meanings: ClassVar = {"period": "the period of the cycle"}
    of_species: ClassVar = False

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        return {"": runs.shared(stability.period)}


class Lyapunov(Output):
    meanings: ClassVar = {"lyapunov": "the largest Lyapunov exponent"}
    of_species: ClassVar = False

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        return {"": stability.lyapunov_exponent(runs)}


class Variability(Output):
    meanings: ClassVar = {"variability": "the coefficient of variation of the total size over time"}
    takes_unsettled: ClassVar = True

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        means = runs.attractors.mean[:, runs.system.counted]
        fate = np.where(np.isinf(means).any(axis=1), Fate.DIVERGED, runs.attractors.fate)
        total = means.sum(axis=1)
        reasons = failures(fate) | {"no_species_left": total == 0, "negative_size": total < 0}
        return {"": Column(runs.attractors.spread / total, reasons)}
