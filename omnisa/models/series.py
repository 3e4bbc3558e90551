"""Forcing series: values tabulated over time, which formulas use by name."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from sympy import Expr

from omnisa.equations import algebra
from omnisa.files.schema import Number, Positive, Schema
from omnisa.files.tables import TIME_COLUMNS, as_table
from omnisa.util.errors import InputError, at, unknown

MAX_ROWS = 10**6
_TABLE_KEYS = ("table", "time", "column")


class Series(Schema):
    times: tuple[Number, ...] = Field(min_length=2, max_length=MAX_ROWS)
    values: tuple[Number, ...]
    between: Literal["linear", "step"] = "linear"
    repeat: Positive | None = None  # the forcing period
    description: str = "a table"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.times) != len(self.values) or (np.diff(self.times) <= 0).any():
            raise InputError("give rising `times`, and one of the `values` for each.")
        if self.repeat and (span := self.times[-1] - self.times[0]) > self.repeat:
            raise InputError(
                f"repeat is {self.repeat:g}, but the times span {span:g}. Give the length of the "
                "whole period, or keep only the rows of one."
            )
        return self

    def __str__(self) -> str:
        how = "linear between the rows" if self.between == "linear" else "in steps"
        repeats = f", repeated every {self.repeat:g}" if self.repeat else ""
        span = f"from t = {self.times[0]:g} to {self.times[-1]:g}"
        return f"{self.description}, {span}, {how}{repeats}"

    @cached_property
    def expression(self) -> Expr:
        """The interpolated value as an expression of the time."""
        times, values, t = np.array(self.times), np.array(self.values), algebra.TIME
        if self.repeat:
            t = times[0] + algebra.Remainder(t - times[0], self.repeat)
            if times[-1] < times[0] + self.repeat:
                times, values = np.r_[times, times[0] + self.repeat], np.r_[values, values[0]]
        return algebra.interpolated(t, times, values, self.between == "linear")

    def check(self, name: str, start: float, end: float) -> None:
        """Refuse a run from `start` to `end` that the table does not cover."""
        first, last = self.times[0], self.times[-1]
        if self.repeat or first <= start <= end <= last:
            return
        covers = f"the series {name} ({self.description}) runs from t = {first:g} to {last:g}"
        if not first <= start <= last:
            fix = f"Set `start` to {first:g}"
            raise InputError(f"{covers}, but the model starts at {start:g}. {fix}.")
        if end < np.inf:
            raise InputError(
                f"{covers}, but t = {end:g} is past its end. Stop by {last:g}, add rows, or set "
                "`repeat`."
            )
        raise InputError(
            f"{covers}, so it ends before a run can settle. Give each output a `window` or `times` "
            "within it, or set `repeat`."
        )


def _from_table(name: str, given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    for key in given.keys() - {*_TABLE_KEYS, "between", "repeat", "description"}:
        raise unknown("key", key, [*_TABLE_KEYS, "between", "repeat", "description"])
    if "table" not in given:
        raise InputError("table: this key is missing; add it.")
    column = str(given.get("column", name))
    times = [str(given["time"])] if "time" in given else TIME_COLUMNS
    table = as_table(given["table"], folder, [*times, column])
    order, t = table.sorted_by(times)
    if len(t) < 2:
        raise InputError(f"{table.path}: a series needs two rows or more.")
    fields = {"times": t.tolist(), "values": table.numbers(column, complete=True)[order].tolist()}
    fields["description"] = f"{column} in {table.path.name}"
    return fields | {key: value for key, value in given.items() if key not in _TABLE_KEYS}


def read_series(given: Any, folder: Path = Path()) -> Any:
    """Load the table of each series that names one. Return anything else unchanged."""
    if not isinstance(given, Mapping):
        return given
    read = dict(given)
    for name, fields in given.items():
        if isinstance(fields, Mapping) and "values" not in fields:
            with at(name):
                read[name] = _from_table(name, fields, folder)
    return read
