"""Finding an output by its name. Every subclass of `Output` registers by being defined."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omnisa.files.schema import subclasses, validate
from omnisa.files.text import parse_toml
from omnisa.models.model import Model
from omnisa.models.python.functions import name_of
from omnisa.models.python.loading import load_object
from omnisa.outputs.base import Output
from omnisa.outputs.custom import Formula, Python, Returned
from omnisa.outputs.functionals import FirstTime, Highest, Integral, Mean
from omnisa.outputs.misfit import Misfit, read_observations
from omnisa.util.errors import InputError, at, unknown

# The keys that make an output one of the user's own.
_OWN: dict[str, type[Output]] = {
    "formula": Formula,
    "function": Python,
    "mean": Mean,
    "integral": Integral,
    "peak": Highest,
    "first_time": FirstTime,
    "data": Misfit,
}


def _families() -> dict[str, type[Output]]:
    return {name: kind for kind in subclasses(Output) for name in vars(kind).get("meanings", ())}


def _kinds(model: Model) -> dict[str, type[Output]]:
    """The class for each name that this model's outputs can have."""
    families = _families() if model.states else {}
    per_state = {name: kind for name, kind in families.items() if kind.per_state}
    single = {f"{name}_{state}": kind for name, kind in per_state.items() for state in model.states}
    returned = dict.fromkeys([*model.kind.returned_names, *model.kind.returns], Returned)
    return {**families, **single, **families, **returned, **dict.fromkeys(model.outputs, Formula)}


def output_fields(given: Any) -> dict[str, Any]:
    """The table for an output that is given as a name, as TOML, as a function or as a table."""
    if isinstance(given, str) and given.lstrip().startswith("{"):
        given = parse_toml(f"output = {given}")["output"]
    if isinstance(given, str):
        given = (
            {"name": given.rpartition(":")[2], "function": given}
            if ".py:" in given
            else {"name": given}
        )
    if callable(given):
        given = {"name": name_of(given), "function": given}
    if not isinstance(given, Mapping) or not isinstance(given.get("name"), str):
        raise InputError(f"{given!r} is no output. Give a name, or a table with a `name`.")
    return dict(given)


def load_output(given: Any, model: Model, folder: Path = Path()) -> Output:
    if isinstance(given, Output):
        return given
    fields = output_fields(given)
    name, kind = fields["name"], _kinds(model).get(fields["name"])
    if name in model.outputs and not fields.keys() & _OWN.keys():
        fields = model.outputs[name].model_dump(exclude_defaults=True) | fields
    if len(keys := [key for key in _OWN if key in fields]) > 1:
        raise InputError(f"output {name}: it has both `{keys[0]}` and `{keys[1]}`. Keep one.")
    if keys:
        kind = _OWN[keys[0]]
    elif kind is None:
        if name in model.states:
            raise InputError(f"{name!r} is a state. Did you mean 'size_{name}'?")
        for key in fields.keys() - {key for k in subclasses(Output) for key in k.model_fields}:
            raise unknown("key", key, [key for k in _OWN.values() for key in k.model_fields])
        raise unknown("output", name, _kinds(model))
    assert kind
    with at(f"output {name}"):
        if isinstance(fields.get("function"), str):
            fields["function"] = load_object(fields["function"], folder)
        if kind is Misfit:
            with at("data"):
                fields = read_observations(fields, model, folder)
        output = validate(kind, fields)
        model.check_times(output.save_at(model))
        output.check(model)
    return output


def applicable(model: Model) -> list[Output]:
    """The outputs that the model can give with their default options."""
    outputs = []
    for name in [*_families(), *model.outputs, *model.kind.returned_names]:
        with contextlib.suppress(InputError):
            outputs.append(load_output(name, model))
    return outputs
