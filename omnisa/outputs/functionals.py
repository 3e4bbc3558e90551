"""Users' own summaries of the way: means, integrals, peaks, first times, and misfit to data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from sympy import Expr

from omnisa.dynamics.fates import Fate
from omnisa.ensemble.ensemble import Ensemble, failures
from omnisa.ensemble.save_at import SaveAt, Window
from omnisa.ensemble.trajectories import Found
from omnisa.files.schema import Number
from omnisa.files.tables import NOTES, TIME_COLUMNS, as_table
from omnisa.models import formula
from omnisa.models.model import Model
from omnisa.outputs.base import Column, Output, during
from omnisa.util.errors import InputError, at, unknown


class OfFormula(Output):
    """A subclass has a field with the formula, named as `key`."""

    key: ClassVar[str]
    of_species: ClassVar = False

    window: Window | None = None
    description: str = ""

    def expression(self, model: Model) -> Expr:
        with at(self.key):
            return formula.parse(getattr(self, self.key), model.vocabulary)

    def found(self, runs: Ensemble, expression: Expr) -> Found:
        raise NotImplementedError

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        values, fate = self.found(runs, self.expression(runs.model))
        return {"": Column(values, failures(fate))}


class Mean(OfFormula):
    key: ClassVar = "mean"
    mean: str

    def meaning(self) -> str:
        return (
            self.description or f"the mean of {self.mean} {during(self.window, 'on the attractor')}"
        )

    def save_at(self, model: Model) -> SaveAt:
        formulas = (self.expression(model),)
        return (
            SaveAt.over(self.window, integrands=formulas)
            if self.window
            else SaveAt(on_attractor=formulas)
        )

    def found(self, runs: Ensemble, expression: Expr) -> Found:
        trajectories = runs.trajectories(self.save_at(runs.model))
        if not self.window:
            return trajectories.mean_on_attractor(expression)
        integral, fate = trajectories.integral(expression, self.window)
        return integral / (self.window[1] - self.window[0]), fate


class Integral(OfFormula):
    key: ClassVar = "integral"
    integral: str

    def meaning(self) -> str:
        return (
            self.description
            or f"the integral of {self.integral} {during(self.window, 'over all time')}"
        )

    def check(self, model: Model) -> None:
        if not self.window:
            SaveAt(on_attractor=(self.expression(model),)).check(model)

    def save_at(self, model: Model) -> SaveAt:
        return (
            SaveAt.over(self.window, integrands=(self.expression(model),))
            if self.window
            else SaveAt()
        )

    def found(self, runs: Ensemble, expression: Expr) -> Found:
        if self.window:
            return runs.trajectories(self.save_at(runs.model)).integral(expression, self.window)
        total, fate = runs.totals_of(expression)
        return total, np.where(np.isinf(total), Fate.DIVERGED, fate)


class Highest(OfFormula):
    key: ClassVar = "peak"
    peak: str

    def meaning(self) -> str:
        when = during(self.window, "until the run has settled")
        return self.description or f"the highest value of {self.peak}, {when}"

    def save_at(self, model: Model) -> SaveAt:
        return SaveAt.over(self.window, peaks=(self.expression(model),))

    def found(self, runs: Ensemble, expression: Expr) -> Found:
        return runs.trajectories(self.save_at(runs.model)).peak(expression, self.window)


class FirstTime(OfFormula):
    key: ClassVar = "first_time"
    first_time: str

    def meaning(self) -> str:
        return (
            self.description
            or f"the first time at which {self.first_time} {during(self.window, '')}".strip()
        )

    def expression(self, model: Model) -> Expr:
        with at(self.key):
            return formula.parse_condition(self.first_time, model.vocabulary, model.states)

    def save_at(self, model: Model) -> SaveAt:
        return SaveAt.over(self.window, conditions=(self.expression(model),))

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        trajectories = runs.trajectories(self.save_at(runs.model))
        times, fate = trajectories.first_time(self.expression(runs.model), self.window)
        return {"": Column(times, failures(fate) | {"never_happens": times == np.inf})}


class Misfit(Output):
    of_species: ClassVar = False

    data: dict[str, list[tuple[Number, Number]]]
    """The times and the observed sizes, by state."""
    source: str = ""
    scale: Literal["linear", "log"] = "linear"

    def meaning(self) -> str:
        what = "ln sizes" if self.scale == "log" else "sizes"
        return f"the root mean square difference of the {what} from those in {self.source}"

    def save_at(self, model: Model) -> SaveAt:
        return SaveAt(times=tuple(sorted({t for rows in self.data.values() for t, _ in rows})))

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        trajectories, squares, fate = (
            runs.trajectories(self.save_at(runs.model)),
            np.zeros(len(runs)),
            np.zeros(len(runs), int),
        )
        for state, rows in self.data.items():
            times, observed = np.transpose(rows)
            found, fates = trajectories.state_at(
                list(runs.model.states).index(state), times, self.scale == "log"
            )
            squares += (
                (found - (np.log(observed) if self.scale == "log" else observed)[:, None]) ** 2
            ).sum(axis=0)
            fate = np.maximum(fate, fates)
        reasons = failures(fate) | {"no_logarithm": np.isinf(squares) & (self.scale == "log")}
        return {"": Column(np.sqrt(squares / sum(map(len, self.data.values()))), reasons)}


def read_observations(fields: Mapping[str, Any], model: Model, folder: Path) -> dict[str, Any]:
    """The fields of a `Misfit`, with the contents of its table."""
    table = as_table(fields["data"], folder, [*TIME_COLUMNS, *model.states])
    clocks = [name for name in TIME_COLUMNS if name not in model.states]
    clock = next((name for name in clocks if name in table.header), "t")
    order, times = table.rising([clock], distinct=False)
    data = {}
    for column in table.header:
        if column in (clock, "") or (NOTES.fullmatch(column) and column not in model.states):
            continue
        if column not in model.states:
            with at(table.path):
                raise unknown("column", column, ["t", *model.states])
        sizes = table.numbers(column)
        if (bad := np.isinf(sizes) | (sizes <= 0) & (fields.get("scale") == "log")).any():
            raise InputError(
                f"{table.place(int(bad.argmax()))}, column {column!r}: {sizes[bad][0]:g} cannot be "
                'compared on this scale. Leave the cell empty, or use scale = "linear".'
            )
        if (seen := ~np.isnan(sizes[order])).any():
            data[column] = np.c_[times, sizes[order]][seen].tolist()
    if not data:
        raise InputError(f"{table.path}: no size was observed. Add a column named after a state.")
    return {**fields, "data": data, "source": table.path.name}
