"""A digest of all that decides a study's runs, Python functions included."""

import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import joblib

from omnisa.execution.packing import is_users

DECIDING = (
    "algebra.py",
    "equations.py",
    "problem.py",
    "dynamics/**/*.py",
    "methods/*.py",
    "models/**/*.py",
    "outputs/*.py",
)


def _code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code(constant)


def _function_parts(function: types.FunctionType) -> list[Any]:
    codes = list(_code(function.__code__))
    names = [name for code in codes for name in code.co_names]
    constants = [c for code in codes for c in code.co_consts if not isinstance(c, types.CodeType)]
    parts = [[code.co_code for code in codes], names, constants, function.__code__.co_varnames]
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    parts += [function.__defaults__, function.__kwdefaults__, closure]
    if not is_users(function.__code__.co_filename):
        return parts[:-1]
    return [*parts, [function.__globals__[name] for name in names if name in function.__globals__]]


def _parts(thing: Any) -> list[Any] | None:
    """What the thing is made of; None if it is plain data."""
    if isinstance(thing, Mapping):
        return [part for item in thing.items() for part in item]
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, types.FunctionType):
        return _function_parts(thing)
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.ModuleType):
        file = getattr(thing, "__file__", None) or ""
        own = is_users(file) and Path(file).is_file()
        return [thing.__name__, Path(file).read_bytes() if own else None]
    if isinstance(thing, type):
        members = vars(thing).values()
        return [
            thing.__name__,
            *(m for m in members if isinstance(m, types.FunctionType | int | float)),
        ]
    if hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__]
    return [type(thing), vars(thing)] if callable(thing) and hasattr(thing, "__dict__") else None


def _plain(thing: Any) -> str:
    if isinstance(thing, str | bytes | int | float | None):
        return repr(thing)
    try:
        return str(joblib.hash(thing))
    except Exception:  # an open file, a lock, or an object of a class from a model's own file
        return fingerprint([type(thing), repr(vars(thing)) if hasattr(thing, "__dict__") else None])


@functools.cache
def own_code() -> str:
    """A digest of omnisa's source that decides the runs, so that no correction reuses old ones."""
    package = Path(__file__).parents[1]
    paths = [path for part in DECIDING for path in sorted(package.glob(part))]
    return fingerprint([path.read_text("utf-8") for path in paths])


def fingerprint(thing: Any) -> str:
    """The same in every process. It follows functions into the globals that they use."""
    digest, seen, pending = hashlib.sha256(), set(), [thing]
    while pending:
        item = pending.pop()
        parts = [] if id(item) in seen else _parts(item)
        if parts is None:
            digest.update(f"{_plain(item)};".encode())
        else:
            digest.update(f"{len(parts)}[".encode())
            pending += parts
            if callable(item) and not isinstance(item, types.MethodType):
                seen.add(id(item))
    return digest.hexdigest()[:16]
