"""Arrays whose entries may be terms, and NumPy's operations on them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from omnisa.models.python.tracing.paths import Untraceable
from omnisa.models.python.tracing.tables import item
from omnisa.models.python.tracing.tracers import OPERATIONS, SCALARS, Term, choose

LARGEST_WRITABLE = 250_000
"""A larger array is data. It stays in floats, and so cannot take a term."""


def has_terms(thing: Any) -> bool:
    if isinstance(thing, np.ndarray):
        return thing.dtype == object and Term in set(map(type, thing.flat))
    if isinstance(thing, list | tuple):
        return any(map(has_terms, thing))
    return isinstance(thing, Term | Masked)


def lifted(thing: Any) -> Any:
    """A library's result, in a form that can take terms."""
    if type(thing) in (tuple, list):
        return type(thing)(map(lifted, thing))
    if type(thing) is not np.ndarray:
        return thing
    if thing.dtype == object and not thing.ndim:
        return thing.item()
    writable = thing.dtype == float and thing.size <= LARGEST_WRITABLE
    return (thing.astype(object) if writable else thing).view(Array)


def lowered(thing: Any) -> Any:
    """An argument for a library: in plain arrays, and those in plain numbers where they can be."""
    if type(thing) in (tuple, list):
        return type(thing)(map(lowered, thing))
    if not isinstance(thing, np.ndarray) or isinstance(thing, np.matrix):
        return thing
    plain = thing.view(np.ndarray)
    if plain.dtype != object or Term in (kinds := set(map(type, plain.flat))):
        return plain
    if kinds and kinds <= {bool, np.bool_}:
        return plain.astype(bool)
    return plain.astype(float) if all(issubclass(kind, SCALARS) for kind in kinds) else plain


def _boxed(thing: Any) -> Any:
    """So that NumPy does not hand the call back to the term."""
    return np.array(thing, object) if isinstance(thing, Term) else lowered(thing)


def entrywise(function: Callable[..., Any], *operands: Any) -> Any:
    return lifted(np.frompyfunc(function, len(operands), 1)(*map(_boxed, operands)))


def _on_scalars(ufunc: np.ufunc, *operands: Any) -> Any:
    if not any(isinstance(operand, Term) for operand in operands):
        return ufunc(*operands)
    if ufunc.__name__ not in OPERATIONS:
        raise Untraceable(f"it applies {ufunc.__name__} to a value")
    return OPERATIONS[ufunc.__name__](*operands)


def _apply(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if any(isinstance(operand, Masked) for operand in inputs):
        return NotImplemented
    (out,), where = options.pop("out", [None]), options.pop("where", True)
    on_scalars = functools.partial(_on_scalars, ufunc)
    if method == "at":
        return np.frompyfunc(on_scalars, 2, 1).at(np.asarray(inputs[0]), *map(_boxed, inputs[1:]))
    if method == "__call__" and all(isinstance(operand, SCALARS) for operand in inputs):
        result = on_scalars(*inputs)
    elif where is not True and method != "__call__":
        raise Untraceable(f"it reduces with {ufunc.__name__} under a mask")
    elif not has_terms(inputs) or ufunc is np.matmul:
        result = lifted(getattr(ufunc, method)(*map(lowered, inputs), **options))
    else:
        options.pop("dtype", None)
        general = np.frompyfunc(on_scalars, ufunc.nin, 1, identity=ufunc.identity)
        result = lifted(getattr(general, method)(*map(_boxed, inputs), **options))
    if out is None:
        return result
    out[...] = result if where is True else entrywise(choose, where, result, out)
    return out


def _is_mask(key: Any) -> bool:
    return isinstance(key, np.ndarray) and has_terms(key)


def _plain_key(key: Any) -> Any:
    return lowered(key) if isinstance(key, np.ndarray | tuple) else key


class Array(np.ndarray):
    __array_ufunc__ = _apply

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return lifted(function(*lowered(args), **{k: lowered(x) for k, x in kwargs.items()}))

    def __getitem__(self, key: Any) -> Any:
        if _is_mask(key):
            return Masked(self.copy(), key)
        if has_terms(key):
            if type(key) is tuple and any(map(_is_mask, key)):
                raise Untraceable("it picks rows or columns by a mask")
            return lifted(item(self.view(np.ndarray), _plain_key(key)))
        found = super().__getitem__(_plain_key(key))
        return np.float64(found) if type(found) is float else found

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(value, Masked):
            value = value.under(key)
        elif _is_mask(key) and np.size(value) > 1:
            raise Untraceable("it fills a mask from a list")
        if _is_mask(key):
            key, value = ..., entrywise(choose, _stretched(key, self), value, self)
        if self.dtype == object and np.ndim(value) and not np.ndim(self[key]):
            value = np.asarray(value).item()  # or the entry would be an array
        super().__setitem__(_plain_key(key), value)

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        if not has_terms(self):
            return lifted(lowered(self).astype(dtype, *args, **kwargs))
        converters = {"f": np.positive, "O": np.positive, "i": np.trunc}
        return converters.get(np.dtype(dtype).kind, lambda x: x != 0)(self)

    def any(self, *args: Any, **kwargs: Any) -> Any:
        return np.logical_or.reduce(self, *(args or [kwargs.get("axis")]))

    def all(self, *args: Any, **kwargs: Any) -> Any:
        return np.logical_and.reduce(self, *(args or [kwargs.get("axis")]))


def _stretched(mask: Any, values: Any) -> Any:
    return mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))


class Masked(NDArrayOperatorsMixin):
    """`values[mask]`, for a mask of terms. Its length is unknown, so it keeps all the entries."""

    def __init__(self, values: Array, mask: Array) -> None:
        self.values, self.mask = values, mask

    def under(self, mask: Any) -> Array:
        def tests(some: Any) -> list[Any]:
            return [getattr(entry, "expression", entry) for entry in np.asarray(some).flat]

        if tests(mask) != tests(self.mask):
            raise Untraceable("it mixes entries that different masks have picked")
        return self.values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or any(np.size(x) > 1 for x in inputs if type(x) is not Masked):
            return self.__array__()
        operands = (x.under(self.mask) if isinstance(x, Masked) else x for x in inputs)
        return Masked(ufunc(*operands), self.mask)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise Untraceable("the length of an array depends on a value")

    __len__ = __iter__ = __array__

    def sum(self, **_: Any) -> Any:
        return entrywise(choose, _stretched(self.mask, self.values), self.values, 0.0).sum()


def _operator(ufunc: np.ufunc, swapped: bool = False) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        operands = operands[::-1] if swapped else operands
        if all(isinstance(operand, SCALARS) for operand in operands):
            return OPERATIONS[ufunc.__name__](*operands)
        usable = all(isinstance(operand, (*SCALARS, np.ndarray)) for operand in operands)
        return ufunc(*operands) if usable else NotImplemented

    return apply


def rounded(x: Any, ndigits: int | None = None) -> Any:
    return np.rint(x * 10.0**ndigits) / 10.0**ndigits if ndigits else np.rint(x)


_BINARY: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
}
_BINARY |= {"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power}
_BINARY |= {"and": np.logical_and, "or": np.logical_or}
_OTHERS: dict[str, Any] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_OTHERS |= {"eq": np.equal, "ne": np.not_equal, "neg": np.negative, "pos": np.positive}
_OTHERS |= {"abs": np.absolute, "invert": np.logical_not}
_METHODS: dict[str, Callable[..., Any]] = {
    **{name: _operator(ufunc) for name, ufunc in (_BINARY | _OTHERS).items()},
    **{f"r{name}": _operator(ufunc, swapped=True) for name, ufunc in _BINARY.items()},
    "divmod": lambda a, b: (operator.floordiv(a, b), a % b),
    "round": rounded,
    "array_ufunc": _apply,
}
for _name, _method in _METHODS.items():
    setattr(Term, f"__{_name}__", _method)
