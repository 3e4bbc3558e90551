"""Which species stay above a threshold: on the attractor, or over a stretch of the run."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from omnisa.dynamics.fates import Fate
from omnisa.errors import InputError
from omnisa.files.schema import Number
from omnisa.outputs.base import Column, Output
from omnisa.outputs.runs import Runs, failures


class Persistence(Output):
    meanings: ClassVar = {
        "persistence": "1 if every species stays above the threshold",
        "richness": "the number of species that stay above the threshold",
        "min_log_size": "the lowest log size of any species",
    }

    threshold: Number = Field(1e-6, ge=0)
    window: tuple[Number, Number] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.window and not 0 <= self.window[0] < self.window[1]:
            raise InputError(f"window {list(self.window)} should run forwards, from 0 or later.")
        return self

    def meaning(self) -> str:
        when = "from t = {:g} to {:g}".format(*self.window) if self.window else "on the attractor"
        return f"{super().meaning().replace('the threshold', f'{self.threshold:g}')} {when}"

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        if self.window:
            course = runs.course(self.window, lowest=True)
            logs, fate = course.log_sizes(course.z[1]), course.fate
        else:
            logs, fate = runs.ending.log_sizes(runs.ending.low), runs.ending.fate
        logs = logs[:, runs.system.counted]
        reasons = failures(np.where(fate == Fate.HETEROCLINIC, Fate.IRREGULAR, fate))
        reasons["not_a_number"] = np.any(np.isnan(logs), axis=1)
        if self.name == "min_log_size":
            lowest = logs.min(axis=1)
            return {"": Column(lowest, reasons | {"species_lost": lowest == -np.inf})}
        stays = logs > np.log(self.threshold)
        values = stays.sum(axis=1) if self.name == "richness" else stays.all(axis=1)
        return {"": Column(values.astype(float), reasons)}
