"""Outputs that users define: formulas, Python functions, and what a function model returns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator
from sympy import Expr, Symbol

from omnisa.ensemble import Ensemble, failures
from omnisa.equations import algebra
from omnisa.equations.save_at import SaveAt
from omnisa.files.schema import Number, Whole
from omnisa.models import formula
from omnisa.models.model import Model
from omnisa.models.python.calls import Called, Calls, by_trajectory
from omnisa.models.python.containers import Layout
from omnisa.models.python.functions import Function, name_of
from omnisa.models.python.scalar_misuse import series_misuse
from omnisa.models.python.signatures import Signature, read_signature
from omnisa.outputs.base import Output, during
from omnisa.outputs.sizes import MAX_TIMES, OfSizes
from omnisa.util.arrays import Floats, Mask
from omnisa.util.columns import Column, first
from omnisa.util.errors import InputError
from omnisa.util.failures import Failure

Count = Annotated[Whole, Field(ge=2, le=10 * MAX_TIMES)]


class Formula(OfSizes):
    """A formula of the sizes and parameters. Where `where` is false, the reason is `otherwise`."""

    formula: str
    where: str | None = None
    otherwise: str = "undefined"
    description: str = ""

    def meaning(self) -> str:
        means = f", of the mean sizes {during(self.window, '')}" if self.window else ""
        return self.description or self.formula + means

    def caution_on_cycles(self, model: Model) -> str:
        states = frozenset(map(Symbol, model.states))
        if self.times or self.window or algebra.is_linear(self._expressions(model)[0], states):
            return ""
        return (
            f"{self.label or self.name} is a formula of the mean sizes. Where a run does not "
            f'rest, that is not the formula\'s own mean; for that, write mean = "{self.formula}".'
        )

    def _expressions(self, model: Model) -> list[Expr]:
        return [formula.parse(text, model.vocabulary) for text in (self.formula, self.where or "1")]

    def reads(self, model: Model) -> set[str]:
        return algebra.names_in(*self._expressions(model))

    def check(self, model: Model) -> None:
        if "t" in self.reads(model) - model.inputs.keys() and not self.times:
            raise InputError("the formula holds t, so it needs `times`. Or use `mean`.")
        for time in self.times[-1:] if model.states else ():
            model.check_until(time, *self._expressions(model))

    def _reads_states(self, model: Model) -> bool:
        return bool(self.reads(model) & model.states.keys())

    def needs_attractors(self, runs: Ensemble) -> bool:
        return self._reads_states(runs.model) and super().needs_attractors(runs)

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        if self.times or self._reads_states(runs.model):
            return super().compute(runs)
        return self.of(runs, runs.initial, np.nan)

    def of(self, runs: Ensemble, sizes: Floats, t: float) -> Mapping[str, Column]:
        model = runs.model
        values = {"t": t} | dict(zip(model.inputs, np.c_[runs.parameters, sizes].T, strict=True))
        values |= runs.called.columns
        value, holds = (
            np.broadcast_to(algebra.evaluate(expression, values), len(runs))
            for expression in self._expressions(model)
        )
        reasons = {self.otherwise: holds == 0, Failure.NOT_A_NUMBER: np.isnan(holds)}
        return {"": Column(value, first(runs.called.failures, reasons))}


class Python(OfSizes):
    """A user's function of the sizes and parameters, or of a whole trajectory."""

    function: Function
    vectorised: bool = False
    trajectory: tuple[Number, Number, Count] | None = None  # first time, last time, and how many

    @model_validator(mode="after")
    def _valid_trajectory(self) -> Self:
        if self.trajectory and (self.times or self.window):
            raise InputError("`trajectory` takes the place of `times` and `window`. Keep one.")
        if self.trajectory and not self.trajectory[0] < self.trajectory[1]:
            raise InputError("trajectory: it should run forwards, as in [0, 200, 801].")
        return self

    def meaning(self) -> str:
        of = f", of the sizes {during(self.trajectory[:2], '')}" if self.trajectory else ""
        return f"the Python function {name_of(self.function)}{of}"

    def _groups(self, model: Model) -> list[list[str]]:
        return [[*model.states, *model.kind.returns], list(model.parameters)]

    def _layout(self, model: Model) -> Layout:
        names = [name for group in self._groups(model) for name in group]
        return replace(model.layout, names=names, whole=())

    def _signature(self, model: Model) -> Signature:
        return read_signature(self.function, self._layout(model), groups=self._groups(model))

    def _calls(self, model: Model) -> Calls:
        return Calls(self.function, self.vectorised, model.on_error == "count")

    def check(self, model: Model) -> None:
        if self.trajectory:
            by_trajectory(self.function, model.layout_of_states, model.layout)
        else:
            self._signature(model)

    def reads(self, model: Model) -> set[str]:
        return set(model.parameters) if self.trajectory else self._signature(model).passed

    def save_at(self, model: Model) -> SaveAt:
        if not self.trajectory:
            return super().save_at(model)
        return SaveAt(times=tuple(np.linspace(*self.trajectory).tolist()))

    def caution(self, runs: Ensemble) -> str:
        if self.trajectory or not runs.model.states:
            return ""
        sizes = np.where(runs.initial[0], runs.initial[0], 1.0)
        use = series_misuse(
            self.function, self._signature(runs.model).forms[0], sizes, runs.parameters[0]
        )
        return use and (
            f"The function {name_of(self.function)} {use}, as if it were a series over time. But "
            "it gets one number for each state. To give it arrays, write "
            f'{{ name = "{self.name}", function = ..., trajectory = [0, 200, 801] }}; or use an '
            'output such as "peak".'
        )

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        if self.trajectory:
            return self._of_trajectories(runs)
        if runs.model.states:
            return super().compute(runs)
        return self.of(runs, np.transpose(list(runs.called.columns.values())), np.nan)

    def _column(self, called: Called, solved: Mask) -> Column:
        if len(called.columns) > 1:
            raise InputError(f"{name_of(self.function)} must return a single number.")
        values, places = np.full(len(solved), np.nan), np.cumsum(solved) - 1
        values[solved] = next(iter(called.columns.values()), np.nan)
        return Column(values, {why: solved & rows[places] for why, rows in called.failures.items()})

    def _of_trajectories(self, runs: Ensemble) -> Mapping[str, Column]:
        model, save_at, called = runs.model, self.save_at(runs.model), Called({}, {})
        sizes, fates = runs.trajectories(save_at).sizes_at(save_at.times)
        if (solved := fates[-1] == 0).any():
            given = (
                np.array(save_at.times),
                sizes[:, solved].swapaxes(0, 1),
                runs.parameters[solved],
            )
            called = self._calls(model).of_trajectories(
                (model.layout_of_states, model.layout), *given
            )
        column = self._column(called, solved)
        return {"": Column(column.values, failures(fates[-1]) | column.reasons)}

    def of(self, runs: Ensemble, sizes: Floats, t: float) -> Mapping[str, Column]:
        model, called = runs.model, Called({}, {})
        if (solved := ~np.isnan(sizes.sum(axis=1))).any():
            table = np.c_[sizes, runs.parameters][solved]
            try:
                called = self._calls(model).of_rows(self._layout(model), table, self._groups(model))
            except (TypeError, IndexError, ValueError) as error:
                if not (caution := self.caution(runs)):
                    raise
                raise InputError(caution) from error
        column = self._column(called, solved)
        return {"": Column(column.values, first(runs.called.failures, column.reasons))}


class Returned(Output):
    """A number that a function model returns, or a series of them."""

    of_species: ClassVar = False

    def meaning(self) -> str:
        return ""

    def suffixes(self, model: Model) -> list[str]:
        own = (name for name in model.kind.returns if self.name in (name, name.rpartition("@")[0]))
        return [name.removeprefix(self.name) for name in own]

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        values, raised = runs.called.columns, runs.called.failures
        return {end: Column(values[self.name + end], raised) for end in self.suffixes(runs.model)}
