"""Each state's lowest and highest sizes: on the attractor, in a window, or on the whole way."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from omnisa.ensemble.ensemble import Runs
from omnisa.ensemble.save_at import Wants, Window
from omnisa.models.model import Model
from omnisa.outputs.base import Column, Output, during

NO_PEAK = "no_peak: the highest size is only neared, or comes again and again; give a `window`"


class Extreme(Output):
    meanings: ClassVar = {
        "min_size": "the lowest size of a state",
        "max_size": "the highest size of a state",
    }
    per_state: ClassVar = True
    of_species: ClassVar = False

    window: Window | None = None

    def meaning(self) -> str:
        return f"{super().meaning()} {during(self.window, 'on the attractor')}"

    def wants(self, model: Model) -> Wants:
        return Wants.over(self.window) if self.window else Wants()

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        lowest = self.family("min_size")
        if self.window:
            way = runs.way(self.wants(runs.model))
            return self.by_state(runs, (way.lows if lowest else way.peaks)(self.window))
        ending = runs.ending
        sizes = np.where(
            np.isinf(ending.mean), np.inf, ending.sizes(ending.low if lowest else ending.high)
        )
        return self.by_state(runs, (sizes, ending.fate))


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

    def wants(self, model: Model) -> Wants:
        return Wants.over(self.window)

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        way = runs.way(self.wants(runs.model))
        if self.family("peak"):
            return self.by_state(runs, way.peaks(self.window))
        columns = self.by_state(runs, way.peak_times(self.window))
        return {
            ending: Column(column.values, column.reasons | {NO_PEAK: np.isnan(column.values)})
            for ending, column in columns.items()
        }
