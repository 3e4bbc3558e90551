"""Operators and elementwise functions of packs, for compiled code. Scalars are broadcast."""

import itertools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin

from omnisa.dynamics.kernels.packs import BOOL_PACK, FLOAT_PACK, LANES, PackType
from omnisa.dynamics.kernels.vector import INDEX, Vector

Emit = Callable[..., Any]  # from an IR builder and the arguments' values to the result's value


def _signature(result: Any, given: tuple[Any, ...]) -> Any:
    return result(*(kind if isinstance(kind, PackType) else types.float64 for kind in given))


def _lowering(kinds: tuple[Any, ...], emit: Emit) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = zip(arguments, signature.args, kinds, strict=True)
        return emit(builder, *(context.cast(builder, *value) for value in values))

    return generate


def _function(result: Any, kinds: tuple[Any, ...], emit: Emit) -> Any:
    """Make a function of packs, with arguments of these kinds."""

    def typer(*given: Any) -> Any:
        return _signature(result, given), _lowering(kinds, emit)

    by_count = (
        lambda _, a: typer(a),
        lambda _, a, b: typer(a, b),
        lambda _, a, b, c: typer(a, b, c),
    )
    return intrinsic(by_count[len(kinds) - 1])


def _operator(functions: list[Any], result: Any, kinds: tuple[Any, ...], emit: Emit) -> None:
    """Define operators on packs, inline. An `overload` would be compiled by itself first."""

    class Typing(templates.AbstractTemplate):
        def generic(self, given: tuple[Any, ...], _: Any) -> Any:
            return _signature(result, given) if kinds[0] in given else None

    for function in functions:
        templates.infer_global(function)(Typing)
        for given in itertools.product((PackType, types.float64), repeat=len(kinds)):
            if PackType in given:
                lower_builtin(function, *given)(_lowering(kinds, emit))


def _arithmetic(function: Callable[..., Vector]) -> Emit:
    return lambda builder, *values: function(*(Vector(builder, v) for v in values)).value


def _comparison(test: str) -> Emit:
    return lambda builder, a, b: builder.fcmp_ordered(test, a, b)


def _bitmask(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), INDEX)


_UNARY, _BINARY = (FLOAT_PACK,), (FLOAT_PACK,) * 2
for _name in ("add", "sub", "mul", "truediv"):
    _plain, _in_place = getattr(operator, _name), getattr(operator, f"i{_name}")
    _operator([_plain, _in_place], FLOAT_PACK, _BINARY, _arithmetic(_plain))
for _name, _test in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _operator([getattr(operator, _name)], BOOL_PACK, _BINARY, _comparison(_test))
_operator([operator.and_, operator.iand], BOOL_PACK, (BOOL_PACK,) * 2, ir.IRBuilder.and_)
_operator([operator.or_, operator.ior], BOOL_PACK, (BOOL_PACK,) * 2, ir.IRBuilder.or_)
_operator([operator.invert], BOOL_PACK, (BOOL_PACK,), ir.IRBuilder.not_)
_operator([operator.neg], FLOAT_PACK, _UNARY, ir.IRBuilder.fneg)
_operator([abs], FLOAT_PACK, _UNARY, _arithmetic(lambda a: a.intrinsic("fabs")))

sqrt = _function(FLOAT_PACK, _UNARY, _arithmetic(lambda a: a.intrinsic("sqrt")))
exp = _function(FLOAT_PACK, _UNARY, _arithmetic(Vector.exp))
log = _function(FLOAT_PACK, _UNARY, _arithmetic(Vector.log))
fast_power = _function(FLOAT_PACK, _BINARY, _arithmetic(Vector.fast_power))
broadcast = _function(FLOAT_PACK, _UNARY, lambda builder, a: a)
# `minimum` and `maximum` give their second argument if either is NaN.
minimum = _function(FLOAT_PACK, _BINARY, _arithmetic(lambda a, b: a.choose("<", b, a, b)))
maximum = _function(FLOAT_PACK, _BINARY, _arithmetic(lambda a, b: a.choose(">", b, a, b)))
where = _function(FLOAT_PACK, (BOOL_PACK, *_BINARY), ir.IRBuilder.select)
bitmask = _function(types.int64, (BOOL_PACK,), _bitmask)  # lane 0 is the integer's lowest bit
