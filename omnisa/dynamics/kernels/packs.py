"""A number type for numba that holds one value for each of `LANES` runs.

Code written for one run then solves `LANES` of them, in vector instructions. Where it would
branch, it computes both sides and picks with `where`, so no run can affect another.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model
from numba.np.arrayobj import populate_array

from omnisa.dynamics.kernels.vector import INDEX, Vector
from omnisa.util.arrays import Floats

LANES = 16

# For annotations: mypy cannot follow numba's types.
Pack = Any
Packs = Any

DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


class _PackType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        return self if other == types.float64 and self == _NUMBERS else None


_NUMBERS, _FLAGS = _PackType("numbers"), _PackType("flags")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PackType) -> None:
        flags = ir.VectorType(ir.IntType(1), LANES)
        super().__init__(manager, kind, DOUBLES if kind == _NUMBERS else flags)


@lower_cast(types.float64, _NUMBERS)
def _spread(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(DOUBLES, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def lanes(*shape: int) -> Floats:
    """Zeros, with one more axis for the lanes, starting on a cache line."""
    count = math.prod(shape) * LANES
    memory = np.zeros(count + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + count].reshape(*shape, LANES)


@intrinsic
def packs(_: Any, array: Any) -> Any:
    """View an array from `lanes` as an array of packs, without its last axis."""
    result = types.Array(_NUMBERS, array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old = context.make_array(array)(context, builder, arguments[0])
        new = context.make_array(result)(context, builder)
        shape, strides = (
            [builder.extract_value(values, k) for k in range(result.ndim)]
            for values in (old.shape, old.strides)
        )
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


def _plain_or_packs(given: tuple[Any, ...]) -> list[Any]:
    return [kind if isinstance(kind, _PackType) else types.float64 for kind in given]


def _operation(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """A function of packs for compiled code; plain numbers are spread over the lanes."""

    def typer(given: tuple[Any, ...]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = zip(arguments, signature.args, kinds, strict=True)
            return emit(builder, *(context.cast(builder, *value) for value in values))

        return result(*_plain_or_packs(given)), generate

    by_count = (
        lambda _, a: typer((a,)),
        lambda _, a, b: typer((a, b)),
        lambda _, a, b, c: typer((a, b, c)),
    )
    return intrinsic(by_count[len(kinds) - 1])


def _operator(
    functions: list[Any], result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]
) -> None:
    """Written straight into its caller, since an `overload` would be compiled by itself first."""
    own = kinds[0]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = zip(arguments, signature.args, kinds, strict=True)
        return emit(builder, *(context.cast(builder, *value) for value in values))

    class Typing(templates.AbstractTemplate):
        def generic(self, given: tuple[Any, ...], _: Any) -> Any:
            return result(*_plain_or_packs(given)) if own in given else None

    for function in functions:
        templates.infer_global(function)(Typing)
        for given in itertools.product((_PackType, types.float64), repeat=len(kinds)):
            if _PackType in given:
                lower_builtin(function, *given)(generate)


def _arithmetic(function: Callable[..., Vector]) -> Callable[..., Any]:
    return lambda builder, *values: function(*(Vector(builder, v) for v in values)).value


for _name in ("add", "sub", "mul", "truediv"):
    _plain, _in_place = getattr(operator, _name), getattr(operator, f"i{_name}")
    _operator([_plain, _in_place], _NUMBERS, (_NUMBERS,) * 2, _arithmetic(_plain))
for _name, _test in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _operator(
        [getattr(operator, _name)],
        _FLAGS,
        (_NUMBERS,) * 2,
        lambda builder, a, b, test=_test: builder.fcmp_ordered(test, a, b),
    )
_operator([operator.and_, operator.iand], _FLAGS, (_FLAGS,) * 2, ir.IRBuilder.and_)
_operator([operator.or_, operator.ior], _FLAGS, (_FLAGS,) * 2, ir.IRBuilder.or_)
_operator([operator.invert], _FLAGS, (_FLAGS,), ir.IRBuilder.not_)
_operator([operator.neg], _NUMBERS, (_NUMBERS,), ir.IRBuilder.fneg)
_operator([abs], _NUMBERS, (_NUMBERS,), _arithmetic(lambda a: a.intrinsic("fabs")))

sqrt = _operation(_NUMBERS, (_NUMBERS,), _arithmetic(lambda a: a.intrinsic("sqrt")))
exp = _operation(_NUMBERS, (_NUMBERS,), _arithmetic(Vector.exp))
log = _operation(_NUMBERS, (_NUMBERS,), _arithmetic(Vector.log))
rough_power = _operation(_NUMBERS, (_NUMBERS,) * 2, _arithmetic(Vector.rough_power))
broadcast = _operation(_NUMBERS, (_NUMBERS,), lambda builder, a: a)
# Both give their second argument if either is NaN.
minimum = _operation(_NUMBERS, (_NUMBERS,) * 2, _arithmetic(lambda a, b: a.choose("<", b, a, b)))
maximum = _operation(_NUMBERS, (_NUMBERS,) * 2, _arithmetic(lambda a, b: a.choose(">", b, a, b)))
where = _operation(_NUMBERS, (_FLAGS, _NUMBERS, _NUMBERS), ir.IRBuilder.select)
bitmask = _operation(
    types.int64,
    (_FLAGS,),
    lambda builder, a: builder.zext(builder.bitcast(a, ir.IntType(LANES)), ir.IntType(64)),
)
"""The flags as an integer, with lane 0 in the lowest bit."""


@intrinsic
def call(_: Any, kernel: Any, t: Any, z: Any, q: Any, out: Any, width: Any) -> Any:
    """Call the kernel at an address, for the first lanes. So one solver serves every model."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:5], arguments[1:5], strict=True)
        values = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        values.append(arguments[5])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.intp, t, z, q, out, types.int64), generate
