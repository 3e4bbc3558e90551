"""The base of everything that is read from TOML, and its errors in plain words."""

import pkgutil
from collections.abc import Mapping
from importlib import import_module
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from omnisa.util.errors import InputError, unknown

T = TypeVar("T", bound=BaseModel)
FEW = 3
"""A list with a greater limit than this has no set length."""


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"a number is needed here, not {str(value).lower()}.")
    return value.item() if isinstance(value, np.generic) else value


Number = Annotated[float, BeforeValidator(_no_flag), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_no_flag)]
Positive = Annotated[Number, Field(gt=0)]


class Schema(BaseModel):
    """A frozen table of named fields that refuses any other key."""

    model_config = ConfigDict(frozen=True, defer_build=True, coerce_numbers_to_str=True)

    @classmethod
    def expand(cls, given: Any) -> Any:
        """Turn a short form into the full table."""
        return given

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        given = given if isinstance(given, cls) else cls.expand(given)
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return given


class Entry(Schema):
    """A schema that users also construct in Python, where mistakes raise `InputError` too."""

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise explain(error) from None


def family(base: type[T]) -> list[type[T]]:
    """All the subclasses in the base's folder, so that adding one takes only its own file."""
    package = import_module(base.__module__.rpartition(".")[0])
    for module in pkgutil.iter_modules(package.__path__):
        import_module(f"{package.__name__}.{module.name}")
    found = [base]
    for kind in found:
        found += kind.__subclasses__()
    return found


def explain(error: ValidationError) -> InputError:
    first = error.errors()[0]
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in first["loc"])
    place = "".join(steps).lstrip(".")
    if first["type"] == "value_error":
        message = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        message = "this key is missing; add it."
    elif first["type"] == "too_long" and first["ctx"]["max_length"] > FEW:
        count, most = len(first["input"]), first["ctx"]["max_length"]
        message = f"there are {count:,}, and the limit is {most:,}. Use fewer."
    else:
        rule = first["msg"].replace("Input should", "this should").replace("dictionary", "table")
        message = f"{rule.split(' or instance of')[0]}, but it is {repr(first['input'])[:80]}."
    return InputError(f"{place}: {message}" if place else message)


def validate(schema: type[T], given: Any) -> T:
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        raise explain(error) from None
