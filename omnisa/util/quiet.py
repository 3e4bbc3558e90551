"""Silencing warnings in one thread. `warnings.catch_warnings` is global, and not thread-safe."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_silent = ContextVar("silent", default=False)


class _WhileSilent(type):
    def __subclasscheck__(cls, _: type) -> bool:
        return _silent.get()


class _Silenced(Warning, metaclass=_WhileSilent):
    """A category that matches every warning within `no_warnings`, and none outside it."""


@contextlib.contextmanager
def no_warnings() -> Iterator[None]:
    rule = ("ignore", None, _Silenced, None, 0)
    filters: list[object] = warnings.filters  # type: ignore[assignment]
    token = _silent.set(True)
    filters.insert(0, rule)
    try:
        yield
    finally:
        _silent.reset(token)
        with contextlib.suppress(ValueError):  # the model's code may have reset them
            filters.remove(rule)
