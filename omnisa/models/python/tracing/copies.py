"""Copies of a user's function and of all that it uses, which can compute with terms.

The originals are never changed. Functions and modules are copied only as far as they are used.
"""

import abc
import builtins
import collections
import copy
import functools
import random
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from omnisa.models.python.functions import codes_in
from omnisa.models.python.tracing import libraries, rewriting
from omnisa.models.python.tracing.arrays import entrywise, lifted
from omnisa.models.python.tracing.branches import both_ways, merging
from omnisa.models.python.tracing.paths import MARK, Untraceable
from omnisa.models.python.tracing.snapshot import UNBOUND, read, remember

_LIBRARIES = {"numpy", "scipy", "pandas", "numba", "sympy", "matplotlib", *sys.stdlib_module_names}
_NUMERIC = {"numpy", "scipy", "math", "_bisect"}
_RANDOM = (np.random.Generator, np.random.RandomState, random.Random)
_OF_THE_LAYOUT = ("__dict__", "__weakref__", "__slots__", "_abc_impl", "__abstractmethods__")


def _home(thing: Any) -> str:
    """The top package that a module, a class or a function is from."""
    if isinstance(thing, types.FunctionType):  # `wraps` makes its own name for it unreliable
        name = thing.__globals__.get("__name__")
    else:
        name = getattr(
            thing, "__name__" if isinstance(thing, types.ModuleType) else "__module__", ""
        )
    return str(name).partition(".")[0]


class _Random:
    def __call__(self, *_: Any, **__: Any) -> Any:
        raise Untraceable("it draws random numbers")

    def __getattr__(self, name: str) -> Any:
        return self


class _Proxy:
    """A module, or a function or an object of a library. Its attributes are twins."""

    def __init__(self, twin: "Twins", real: Any, call: Callable[..., Any]) -> None:
        vars(self).update({"<twin of>": twin, "<real>": real, "<call>": call})

    def __getattr__(self, name: str) -> Any:
        return vars(self)["<twin of>"](getattr(vars(self)["<real>"], name))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        own = vars(self)
        made = own["<call>"](own["<real>"], *args, **kwargs)
        return made if libraries.knots_of(made) is None else own["<twin of>"](made)


class Twins:
    """Call it with anything, for its twin."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {}
        self._globals: dict[int, dict[str, Any]] = {}
        self._builtins = vars(builtins) | libraries.BUILTINS
        self._builtins |= {rewriting.BOTH_WAYS: both_ways, rewriting.MERGING: merging}
        self._builtins[rewriting.ITEM] = libraries.subscript
        self._builtins["__import__"] = lambda *given: self(builtins.__import__(*given))

    def __call__(self, thing: Any) -> Any:
        if isinstance(thing, str | int | float | None):
            return thing
        if id(thing) not in self._made:
            self._keep(thing, self._twin(thing))
        return self._made[id(thing)][1]

    def _keep(self, thing: Any, twin: Any) -> Any:
        """Before its parts are made, since they may refer back to it."""
        self._made[id(thing)] = thing, twin
        return twin

    def _twin(self, thing: Any) -> Any:
        if isinstance(getattr(thing, "__self__", thing), _RANDOM):
            return _Random()
        if isinstance(thing, type):
            return self._class(thing)
        if isinstance(thing, types.ModuleType):
            return _Proxy(self, thing, libraries.call)
        if isinstance(thing, types.FunctionType) and _home(thing) not in _LIBRARIES:
            return self._function(thing)
        if isinstance(thing, types.MethodType):
            return types.MethodType(self(thing.__func__), self(thing.__self__))
        if isinstance(thing, staticmethod | classmethod):
            return type(thing)(self(thing.__func__))
        if isinstance(thing, property):
            return property(self(thing.fget), self(thing.fset))
        if isinstance(thing, functools.partial):
            return functools.partial(self(thing.func), *self(thing.args), **self(thing.keywords))
        if isinstance(thing, np.vectorize):
            return lambda *args: entrywise(self(thing.pyfunc), *args)
        if hasattr(type(thing), "cache_info"):
            return self(thing.__wrapped__)
        if _home(type(thing)) == "numba" and hasattr(thing, "py_func"):
            return self(thing.py_func)
        if libraries.knots_of(thing) is not None:
            return _Proxy(self, thing, libraries.interpolating)
        if callable(thing) and (isinstance(thing, np.ufunc) or _home(thing) in _NUMERIC):
            return _Proxy(self, thing, libraries.call)
        if (twin := self._data(thing)) is not thing:
            remember(twin)
        return twin

    def _data(self, thing: Any) -> Any:
        if type(thing).__module__.startswith("scipy.sparse"):
            return lifted(thing.toarray())
        if type(thing) is np.ndarray:
            return lifted(thing.copy())
        if isinstance(thing, set | collections.deque):
            return copy.copy(thing)
        if isinstance(thing, tuple):
            return tuple.__new__(type(thing), map(self, thing)) if _is_plain(thing) else thing
        if isinstance(thing, list | dict):
            twin = self._keep(thing, copy.copy(thing))
            for key in thing.keys() if isinstance(thing, dict) else range(len(thing)):
                twin[key] = self(thing[key])
            return twin
        if isinstance(thing, types.CellType):
            twin = self._keep(thing, types.CellType())
            if (content := read(thing)) is not UNBOUND:
                twin.cell_contents = self(content)
            return twin
        return self._instance(thing)

    def _instance(self, thing: Any) -> Any:
        kind = self(type(thing))
        if not hasattr(kind, MARK) and kind is not types.SimpleNamespace:
            return thing
        twin = self._keep(thing, kind() if kind is types.SimpleNamespace else object.__new__(kind))
        state: Any = object.__getstate__(thing)
        for part in state if isinstance(state, tuple) else [state]:  # the second has the slots
            vars(twin).update({name: self(value) for name, value in (part or {}).items()})
        return twin

    def _class(self, kind: type) -> type:
        if kind in libraries.CONVERSIONS:
            return libraries.CONVERSIONS[kind]
        ancestors = [base for base in kind.__mro__ if base not in (object, abc.ABC)]
        own = ancestors and not any(_home(base) in _LIBRARIES for base in ancestors)
        if not own or type(kind) not in (type, abc.ABCMeta):
            return kind
        bases = tuple(map(self, kind.__bases__))
        twin = self._keep(kind, type(kind)(kind.__name__, bases, {MARK: True}))
        for name, member in vars(kind).items():
            if name not in _OF_THE_LAYOUT and not isinstance(member, types.MemberDescriptorType):
                setattr(twin, name, self(member))
        return twin

    def _function(self, function: types.FunctionType) -> Callable[..., Any]:
        @functools.cache
        def built() -> Callable[..., Any]:
            names = self._globals_of(function)
            closure = tuple(map(self, function.__closure__ or ()))
            code = rewriting.rewritten(function.__code__)
            twin = types.FunctionType(code, names, None, self(function.__defaults__), closure)
            twin.__kwdefaults__ = self(function.__kwdefaults__)
            return merging(twin)

        def call(*args: Any, **kwargs: Any) -> Any:
            return built()(*args, **kwargs)

        self._keep(function, call)
        vars(call).update({name: self(value) for name, value in vars(function).items()})
        return call

    def _globals_of(self, function: types.FunctionType) -> dict[str, Any]:
        real = function.__globals__
        if id(real) not in self._globals:
            own = {name: real.get(name) for name in ("__name__", "__package__", "__spec__")}
            self._globals[id(real)] = own | {MARK: True, "__builtins__": self._builtins}
            remember(self._globals[id(real)])
        names = self._globals[id(real)]
        for code in codes_in(function.__code__):
            for name in (real.keys() & code.co_names) - names.keys():
                names[name] = self(real[name])
        return names


def _is_plain(thing: tuple[Any, ...]) -> bool:
    """Some tuples of Python's own, such as `sys.float_info`, cannot be made."""
    return type(thing) is tuple or hasattr(thing, "_make")
