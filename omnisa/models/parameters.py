"""A parameter: its value, its range, its domain and its groups."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny, model_validator

from omnisa.files.schema import Number, Schema, Whole
from omnisa.models.distributions import RANGE_KEYS, Distribution
from omnisa.models.ranges import is_from_scipy, is_percentage, percent_range, read_distribution
from omnisa.util.arrays import Floats, Mask
from omnisa.util.errors import InputError, unknown

CORNER_COUNT = 128  # corners of the ranges at which formulas of the parameters are checked
RANDOM_ROW_COUNT = 64  # rows of parameters at which Python functions are tried
_NAMED_DOMAINS = {"positive": "(0, inf)", "nonnegative": "[0, inf)", "fraction": "[0, 1]"}


class Interval(NamedTuple):
    """A domain: an interval whose `brackets`, such as "[)", say which ends it includes."""

    low: float
    high: float
    brackets: str

    @classmethod
    def read(cls, text: str) -> Self:
        match = re.fullmatch(r"([\[(])(.+),(.+)([\])])", _NAMED_DOMAINS.get(text, text).strip())
        try:
            if match and float(match[2]) < float(match[3]):
                return cls(float(match[2]), float(match[3]), match[1] + match[4])
        except ValueError:
            pass
        raise InputError(
            f'{text!r} is no domain. Give an interval such as "[0, 1)", or one of '
            f"{', '.join(_NAMED_DOMAINS)}."
        )

    def holds(self, x: Floats) -> Mask:
        above = x >= self.low if self.brackets[0] == "[" else x > self.low
        return above & (x <= self.high if self.brackets[1] == "]" else x < self.high)

    def __str__(self) -> str:
        return f"{self.brackets[0]}{self.low:g}, {self.high:g}{self.brackets[1]}"


def _domain(given: Any) -> str:
    return str(Interval.read(str(given)))


Domain = Annotated[str, BeforeValidator(_domain)]
Range = Annotated[SerializeAsAny[Distribution], BeforeValidator(read_distribution)]
REAL_LINE = str(Interval(-math.inf, math.inf, "()"))


class Parameter(Schema):
    """A model's parameter. It is fixed at `value` unless it has a `range`."""

    value: Number | None = None
    range: Range | None = None
    domain: Domain = REAL_LINE
    type: str | None = None  # groups parameters of one meaning, such as "attack"
    level: Whole | None = None  # groups parameters by trophic level
    description: str = ""

    @classmethod
    def expand(cls, given: Any) -> Any:
        if isinstance(given, list | tuple | np.ndarray | Distribution) or is_from_scipy(given):
            return {"range": given}
        if is_percentage(given):
            given = {"range": given}
        if not isinstance(given, Mapping):
            return {"value": given, "range": None}
        if "range" in given:
            given = {**given, "range": percent_range(given.get("value"), given["range"])}
        for key in given:
            if key not in cls.model_fields and key not in RANGE_KEYS:
                raise unknown("key", key, [*cls.model_fields, *RANGE_KEYS])
        if inline := {key: value for key, value in given.items() if key in RANGE_KEYS}:
            if given.get("range") is not None:
                inline = {**dict(read_distribution(given["range"])), **inline}
            return {key: given[key] for key in given if key not in RANGE_KEYS} | {"range": inline}
        return {"range": None, **given} if "value" in given else given

    @model_validator(mode="after")
    def _inside_domain(self) -> Self:
        domain = Interval.read(self.domain)
        if self.value is not None and not domain.holds(np.array(self.value)):
            raise InputError(f"{self.value:g} is outside the domain {domain}. Move it inside.")
        if self.range and not domain.holds(self.range.extent()).all():
            fix = "Narrow it" if self.range.bounded else "Truncate it with `low` and `high`"
            raise InputError(f"the range, {self.range}, leaves the domain {domain}. {fix}.")
        return self

    @property
    def default(self) -> float:
        """The value, or else the median of the range."""
        if self.value is not None:
            return self.value
        if self.range is None:
            raise InputError("give it a `value` or a `range`.")
        return float(self.range.quantile(np.array(0.5)))

    def with_centre(self, change: Any) -> Any:
        """Centre a change that is a range in per cent, and has no value, on the default."""
        change = {"range": change} if is_percentage(change) else change
        known = self.value is not None or self.range is not None
        if known and isinstance(change, Mapping) and is_percentage(change.get("range")):
            return {"value": self.default, **change}
        return change

    def changed(self, other: Self) -> dict[str, Any]:
        """The fields, overridden by those that `other` sets explicitly."""
        return dict(self) | {key: getattr(other, key) for key in other.model_fields_set}


def random_rows(parameters: Mapping[str, Parameter]) -> Floats:
    """Trial values of shape (rows, parameters): the defaults, then random values in range."""
    rows = np.array([[parameter.default for parameter in parameters.values()]] * RANDOM_ROW_COUNT)
    unit = np.random.default_rng(0).uniform(0.001, 0.999, (len(parameters), RANDOM_ROW_COUNT - 1))
    for j, parameter in enumerate(parameters.values()):
        if parameter.range:
            rows[1:, j] = parameter.range.quantile(unit[j])
    return rows


def corner_values(parameters: Mapping[str, Parameter]) -> dict[str, Floats]:
    """Trial values for each parameter: its default, then random ends of its range."""
    random, values = np.random.default_rng(0), {}
    for name, parameter in parameters.items():
        ends = parameter.range.extent() if parameter.range else [parameter.default]
        values[name] = np.r_[parameter.default, random.choice(ends, CORNER_COUNT)]
    return values
