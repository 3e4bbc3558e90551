"""Which species stay above a threshold: on the attractor, or within a window."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from omnisa.ensemble import Ensemble, failures
from omnisa.equations.save_at import SaveAt
from omnisa.files.schema import Number
from omnisa.models.model import Model
from omnisa.outputs.base import Output, Window, during
from omnisa.util.arrays import Floats, Ints
from omnisa.util.columns import Column, Reasons
from omnisa.util.errors import InputError
from omnisa.util.failures import Failure


class Persistence(Output):
    meanings: ClassVar = {
        "persistence": "1 if every species stays above the threshold",
        "richness": "the number of species that stay above the threshold",
        "survival": "the share of the species that stay above the threshold",
        "max_level": "the highest level of the species that stay above the threshold",
        "min_log_size": "the lowest log size of any species",
    }
    takes_unsettled: ClassVar = True

    threshold: Number = Field(1e-6, ge=0)
    window: Window | None = None

    def meaning(self) -> str:
        text = super().meaning().replace("the threshold", f"{self.threshold:g}")
        return f"{text} {during(self.window, 'on the attractor')}"

    def criterion(self) -> str:
        return f"stays above {self.threshold:g} {during(self.window, 'on the attractor')}"

    def check(self, model: Model) -> None:
        super().check(model)
        if self.name == "max_level" and (
            lacking := [s for s in model.species if model.states[s].level is None]
        ):
            raise InputError(f"{lacking[0]} has no `level`. Give one to each species.")

    def save_at(self, model: Model) -> SaveAt:
        return SaveAt.over(self.window) if self.window else SaveAt()

    def _lowest(self, runs: Ensemble) -> tuple[Floats, Reasons]:
        """The lowest log sizes, of shape (runs, species)."""
        if self.window:
            logs, fate = runs.trajectories(self.save_at(runs.model)).log_lows(self.window)
        else:
            logs = runs.attractors.log_sizes(runs.attractors.low)
            depth = 0.0 if self.name == "min_log_size" else self.threshold
            fate = runs.attractors.fate_of_lows(depth)
        logs = logs[:, runs.system.counted]
        return logs, failures(fate) | {Failure.NOT_A_NUMBER: np.any(np.isnan(logs), axis=1)}

    def survivors(self, runs: Ensemble) -> Ints:
        """By run and species: 1 if it stays, 0 if it is lost, and -1 if the run does not say."""
        with np.errstate(all="ignore"):
            logs, reasons = self._lowest(runs)
            unknown = np.any(list(reasons.values()), axis=0)
            return np.where(unknown[:, None], -1, logs > np.log(self.threshold)).astype(np.int8)

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        logs, reasons = self._lowest(runs)
        if self.name == "min_log_size":
            lowest = logs.min(axis=1)
            return {"": Column(lowest, reasons | {"species_lost": lowest == -np.inf})}
        stays = logs > np.log(self.threshold)
        if self.name == "max_level":
            levels = [runs.model.states[name].level for name in runs.model.species]
            highest = np.where(stays, np.array(levels, float), -np.inf).max(axis=1)
            return {"": Column(highest, reasons | {"no_species_left": highest == -np.inf})}
        reduce: Any = {"persistence": np.min, "richness": np.sum, "survival": np.mean}[self.name]
        return {"": Column(reduce(stays.astype(float), axis=1), reasons)}
