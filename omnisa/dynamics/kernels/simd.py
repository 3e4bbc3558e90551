"""The vector: a number type for numba that holds `WIDTH` neighbouring entries of an array (SIMD).

`vectors(table)[row, block]` reads or writes the entries of a row from `WIDTH * block` on. Vectors
have the arithmetic operators, in which a plain number stands for `WIDTH` copies of itself.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from omnisa.util.arrays import Floats

WIDTH = 8
MAX_EXPONENT = 700.0  # beyond this, `exp` gives 0 or infinity
EXP_DEGREE = 12  # of the Taylor polynomial within ±log(2)/2, which leaves an error of 2e-16
LOG_2 = 0.693145751953125, 1.4286068203094173e-06  # in two parts; multiples of the first are exact
ROUNDER = 2.0**52 + 1023  # a sum with it ends in a whole number plus the exponent's bias

Vector = Any  # mypy cannot follow numba's types
Vectors = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSED = ("contract",)  # a product and a sum may become one instruction


class _VectorType(types.Type):
    pass


class _VectorsType(types.Type):
    pass


_VECTOR, _VECTORS = _VectorType("vector"), _VectorsType("vectors")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


@register_model(_VectorsType)
class _VectorsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _VectorsType) -> None:
        members = [("data", types.CPointer(types.float64)), ("columns", types.intp)]
        super().__init__(manager, kind, members)


def aligned(rows: int, columns: int) -> Floats:
    """Allocate a table of zeros in which no vector straddles two cache lines."""
    memory = np.zeros(rows * columns + WIDTH)
    start = -memory.ctypes.data // memory.itemsize % WIDTH
    return memory[start : start + rows * columns].reshape(rows, columns)


@intrinsic
def vectors(_: Any, table: Any) -> Any:
    """View a contiguous table, whose rows have a multiple of `WIDTH` entries, as vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        return cgutils.pack_struct(builder, [array.data, builder.extract_value(array.shape, 1)])

    return _VECTORS(table), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, columns = cgutils.unpack_tuple(builder, arguments[0], 2)
    index = zip(cgutils.unpack_tuple(builder, arguments[1], 2), signature.args[1], strict=True)
    row, block = (context.cast(builder, value, kind, types.intp) for value, kind in index)
    offset = builder.add(builder.mul(row, columns), builder.mul(block, block.type(WIDTH)))
    return builder.bitcast(builder.gep(data, [offset]), _DOUBLES.as_pointer())


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _VECTOR:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_DOUBLES(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


@type_callable(operator.getitem)
def _type_of_item(_: Any) -> Any:
    return lambda whole, index: {_VECTORS: _VECTOR, _VECTOR: types.float64}.get(whole)


@type_callable(operator.setitem)
def _type_of_assignment(_: Any) -> Any:
    return lambda whole, index, value: types.none if whole == _VECTORS else None


@lower_builtin(operator.getitem, _VectorType, types.Integer)
def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_element(*arguments)


@lower_builtin(operator.getitem, _VectorsType, types.BaseTuple)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


@lower_builtin(operator.setitem, _VectorsType, types.BaseTuple, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = _as_vector(context, builder, signature.args[2], arguments[2])
    builder.store(value, _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that calls `emit(builder, *operands)`, with numbers made into vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def _define(name: str, instruction: str) -> None:
    generate = _on_vectors(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED))
    for function in getattr(operator, name), getattr(operator, f"i{name}"):
        type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
        for kinds in (_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR):
            lower_builtin(function, *kinds)(generate)


for _names in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _define(*_names)


def _if_above(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


def _exp(builder: Any, x: Any) -> Any:
    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

    def constant(number: float) -> Any:
        return _DOUBLES([number] * WIDTH)

    shifted = multiply_add(x, constant(1 / math.log(2)), constant(ROUNDER))
    doublings, rest = builder.fsub(shifted, constant(ROUNDER)), x
    for part in LOG_2:
        rest = multiply_add(doublings, constant(-part), rest)
    series = constant(1 / math.factorial(EXP_DEGREE))
    for k in reversed(range(EXP_DEGREE)):
        series = multiply_add(series, rest, constant(1 / math.factorial(k)))
    bits = builder.shl(builder.bitcast(shifted, _INTEGERS), _INTEGERS([52] * WIDTH))
    result = builder.fmul(series, builder.bitcast(bits, _DOUBLES))
    result = _if_above(builder, x, constant(MAX_EXPONENT), constant(math.inf), result)
    return _if_above(builder, constant(-MAX_EXPONENT), x, constant(0.0), result)


@intrinsic
def exp(_: Any, x: Any) -> Any:
    return _VECTOR(x), _on_vectors(_exp)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The vector with this number in each entry."""
    return _VECTOR(number), _on_vectors(lambda builder, vector: vector)


@intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`np.where(a > b, then, otherwise)`."""
    return _VECTOR(a, b, then, otherwise), _on_vectors(_if_above)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger of each pair of entries; b's if one is NaN."""
    return _VECTOR(a, b), _on_vectors(lambda builder, x, y: _if_above(builder, x, y, x, y))


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair of entries; b's if one is NaN."""
    return _VECTOR(a, b), _on_vectors(lambda builder, x, y: _if_above(builder, y, x, x, y))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the entries, added in pairs."""

    def emit(builder: Any, x: Any) -> Any:
        parts = [builder.extract_element(x, ir.IntType(32)(k)) for k in range(WIDTH)]
        while len(parts) > 1:
            parts = [*parts[2:], builder.fadd(*parts[:2])]
        return parts[0]

    return types.float64(vector), _on_vectors(emit)


@intrinsic
def with_entry(_: Any, vector: Any, place: Any, number: Any) -> Any:
    """The vector with one entry replaced."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.insert_element(arguments[0], arguments[2], arguments[1])

    return _VECTOR(vector, types.intp, types.float64), generate
