"""State variables and their initial sizes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field
from sympy import Expr

from omnisa.equations.algebra import TIME, evaluate, names_in
from omnisa.files.schema import Number, Schema, Whole
from omnisa.models import formula
from omnisa.models.parameters import REAL_LINE, Domain, Interval, Parameter, Range, corner_values
from omnisa.models.ranges import percent_range
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError, at


class State(Schema):
    initial: Number | str = Field(union_mode="left_to_right")  # or a formula of the parameters
    rate: str | None = None
    range: Range | None = None  # of the initial size, if that is to vary
    domain: Domain = REAL_LINE
    level: Whole | None = None  # trophic level
    species: bool = True  # False for a state that is no population, such as a nutrient
    label: str = ""

    @classmethod
    def expand(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return {"initial": given}
        if "range" not in given:
            return given
        return {**given, "range": percent_range(given.get("initial"), given["range"])}

    @property
    def initially(self) -> str:
        return self.initial if isinstance(self.initial, str) else f"{self.initial:g}"


def initial_formulas(
    states: Mapping[str, State], names: Mapping[str, Expr], start: float
) -> dict[str, Expr]:
    """Parse the initial sizes that are formulas. They may use only states that start at numbers."""
    texts = {name: s.initial for name, s in states.items() if isinstance(s.initial, str)}
    formulas = {}
    for name, text in texts.items():
        with at(f"states.{name}.initial"):
            formulas[name] = formula.parse(text, names).xreplace({TIME: start})
            if states[name].range:
                raise InputError("a formula cannot have a `range` too. Vary its parameters.")
            if others := names_in(formulas[name]) & texts.keys():
                raise InputError(f"{min(others)} starts at a formula too. Write that one out.")
    return formulas


def initial_sizes(
    states: Mapping[str, State], formulas: Mapping[str, Expr], parameters: Mapping[str, Parameter]
) -> dict[str, Floats]:
    """Each state's initial size at the default parameters, then at corners of the ranges."""
    numeric = {
        name: Parameter(value=state.initial, range=state.range)
        for name, state in states.items()
        if not isinstance(state.initial, str)
    }
    values = corner_values({**(parameters if formulas else {}), **numeric})
    for name, expression in formulas.items():
        values[name] = sizes = np.atleast_1d(evaluate(expression, values))
        domain = Interval.read(states[name].domain)
        if not (inside := domain.holds(sizes)).all():
            raise InputError(
                f"states.{name}.initial: {states[name].initial!r} can be "
                f"{sizes[inside.argmin()]:g}, outside {domain}. Narrow the ranges."
            )
    return {name: values[name] for name in states}
