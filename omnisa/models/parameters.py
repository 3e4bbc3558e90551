"""A parameter: its value, its range, its domain and its groups."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny, model_validator

from omnisa.arrays import Floats, Mask
from omnisa.errors import InputError, unknown
from omnisa.files.schema import Number, Schema, Whole
from omnisa.models.distributions import FIELDS, Distribution, read_distribution

_NAMED_DOMAINS = {"positive": "(0, inf)", "nonnegative": "[0, inf)", "fraction": "[0, 1]"}


class Interval(NamedTuple):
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
EVERYWHERE = str(Interval(-math.inf, math.inf, "()"))


class Parameter(Schema):
    value: Number | None = None
    range: Range | None = None
    domain: Domain = EVERYWHERE
    type: str | None = None
    level: Whole | None = None
    description: str = ""

    @classmethod
    def expand(cls, given: Any) -> Any:
        if isinstance(given, list | tuple | np.ndarray | Distribution):
            return {"range": given}
        if not isinstance(given, Mapping):
            return {"value": given, "range": None}
        for key in given:
            if key not in cls.model_fields and key not in FIELDS:
                raise unknown("key", key, [*cls.model_fields, *FIELDS])
        if inline := {key: value for key, value in given.items() if key in FIELDS}:
            if given.get("range") is not None:
                inline = {**dict(read_distribution(given["range"])), **inline}
            return {key: given[key] for key in given if key not in FIELDS} | {"range": inline}
        return {"range": None, **given} if "value" in given else given

    @model_validator(mode="after")
    def _inside_domain(self) -> Self:
        domain = Interval.read(self.domain)
        if self.value is not None and not domain.holds(np.array(self.value)):
            raise InputError(f"{self.value:g} is outside the domain {domain}. Move it inside.")
        if self.range and not domain.holds(self.range.extent()).all():
            mend = "Narrow it" if self.range.bounded else "Use truncated_normal or lognormal"
            raise InputError(f"the range, {self.range}, leaves the domain {domain}. {mend}.")
        return self

    @property
    def default(self) -> float:
        """The value, or else the median of the range."""
        if self.value is not None:
            return self.value
        if self.range is None:
            raise InputError("give it a `value` or a `range`.")
        return float(self.range.quantile(np.array(0.5)))

    def changed(self, other: Self) -> dict[str, Any]:
        """The fields, with those that the other one states in place of these."""
        return dict(self) | {key: getattr(other, key) for key in other.model_fields_set}
