"""Snapshots of mutable state, so that code can be run again from the same state."""

import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from omnisa.models.python.tracing.paths import COPY_MARK, current

UNBOUND = object()  # the content of a variable that has no value


def read(container: Any) -> Any:
    """A shallow copy of the contents of a closure cell, an array, a dict or a list."""
    if isinstance(container, types.CellType):
        try:
            return container.cell_contents
        except ValueError:
            return UNBOUND
    if isinstance(container, np.ndarray):
        return np.array(container)
    return dict(container) if isinstance(container, dict) else list(container)


def write(container: Any, content: Any) -> None:
    if isinstance(container, types.CellType):
        container.cell_contents = content
        if content is UNBOUND:
            del container.cell_contents
    elif isinstance(container, dict):
        # A traced copy's globals gain names as its functions are first called. Those must stay.
        for key in () if COPY_MARK in container else container.keys() - content.keys():
            del container[key]
        container.update(content)
    elif isinstance(container, np.ndarray):
        np.asarray(container)[...] = content
    else:
        container[:] = content


def _children(value: Any) -> Iterable[Any]:
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, types.CellType):
        return [read(value)]
    if isinstance(value, types.FunctionType) and COPY_MARK in value.__globals__:
        return value.__closure__ or ()
    if isinstance(value, types.SimpleNamespace) or hasattr(type(value), COPY_MARK):
        return [getattr(value, "__dict__", None)]
    return ()


class Snapshot:
    """The mutable containers that can be reached from some roots, and their saved contents."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self.containers: list[Any] = []
        self.contents: list[Any] = []
        self._seen: set[int] = set()
        self.add(roots)

    def add(self, roots: Iterable[Any]) -> None:
        pending = list(roots)
        while pending:
            if type(value := pending.pop()) in (float, int, str) or id(value) in self._seen:
                continue
            self._seen.add(id(value))
            pending += _children(value)
            writable = isinstance(value, np.ndarray) and value.flags.writeable
            if writable or isinstance(value, list | dict | types.CellType):
                self.containers.append(value)
                self.contents.append(read(value))

    def current_contents(self) -> list[Any]:
        return list(map(read, self.containers))

    def restore(self, contents: Iterable[Any]) -> None:
        for container, content in zip(self.containers, contents, strict=True):
            write(container, content)


def track(value: Any) -> None:
    """Add a newly met object that outlives a call to the open snapshots, and to all later ones."""
    trace = current.get()
    trace.persistent.append(value)
    for snapshot in trace.snapshots:
        snapshot.add([value])
