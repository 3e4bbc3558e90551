"""`Model`: a declaration, joined to the kind that turns it into equations or results."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import tomli_w
from pydantic import PrivateAttr, model_validator
from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.algebra import Lookup
from omnisa.equations.ode import Equations, formulas_of
from omnisa.equations.save_at import SaveAt
from omnisa.equations.solver_settings import Settings
from omnisa.files.folder import Folder
from omnisa.files.schema import validate
from omnisa.models.declaration import Declaration, with_web_terms
from omnisa.models.kinds import kind_of
from omnisa.models.kinds.base import Kind
from omnisa.models.parameter_tables import read_parameters
from omnisa.models.parameters import Interval, Parameter
from omnisa.models.vectors import expand_changes
from omnisa.util.errors import InputError, at, unknown


class Model(Declaration):
    """A model, whose arguments are the keys of a model file.

    In Python, `rhs(t, y, params)` may replace the states' rate formulas, or a `function` from
    parameters to named numbers may replace the ODEs altogether.
    """

    _until: float | None = PrivateAttr(None)  # the latest time at which `rhs` may be called

    @model_validator(mode="after")
    def _valid_for_its_kind(self) -> Self:
        value_sets = {f"presets.{name}": values for name, values in self.presets.items()}
        for place, values in (value_sets | {"without_omnivory": self.without_omnivory}).items():
            for name in values.keys() - self.inputs.keys():
                with at(place):
                    raise unknown("parameter", name, self.inputs)
        if self.states:
            self.kind.validate()
        return self

    @cached_property
    def kind(self) -> Kind:
        """The behaviour that depends on the model's form: formulas, a web, `rhs` or `function`."""
        return kind_of(self, self._until)

    @cached_property
    def equations(self) -> Equations:
        """The ODE system for the solver. A Python right-hand side is traced on first use."""
        return self.kind.equations_with(self.kind.rates)

    @property
    def vocabulary(self) -> dict[str, Expr]:
        return self.kind.vocabulary

    def _fields(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in type(self).model_fields}

    def retraced(self, until: float | None = None) -> Self:
        """A copy whose Python code is traced afresh, and called at no time later than `until`."""
        if not (self.rhs or self.function):
            return self
        model = self.model_construct(**self._fields())
        model._until = until
        return cast(Self, model)

    @cached_property
    def inputs(self) -> dict[str, Parameter]:
        """Everything that a study can set or vary: the parameters and the initial sizes."""
        initial = {}
        for name, state in self.states.items():
            computed = isinstance(state.initial, str)
            value = self.kind.initial_sizes[name][0] if computed else state.initial
            fields = {"value": value, "range": state.range, "domain": state.domain}
            tags = {"type": "initial", "level": state.level, "description": "initial size"}
            with at(f"states.{name}"):
                initial[name] = validate(Parameter, fields | tags)
        return self.parameters | initial

    def check_until(self, end: float, *formulas: Expr) -> None:
        """Refuse an end time before the start, or past the end of a series that is in use."""
        if end < self.start:
            raise InputError(
                f"t = {end:g} lies before the start, {self.start:g}. Ask for a later time, or "
                "set the model's `start`."
            )
        if not self.series:
            return
        rates = self.kind.rate_expressions
        used = *rates, *formulas_of(self.kind.equations_with(rates)), *formulas
        tables = set(algebra.nodes_in(used, Lookup))
        for name, series in self.series.items():
            if series.expression.atoms(Lookup) & tables:
                series.check(name, self.start, end)

    def check_times(self, save_at: SaveAt) -> None:
        """Refuse to record anything at a time to which the model cannot be integrated."""
        moments, formulas = save_at.moments, save_at.formulas
        if (moments or formulas or save_at.whole) and not self.states:
            raise InputError(f"{self.name} has no states to follow through time.")
        for end in (min(moments), max(moments)) if moments else ():
            self.check_until(end, *formulas)
        if save_at.whole or save_at.on_attractor:
            self.check_until(np.inf, *formulas)

    def preset(self, name: str | None) -> dict[str, float]:
        if name is not None and name not in self.presets:
            raise unknown(f"preset of {self.name}", name, self.presets)
        return {} if name is None else self.presets[name]

    def accepts(self, name: str) -> bool:
        """Whether `name` can be set. A model that declares no inputs accepts any name."""
        return name in self.inputs or name in self.shapes or not self.inputs

    def changed(self, changes: Any, folder: Path = Path()) -> Self:
        """The model with other values or ranges for some parameters and initial sizes."""
        if not (changes := read_parameters(changes, folder)):
            return self
        fields = self._fields()
        if self.function and not self.inputs:
            return type(self)(**fields | {"parameters": changes})
        parameters: dict[str, Any] = dict(self.parameters)
        states: dict[str, Any] = dict(self.states)
        for name, change in expand_changes(changes, self.shapes, self.inputs).items():
            if name in self.constants:
                raise InputError(
                    f"{name} is a constant of {self.name}. To set or vary it, declare it there as "
                    f"{name} = {{ value = [...] }}."
                )
            if not self.accepts(name):
                raise unknown(f"parameter of {self.name}", name, self.inputs)
            with at(name):
                previous = self.inputs.get(name, Parameter())
                stated = validate(Parameter, previous.with_centre(change))
                new = validate(Parameter, previous.changed(stated))
            if name in states:
                states[name] = dict(states[name]) | {"initial": new.value, "range": new.range}
            else:
                parameters[name] = new
        return type(self)(**fields | {"parameters": parameters, "states": states})

    def with_solver(self, solver: Settings) -> Self:
        return self.model_copy(update={"solver": solver})

    def check(self, name: str, values: Any) -> None:
        """Refuse values outside an input's domain."""
        if name in self.kind.integer_parameters and np.ptp(values):
            raise InputError(f"{name} is a count in the function. Give it one value, or a range.")
        domain = Interval.read(self.inputs.get(name, Parameter()).domain)
        if not (inside := domain.holds(np.atleast_1d(values))).all():
            row = int(np.argmin(inside))
            where = f" in row {row + 1}" if len(inside) > 1 else ""
            value = np.atleast_1d(values)[row]
            given = f"{name} = {value:g}{where}"
            raise InputError(f"{given} is outside its domain {domain}. Change it.")

    def to_toml(self) -> str:
        if self.rhs or self.function:
            raise InputError(f"{self.name} is a Python function, which a model file cannot hold.")
        fields = self.model_dump(exclude_defaults=True)
        return tomli_w.dumps(with_web_terms(fields, self.web_terms) if self.web_terms else fields)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a model file."""
        Folder(Path(path).parent).write({Path(path).name: self.to_toml().encode()})
