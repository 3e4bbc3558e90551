"""The keys of a model file, and the checks that hold for every kind of model."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from omnisa.equations.solver_settings import Settings
from omnisa.files.schema import Entry, Number, Schema
from omnisa.models import formula
from omnisa.models.events import DeclaredEvent
from omnisa.models.parameter_tables import read_parameters
from omnisa.models.parameters import Parameter
from omnisa.models.python.containers import Layout, Shape
from omnisa.models.python.functions import Function
from omnisa.models.series import Series, read_series
from omnisa.models.states import State
from omnisa.models.vectors import expand_arrays
from omnisa.util.errors import InputError, at, log

MAX_STATES = 500
MAX_PARAMETERS = 10_000
MAX_EVENTS = 1000

_Parameters = Annotated[dict[str, Parameter], BeforeValidator(lambda given: read_parameters(given))]


class DeclaredOutput(Schema):
    """An output that a model defines. The keys are those of an output's table in a study."""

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
    def _has_one_kind(self) -> Self:
        if [self.formula, self.mean, self.integral, self.peak, self.first_time].count(None) != 4:
            raise InputError(
                "give it one of `formula`, `mean`, `integral`, `peak` and `first_time`."
            )
        return self


class WebTerms(NamedTuple):
    """The fields of a food web's `BioenergeticRates`, with the constants as unparsed formulas."""

    links: tuple[tuple[int, int, float, bool], ...]
    producers: tuple[int, ...]
    supplies: tuple[int, ...]
    formulas: tuple[str, ...]


def _checksum(fields: Mapping[str, Any], terms: Mapping[str, Any]) -> str:
    """A digest of a web's terms, and of all in a model file that must agree with them."""
    tables = fields.get("states"), fields.get("series")
    states, series = (table if isinstance(table, Mapping) else {} for table in tables)
    rates = [(name, isinstance(x, Mapping) and x.get("rate")) for name, x in states.items()]
    parts = rates, fields.get("definitions"), list(series), [terms.get(k) for k in WebTerms._fields]
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:16]


def with_web_terms(fields: Mapping[str, Any], terms: WebTerms) -> dict[str, Any]:
    """A model file's fields, with the terms by which its rates can be solved as a web's."""
    table = terms._asdict()
    return {**fields, "web_terms": table | {"checksum": _checksum(fields, table)}}


def _saved_web_terms(fields: Mapping[str, Any]) -> dict[str, Any] | None:
    """The terms in a model file, unless they or the rates have been edited since it was saved."""
    terms = dict(fields["web_terms"])
    if terms.pop("checksum", None) == _checksum(fields, terms):
        return terms
    log.warning(
        "The equations of this web were edited after it was saved. So `web_terms` is left out, and "
        "the rates are solved as they are written, which is slower."
    )
    return None


class Declaration(Entry):
    """The fields of a model as the user stated them, with no formula parsed or function called.

    `Model` adds the behaviour. The kinds in `kinds/` read only this class.
    """

    name: str = Field("model", min_length=1)
    title: str = ""  # what a report calls it, as in "the 3-level chain"
    description: str = ""
    citation: str = ""
    states: dict[str, State] = Field({}, max_length=MAX_STATES)
    definitions: dict[str, str] = Field({}, max_length=MAX_PARAMETERS)
    parameters: _Parameters = Field({}, max_length=MAX_PARAMETERS)
    start: Number = 0.0  # the initial time
    series: Annotated[dict[str, Series], BeforeValidator(lambda given: read_series(given))] = {}
    events: list[DeclaredEvent] = Field([], max_length=MAX_EVENTS)
    presets: dict[str, dict[str, Number]] = {}  # named sets of parameter values
    without_omnivory: dict[str, Number] = {}  # the parameter values that switch omnivory off
    outputs: dict[str, DeclaredOutput] = {}
    solver: Settings = Settings()
    permanent: bool = False  # known to hold for all positive parameters, as in a Gompertz chain
    rhs: Function | None = None  # replaces the states' rate formulas
    function: Function | None = None  # replaces the ODEs: maps parameters to named results
    vectorised: bool = False  # whether `function` takes many runs at once
    on_error: Literal["raise", "count"] = "raise"
    constants: dict[str, Any] = {}  # passed to a function as they are, such as a matrix or a table
    shapes: dict[str, Shape] = {}  # of the states and parameters that were given as arrays
    web_terms: WebTerms | None = Field(None, exclude=True)  # of a food web; saved with a checksum

    @classmethod
    def expand(cls, given: Any) -> Any:
        """Give each entry of a Python model's vectors and matrices a parameter or state."""
        if isinstance(given, Mapping) and isinstance(given.get("web_terms"), Mapping):
            given = {**given, "web_terms": _saved_web_terms(given)}
        if not isinstance(given, Mapping) or not (given.get("rhs") or given.get("function")):
            return given
        with at("parameters"):
            parameters = read_parameters(given.get("parameters", {}))
        return expand_arrays({**given, "parameters": parameters})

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
        if self.function and (self.states or self.rhs):
            raise InputError("a `function` has no states. For a right-hand side, use `rhs`.")
        if (self.events or self.series) and not self.states:
            raise InputError("events and series need `states`. A `function` must do without.")
        if self.rhs and not self.states:
            raise InputError("`rhs` needs `states`, with their initial sizes in the order of y.")
        return self

    @cached_property
    def layout(self) -> Layout:
        """The layout in which a Python function receives the parameters."""
        whole = [name for name, p in self.parameters.items() if p.range and p.range.whole]
        integers = whole if self.function else ()
        return Layout(list(self.parameters), self.shapes, self.constants, integers)

    @cached_property
    def layout_of_states(self) -> Layout:
        return Layout(list(self.states), self.shapes)

    @property
    def species(self) -> list[str]:
        return [name for name, state in self.states.items() if state.species]

    def on_level(self, top: bool) -> list[str]:
        """The states on the top or lowest trophic level; without levels, the last or first."""
        levels = [level for name in self.species if (level := self.states[name].level) is not None]
        if len(levels) < len(self.species) or len(set(levels)) < 2:
            return self.species[-1:] if top else self.species[:1]
        level = max(levels) if top else min(levels)
        return [name for name, state in self.states.items() if state.level == level]
