"""Functionals of a user's formula along the trajectory: mean, integral, peak and first time."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from sympy import Expr

from omnisa.ensemble import Ensemble, Found, failures
from omnisa.equations.save_at import SaveAt
from omnisa.models import formula
from omnisa.models.model import Model
from omnisa.outputs.base import Output, Window, during
from omnisa.util.columns import Column
from omnisa.util.errors import at


class OfFormula(Output):
    """A functional of one formula. A subclass holds that in a field with the name `key`."""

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
        when = during(self.window, "on the attractor")
        return self.description or f"the mean of {self.mean} {when}"

    def save_at(self, model: Model) -> SaveAt:
        formulas = (self.expression(model),)
        if self.window:
            return SaveAt.over(self.window, integrands=formulas)
        return SaveAt(on_attractor=formulas)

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
        when = during(self.window, "over all time")
        return self.description or f"the integral of {self.integral} {when}"

    def check(self, model: Model) -> None:
        if not self.window:
            model.check_times(SaveAt(on_attractor=(self.expression(model),)))

    def needs_attractors(self, runs: Ensemble) -> bool:
        """Most integrals are found as one more state, whose attractor is not the model's own."""
        return not self.window and runs.integrates_along(self.expression(runs.model))

    def check_equations(self, runs: Ensemble) -> None:
        if not (self.window or runs.solver.prefers_quadrature(self.expression(runs.model))):
            runs.with_accumulator(self.expression(runs.model)).check_long_run()

    def save_at(self, model: Model) -> SaveAt:
        formulas = (self.expression(model),)
        return SaveAt.over(self.window, integrands=formulas) if self.window else SaveAt()

    def found(self, runs: Ensemble, expression: Expr) -> Found:
        if self.window:
            return runs.trajectories(self.save_at(runs.model)).integral(expression, self.window)
        return runs.improper_integral(expression)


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
        when = during(self.window, "")
        return self.description or f"the first time at which {self.first_time} {when}".strip()

    def expression(self, model: Model) -> Expr:
        with at(self.key):
            return formula.parse_condition(self.first_time, model.vocabulary, model.states)

    def save_at(self, model: Model) -> SaveAt:
        return SaveAt.over(self.window, conditions=(self.expression(model),))

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        trajectories = runs.trajectories(self.save_at(runs.model))
        times, fate = trajectories.first_time(self.expression(runs.model), self.window)
        return {"": Column(times, failures(fate) | {"never_happens": times == np.inf})}
