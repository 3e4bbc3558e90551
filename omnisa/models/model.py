"""A model: states with their rates, and parameters with their ranges."""

import contextlib
import os
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, cast

import numpy as np
import tomli_w
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator
from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.algebra import Lookup
from omnisa.equations.ode import BioenergeticRates, Equations, formulas_of
from omnisa.equations.ode import Event as Jump
from omnisa.equations.solver_settings import Settings
from omnisa.files.folder import Folder
from omnisa.files.schema import Entry, Number, Schema, validate
from omnisa.models import formula
from omnisa.models.events import Event
from omnisa.models.parameter_tables import read_parameters
from omnisa.models.parameters import Interval, Parameter, corners, random_rows
from omnisa.models.python.calls import Called, Calls
from omnisa.models.python.containers import Layout, Shape
from omnisa.models.python.functions import Function
from omnisa.models.python.learning import learn
from omnisa.models.python.reading import Reading, read_rhs
from omnisa.models.python.rhs import RightHandSide
from omnisa.models.series import Series, read_series
from omnisa.models.states import State, initial_formulas, initial_sizes
from omnisa.models.vectors import changes_by_entry, with_entries
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError, at, unknown

MAX_STATES = 500
MAX_PARAMETERS = 10_000
MAX_EVENTS = 1000


class DeclaredOutput(Schema):
    """The keys are those of an output's table in a study."""

    formula: str | None = None
    where: str | None = None
    otherwise: str | None = None
    mean: str | None = None
    integral: str | None = None
    peak: str | None = None
    first_time: str | None = None
    window: tuple[Number, Number] | None = None
    description: str = ""

    @classmethod
    def expand(cls, given: Any) -> Any:
        return {"formula": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _has_one(self) -> Self:
        if [self.formula, self.mean, self.integral, self.peak, self.first_time].count(None) != 4:
            raise InputError(
                "give it one of `formula`, `mean`, `integral`, `peak` and `first_time`."
            )
        return self


class Loops(NamedTuple):
    """A web's rates once more, in the terms of `BioenergeticRates`."""

    links: tuple[tuple[int, int, float, bool], ...]
    producers: tuple[int, ...]
    supplies: tuple[int, ...]
    formulas: tuple[str, ...]


class Model(Entry):
    """A model. Its arguments are the keys of a model file.

    In Python, `rhs(t, y, params)` may take the place of the states' rates; or a `function`
    from parameters to named numbers that of all the equations.
    """

    name: str = Field("model", min_length=1)
    title: str = ""
    """What a report calls it, as in "the 3-level chain"."""
    description: str = ""
    citation: str = ""
    states: dict[str, State] = Field({}, max_length=MAX_STATES)
    definitions: dict[str, str] = Field({}, max_length=MAX_PARAMETERS)
    parameters: Annotated[dict[str, Parameter], BeforeValidator(lambda p: read_parameters(p))] = (
        Field({}, max_length=MAX_PARAMETERS)
    )
    start: Number = 0.0
    series: Annotated[dict[str, Series], BeforeValidator(lambda given: read_series(given))] = {}
    events: list[Event] = Field([], max_length=MAX_EVENTS)
    presets: dict[str, dict[str, Number]] = {}
    without_omnivory: dict[str, Number] = {}
    outputs: dict[str, DeclaredOutput] = {}
    solver: Settings = Settings()
    permanent: bool = False
    """Known to be permanent for all positive parameters, as a Gompertz chain is."""
    rhs: Function | None = None
    function: Function | None = None
    vectorised: bool = False
    on_error: Literal["raise", "count"] = "raise"
    constants: dict[str, Any] = {}
    """What a function gets as it is, such as a matrix or a table."""
    shapes: dict[str, Shape] = {}
    """Of the states and parameters as they were given, if any is an array. Never set by hand."""

    loops: Loops | None = Field(None, exclude=True)
    """Of a model that was made from a web. Never set by hand."""

    _until: float | None = PrivateAttr(None)

    @classmethod
    def expand(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or not (given.get("rhs") or given.get("function")):
            return given
        with at("parameters"):
            parameters = read_parameters(given.get("parameters", {}))
        return with_entries({**given, "parameters": parameters})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = Counter([*self.states, *self.parameters, *self.definitions, *self.series])
        for name in names if self.states else ():
            if names[name] > 1:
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
        if (self.events or self.series) and not self.states:
            raise InputError("events and series need `states`. A `function` must do without.")
        if self.rhs and not self.states:
            raise InputError("`rhs` needs `states`, with their initial sizes in the order of y.")
        if self.states:
            _ = self._events, self.right_hand_side if self.rhs else self.loops or self.equations
        return self

    def anew(self, until: float | None = None) -> Self:
        """The model with its Python code as it is now, to be called no later than `until`."""
        if not (self.rhs or self.function):
            return self
        model = self.model_construct(**{key: getattr(self, key) for key in type(self).model_fields})
        model._until = until
        return cast(Self, model)

    @cached_property
    def inputs(self) -> dict[str, Parameter]:
        """All that can be set or varied: the parameters, and the states' initial sizes."""
        initial = {}
        for name, state in self.states.items():
            value = (
                self._initial_sizes[name][0] if isinstance(state.initial, str) else state.initial
            )
            fields = {"value": value, "range": state.range, "domain": state.domain}
            tags = {"type": "initial", "level": state.level, "description": "initial size"}
            with at(f"states.{name}"):
                initial[name] = validate(Parameter, fields | tags)
        return self.parameters | initial

    @cached_property
    def vocabulary(self) -> dict[str, Expr]:
        series = {name: series.expression for name, series in self.series.items()}
        return formula.vocabulary(
            [*self.parameters, *self.states, *self.returns], self.definitions, series
        )

    @cached_property
    def initial_formulas(self) -> dict[str, Expr]:
        any_formula = any(isinstance(state.initial, str) for state in self.states.values())
        return initial_formulas(self.states, self.vocabulary if any_formula else {}, self.start)

    @cached_property
    def _initial_sizes(self) -> dict[str, Floats]:
        return initial_sizes(self.states, self.initial_formulas, self.parameters)

    def check_until(self, end: float, *formulas: Expr) -> None:
        """Refuse a time that lies before the start, or past the end of a series that is used."""
        if end < self.start:
            raise InputError(
                f"t = {end:g} lies before the start, {self.start:g}. Ask for a later time, or "
                "set the model's `start`."
            )
        if not self.series:
            return
        rates = tuple(self.right_hand_side.series.values()) if self.rhs else self._written_rates
        used = *rates, *formulas_of(self._equations(rates)), *formulas
        tables = set(algebra.nodes_in(used, Lookup))
        for name, series in self.series.items():
            if series.expression.atoms(Lookup) & tables:
                series.check(name, self.start, end)

    @cached_property
    def returns(self) -> list[str]:
        """The names of a `function`'s results, learnt at the defaults if it works there."""
        if not self.function:
            return []
        for row in random_rows(self.parameters):
            if names := list(self.call(row[None]).columns):
                return names
        return list(self._calls(counts_errors=False).of_rows(self.layout, row[None]).columns)

    @property
    def returned_names(self) -> list[str]:
        """Those, with one name for each series."""
        return list(dict.fromkeys(name.rpartition("@")[0] or name for name in self.returns))

    @cached_property
    def layout(self) -> Layout:
        whole = [name for name, p in self.parameters.items() if p.range and p.range.whole]
        return Layout(
            list(self.parameters), self.shapes, self.constants, whole if self.function else ()
        )

    @cached_property
    def layout_of_states(self) -> Layout:
        return Layout(list(self.states), self.shapes)

    def _calls(self, counts_errors: bool) -> Calls:
        assert self.function
        return Calls(self.function, self.vectorised, counts_errors)

    def call(self, inputs: Floats) -> Called:
        return self._calls(self.on_error == "count").of_rows(self.layout, inputs)

    @cached_property
    def _typical(self) -> Floats:
        return np.array([x.min() if x.min() < 0 else x[0] for x in self._initial_sizes.values()])

    @cached_property
    def right_hand_side(self) -> RightHandSide:
        assert self.rhs
        series = {name: series.expression for name, series in self.series.items()}
        counts_errors, rows = self.on_error == "count", random_rows(self.parameters)
        rhs = RightHandSide(self.rhs, self.layout_of_states, self.layout, series, counts_errors)
        for row in rows if counts_errors else ():
            with contextlib.suppress(Exception):
                learn(rhs, self.start, self._typical, row)
                return rhs
        learn(rhs, self.start, self._typical, rows[0])
        return rhs

    @property
    def span(self) -> tuple[float, float]:
        """The times at which a Python right-hand side may be called."""
        return self.start, self.start if self._until is None else self._until

    @cached_property
    def reading(self) -> Reading:
        if self.loops:
            return Reading(self._feeding(self.loops))
        if not self.rhs:
            return Reading(self._written_rates)
        varying = [name for name, parameter in self.parameters.items() if parameter.range]
        rows = random_rows(self.parameters)
        return read_rhs(self.right_hand_side, self.span, self._typical, rows, varying)

    @cached_property
    def equations(self) -> Equations:
        return self._equations(self.reading.rates)

    def _feeding(self, loops: Loops) -> BioenergeticRates:
        names = formula.vocabulary(
            self.parameters, formula.needed(self.definitions, loops.formulas)
        )
        parsed = {text: formula.parse(text, names) for text in set(loops.formulas)}
        return BioenergeticRates(
            *loops[:3], tuple(map(parsed.get, loops.formulas)), self._rates_written_out
        )

    def _rates_written_out(self) -> tuple[Expr, ...]:
        return self._written_rates

    def _equations(self, rates: Any) -> Equations:
        defaults = tuple(parameter.default for parameter in self.parameters.values())
        counted = tuple(state.species for state in self.states.values())
        given = tuple(self._typical.tolist()), defaults, counted, self.start, self._events
        return Equations(rates, tuple(self.states), tuple(self.parameters), *given)

    @cached_property
    def _events(self) -> tuple[Jump, ...]:
        events, trials = [], corners(self.parameters if self.events else {})
        for k, event in enumerate(self.events, 1):
            with at(f"events[{k}]"):
                events.append(event.read(self.vocabulary, tuple(self.states), self.start, trials))
        return tuple(events)

    @cached_property
    def _written_rates(self) -> tuple[Expr, ...]:
        return tuple(map(self._rate, self.states))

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
        return name in self.inputs or name in self.shapes or not self.inputs

    def changed(self, changes: Any, folder: Path = Path()) -> Self:
        """The model with other values or ranges for some parameters and initial sizes."""
        if not (changes := read_parameters(changes, folder)):
            return self
        fields = {key: getattr(self, key) for key in type(self).model_fields}
        if self.function and not self.inputs:
            return type(self)(**fields | {"parameters": changes})
        parameters: dict[str, Any] = dict(self.parameters)
        states: dict[str, Any] = dict(self.states)
        for name, change in changes_by_entry(changes, self.shapes, self.inputs).items():
            if name in self.constants:
                raise InputError(
                    f"{name} is a constant of {self.name}. To set or vary it, declare it there as "
                    f"{name} = {{ value = [...] }}."
                )
            if not self.accepts(name):
                raise unknown(f"parameter of {self.name}", name, self.inputs)
            with at(name):
                old = self.inputs.get(name, Parameter())
                new = validate(Parameter, old.changed(validate(Parameter, old.completing(change))))
            if name in states:
                states[name] = dict(states[name]) | {"initial": new.value, "range": new.range}
            else:
                parameters[name] = new
        return type(self)(**fields | {"parameters": parameters, "states": states})

    def with_solver(self, solver: Settings) -> Self:
        return self.model_copy(update={"solver": solver})

    def check(self, name: str, values: Any) -> None:
        """Refuse values outside an input's domain."""
        if self.rhs and name in self.right_hand_side.layout.whole and np.ptp(values):
            raise InputError(f"{name} is a count in the function. Give it one value, or a range.")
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
