"""Traced copies: copies of a user's function, and of all that it uses, that accept tracers.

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
from omnisa.models.python.tracing.arrays import entrywise, lift
from omnisa.models.python.tracing.branches import merging, run_and_merge
from omnisa.models.python.tracing.paths import COPY_MARK, Untraceable
from omnisa.models.python.tracing.snapshot import UNBOUND, read, track

_LIBRARIES = {"numpy", "scipy", "pandas", "numba", "sympy", "matplotlib", *sys.stdlib_module_names}
_NUMERIC = {"numpy", "scipy", "math", "_bisect"}
_RANDOM = (np.random.Generator, np.random.RandomState, random.Random)
_CLASS_INTERNALS = ("__dict__", "__weakref__", "__slots__", "_abc_impl", "__abstractmethods__")


def _top_package(thing: Any) -> str:
    """The top package that a module, a class or a function is from."""
    if isinstance(thing, types.FunctionType):  # `functools.wraps` makes `__module__` unreliable
        name = thing.__globals__.get("__name__")
    else:
        attribute = "__name__" if isinstance(thing, types.ModuleType) else "__module__"
        name = getattr(thing, attribute, "")
    return str(name).partition(".")[0]


class _RefusedRandom:
    def __call__(self, *_: Any, **__: Any) -> Any:
        raise Untraceable("it draws random numbers")

    def __getattr__(self, name: str) -> Any:
        return self


class _Proxy:
    """A proxy for a module, or for a library's function or object, with traced attributes."""

    def __init__(self, copier: "Copier", real: Any, call: Callable[..., Any]) -> None:
        vars(self).update({"<copier>": copier, "<real>": real, "<call>": call})

    def __getattr__(self, name: str) -> Any:
        return vars(self)["<copier>"](getattr(vars(self)["<real>"], name))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        own = vars(self)
        made = own["<call>"](own["<real>"], *args, **kwargs)
        return made if libraries.knots_of(made) is None else own["<copier>"](made)


class Copier:
    """A callable that returns the traced copy of any object, and copies each object only once."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._globals: dict[int, dict[str, Any]] = {}
        self._builtins = vars(builtins) | libraries.BUILTINS
        self._builtins |= {rewriting.RUN_AND_MERGE: run_and_merge, rewriting.MERGING: merging}
        self._builtins[rewriting.ITEM] = libraries.subscript
        self._builtins["__import__"] = lambda *given: self(builtins.__import__(*given))

    def __call__(self, thing: Any) -> Any:
        if isinstance(thing, str | int | float | None):
            return thing
        if id(thing) not in self._copies:
            self._register(thing, self._copy(thing))
        return self._copies[id(thing)][1]

    def _register(self, thing: Any, copied: Any) -> Any:
        """Record a copy. Do so before copying its parts, which may refer back to it."""
        self._copies[id(thing)] = thing, copied
        return copied

    def _copy(self, thing: Any) -> Any:
        if isinstance(getattr(thing, "__self__", thing), _RANDOM):
            return _RefusedRandom()
        if isinstance(thing, type):
            return self._class(thing)
        if isinstance(thing, types.ModuleType):
            return _Proxy(self, thing, libraries.call)
        if isinstance(thing, types.FunctionType) and _top_package(thing) not in _LIBRARIES:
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
        if _top_package(type(thing)) == "numba" and hasattr(thing, "py_func"):
            return self(thing.py_func)
        if libraries.knots_of(thing) is not None:
            return _Proxy(self, thing, libraries.interpolating)
        if callable(thing) and (isinstance(thing, np.ufunc) or _top_package(thing) in _NUMERIC):
            return _Proxy(self, thing, libraries.call)
        if (copied := self._data(thing)) is not thing:
            track(copied)
        return copied

    def _data(self, thing: Any) -> Any:
        if type(thing).__module__.startswith("scipy.sparse"):
            return lift(thing.toarray())
        if type(thing) is np.ndarray:
            return lift(thing.copy())
        if isinstance(thing, set | collections.deque):
            return copy.copy(thing)
        if isinstance(thing, tuple):
            return tuple.__new__(type(thing), map(self, thing)) if _can_rebuild(thing) else thing
        if isinstance(thing, list | dict):
            copied = self._register(thing, copy.copy(thing))
            for key in thing.keys() if isinstance(thing, dict) else range(len(thing)):
                copied[key] = self(thing[key])
            return copied
        if isinstance(thing, types.CellType):
            copied = self._register(thing, types.CellType())
            if (content := read(thing)) is not UNBOUND:
                copied.cell_contents = self(content)
            return copied
        return self._instance(thing)

    def _instance(self, thing: Any) -> Any:
        kind = self(type(thing))
        if not hasattr(kind, COPY_MARK) and kind is not types.SimpleNamespace:
            return thing
        blank = kind() if kind is types.SimpleNamespace else object.__new__(kind)
        copied = self._register(thing, blank)
        state: Any = object.__getstate__(thing)
        for part in state if isinstance(state, tuple) else [state]:  # (attributes, slots)
            vars(copied).update({name: self(value) for name, value in (part or {}).items()})
        return copied

    def _class(self, kind: type) -> type:
        if kind in libraries.CONVERSIONS:
            return libraries.CONVERSIONS[kind]
        ancestors = [base for base in kind.__mro__ if base not in (object, abc.ABC)]
        own = ancestors and not any(_top_package(base) in _LIBRARIES for base in ancestors)
        if not own or type(kind) not in (type, abc.ABCMeta):
            return kind
        bases = tuple(map(self, kind.__bases__))
        copied = self._register(kind, type(kind)(kind.__name__, bases, {COPY_MARK: True}))
        for name, member in vars(kind).items():
            if name not in _CLASS_INTERNALS and not isinstance(member, types.MemberDescriptorType):
                setattr(copied, name, self(member))
        return copied

    def _function(self, function: types.FunctionType) -> Callable[..., Any]:
        @functools.cache
        def built() -> Callable[..., Any]:
            names = self._globals_of(function)
            closure = tuple(map(self, function.__closure__ or ()))
            code = rewriting.rewritten(function.__code__)
            copied = types.FunctionType(code, names, None, self(function.__defaults__), closure)
            copied.__kwdefaults__ = self(function.__kwdefaults__)
            return merging(copied)

        def call(*args: Any, **kwargs: Any) -> Any:
            return built()(*args, **kwargs)

        self._register(function, call)
        vars(call).update({name: self(value) for name, value in vars(function).items()})
        return call

    def _globals_of(self, function: types.FunctionType) -> dict[str, Any]:
        """The traced copy of a function's globals, extended by the names that it uses."""
        real = function.__globals__
        if id(real) not in self._globals:
            own = {name: real.get(name) for name in ("__name__", "__package__", "__spec__")}
            self._globals[id(real)] = own | {COPY_MARK: True, "__builtins__": self._builtins}
            track(self._globals[id(real)])
        names = self._globals[id(real)]
        for code in codes_in(function.__code__):
            for name in (real.keys() & code.co_names) - names.keys():
                names[name] = self(real[name])
        return names


def _can_rebuild(thing: tuple[Any, ...]) -> bool:
    """Whether a tuple can be rebuilt, which Python's own, such as `sys.float_info`, cannot."""
    return type(thing) is tuple or hasattr(thing, "_make")
