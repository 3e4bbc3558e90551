"""The base class of the outputs."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator

from omnisa.ensemble import Ensemble, Fate, Found, failures
from omnisa.equations import algebra
from omnisa.equations.save_at import SaveAt, Span
from omnisa.files.schema import Number, Schema
from omnisa.models.model import Model
from omnisa.util.columns import Column
from omnisa.util.errors import InputError

__all__ = ["Column", "Output", "Transform", "Window", "during", "needs_omnivory"]


def _forwards(window: Span) -> Span:
    if not window[0] < window[1]:
        raise InputError(f"[{window[0]:g}, {window[1]:g}] should run forwards: [first, last].")
    return window


Transform = Literal["log", "rank"]
Window = Annotated[tuple[Number, Number], AfterValidator(_forwards)]


class Output(Schema):
    """A quantity that is computed for each run. Its fields are its options in a study file.

    A subclass lists its names in `meanings`, and implements `compute`. The other methods declare
    what it gives and needs, so that a study is planned without solving anything.
    """

    meanings: ClassVar[Mapping[str, str]] = {}  # each name that it answers to, and its definition
    per_state: ClassVar[bool] = False  # if so, `name_state` asks for one state's column alone
    of_species: ClassVar[bool] = True  # if so, it is refused for a model without species

    # Whether a run's means and extremes so far give a value. If not, a study has no `budget`.
    takes_unsettled: ClassVar[bool] = False

    name: str
    label: str = ""  # the column's name, if it is not to be the output's
    transform: Transform | None = None

    @property
    def family(self) -> str:
        """The longest key of `meanings` with which the name starts; "" for a user's own output."""
        known = (name for name in self.meanings if f"{self.name}_".startswith(f"{name}_"))
        return max(known, key=len, default="")

    def meaning(self) -> str:
        return self.meanings[self.family]

    def suffixes(self, model: Model) -> list[str]:
        """The suffixes that its columns add to its name; "" for a single column."""
        return [suffix for suffix, _ in self.chosen_states(model)] if self.per_state else [""]

    def save_at(self, model: Model) -> SaveAt:
        """The records that it needs along the trajectories."""
        return SaveAt()

    def needs_attractors(self, runs: Ensemble) -> bool:
        """Whether it follows the runs until they settle. The table then has a column `regime`."""
        return bool(runs.model.states) and self.save_at(runs.model).until == np.inf

    def reads(self, model: Model) -> set[str]:
        """The names that it uses itself, and not through the model."""
        return algebra.names_in(*self.save_at(model).formulas)

    def check(self, model: Model) -> None:
        """Raise an `InputError` if the output cannot apply to the model."""
        if self.of_species and not model.species:
            raise InputError(f"{model.name} has no species, which this output is about.")

    def check_equations(self, runs: Ensemble) -> None:
        """Raise an `InputError` if the structure of the model's equations rules the output out."""
        if self.needs_attractors(runs):
            runs.check_long_run()

    def caution(self, runs: Ensemble) -> str:
        """A warning for the user, judged on one run; "" if there is none."""
        return ""

    def caution_on_cycles(self, model: Model) -> str:
        """A warning that applies only if some runs do not come to rest."""
        return ""

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        """The columns, each under its suffix."""
        raise NotImplementedError

    def chosen_states(self, model: Model) -> Iterator[tuple[str, int]]:
        """The suffix of each column of a per-state output, and its state's index."""
        family = self.family
        for i, state in enumerate(model.states):
            if self.name in (family, f"{family}_{state}"):
                yield f"_{state}" if self.name == family else "", i

    def by_state(self, runs: Ensemble, found: Found) -> dict[str, Column]:
        """The chosen columns of values of shape (runs, states). An infinite one has diverged."""
        values, fate = found
        fates = np.where(np.isinf(values), Fate.DIVERGED, fate[:, None])
        chosen = self.chosen_states(runs.model)
        return {suffix: Column(values[:, i], failures(fates[:, i])) for suffix, i in chosen}


def during(window: Span | None, otherwise: str) -> str:
    """A window in words."""
    return "from t = {:g} to {:g}".format(*window) if window else otherwise


def needs_omnivory(model: Model) -> None:
    if not model.without_omnivory:
        raise InputError(
            f"{model.name} does not say how to remove its omnivorous link. Give it a "
            "[without_omnivory] table, with the values that do."
        )
