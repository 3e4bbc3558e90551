"""The base of everything that is read from TOML, and its errors in plain words."""

import functools
import pkgutil
from collections.abc import Mapping
from importlib import import_module
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from omnisa.util.errors import InputError, unknown

T = TypeVar("T", bound=BaseModel)
LONGEST_TUPLE = 3  # a list with a greater limit than this has no set length
_users_classes: list[type] = []  # in the order of definition, so that an edited class wins


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("omnisa.")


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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not is_built_in(cls):
            _users_classes.append(cls)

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


@functools.cache
def _import_all(package: str) -> None:
    for module in pkgutil.iter_modules(import_module(package).__path__):
        import_module(f"{package}.{module.name}")


def subclasses(base: type[T]) -> list[type[T]]:
    """All the subclasses so far: those in the base's folder, then users' own, the newest last."""
    _import_all(base.__module__.rpartition(".")[0])
    found = [base]
    for kind in found:
        found += filter(is_built_in, kind.__subclasses__())
    return found + [kind for kind in _users_classes if issubclass(kind, base)]


def explain(error: ValidationError) -> InputError:
    first = error.errors()[0]
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in first["loc"])
    place = "".join(steps).lstrip(".")
    if first["type"] == "value_error":
        message = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        message = "this key is missing; add it."
    elif first["type"] == "too_long" and first["ctx"]["max_length"] > LONGEST_TUPLE:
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
