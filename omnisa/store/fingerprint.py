"""A digest of all that decides a study's runs, Python functions included."""

import functools
import hashlib
import random
import re
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import sympy

from omnisa.equations.algebra import Lookup
from omnisa.files.schema import Schema, is_built_in
from omnisa.models.python.functions import codes_in
from omnisa.models.python.loading import imported_by, is_users, is_users_file
from omnisa.models.python.tracing.snapshot import read

# The source files that can change a run.
DECIDING = (
    "equations/*.py",
    "problem/problem.py",
    "util/columns.py",
    "util/failures.py",
    "ensemble/*.py",
    "dynamics/**/*.py",
    "methods/*.py",
    "models/**/*.py",
    "outputs/*.py",
)
# A comment or a docstring; or else a string, in which a # starts no comment. Parsing all the files
# with `ast` would add half a second to every command.
_LONG_STRING = r'"{3}(?s:(?!"{3}).)*"{3}'
_OTHER_STRING = r"(?P<quote>'{3}|[\"'])(?:\\.|(?!(?P=quote)).)*(?P=quote)"
_PROSE = re.compile(rf"(?m)#.*|^ *{_LONG_STRING}$|(?P<text>{_LONG_STRING}|{_OTHER_STRING})")


def _function_parts(function: types.FunctionType) -> list[Any]:
    codes = list(codes_in(function.__code__))
    names = [name for code in codes for name in code.co_names]
    constants = [c for code in codes for c in code.co_consts if not isinstance(c, types.CodeType)]
    parts = [[code.co_code for code in codes], names, constants, function.__code__.co_varnames]
    parts += [function.__defaults__, function.__kwdefaults__]
    parts += [[read(cell) for cell in function.__closure__ or ()]]
    if not is_users_file(function.__code__.co_filename):
        return parts
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    imported = [sys.modules.get(name) for name in imported_by(function.__code__)]
    return [*parts, used, [module for module in imported if is_users(module)]]


def _members(owner: Any) -> dict[str, Any]:
    """The members of a module or a class, without those that Python keeps there for itself."""
    return {
        name: member
        for name, member in vars(owner).items()
        if not name.startswith(("__", "_abc_")) or isinstance(member, types.FunctionType)
    }


def _class_parts(kind: type) -> list[Any]:
    home = sys.modules.get(kind.__module__)
    if home and kind.__module__ != "__main__" and not is_users(home):
        return [kind.__name__]
    return [kind.__name__, kind.__bases__, _members(kind)]


def users_code(kind: type) -> list[Any]:
    """The members that a user's subclass adds to omnisa's own class, wherever it is installed."""
    added = (one for one in kind.__mro__ if issubclass(one, Schema) and not is_built_in(one))
    return [_members(one) for one in added]


def _parts(thing: Any) -> list[Any] | None:
    """The parts of which an object is made; None for plain data."""
    if isinstance(thing, Mapping):
        return [part for item in thing.items() for part in item]
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, Lookup):
        return [thing.edges, thing.values, *thing.args]
    if isinstance(thing, sympy.Basic):
        return [type(thing).__name__, *thing.args] if thing.args else [sympy.srepr(thing)]
    if isinstance(thing, types.FunctionType):
        return _function_parts(thing)
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, property | functools.cached_property):
        return [thing.fget if isinstance(thing, property) else thing.func]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.ModuleType):
        return [thing.__name__, _members(thing) if is_users(thing) else None]
    if isinstance(thing, type):
        return _class_parts(thing)
    if (callable(thing) and hasattr(thing, "__wrapped__")) or isinstance(thing, classmethod):
        return [thing.__wrapped__]
    if (callable(thing) and hasattr(thing, "__dict__")) or len(_class_parts(type(thing))) > 1:
        return [type(thing), object.__getstate__(thing)]
    return None


def _plain(thing: Any) -> str:
    if isinstance(thing, str | bytes | int | float | None):
        return repr(thing)
    if isinstance(thing, np.random.Generator | np.random.RandomState | random.Random):
        return "random"  # its state differs in each process, and the runs show whether it matters
    try:
        return str(joblib.hash(thing))
    except Exception:  # an open file or a lock
        return type(thing).__name__


def _code_in(source: str) -> str:
    """The source without its comments, docstrings and blank lines."""
    without_prose = _PROSE.sub(lambda found: found["text"] or "", source)
    return "\n".join(line.rstrip() for line in without_prose.splitlines() if line.strip())


@functools.cache
def own_code() -> str:
    """A digest of omnisa's source that decides the runs, so that no correction reuses old ones."""
    package, sources = Path(__file__).parents[1], []
    for pattern in DECIDING:
        if not (paths := sorted(package.glob(pattern))):
            raise FileNotFoundError(f"{package} has no {pattern}, so stored runs could go stale.")
        sources += [_code_in(path.read_text("utf-8")) for path in paths]
    return fingerprint(sources)


def fingerprint(thing: Any) -> str:
    """A digest that is the same in every process. It follows functions into their globals."""
    digest, pending = hashlib.sha256(), [thing]
    seen: dict[Any, tuple[int, Any]] = {}
    while pending:
        item = pending.pop()
        # What cannot refer to itself counts in full each time: whether it is shared can vary.
        key = item if isinstance(item, sympy.Basic) else id(item)
        if key in seen:
            digest.update(f"@{seen[key][0]};".encode())
        elif (parts := _parts(item)) is None:
            digest.update(f"{_plain(item)};".encode())
        else:
            digest.update(f"{len(parts)}[".encode())
            pending += parts
            if parts and not isinstance(item, tuple | frozenset | types.MethodType):
                seen[key] = len(seen), item
    return digest.hexdigest()[:16]
