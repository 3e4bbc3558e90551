"""Expanding a Python model's vector and matrix parameters and states into scalar entries."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from omnisa.models.distributions import Distribution
from omnisa.models.parameters import Parameter
from omnisa.models.python.containers import Shape, entry_names
from omnisa.models.ranges import is_from_scipy, is_percentage
from omnisa.util.errors import InputError, at, log

_SHAPED_KEYS = ("value", "initial", "low", "high", "mean", "median")  # these have the array's shape
_LIST_KEYS = ("values", "weights")  # one list serves all the entries


def _array(given: Any) -> np.ndarray:
    listed = isinstance(given, list | tuple) or (hasattr(given, "shape") and np.ndim(given))
    try:
        return np.array(given, float) if listed else np.array(given, object)
    except (TypeError, ValueError):
        return np.array(given, object)


def _shape(fields: Mapping[str, Any]) -> Shape:
    shapes = [_array(fields[key]).shape for key in _SHAPED_KEYS if key in fields]
    limits = _array(fields.get("range")).shape
    return max([*shapes, limits[:-1] if limits[-1:] == (2,) else ()], key=len)


def _entries(name: str, fields: Mapping[str, Any], shape: Shape) -> dict[str, dict[str, Any]]:
    """The fields of each entry of an array. A field is given once for all entries, or for each."""
    entries: dict[str, dict[str, Any]] = {entry: {} for entry in entry_names(name, shape)}
    for key, given in fields.items():
        values = _array(None if key in _LIST_KEYS else given)
        is_one_range = key == "range" and values.ndim == 1 and values.dtype == float
        if not values.ndim or is_one_range:
            each = [given] * len(entries)
        elif values.shape[: len(shape)] == shape:
            each = values.reshape(len(entries), *values.shape[len(shape) :]).tolist()
        else:
            raise InputError(
                f"{name}.{key} has the shape {values.shape}, but {name} has {shape}. Give one for "
                "all the entries, or one for each."
            )
        for entry, value in zip(entries.values(), each, strict=True):
            entry[key] = value
    for entry in entries.values():
        if is_percentage(entry.get("range")) and 0 in (entry.get("value"), entry.get("initial")):
            del entry["range"]  # a link that is absent stays absent
    return entries


def _is_constant(given: Any) -> bool:
    """Whether a parameter is passed to the function unchanged, as a matrix or a table is."""
    if isinstance(given, bool) or (isinstance(given, str) and given.isidentifier()):
        return True
    if isinstance(given, str | Mapping | Parameter | Distribution | None) or is_from_scipy(given):
        return False
    if not isinstance(given, list | tuple | np.ndarray):
        return not isinstance(given, int | float | np.number)
    values = _array(given)
    if values.dtype != float or not values.ndim:
        return False
    if isinstance(given, np.ndarray):
        return values.shape != (2,) or not values[0] < values[1]
    return values.ndim > 1 and values.shape[1:] != (2,)


def _warn_if_ambiguous(name: str, given: Any, lengths: set[int]) -> None:
    """Warn of a short form that could mean either a range or an array."""
    shape, as_array = _array(given).shape, f"{name} = {{ value = [...] }}"
    if shape == (2, 2):
        log.warning(f"{name} is read as two ranges. For a matrix, write {as_array}.")
    elif len(shape) == 1 and shape[0] in lengths and (shape[0] > 2 or hasattr(given, "shape")):
        meaning = "a range" if shape[0] == 2 else "a choice of one of these values"
        log.warning(f"{name} is read as {meaning}. For a vector, write {as_array}.")


def expand_arrays(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A model's keys, with a parameter or state for each array entry, and constants set apart."""
    tables: dict[str, dict[str, Any]] = {"states": {}, "parameters": {}}
    constants, shapes = dict(fields.get("constants", {})), dict[str, Shape]()
    for table, entries in tables.items():
        if not isinstance(fields.get(table, {}), Mapping):
            return dict(fields)
        for name, given in fields.get(table, {}).items():
            given = given.item() if isinstance(given, np.ndarray) and not given.ndim else given
            shapes[name], keys = (), given if isinstance(given, Mapping) else {}
            if table == "states" and not keys:
                keys = {"initial": given}
            elif table == "parameters" and _is_constant(given):
                constants[name] = _array(given) if isinstance(given, list | tuple) else given
                continue
            elif isinstance(given, list | tuple | np.ndarray):
                lengths = map(math.prod, filter(None, shapes.values()))
                _warn_if_ambiguous(name, given, {len(tables["states"]), *lengths})
                keys = {"range": given}
            with at(table):
                shapes[name] = shape = _shape(keys)
                tagged = {"type": name, **keys} if table == "parameters" else keys
                new = _entries(name, tagged, shape) if shape else {name: given}
            for repeated in new.keys() & entries.keys():
                raise InputError(f"{repeated!r} is declared twice. Rename one of them.")
            entries |= new
    more = {"constants": constants, "shapes": shapes} if constants or any(shapes.values()) else {}
    if fields.get("shapes"):  # the model has been expanded before
        more["shapes"] = fields["shapes"]
    return {**fields, **tables, **more}


def expand_changes(
    changes: Mapping[str, Any], shapes: Mapping[str, Shape], old: Mapping[str, Parameter]
) -> dict[str, Any]:
    """Turn each change to a whole vector or matrix into a change to each of its entries."""
    expanded: dict[str, Any] = {}
    for name, change in changes.items():
        if not (shape := shapes.get(name)):
            expanded[name] = change
            continue
        if not isinstance(change, Mapping):
            listed = isinstance(change, list | tuple) and np.shape(change) in ((2,), (*shape, 2))
            ranged = listed or is_percentage(change) or is_from_scipy(change)
            change = {"range" if ranged else "value": change}
        if is_percentage(change.get("range")):
            values = [old[entry].default for entry in entry_names(name, shape)]
            change = {"value": np.reshape(values, shape), **change}
        expanded |= _entries(name, change, shape)
    return expanded
