"""How runs behave where they end up."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from omnisa.dynamics.attractors.ending import Fate
from omnisa.dynamics.attractors.roots import eigenvalues_at, off_balance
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
        ending, system = runs.ending, runs.system
        eigenvalues = eigenvalues_at(system, ending.z, runs.q, ending.t)
        # A species that is lost adds its invasion rate to the eigenvalues.
        lost = (ending.z == -np.inf) & (runs.start > -np.inf)
        among_present = np.where(
            (ending.z != -np.inf).any(axis=1), eigenvalues.real.max(1), -np.inf
        )
        leading = np.maximum(among_present, np.where(lost, ending.growth, -np.inf).max(axis=1))
        neutral = np.abs(leading) < 1e-14 * np.abs(eigenvalues).max(axis=1)
        forced = np.full(len(runs), bool(system.forcing.frequencies))
        reasons = {"no_equilibrium": ending.fate != Fate.EQUILIBRIUM, "forced": forced}
        reasons["on_a_switch"] = off_balance(system, ending.z, runs.q, ending.t).any(axis=1)
        return {"": Column(np.where(neutral, 0.0, -leading), runs.failures | reasons)}


class Variability(Output):
    meanings: ClassVar = {"variability": "the coefficient of variation of the total size over time"}

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        total = runs.ending.mean[:, runs.system.counted].sum(axis=1)
        reasons = {"no_species_left": total == 0, "negative_size": total < 0}
        return {"": Column(runs.ending.spread / total, runs.failures | reasons)}
