"""How runs behave where they end up."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from omnisa.dynamics.attractors.roots import fastest
from omnisa.dynamics.fates import Fate
from omnisa.outputs.base import Column, Output
from omnisa.outputs.runs import Runs


class Regime(Output):
    """Every table of runs that were followed to their end has this label; asking makes sure."""

    meanings: ClassVar = {"regime": "equilibrium, cycle, irregular, diverged or failed"}
    of_species: ClassVar = False

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        _ = runs.ending
        return {}


class Resilience(Output):
    meanings: ClassVar = {"resilience": "the rate of return to equilibrium"}
    of_species: ClassVar = False

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        ending, system, z = runs.ending, runs.system, runs.at_rest.point_of(runs.ending)
        eigenvalues = runs.at_rest.eigenvalues(z, np.arange(len(runs)))
        # A species that is lost adds its invasion rate to the eigenvalues.
        lost = (z == -np.inf) & (runs.at_rest.start > -np.inf)
        among_present = eigenvalues.real.max(axis=1)
        leading = np.maximum(among_present, np.where(lost, ending.growth, -np.inf).max(axis=1))
        neutral = np.abs(leading) < 1e-14 * fastest(eigenvalues)
        forced = np.full(len(runs), bool(system.forcing.frequencies))
        reasons = {"no_equilibrium": ending.fate != Fate.EQUILIBRIUM, "forced": forced}
        reasons["on_a_switch"] = runs.at_rest.off_balance(z)
        reasons["no_jacobian"] = np.isnan(leading)  # as at 0/0, after a collapse
        return {"": Column(np.where(neutral, 0.0, -leading), runs.failures | reasons)}


class Variability(Output):
    meanings: ClassVar = {"variability": "the coefficient of variation of the total size over time"}

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        total = runs.ending.mean[:, runs.system.counted].sum(axis=1)
        reasons = {"no_species_left": total == 0, "negative_size": total < 0}
        return {
            "": Column(runs.ending.spread / total, runs.failures_of(runs.system.counted) | reasons)
        }
