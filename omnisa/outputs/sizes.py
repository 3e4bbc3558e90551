"""Functions of the sizes: where the runs end up, or at given times."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

import numpy as np
from pydantic import AfterValidator, Field
from scipy.special import entr

from omnisa.arrays import Floats
from omnisa.errors import InputError
from omnisa.files.schema import Number
from omnisa.models.model import Model
from omnisa.outputs.base import Column, Output, first
from omnisa.outputs.runs import Runs, failures

Times = Annotated[
    tuple[Annotated[Number, Field(ge=0)], ...],
    Field(max_length=10_000),
    AfterValidator(lambda times: tuple(sorted(set(times)))),
]


class OfSizes(Output):
    times: Times = ()

    def of(self, runs: Runs, sizes: Floats, t: float) -> Mapping[str, Column]:
        raise NotImplementedError

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        if self.times:
            course = runs.course(self.times)
            moments = [
                (f"@{t:.12g}", t, course.sizes(z), failures(course.fate * np.isnan(z[:, 0])))
                for t, z in zip(self.times, course.z, strict=True)
            ]
        else:
            moments = [("", np.nan, runs.ending.mean, runs.failures)]
        return {
            ending + when: Column(column.values, first(reasons, column.reasons))
            for when, t, sizes, reasons in moments
            for ending, column in self.of(runs, sizes, t).items()
        }


class Size(OfSizes):
    meanings: ClassVar = {"size": "the size of a state"}
    per_state: ClassVar = True
    of_species: ClassVar = False

    def of(self, runs: Runs, sizes: Floats, t: float) -> Mapping[str, Column]:
        return {
            end: Column(sizes[:, i], {"diverged": np.isinf(sizes[:, i])})
            for end, i in self.chosen_states(runs.model)
        }


class Extreme(Output):
    meanings: ClassVar = {
        "min_size": "the lowest size of a state on the attractor",
        "max_size": "the highest size of a state on the attractor",
    }
    per_state: ClassVar = True
    of_species: ClassVar = False

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        sizes = runs.ending.sizes(runs.ending.low if self.family("min_size") else runs.ending.high)
        return {
            end: Column(sizes[:, i], runs.failures_of(i))
            for end, i in self.chosen_states(runs.model)
        }


class Diversity(OfSizes):
    meanings: ClassVar = {
        "shannon": "Shannon diversity H of the species' sizes",
        "evenness": "Shannon diversity over its greatest possible value",
        "total_size": "the sum of the species' sizes",
    }

    def check(self, model: Model) -> None:
        super().check(model)
        if self.name == "evenness" and len(model.species) < 2:
            raise InputError(f"{model.name} has one species, and evenness needs two.")

    def of(self, runs: Runs, sizes: Floats, t: float) -> Mapping[str, Column]:
        species = np.ascontiguousarray(sizes.T[runs.system.counted])
        total = sum(species, np.zeros(len(sizes)))
        endless = {"diverged": np.isinf(total)}
        if self.name == "total_size":
            return {"": Column(total, endless)}
        shares = species / total
        # A state that decays to 0 may undershoot it by the solver's tolerance.
        shares[(shares < 0) & (shares > -runs.model.solver.tolerance)] = 0.0
        shannon = sum(entr(shares), np.zeros(len(sizes)))
        reasons = {"no_species_left": total == 0, "negative_size": (total < 0) | (shannon < 0)}
        greatest = np.log(len(species)) if self.name == "evenness" else 1.0
        return {"": Column(shannon / greatest, endless | reasons)}
