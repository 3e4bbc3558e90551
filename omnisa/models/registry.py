"""Finding a model: by name, in a file, or from a table of options."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from omnisa.files.schema import validate
from omnisa.files.text import parse_toml, read_toml
from omnisa.models.model import Model
from omnisa.models.parameter_tables import read_parameters
from omnisa.models.python.functions import name_of
from omnisa.models.python.loading import load_object
from omnisa.models.series import read_series
from omnisa.models.webs.reading import read_web
from omnisa.util import catalogue
from omnisa.util.errors import InputError, at, unknown

ModelFactory = Callable[..., Model]  # builds a model from options, all of which have defaults

_registered: dict[str, ModelFactory] = {}


def _without_options(load: Callable[[], Any]) -> ModelFactory:
    def build(**options: Any) -> Model:
        if options:
            raise InputError(f"this model has no option {next(iter(options))!r}. Remove it.")
        return load_model(load())

    return build


def _plugin(entry: metadata.EntryPoint, **options: Any) -> Model:
    given = entry.load()
    if callable(given):
        return load_model(given(**options))
    return _without_options(lambda: given)(**options)


@functools.cache
def _installed() -> dict[str, ModelFactory]:
    """The factories of the built-in models and of plug-ins, by name."""
    plugins = catalogue.plugins().items()
    factories: dict[str, ModelFactory] = {
        name: functools.partial(_plugin, e) for name, e in plugins
    }
    for name, path in catalogue.models().items():
        if path.suffix == ".toml":
            factories[name] = _without_options(functools.cache(functools.partial(_read, path)))
        else:
            factories[name] = import_module(f"{__package__}.builtin.{name}").build
    return factories


def list_models() -> list[str]:
    """The names of the built-in and the registered models."""
    return list(_installed() | _registered)


def register(model: Any) -> Model:
    """Make a model known by its name, in this process. It may be given as to `load_model`."""
    loaded = load_model(model)
    if loaded.name in _installed():
        raise InputError(f"{loaded.name!r} is the name of an installed model. Choose another.")
    _registered[loaded.name] = _without_options(lambda: loaded)
    return loaded


def _from_table(fields: Mapping[str, Any], folder: Path) -> Model:
    references = [key for key in ("rhs", "function") if isinstance(fields.get(key), str)]
    loaded = {key: load_object(fields[key], folder) for key in references}
    parameters = read_parameters(fields.get("parameters", {}), folder)
    with at("series"):
        loaded["series"] = read_series(fields.get("series", {}), folder)
    return validate(Model, {**fields, **loaded, "parameters": parameters})


def _read(path: Path) -> Model:
    fields = {"name": path.stem} | read_toml(path)
    with at(path):
        if "model" in fields or "method" in fields:
            raise InputError("this is a study, not a model. Use it with `omnisa run`.")
        model = _from_table(fields, path.parent)
        if not model.states and not model.function:
            raise InputError("the model has no [states]. Add them, each with `initial` and `rate`.")
        return model


def _by_name(name: str, **options: Any) -> Model:
    factories = _installed() | _registered
    if name not in factories:
        raise unknown("model", name, factories)
    with at(name):
        return factories[name](**options)


def _from_function(function: Callable[..., Any]) -> Model:
    arguments = list(inspect.signature(function).parameters)
    if len(arguments) > 1 and arguments[0] in ("t", "_t", "time"):
        raise InputError(
            f"{name_of(function)} is a right-hand side, so it needs its states: give the model "
            'as { rhs = "file.py:name", states = { x = 1.0 }, parameters = { r = [0.5, 2] } }.'
        )
    return Model(name=name_of(function), function=function)


def load_model(model: Any, folder: str | os.PathLike[str] = ".") -> Model:
    """Return the model for a name, `file.toml`, `file.py:name`, a table or a function.

    Paths are relative to the folder.
    """
    folder = Path(folder)
    if isinstance(model, Model):
        return model.retraced()
    if isinstance(model, Mapping):
        if "web" in model or "dynamics" in model:
            return read_web(model, folder)
        if model.keys() & {"states", "function", "rhs"} or "name" not in model:
            return _from_table(model, folder)
        options = {key: value for key, value in model.items() if key not in ("name", "label")}
        built = _by_name(str(model["name"]), **options)
        renamed = {"name": str(model["label"]), "title": ""} if "label" in model else {}
        return built.model_copy(update=renamed)
    if callable(model):
        return _from_function(model)
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"{model!r} is no model. Give a name, a file or a table.")
    text = os.fspath(model)
    if text.lstrip().startswith("{"):
        return load_model(parse_toml(f"model = {text}")["model"], folder)
    if ".py:" in text or text.endswith(".py"):
        return load_model(load_object(text, folder), folder)
    if text.lower().endswith((".csv", ".xlsx", ".tsv")):
        raise InputError(f'give a food web as {{ web = "{text}", dynamics = "gompertz" }}.')
    return _read(folder / text) if text.lower().endswith(".toml") else _by_name(text)
