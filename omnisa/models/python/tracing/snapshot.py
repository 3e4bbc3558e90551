"""What some code can change, kept so that the code can be run again from the same state."""

import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from omnisa.models.python.tracing.paths import MARK, current

UNBOUND = object()


def read(container: Any) -> Any:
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
        # A twin's globals gain names as its functions are first called. Those must stay.
        for key in () if MARK in container else container.keys() - content.keys():
            del container[key]
        container.update(content)
    elif isinstance(container, np.ndarray):
        np.asarray(container)[...] = content
    else:
        container[:] = content


def _inside(thing: Any) -> Iterable[Any]:
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, dict):
        return thing.values()
    if isinstance(thing, types.CellType):
        return [read(thing)]
    if isinstance(thing, types.FunctionType) and MARK in thing.__globals__:
        return thing.__closure__ or ()
    if isinstance(thing, types.SimpleNamespace) or hasattr(type(thing), MARK):
        return [getattr(thing, "__dict__", None)]
    return ()


class Memory:
    def __init__(self, roots: Iterable[Any]) -> None:
        self.containers: list[Any] = []
        self.contents: list[Any] = []
        self._seen: set[int] = set()
        self.add(roots)

    def add(self, roots: Iterable[Any]) -> None:
        pending = list(roots)
        while pending:
            if type(thing := pending.pop()) in (float, int, str) or id(thing) in self._seen:
                continue
            self._seen.add(id(thing))
            pending += _inside(thing)
            writable = isinstance(thing, np.ndarray) and thing.flags.writeable
            if writable or isinstance(thing, list | dict | types.CellType):
                self.containers.append(thing)
                self.contents.append(read(thing))

    def now(self) -> list[Any]:
        return list(map(read, self.containers))

    def restore(self, contents: Iterable[Any]) -> None:
        for container, content in zip(self.containers, contents, strict=True):
            write(container, content)


def remember(thing: Any) -> None:
    """Take note of something that outlives a call, and has only now been met."""
    trace = current.get()
    trace.lasting.append(thing)
    for memory in trace.memories:
        memory.add([thing])
