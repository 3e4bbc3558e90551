"""A row of numbers, as the things that a function knows by name: numbers, arrays and constants."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from omnisa.util.caching import once
from omnisa.util.errors import unknown

Shape = tuple[int, ...]


def entry_names(name: str, shape: Shape) -> list[str]:
    """`A_1_1`, `A_1_2` and so on; for a number, its own name."""
    places = itertools.product(*(range(1, length + 1) for length in shape))
    return ["_".join([name, *map(str, place)]) for place in places]


@dataclass(frozen=True)
class Layout:
    names: Sequence[str]
    """Of the row's numbers."""
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    """Of the things, in their order, if any is no number."""
    constants: Mapping[str, Any] = field(default_factory=dict)
    whole: Collection[str] = ()
    """The numbers that are passed as integers."""

    @once
    def places(self) -> dict[str, Any]:
        """In the row: of each number, and of each array's entries."""
        places: dict[str, Any] = {name: j for j, name in enumerate(self.names)}
        for name, shape in self.shapes.items():
            if shape and places.keys() >= set(entries := entry_names(name, shape)):
                places[name] = np.reshape([places[entry] for entry in entries], shape)
        return places

    @once
    def things(self) -> list[str]:
        listed = [name for name in self.shapes if name in self.places or name in self.constants]
        inside = {entry for name in listed for entry in self.entries(name)}
        return list(
            dict.fromkeys([*listed, *(n for n in self.names if n not in inside), *self.constants])
        )

    @property
    def is_flat(self) -> bool:
        return self.things == list(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.places or name in self.constants

    def entries(self, name: str) -> list[str]:
        return [self.names[j] for j in np.ravel(self.places.get(name, ())).astype(int)]

    def get(self, name: str, values: Any) -> Any:
        """The last axis of the values is the row."""
        if name in self.constants:
            return self.constants[name]
        value = values[self.places[name]] if values.ndim == 1 else values[..., self.places[name]]
        if name in self.whole and values.dtype == float and np.all(value == np.rint(value)):
            return value.astype(int) if np.ndim(value) else int(value)
        return value


class Named(np.ndarray):
    """An array whose last axis has names: `p["a"]`, `p.a`, `p[0]` and `a, b = p` all work."""

    _layout = Layout(())
    _plain: type[np.ndarray] = np.ndarray

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(self._plain)
        if not isinstance(key, str):
            return plain[key]
        if key not in self._layout:
            raise KeyError(str(unknown("name", key, self._layout.things)))
        return self._layout.get(key, plain)

    def __getattribute__(self, name: str) -> Any:
        # A parameter called T or size must win over the array's own attribute.
        if name[0] != "_" and name != "view" and name in self._layout:
            return self[name]
        return super().__getattribute__(name)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.view(self._plain))

    def __contains__(self, name: object) -> bool:
        return name in self._layout

    def copy(self, order: Any = "K") -> Any:
        return named(self.view(self._plain), self._layout)

    def __setitem__(self, key: Any, value: Any) -> None:
        place = (..., self._layout.places[key]) if isinstance(key, str) else key
        self.view(self._plain)[place] = value

    def keys(self) -> Sequence[str]:
        return self._layout.things

    def values(self) -> list[Any]:
        return [self[name] for name in self._layout.things]

    def items(self) -> list[tuple[str, Any]]:
        return [(name, self[name]) for name in self._layout.things]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._layout else default


def named(values: Any, layout: Layout) -> Named:
    """A copy. Values of a subclass of `ndarray` keep its ways."""
    kind = type(values)
    if kind not in _NAMED:
        _NAMED[kind] = type("Named", (Named, kind), {"_plain": kind})
    array = values.copy("K").view(_NAMED[kind])
    array._layout = layout
    return array


_NAMED: dict[type, type[Named]] = {np.ndarray: Named}


class Keyed(dict[str, Any]):
    """A dict whose keys are attributes too."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.__dict__ = self

    def copy(self) -> Self:
        return type(self)(self)
