"""Presenting a flat row of numbers to a user's function as named scalars, arrays and constants."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from omnisa.util.caching import once
from omnisa.util.errors import unknown

Shape = tuple[int, ...]


def entry_names(name: str, shape: Shape) -> list[str]:
    """The names of an array's entries: `A_1_1`, `A_1_2` and so on. A scalar keeps its name."""
    places = itertools.product(*(range(1, length + 1) for length in shape))
    return ["_".join([name, *map(str, place)]) for place in places]


@dataclass(frozen=True)
class Layout:
    """The mapping from the names that a function uses to positions in a flat row of numbers."""

    names: Sequence[str]  # one for each number in the row
    # The shapes of all the top-level names, in their order; empty if all are scalars.
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)
    whole: Collection[str] = ()  # the numbers that are passed as integers

    @once
    def places(self) -> dict[str, Any]:
        """The index in the row of each scalar, and an array of indices for each array."""
        places: dict[str, Any] = {name: j for j, name in enumerate(self.names)}
        for name, shape in self.shapes.items():
            if shape and places.keys() >= set(entries := entry_names(name, shape)):
                places[name] = np.reshape([places[entry] for entry in entries], shape)
        return places

    @once
    def top_level_names(self) -> list[str]:
        """The scalars, whole arrays and constants in declared order, without array entries."""
        listed = [name for name in self.shapes if name in self.places or name in self.constants]
        inside = {entry for name in listed for entry in self.entries(name)}
        scalars = [name for name in self.names if name not in inside]
        return list(dict.fromkeys([*listed, *scalars, *self.constants]))

    @property
    def is_flat(self) -> bool:
        return self.top_level_names == list(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.places or name in self.constants

    def entries(self, name: str) -> list[str]:
        return [self.names[j] for j in np.ravel(self.places.get(name, ())).astype(int)]

    def get(self, name: str, values: Any) -> Any:
        """The value of `name`, from `values` whose last axis is the row."""
        if name in self.constants:
            return self.constants[name]
        value = values[self.places[name]] if values.ndim == 1 else values[..., self.places[name]]
        if name in self.whole and values.dtype == float and np.all(value == np.rint(value)):
            return value.astype(int) if np.ndim(value) else int(value)
        return value


class NamedArray(np.ndarray):
    """An array whose last axis has names: `p["a"]`, `p.a`, `p[0]` and `a, b = p` all work."""

    _layout = Layout(())
    _base_type: type[np.ndarray] = np.ndarray

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(self._base_type)
        if not isinstance(key, str):
            return plain[key]
        if key not in self._layout:
            raise KeyError(str(unknown("name", key, self._layout.top_level_names)))
        return self._layout.get(key, plain)

    def __getattribute__(self, name: str) -> Any:
        # A parameter called T or size must win over the array's own attribute.
        if name[0] != "_" and name != "view" and name in self._layout:
            return self[name]
        return super().__getattribute__(name)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.view(self._base_type))

    def __contains__(self, name: object) -> bool:
        return name in self._layout

    def copy(self, order: Any = "K") -> Any:
        return named(self.view(self._base_type), self._layout)

    def __setitem__(self, key: Any, value: Any) -> None:
        place = (..., self._layout.places[key]) if isinstance(key, str) else key
        self.view(self._base_type)[place] = value

    def keys(self) -> Sequence[str]:
        return self._layout.top_level_names

    def values(self) -> list[Any]:
        return [self[name] for name in self._layout.top_level_names]

    def items(self) -> list[tuple[str, Any]]:
        return [(name, self[name]) for name in self._layout.top_level_names]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._layout else default


def named(values: Any, layout: Layout) -> NamedArray:
    """A copy of `values` as a `NamedArray`, which keeps the behaviour of an ndarray subclass."""
    kind = type(values)
    if kind not in _NAMED:
        _NAMED[kind] = type("NamedArray", (NamedArray, kind), {"_base_type": kind})
    array = values.copy("K").view(_NAMED[kind])
    array._layout = layout
    return array


_NAMED: dict[type, type[NamedArray]] = {np.ndarray: NamedArray}


class AttributeDict(dict[str, Any]):
    """A dict whose keys are attributes too."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.__dict__ = self

    def copy(self) -> Self:
        return type(self)(self)
