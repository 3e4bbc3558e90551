"""What an output is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from omnisa.dynamics.fates import Fate
from omnisa.ensemble.ensemble import Ensemble, Reasons, failures
from omnisa.ensemble.save_at import SaveAt, Span
from omnisa.ensemble.trajectories import Found
from omnisa.equations import algebra
from omnisa.files.schema import Schema
from omnisa.models.model import Model
from omnisa.util.arrays import Floats, Mask
from omnisa.util.errors import InputError

Transform = Literal["log", "rank"]


@dataclass(frozen=True)
class Column:
    values: Floats
    reasons: Reasons = field(default_factory=dict)

    def resolved(self) -> tuple[Floats, pd.Categorical]:
        """Finite values or NaN; and for each NaN, its reason."""
        last = {"not_a_number": np.isnan(self.values), "infinite": np.isinf(self.values)}
        reasons = {key: rows for key, rows in first(self.reasons, last).items() if rows.any()}
        codes = np.full(len(self.values), -1, np.int16)
        for code, rows in reversed(list(enumerate(reasons.values()))):
            codes[rows] = code
        labels = pd.Categorical.from_codes(codes, pd.Index(list(reasons), dtype=str))
        return np.where(codes < 0, self.values, np.nan), labels


def first(*several: Reasons) -> Reasons:
    """Merge reasons, so that each run keeps the earliest that applies to it."""
    merged: Reasons = {}
    taken: Mask | np.bool_ = np.False_
    for reasons in several:
        for reason, rows in reasons.items():
            merged[reason] = merged.get(reason, np.False_) | (rows & ~taken)
            taken = taken | rows
    return merged


class Output(Schema):
    """A subclass lists the names that it answers to in `meanings`; its fields are its options."""

    meanings: ClassVar[Mapping[str, str]] = {}
    per_state: ClassVar[bool] = False
    """If so, `name_state` asks for one state's column alone."""
    of_species: ClassVar[bool] = True

    name: str
    label: str = ""
    """The column's name, if it is not to be the output's."""
    transform: Transform | None = None

    def meaning(self) -> str:
        return next(text for name, text in self.meanings.items() if self.family(name))

    def family(self, name: str) -> bool:
        """Whether this is the longest of the class's names that the output's name starts with."""
        return name == max(
            (n for n in self.meanings if f"{self.name}_".startswith(f"{n}_")), key=len
        )

    def check(self, model: Model) -> None:
        """Raise an `InputError` if the output cannot apply to the model."""
        if self.of_species and not model.species:
            raise InputError(f"{model.name} has no species, which this output is about.")

    def save_at(self, model: Model) -> SaveAt:
        """What it needs to know of the runs' way through time."""
        return SaveAt()

    def reads(self, model: Model) -> set[str]:
        """The names that it uses itself, and not through the model."""
        return algebra.names_in(*self.save_at(model).formulas)

    def caution(self, runs: Ensemble) -> str:
        """What users must be told about it, judged on one run."""
        return ""

    def caution_on_cycles(self, model: Model) -> str:
        """What they must be told if some runs do not come to rest."""
        return ""

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        """The columns, each under the ending that its name gets; "" for the only one."""
        raise NotImplementedError

    def chosen_states(self, model: Model) -> Iterator[tuple[str, int]]:
        """The ending of each column of a per-state output, and its state's index."""
        family = next(filter(self.family, self.meanings))
        for i, state in enumerate(model.states):
            if self.name in (family, f"{family}_{state}"):
                yield f"_{state}" if self.name == family else "", i

    def by_state(self, runs: Ensemble, found: Found) -> dict[str, Column]:
        """An infinite value is that of a tally which never stops."""
        values, fate = found
        return {
            suffix: Column(
                values[:, i], failures(np.where(np.isinf(values[:, i]), Fate.DIVERGED, fate))
            )
            for suffix, i in self.chosen_states(runs.model)
        }


def during(window: Span | None, otherwise: str) -> str:
    return "from t = {:g} to {:g}".format(*window) if window else otherwise


def needs_omnivory(model: Model) -> None:
    if not model.without_omnivory:
        raise InputError(
            f"{model.name} does not say how to remove its omnivorous link. Give it a "
            "[without_omnivory] table, with the values that do."
        )
