"""A model: states with their rates, and parameters with their ranges."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import tomli_w
from pydantic import BeforeValidator, Field, model_validator
from sympy import Expr

from omnisa.dynamics.settings import Settings
from omnisa.equations import Equations
from omnisa.errors import InputError, at, unknown
from omnisa.files.folder import Folder
from omnisa.files.schema import Entry, Number, Schema, Whole, validate
from omnisa.models import formula
from omnisa.models.parameter_tables import read_parameters
from omnisa.models.parameters import EVERYWHERE, Domain, Interval, Parameter, Range
from omnisa.models.python.functions import Function, call_rows
from omnisa.models.python.tracing import RightHandSide

MAX_STATES = 500
MAX_PARAMETERS = 10_000


class State(Schema):
    initial: Number
    rate: str | None = None
    range: Range | None = None
    """Of the initial size, if that is to vary."""
    domain: Domain = EVERYWHERE
    level: Whole | None = None
    species: bool = True
    label: str = ""

    @classmethod
    def expand(cls, given: Any) -> Any:
        return given if isinstance(given, Mapping) else {"initial": given}


class DeclaredOutput(Schema):
    formula: str
    where: str | None = None
    otherwise: str = "undefined"
    description: str = ""

    @classmethod
    def expand(cls, given: Any) -> Any:
        return {"formula": given} if isinstance(given, str) else given


class Model(Entry):
    """A model. Its arguments are the keys of a model file.

    In Python, `rhs(t, y, params)` may take the place of the states' rates; or a `function`
    from parameters to named numbers that of all the equations.
    """

    name: str = Field("model", min_length=1)
    description: str = ""
    citation: str = ""
    states: dict[str, State] = Field({}, max_length=MAX_STATES)
    definitions: dict[str, str] = Field({}, max_length=MAX_PARAMETERS)
    parameters: Annotated[dict[str, Parameter], BeforeValidator(lambda p: read_parameters(p))] = (
        Field({}, max_length=MAX_PARAMETERS)
    )
    presets: dict[str, dict[str, Number]] = {}
    without_omnivory: dict[str, Number] = {}
    outputs: dict[str, DeclaredOutput] = {}
    solver: Settings = Settings()
    permanent: bool = False
    """Known to be permanent for all positive parameters, as a Gompertz chain is."""
    rhs: Function | None = None
    function: Function | None = None
    vectorised: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [*self.states, *self.parameters, *self.definitions]
        for name in names if self.states else ():
            if names.count(name) > 1:
                raise InputError(f"{name!r} is declared twice. Rename one of them.")
            if name in formula.RESERVED or not (self.rhs or formula.NAME.fullmatch(name)):
                raise InputError(
                    f"{name!r} cannot be a name in a formula. Use letters, digits and _, "
                    f"starting with a letter, and none of {', '.join(formula.RESERVED)}."
                )
        for name, parameter in self.parameters.items():
            if parameter.value is None and parameter.range is None:
                raise InputError(f"parameters.{name}: give it a `value` or a `range`.")
        sets = {f"presets.{name}": values for name, values in self.presets.items()}
        for place, values in (sets | {"without_omnivory": self.without_omnivory}).items():
            for name in values.keys() - self.inputs.keys():
                with at(place):
                    raise unknown("parameter", name, self.inputs)
        if self.function and (self.states or self.rhs):
            raise InputError("a `function` has no states. For a right-hand side, use `rhs`.")
        if self.rhs and not self.states:
            raise InputError("`rhs` needs `states`, with their initial sizes in the order of y.")
        if self.states:
            _ = self.equations
        return self

    @cached_property
    def inputs(self) -> dict[str, Parameter]:
        """All that can be set or varied: the parameters, and the states' initial sizes."""
        initial = {}
        for name, state in self.states.items():
            fields = {"value": state.initial, "range": state.range, "domain": state.domain}
            tags = {"type": "initial", "level": state.level, "description": "initial size"}
            with at(f"states.{name}"):
                initial[name] = validate(Parameter, fields | tags)
        return self.parameters | initial

    @cached_property
    def vocabulary(self) -> dict[str, Expr]:
        return formula.vocabulary([*self.inputs, *self.returns], self.definitions)

    @cached_property
    def returns(self) -> list[str]:
        """The names of a `function`'s results, learnt from one call at the defaults."""
        if not self.function:
            return []
        defaults = np.array([[parameter.default for parameter in self.parameters.values()]])
        return list(call_rows(self.function, [list(self.parameters)], defaults, self.vectorised))

    @cached_property
    def equations(self) -> Equations:
        states, parameters = tuple(self.states), tuple(self.parameters)
        defaults = tuple(parameter.default for parameter in self.parameters.values())
        initial = []
        for state in self.states.values():
            lowest = min(state.initial, state.range.extent()[0]) if state.range else state.initial
            initial.append(float(lowest if lowest < 0 else state.initial))
        rates: Any
        if self.rhs:
            function = RightHandSide(self.rhs, states, parameters)
            rates = function.trace(np.array(initial), np.array(defaults)) or function
        else:
            rates = tuple(map(self._rate, states))
        counted = tuple(state.species for state in self.states.values())
        return Equations(rates, states, parameters, tuple(initial), defaults, counted)

    def _rate(self, name: str) -> Expr:
        text, names = self.states[name].rate, self.vocabulary
        with at(f"states.{name}.rate"):
            if text is None:
                raise InputError("this key is missing; add it.")
            return formula.parse(text, names)

    @property
    def species(self) -> list[str]:
        return [name for name, state in self.states.items() if state.species]

    def on_level(self, top: bool) -> list[str]:
        """The states on the species' top or lowest level; without levels, the last or first."""
        levels = [level for name in self.species if (level := self.states[name].level) is not None]
        if len(levels) < len(self.species) or len(set(levels)) < 2:
            return self.species[-1:] if top else self.species[:1]
        level = max(levels) if top else min(levels)
        return [name for name, state in self.states.items() if state.level == level]

    def preset(self, name: str | None) -> dict[str, float]:
        if name is not None and name not in self.presets:
            raise unknown(f"preset of {self.name}", name, self.presets)
        return {} if name is None else self.presets[name]

    def accepts(self, name: str) -> bool:
        """A model that declares nothing, such as a bare function, takes any parameter."""
        return name in self.inputs or not self.inputs

    def changed(self, changes: Any, folder: Path = Path()) -> Self:
        """The model with other values or ranges for some parameters and initial sizes."""
        parameters: dict[str, Any] = dict(self.parameters)
        states: dict[str, Any] = dict(self.states)
        changes = read_parameters(changes, folder)
        for name, change in changes.items():
            if not self.accepts(name):
                raise unknown(f"parameter of {self.name}", name, self.inputs)
            with at(name):
                old = self.inputs.get(name, Parameter())
                new = validate(Parameter, old.changed(validate(Parameter, change)))
            if name in states:
                states[name] = dict(states[name]) | {"initial": new.value, "range": new.range}
            else:
                parameters[name] = new
        fields = {key: getattr(self, key) for key in type(self).model_fields}
        return (
            type(self)(**fields | {"parameters": parameters, "states": states}) if changes else self
        )

    def with_solver(self, solver: Settings) -> Self:
        return self.model_copy(update={"solver": solver})

    def check(self, name: str, values: Any) -> None:
        """Refuse values outside an input's domain."""
        domain = Interval.read(self.inputs.get(name, Parameter()).domain)
        if not (inside := domain.holds(np.atleast_1d(values))).all():
            row = int(np.argmin(inside))
            where = f" in row {row + 1}" if len(inside) > 1 else ""
            value = np.atleast_1d(values)[row]
            raise InputError(
                f"{name} = {value:g}{where} is outside its domain {domain}. Change it."
            )

    def to_toml(self) -> str:
        if self.rhs or self.function:
            raise InputError(f"{self.name} is a Python function, which a model file cannot hold.")
        return tomli_w.dumps(self.model_dump(exclude_defaults=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a model file."""
        Folder(Path(path).parent).write({Path(path).name: self.to_toml().encode()})
