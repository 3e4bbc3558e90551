"""Arrays whose entries may be tracers, and NumPy's operations on them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from omnisa.models.python.tracing.paths import Untraceable
from omnisa.models.python.tracing.tables import item
from omnisa.models.python.tracing.tracers import OPERATIONS, SCALARS, Tracer, choose

MAX_WRITABLE_SIZE = 250_000  # a larger array is data: it stays in floats, and cannot hold a tracer


def has_tracers(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and Tracer in set(map(type, value.flat))
    if isinstance(value, list | tuple):
        return any(map(has_tracers, value))
    return isinstance(value, Tracer | Selection)


def lift(value: Any) -> Any:
    """Convert a library's result so that its float arrays can hold tracers."""
    if type(value) in (tuple, list):
        return type(value)(map(lift, value))
    if type(value) is not np.ndarray:
        return value
    if value.dtype == object and not value.ndim:
        return value.item()
    writable = value.dtype == float and value.size <= MAX_WRITABLE_SIZE
    return (value.astype(object) if writable else value).view(TracerArray)


def lower(value: Any) -> Any:
    """Convert an argument for a library: plain ndarrays, of numbers unless they hold tracers."""
    if type(value) in (tuple, list):
        return type(value)(map(lower, value))
    if not isinstance(value, np.ndarray) or isinstance(value, np.matrix):
        return value
    plain = value.view(np.ndarray)
    if plain.dtype != object or Tracer in (kinds := set(map(type, plain.flat))):
        return plain
    if kinds and kinds <= {bool, np.bool_}:
        return plain.astype(bool)
    return plain.astype(float) if all(issubclass(kind, SCALARS) for kind in kinds) else plain


def _boxed(value: Any) -> Any:
    """Wrap a tracer in an object array, so that NumPy does not dispatch back to the tracer."""
    return np.array(value, object) if isinstance(value, Tracer) else lower(value)


def entrywise(function: Callable[..., Any], *operands: Any) -> Any:
    return lift(np.frompyfunc(function, len(operands), 1)(*map(_boxed, operands)))


def _on_scalars(ufunc: np.ufunc, *operands: Any) -> Any:
    if not any(isinstance(operand, Tracer) for operand in operands):
        return ufunc(*operands)
    if ufunc.__name__ not in OPERATIONS:
        raise Untraceable(f"it applies {ufunc.__name__} to a value")
    return OPERATIONS[ufunc.__name__](*operands)


def _apply(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """The `__array_ufunc__` of tracers and of their arrays."""
    if any(isinstance(operand, Selection) for operand in inputs):
        return NotImplemented
    (out,), where = options.pop("out", [None]), options.pop("where", True)
    on_scalars = functools.partial(_on_scalars, ufunc)
    if method == "at":
        return np.frompyfunc(on_scalars, 2, 1).at(np.asarray(inputs[0]), *map(_boxed, inputs[1:]))
    if method == "__call__" and all(isinstance(operand, SCALARS) for operand in inputs):
        result = on_scalars(*inputs)
    elif where is not True and method != "__call__":
        raise Untraceable(f"it reduces with {ufunc.__name__} under a mask")
    elif not has_tracers(inputs) or ufunc is np.matmul:
        result = lift(getattr(ufunc, method)(*map(lower, inputs), **options))
    else:
        options.pop("dtype", None)
        general = np.frompyfunc(on_scalars, ufunc.nin, 1, identity=ufunc.identity)
        result = lift(getattr(general, method)(*map(_boxed, inputs), **options))
    if out is None:
        return result
    out[...] = result if where is True else entrywise(choose, where, result, out)
    return out


def _is_mask(key: Any) -> bool:
    """Whether an index is an array of tracers, which is taken for a boolean mask."""
    return isinstance(key, np.ndarray) and has_tracers(key)


def _plain_key(key: Any) -> Any:
    return lower(key) if isinstance(key, np.ndarray | tuple) else key


class TracerArray(np.ndarray):
    """An ndarray whose entries, masks and indices may be tracers."""

    __array_ufunc__ = _apply

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return lift(function(*lower(args), **{k: lower(x) for k, x in kwargs.items()}))

    def __getitem__(self, key: Any) -> Any:
        if _is_mask(key):
            return Selection(self.copy(), key)
        if has_tracers(key):
            if type(key) is tuple and any(map(_is_mask, key)):
                raise Untraceable("it picks rows or columns by a mask")
            return lift(item(self.view(np.ndarray), _plain_key(key)))
        entry = super().__getitem__(_plain_key(key))
        return np.float64(entry) if type(entry) is float else entry

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(value, Selection):
            value = value.values_for(key)
        elif _is_mask(key) and np.size(value) > 1:
            raise Untraceable("it fills a mask from a list")
        if _is_mask(key):
            key, value = ..., entrywise(choose, _broadcastable(key, self), value, self)
        if self.dtype == object and np.ndim(value) and not np.ndim(self[key]):
            value = np.asarray(value).item()  # or the entry would be an array
        super().__setitem__(_plain_key(key), value)

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        if not has_tracers(self):
            return lift(lower(self).astype(dtype, *args, **kwargs))
        converters = {"f": np.positive, "O": np.positive, "i": np.trunc}
        return converters.get(np.dtype(dtype).kind, lambda x: x != 0)(self)

    def any(self, *args: Any, **kwargs: Any) -> Any:
        return np.logical_or.reduce(self, *(args or [kwargs.get("axis")]))

    def all(self, *args: Any, **kwargs: Any) -> Any:
        return np.logical_and.reduce(self, *(args or [kwargs.get("axis")]))


def _broadcastable(mask: Any, values: Any) -> Any:
    return mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))


class Selection(NDArrayOperatorsMixin):
    """`values[mask]` for a mask of tracers. Its length is unknown, so it keeps all the entries."""

    def __init__(self, values: TracerArray, mask: TracerArray) -> None:
        self.values, self.mask = values, mask

    def values_for(self, mask: Any) -> TracerArray:
        """All the entries, provided that `mask` is the one that selected them."""

        def tests(some: Any) -> list[Any]:
            return [getattr(entry, "expression", entry) for entry in np.asarray(some).flat]

        if tests(mask) != tests(self.mask):
            raise Untraceable("it mixes entries that different masks have picked")
        return self.values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or any(np.size(x) > 1 for x in inputs if type(x) is not Selection):
            return self.__array__()
        operands = (x.values_for(self.mask) if isinstance(x, Selection) else x for x in inputs)
        return Selection(ufunc(*operands), self.mask)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise Untraceable("the length of an array depends on a value")

    __len__ = __iter__ = __array__

    def sum(self, **_: Any) -> Any:
        return entrywise(choose, _broadcastable(self.mask, self.values), self.values, 0.0).sum()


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


# Python's operators, by the names of their special methods and of their ufuncs.
_REFLECTED = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_REFLECTED |= {"floordiv": "floor_divide", "mod": "remainder", "pow": "power"}
_REFLECTED |= {"and": "logical_and", "or": "logical_or"}
_OTHERS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_OTHERS |= {"eq": "equal", "ne": "not_equal", "neg": "negative", "pos": "positive"}
_OTHERS |= {"abs": "absolute", "invert": "logical_not"}
_METHODS: dict[str, Callable[..., Any]] = {
    **{name: _operator(getattr(np, ufunc)) for name, ufunc in (_REFLECTED | _OTHERS).items()},
    **{f"r{name}": _operator(getattr(np, f), swapped=True) for name, f in _REFLECTED.items()},
    "divmod": lambda a, b: (operator.floordiv(a, b), a % b),
    "round": rounded,
    "array_ufunc": _apply,
}
for _name, _method in _METHODS.items():
    setattr(Tracer, f"__{_name}__", _method)
