"""Outputs that users define: formulas, Python functions, and what a function model returns."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from sympy import Expr

from omnisa import algebra
from omnisa.arrays import Floats
from omnisa.errors import InputError
from omnisa.models import formula
from omnisa.models.model import DeclaredOutput, Model
from omnisa.models.python.functions import Function, by_names, call_rows, name_of
from omnisa.outputs.base import Column, Output
from omnisa.outputs.runs import Runs
from omnisa.outputs.sizes import OfSizes


class Formula(OfSizes, DeclaredOutput):
    def meaning(self) -> str:
        return self.description or self.formula

    def _expressions(self, model: Model) -> list[Expr]:
        return [formula.parse(text, model.vocabulary) for text in (self.formula, self.where or "1")]

    def check(self, model: Model) -> None:
        if self.times and not model.states:
            raise InputError(f"{model.name} has no states, so `times` cannot apply.")
        if (
            "t" in algebra.names_in(*self._expressions(model)) - model.inputs.keys()
            and not self.times
        ):
            raise InputError("the formula holds t, so it needs `times`.")

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        if (
            self.times
            or algebra.names_in(*self._expressions(runs.model)) & runs.model.states.keys()
        ):
            return super().compute(runs)
        return self.of(runs, runs.initial, np.nan)

    def of(self, runs: Runs, sizes: Floats, t: float) -> Mapping[str, Column]:
        model = runs.model
        values = {"t": t} | dict(zip(model.inputs, np.c_[runs.parameters, sizes].T, strict=True))
        values |= runs.returned if model.function else {}
        value, holds = (
            np.broadcast_to(algebra.evaluate(expression, values), len(runs))
            for expression in self._expressions(model)
        )
        return {"": Column(value, {self.otherwise: holds == 0, "not_a_number": np.isnan(holds)})}


class Python(OfSizes):
    function: Function
    vectorised: bool = False

    def meaning(self) -> str:
        return f"the Python function {name_of(self.function)}"

    def check(self, model: Model) -> None:
        by_names(self.function, [[*model.states, *model.returns], list(model.parameters)])

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        if runs.model.states:
            return super().compute(runs)
        return self.of(runs, np.transpose(list(runs.returned.values())), np.nan)

    def of(self, runs: Runs, sizes: Floats, t: float) -> Mapping[str, Column]:
        model, values = runs.model, np.full(len(runs), np.nan)
        groups = [[*model.states, *model.returns], list(model.parameters)]
        if (solved := ~np.isnan(sizes).any(axis=1)).any():
            table = np.c_[sizes, runs.parameters][solved]
            results = call_rows(self.function, groups, table, self.vectorised)
            if len(results) > 1:
                raise InputError(f"{name_of(self.function)} must return a single number.")
            (values[solved],) = results.values()
        return {"": Column(values)}


class Returned(Output):
    of_species: ClassVar = False

    def meaning(self) -> str:
        return ""

    def compute(self, runs: Runs) -> Mapping[str, Column]:
        return {"": Column(runs.returned[self.name])}
