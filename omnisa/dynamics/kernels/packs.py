"""The pack: a number type for numba that holds one value for each of `LANES` runs (SIMD).

Code written for one run then solves `LANES` of them, in vector instructions. Where it would branch,
it computes both sides and picks with `where`, so no run can affect another.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_cast, models, register_model
from numba.np.arrayobj import populate_array

from omnisa.dynamics.kernels.vector import INDEX, splat
from omnisa.util.arrays import Floats

LANES = 16
FEW_LANES = 4  # in the kernels for a few slow runs, which would otherwise pay for idle lanes

# A pack of floats or of booleans, and an array of packs. mypy cannot follow numba's types.
Pack = Any
Packs = Any

DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


class PackType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        return self if other == types.float64 and self == FLOAT_PACK else None


FLOAT_PACK, BOOL_PACK = PackType("numbers"), PackType("flags")


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PackType) -> None:
        flags = ir.VectorType(ir.IntType(1), LANES)
        super().__init__(manager, kind, DOUBLES if kind == FLOAT_PACK else flags)


@lower_cast(types.float64, FLOAT_PACK)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return splat(builder, value, DOUBLES)


def lanes(*shape: int) -> Floats:
    """Allocate zeros of shape (*shape, LANES), aligned to a cache line."""
    count = math.prod(shape) * LANES
    memory = np.zeros(count + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + count].reshape(*shape, LANES)


@intrinsic
def packs(_: Any, array: Any) -> Any:
    """View an array from `lanes` as an array of packs, without its last axis."""
    result = types.Array(FLOAT_PACK, array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old = context.make_array(array)(context, builder, arguments[0])
        new = context.make_array(result)(context, builder)
        shape = [builder.extract_value(old.shape, k) for k in range(result.ndim)]
        strides = [builder.extract_value(old.strides, k) for k in range(result.ndim)]
        data = builder.bitcast(old.data, DOUBLES.as_pointer())
        populate_array(new, data, shape, strides, 8 * LANES, meminfo=None)
        return new._getvalue()

    return result(array), generate


def row_viewer(offset: int, count: int) -> Any:
    """Make `view(array, k)` for packs that hold `offset` scalars, and then `count` equal vectors.

    Without reference counts a compiled function cannot return a view, so this is an intrinsic.
    """

    @intrinsic
    def view(_: Any, array: Any, which: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            row = context.make_array(array)(context, builder, arguments[0])
            n = builder.sdiv(builder.sub(row.nitems, INDEX(offset)), INDEX(count))
            first = builder.add(INDEX(offset), builder.mul(arguments[1], n))
            row.data, row.nitems = builder.gep(row.data, [first]), n
            row.shape = builder.insert_value(row.shape, n, 0)
            return row._getvalue()

        return array(array, types.intp), generate

    return view


@intrinsic
def call(_: Any, kernel: Any, t: Any, z: Any, q: Any, out: Any, width: Any) -> Any:
    """Call the kernel at an address, on `width` lanes. So one solver serves every model."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:5], arguments[1:5], strict=True)
        values = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        values.append(arguments[5])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.intp, t, z, q, out, types.int64), generate
