"""Each state's lowest and highest sizes: on the attractor, in a window, or over the whole run."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from omnisa.ensemble import Ensemble
from omnisa.equations.save_at import SaveAt
from omnisa.models.model import Model
from omnisa.outputs.base import Output, Window, during
from omnisa.util.columns import Column

NO_PEAK = "no_peak: the highest size is only neared, or comes again and again; give a `window`"


class Extreme(Output):
    meanings: ClassVar = {
        "min_size": "the lowest size of a state",
        "max_size": "the highest size of a state",
    }
    per_state: ClassVar = True
    of_species: ClassVar = False
    takes_unsettled: ClassVar = True

    window: Window | None = None

    def meaning(self) -> str:
        return f"{super().meaning()} {during(self.window, 'on the attractor')}"

    def save_at(self, model: Model) -> SaveAt:
        return SaveAt.over(self.window) if self.window else SaveAt()

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        lowest = self.family == "min_size"
        if self.window:
            trajectories = runs.trajectories(self.save_at(runs.model))
            return self.by_state(
                runs, (trajectories.lows if lowest else trajectories.peaks)(self.window)
            )
        attractors = runs.attractors
        sizes = np.where(
            np.isinf(attractors.mean),
            np.inf,
            attractors.sizes(attractors.low if lowest else attractors.high),
        )
        return self.by_state(runs, (sizes, attractors.fate))


class Peak(Output):
    meanings: ClassVar = {
        "peak": "the highest size of a state",
        "peak_time": "the time of the highest size of a state",
    }
    per_state: ClassVar = True
    of_species: ClassVar = False

    window: Window | None = None

    def meaning(self) -> str:
        return f"{super().meaning()}, {during(self.window, 'until the run has settled')}"

    def save_at(self, model: Model) -> SaveAt:
        return SaveAt.over(self.window)

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        trajectories = runs.trajectories(self.save_at(runs.model))
        if self.family == "peak":
            return self.by_state(runs, trajectories.peaks(self.window))
        columns = self.by_state(runs, trajectories.peak_times(self.window))
        return {
            suffix: Column(column.values, column.reasons | {NO_PEAK: np.isnan(column.values)})
            for suffix, column in columns.items()
        }
