"""Parameters from a table, from a SALib problem, or from SALib's parameter file."""

import difflib
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omnisa.files.numbers import is_number
from omnisa.files.schema import validate
from omnisa.files.tables import MISSING, NOTES, Table, read_rows, read_table
from omnisa.models.distributions import RANGE_KEYS
from omnisa.models.parameters import Parameter
from omnisa.util.errors import InputError, at, log, unknown

_SALIB_DISTRIBUTIONS = {
    "unif": ("uniform", "low high"),
    "logunif": ("loguniform", "low high"),
    "norm": ("normal", "mean sd"),
    "lognorm": ("lognormal", "median sdlog"),
    "truncnorm": ("truncated_normal", "low high mean sd"),
    "triang": ("triangular", "low high mode"),
    "weibull": ("weibull", "shape scale location"),
}
_PROBLEM_KEYS = ("names", "bounds", "num_vars", "dists", "groups", "outputs", "sample_scaled")
# An unknown key that resembles one of these was meant to change the ranges: it cannot be ignored.
_RANGE_LIKE_KEYS = ("dists", "distributions", "groups", "priors", "pdfs", "scales", "correlations")
_NAME_COLUMNS = ("name", "parameter")
_TEXT_COLUMNS = ("type", "description", "distribution", "domain", "range")
_LIST_COLUMNS = ("values", "weights")
_COLUMNS = (*_NAME_COLUMNS, "value", "level", *_TEXT_COLUMNS, *RANGE_KEYS)


def _from_salib(bounds: Sequence[float], kind: str, group: str | None) -> Parameter:
    """A parameter from SALib's `bounds`, whose meaning differs with the distribution."""
    if kind not in _SALIB_DISTRIBUTIONS:
        raise unknown("SALib distribution", kind, _SALIB_DISTRIBUTIONS)
    name, keys = _SALIB_DISTRIBUTIONS[kind][0], _SALIB_DISTRIBUTIONS[kind][1].split()
    tags = {"type": group} if group else {}
    numbers = [float(number) for number in bounds]
    if len(numbers) == 2 and kind in ("triang", "weibull"):
        numbers.insert(0 if kind == "triang" else 2, 0.0)
    if len(numbers) != len(keys):
        raise InputError(f"{kind} needs {len(keys)} bounds, but has {list(bounds)}.")
    fields = dict(zip(keys, numbers, strict=True))
    if kind == "unif" and fields["low"] == fields["high"]:  # the usual way to fix one in SALib
        return validate(Parameter, {"value": fields["low"], **tags})
    if kind == "lognorm":
        fields["median"] = math.exp(min(fields["median"], 700))
    if kind == "triang":
        fields["mode"] = fields["low"] + fields["mode"] * (fields["high"] - fields["low"])
    return validate(Parameter, {"distribution": name, **fields, **tags})


def _add(parameters: dict[str, Parameter], name: str, parameter: Parameter) -> None:
    if not name or name in parameters:
        raise InputError("each parameter needs a name of its own. Rename or remove this one.")
    parameters[name] = parameter


def _salib_problem(problem: Mapping[str, Any]) -> dict[str, Parameter]:
    for key in (key for key in problem if key not in _PROBLEM_KEYS):
        if difflib.get_close_matches(str(key).lower(), _RANGE_LIKE_KEYS, 1, 0.5):
            raise unknown("key of a SALib problem", key, _PROBLEM_KEYS[:5])
        log.warning(f"The SALib problem's key {key!r} means nothing to SALib, and is not used.")
    names = [str(name) for name in problem["names"]]
    lists = {"bounds": problem["bounds"]}
    for key, default in (("dists", "unif"), ("groups", None)):
        lists[key] = [default] * len(names) if problem.get(key) is None else problem[key]
    counts = {key: len(values) for key, values in lists.items()}
    for key, count in (counts | {"num_vars": problem.get("num_vars", len(names))}).items():
        if count != len(names):
            raise InputError(
                f"there are {len(names)} names, but {key} has {count}. Make them agree."
            )
    parameters: dict[str, Parameter] = {}
    for name, bounds, kind, group in zip(names, *lists.values(), strict=True):
        with at(name):
            _add(parameters, name, _from_salib(bounds, kind, group))
    return parameters


def _salib_file(table: Table) -> dict[str, Parameter]:
    parameters: dict[str, Parameter] = {}
    for row, (_, cells) in enumerate(table.rows):
        name, low, high, group, kind = [*cells, "", "", "", ""][:5]
        bounds = [table.number(low, row, "low"), table.number(high, row, "high")]
        with at(f"{table.place(row)}: {name}"):
            if group in _SALIB_DISTRIBUTIONS and not kind:
                raise InputError(f"column 4 is the group. Put NA there, and {group} in column 5.")
            named = None if group.casefold() in MISSING else group
            _add(parameters, name, _from_salib(bounds, kind or "unif", named))
    return parameters


def _cell(table: Table, text: str, row: int, column: str) -> Any:
    if column in _LIST_COLUMNS:
        return [table.number(part, row, column) for part in re.split(r"[,;]? +|;", text)]
    return text if column in _TEXT_COLUMNS else table.number(text, row, column)


def _from_file(path: Path) -> dict[str, Parameter]:
    rows, delimiter = read_rows(path, _COLUMNS)
    rows = [row for row in rows if not row[1][0].startswith("#")]
    if rows and len(first := rows[0][1]) >= 3 and is_number(first[1]) and is_number(first[2]):
        return _salib_file(Table(path, [], rows, delimiter))
    table = read_table(path, _COLUMNS)
    key = next((key for key in (*_NAME_COLUMNS, "") if key in table.header), "name")
    columns = {column: table.texts(column) for column in table.header if column not in (key, "")}
    for column in columns:
        if column not in _COLUMNS and not NOTES.fullmatch(column):
            with at(path):
                raise unknown("column", column, _COLUMNS)
    parameters: dict[str, Parameter] = {}
    for row, name in enumerate(table.texts(key)):
        fields = {
            column: _cell(table, cells[row], row, column)
            for column, cells in columns.items()
            if column in _COLUMNS and cells[row].casefold() not in MISSING
        }
        with at(f"{table.place(row)}: {name}"):
            _add(parameters, name, validate(Parameter, fields))
    return parameters


def read_parameters(given: Any, folder: Path = Path()) -> Any:
    """Read a path or a SALib problem into parameters by name. Return anything else unchanged."""
    if isinstance(given, str | os.PathLike):
        return _from_file(folder / given)
    if isinstance(given, Mapping) and {"names", "bounds"} <= given.keys():
        return _salib_problem(given)
    return given
