"""Functions of the sizes: where the runs end up, or at given times."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from scipy.special import entr

from omnisa.ensemble import Ensemble, failures
from omnisa.equations.save_at import SaveAt
from omnisa.files.schema import Number
from omnisa.models.model import Model
from omnisa.outputs.base import Output, Window, during
from omnisa.util.arrays import Floats
from omnisa.util.columns import Column, Reasons, first
from omnisa.util.errors import InputError
from omnisa.util.failures import Failure

MAX_TIMES = 10_000  # each is an output with indices of its own
_rising = AfterValidator(lambda times: tuple(sorted(set(times))))


class OfSizes(Output):
    """A function of the sizes: their means on the attractor or in a window, or those at `times`."""

    takes_unsettled: ClassVar = True

    times: Annotated[tuple[Number, ...], Field(max_length=MAX_TIMES), _rising] = ()
    window: Window | None = None

    @model_validator(mode="after")
    def _times_or_window(self) -> Self:
        if self.times and self.window:
            raise InputError("`times` and `window` exclude each other. Ask twice, with a `label`.")
        return self

    def meaning(self) -> str:
        return super().meaning() + (f", averaged {during(self.window, '')}" if self.window else "")

    def save_at(self, model: Model) -> SaveAt:
        return SaveAt.over(self.window, means=True) if self.window else SaveAt(times=self.times)

    def suffixes(self, model: Model) -> list[str]:
        own = super().suffixes(model)
        return [suffix + when for when in self._whens or [""] for suffix in own]

    @property
    def _whens(self) -> list[str]:
        return [f"@{t:.12g}" for t in self.times]

    def of(self, runs: Ensemble, sizes: Floats, t: float) -> Mapping[str, Column]:
        """The columns for sizes of shape (runs, states), at the time t; t is NaN for means."""
        raise NotImplementedError

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        if self.times:
            sizes, fates = runs.trajectories(self.save_at(runs.model)).sizes_at(self.times)
            moments = list(zip(self._whens, self.times, sizes, map(failures, fates), strict=True))
        elif self.window:
            means, fate = runs.trajectories(self.save_at(runs.model)).means(self.window)
            moments = [("", np.nan, means, failures(fate))]
        else:
            moments = [("", np.nan, runs.attractors.mean, failures(runs.attractors.fate))]
        return {
            suffix + when: Column(column.values, first(reasons, column.reasons))
            for when, t, sizes, reasons in moments
            for suffix, column in self.of(runs, sizes, t).items()
        }


class Size(OfSizes):
    meanings: ClassVar = {"size": "the size of a state"}
    per_state: ClassVar = True
    of_species: ClassVar = False

    def of(self, runs: Ensemble, sizes: Floats, t: float) -> Mapping[str, Column]:
        return {
            end: Column(sizes[:, i], {Failure.DIVERGED: np.isinf(sizes[:, i])})
            for end, i in self.chosen_states(runs.model)
        }


class Diversity(OfSizes):
    meanings: ClassVar = {
        "shannon": "Shannon diversity H of the species' sizes",
        "evenness": "Shannon diversity over its greatest possible value",
        "simpson": "Simpson diversity: 1 minus the sum of the squared shares",
        "total_size": "the sum of the species' sizes",
    }

    def check(self, model: Model) -> None:
        super().check(model)
        if self.name == "evenness" and len(model.species) < 2:
            raise InputError(f"{model.name} has one species, and evenness needs two.")

    def of(self, runs: Ensemble, sizes: Floats, t: float) -> Mapping[str, Column]:
        species = np.ascontiguousarray(sizes.T[runs.system.counted])
        total = sum(species, np.zeros(len(sizes)))
        endless: Reasons = {Failure.DIVERGED: np.isinf(total)}
        if self.name == "total_size":
            return {"": Column(total, endless)}
        shares = species / total
        # A state that decays to 0 may undershoot it by the solver's tolerance.
        shares[(shares < 0) & (shares > -runs.model.solver.tolerance)] = 0.0
        shannon = sum(entr(shares), np.zeros(len(sizes)))
        reasons = {"no_species_left": total == 0, "negative_size": (total < 0) | (shannon < 0)}
        if self.name == "simpson":
            return {"": Column(1 - (shares**2).sum(axis=0), endless | reasons)}
        greatest = np.log(len(species)) if self.name == "evenness" else 1.0
        return {"": Column(shannon / greatest, endless | reasons)}
