"""Users' Python functions: loading them, and calling them the way that they were written."""

import contextlib
import inspect
import sys
import types
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from omnisa.arrays import Floats
from omnisa.errors import CALLED_WITH, InputError, at, unknown
from omnisa.files.text import decode, read_bytes

Function = Callable[..., Any]


def load_object(reference: str, folder: Path) -> Any:
    """Run the file of `file.py:name`, and return the thing of that name."""
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"{reference!r} should have the form file.py:name.")
    path = folder / file
    code = compile(decode(path, read_bytes(path)), path, "exec")
    module = types.ModuleType(f"omnisa_user_{path.stem}")
    module.__file__ = str(path)
    # Listed only while it runs, so that its functions travel to workers whole, not by name.
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(code, vars(module))
    finally:
        del sys.modules[module.__name__]
        sys.path.remove(str(path.parent))
    if name not in vars(module):
        with at(path):
            raise unknown("name", name, (key for key in vars(module) if key[0] != "_"))
    return vars(module)[name]


class Named(np.ndarray):
    """An array whose last axis has names: `p["a"]`, `p.a`, `p[0]` and `a, b = p` all work."""

    _names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        if not isinstance(key, str):
            return plain[key]
        if key not in self._names:
            raise KeyError(str(unknown("name", key, self._names)))
        return plain.T[self._names.index(key)]

    def __getattribute__(self, name: str) -> Any:
        # A parameter called T or size must win over the array's own attribute.
        if name[0] != "_" and name != "view" and name in self._names:
            return self[name]
        return super().__getattribute__(name)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def keys(self) -> Sequence[str]:
        return self._names

    def values(self) -> list[Any]:
        return [self[name] for name in self._names]

    def items(self) -> list[tuple[str, Any]]:
        return [(name, self[name]) for name in self._names]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._names else default


def named(values: Any, names: Sequence[str]) -> Named:
    array = np.array(values).view(Named)
    array._names = names
    return array


def _as_given(value: Any) -> Any:
    return value


def _as_integer(value: Any) -> Any:
    if (value != np.rint(value)).any():
        return value
    return value.astype(int) if np.ndim(value) else int(value)


def by_names(
    function: Function, groups: Sequence[Sequence[str]], skip: int = 0, whole: Collection[str] = ()
) -> Function:
    """Adapt a function to be called with `skip` leading arguments and then one array of values.

    It may ask for values by its arguments' names, for one array with all of them, or for one
    array for each of the groups of names. By name, a value that is `whole` comes as an integer.
    """
    names = tuple(name for group in groups for name in group)
    arguments = list(inspect.signature(function).parameters.values())[skip:]
    plain = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    strange = [a.name for a in plain if a.default is a.empty and a.name not in names]
    wanted = [a.name for a in plain if a.name in names]
    if any(a.kind == a.VAR_KEYWORD for a in arguments):
        wanted = list(names)
    if any(a.kind == a.VAR_POSITIONAL for a in arguments) and not plain:
        return lambda *given: function(*given[:-1], *given[-1].T)
    if not strange and (wanted or not plain):
        places = {name: names.index(name) for name in wanted}
        kinds = {name: _as_integer if name in whole else _as_given for name in wanted}
        return lambda *given: function(
            *given[:-1], **{n: kinds[n](given[-1].T[j]) for n, j in places.items()}
        )
    if not wanted and len(strange) <= 1:
        return lambda *given: function(*given[:-1], named(given[-1], names))
    if not wanted and len(strange) == len(groups):
        cuts = np.cumsum([len(group) for group in groups[:-1]])
        return lambda values: function(*map(named, np.split(values, cuts, axis=-1), groups))
    with at(f"the function {name_of(function)}"):
        raise unknown("argument", strange[0], names)


def name_of(function: Function) -> str:
    return getattr(function, "__name__", type(function).__name__).strip("<>")


@contextlib.contextmanager
def noting(names: Sequence[str], values: Floats) -> Iterator[None]:
    """Add the values to any exception from the user's code."""
    try:
        yield
    except Exception as error:
        if values.ndim == 1:
            listed = ", ".join(
                f"{name}={x!r}" for name, x in zip(names, values.tolist(), strict=True)
            )
        else:
            spans = zip(names, values.min(axis=0), values.max(axis=0), strict=True)
            listed = ", ".join(f"{name} from {low:g} to {high:g}" for name, low, high in spans)
        error.add_note(f"{CALLED_WITH} {listed}")
        raise
