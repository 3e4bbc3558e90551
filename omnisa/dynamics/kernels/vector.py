"""Arithmetic on several runs at once, written as LLVM vector instructions."""

import functools
import hashlib
import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from llvmlite import ir

from omnisa.util.arrays import Floats

INDEX = ir.IntType(64)

# ln 2 in two parts, so that a whole multiple of the first is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds to a whole number, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52


def _bits(number: float) -> int:
    return int(struct.unpack("<q", struct.pack("<d", number))[0])


# Writing these constants out anew for each use would be most of the work on a kernel.
@functools.cache
def _repeated_integer(number: int, count: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(INDEX, count), [number] * count)


@functools.lru_cache(maxsize=4096)
def _repeated_double(hexadecimal: str, count: int) -> ir.Constant:
    """A constant vector. Its key is a string, since 0.0 and -0.0 would be one key."""
    return ir.Constant(ir.VectorType(ir.DoubleType(), count), [float.fromhex(hexadecimal)] * count)


def constant_table(builder: ir.IRBuilder, numbers: np.ndarray, kind: ir.Type) -> ir.Value:
    """A pointer to these numbers, which are stored once in the builder's module."""
    content = bytearray(numbers.tobytes())
    name = f"table.{hashlib.sha256(content).hexdigest()}"
    if not (table := builder.module.globals.get(name)):
        whole = ir.ArrayType(ir.IntType(8), len(content))
        table = ir.GlobalVariable(builder.module, whole, name)
        table.initializer, table.global_constant = ir.Constant(whole, content), True
        table.linkage, table.align = "private", 8
    return builder.bitcast(table, kind.as_pointer())


def splat(builder: ir.IRBuilder, number: ir.Value, kind: ir.VectorType) -> ir.Value:
    """A vector with the same number in every lane."""
    first = builder.insert_element(ir.Constant(kind, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)(None))


@dataclass(frozen=True)
class Vector:
    """One number for each of several runs. Using it appends instructions to the builder."""

    builder: ir.IRBuilder
    value: ir.Value

    def _raw(self, other: Self | float) -> ir.Value:
        if isinstance(other, Vector):
            return other.value
        return _repeated_double(float(other).hex(), self.value.type.count)

    def _integers(self, number: int) -> ir.Constant:
        return _repeated_integer(number, self.value.type.count)

    def _as_bits(self) -> ir.Value:
        return self.builder.bitcast(self.value, self._integers(0).type)

    def _from_bits(self, bits: ir.Value) -> Self:
        return self._new(self.builder.bitcast(bits, self.value.type))

    def like(self, other: Self | float) -> Self:
        return self._new(self._raw(other))

    def _new(self, value: ir.Value) -> Self:
        return type(self)(self.builder, value)

    def __add__(self, other: Self | float) -> Self:
        return self._new(self.builder.fadd(self.value, self._raw(other), flags=["contract"]))

    def __sub__(self, other: Self | float) -> Self:
        return self._new(self.builder.fsub(self.value, self._raw(other), flags=["contract"]))

    def __mul__(self, other: Self | float) -> Self:
        return self._new(self.builder.fmul(self.value, self._raw(other), flags=["contract"]))

    def __truediv__(self, other: Self | float) -> Self:
        return self._new(self.builder.fdiv(self.value, self._raw(other)))

    def choose(self, test: str, other: Self | float, yes: Self | float, no: Self | float) -> Self:
        """`yes if self <test> other else no`; the test "uno" asks whether either is NaN."""
        holds = self.builder.fcmp_ordered(test, self.value, self._raw(other))
        return self._new(self.builder.select(holds, self._raw(yes), self._raw(no)))

    def intrinsic(self, name: str, *others: Self | float) -> Self:
        """Apply one of LLVM's intrinsic functions, such as `sqrt`."""
        kind, module = self.value.type, self.builder.module
        name = f"llvm.{name}.v{kind.count}f64"
        signature = ir.FunctionType(kind, [kind] * (1 + len(others)))
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self._new(self.builder.call(function, [self.value, *map(self._raw, others)]))

    def _by_lane(self, compute: Callable[[ir.Value], ir.Value]) -> Self:
        b, result = self.builder, self._raw(0)
        for lane in map(ir.IntType(32), range(self.value.type.count)):
            result = b.insert_element(result, compute(b.extract_element(self.value, lane)), lane)
        return self._new(result)

    def from_c(self, name: str) -> Self:
        """A function of the C library, for which LLVM has no vector form."""
        signature, module = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()]), self.builder.module
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self._by_lane(lambda x: self.builder.call(function, [x]))

    def take(self, numbers: Floats) -> Self:
        """Index an array by these values, which must be whole numbers within its bounds."""
        b, first = self.builder, constant_table(self.builder, numbers, ir.DoubleType())
        return self._by_lane(lambda k: b.load(b.gep(first, [b.fptosi(k, INDEX)])))

    def searchsorted(self, edges: Floats) -> Self:
        """Count the sorted edges at or below each value; 0 for NaN."""
        count, gaps = len(edges), np.diff(edges)
        if count > 1 and np.ptp(gaps) == 0:
            place = ((self - edges[0]) / gaps[0]).intrinsic("floor") + 1
            return place.choose(">", 0, place.choose("<", count, place, count), 0)
        # By bisection, without branches. No number lies above the NaN that fill up the edges.
        levels, place = count.bit_length(), self.like(0)
        padded = np.r_[edges, np.full(2**levels - count, np.nan)]
        for level in reversed(range(levels)):
            edge = (place + (2**level - 1)).take(padded)
            place = self.choose(">=", edge, place + 2**level, place)
        return place

    def polynomial(self, coefficients: Sequence[Self | float]) -> Self:
        """Evaluate a polynomial by Estrin's scheme, which pipelines better than Horner's."""
        if len(coefficients) == 1:
            return self.like(coefficients[0])
        pairs = [self * b + a for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
        return (self * self).polynomial([*pairs, *coefficients[2 * len(pairs) :]])

    def power(self, exponent: int) -> Self:
        if exponent < 0:
            return self.like(1) / self.power(-exponent)
        if exponent < 2:
            return self if exponent else self.like(1)
        even = (self * self).power(exponent // 2)
        return even * self if exponent % 2 else even

    def fast_power(self, exponent: Self) -> Self:
        """A positive number's power within a few percent: its upper bits are about its log."""
        b, wide, one = self.builder, self._integers(32), _bits(1.0) >> 32
        narrow = ir.VectorType(ir.IntType(32), self.value.type.count)
        upper = self._new(b.sitofp(b.trunc(b.lshr(self._as_bits(), wide), narrow), self.value.type))
        scaled = b.fptosi(((upper - one) * exponent + one).value, narrow)
        return self._from_bits(b.shl(b.zext(scaled, wide.type), wide))

    def exp(self) -> Self:
        """The exponential, as a power of 2 times a Taylor polynomial of the remainder."""
        shifted = self * (1 / math.log(2)) + (_ROUNDER + 1023)
        doublings = shifted - (_ROUNDER + 1023)
        rest = self - doublings * _LN2_HIGH - doublings * _LN2_LOW
        scale = self._from_bits(self.builder.shl(shifted._as_bits(), self._integers(52)))
        result = rest.polynomial([1 / math.factorial(k) for k in range(13)]) * scale
        return self.choose("<", -708, 0, self.choose(">", 709, math.inf, result))

    def log(self) -> Self:
        """The natural logarithm, from the exponent and the atanh series of the mantissa."""
        b, integers = self.builder, self._integers
        normal = self * self.choose("<", 1e-300, 2.0**64, 1)
        # Split into mantissa * 2**exponent, with the mantissa between 1/sqrt(2) and sqrt(2).
        low = _bits(math.sqrt(0.5))
        bits = b.add(normal._as_bits(), integers(_bits(1.0) - low))
        fraction = b.add(b.and_(bits, integers(2**52 - 1)), integers(low))
        mantissa = self._from_bits(fraction)
        biased = b.or_(b.lshr(bits, integers(52)), integers(_bits(2.0**52)))
        bias = self.choose("<", 1e-300, 2.0**52 + 1023 + 64, 2.0**52 + 1023)
        exponent = self._from_bits(biased) - bias
        s = (mantissa - 1) / (mantissa + 1)
        series = s * (s * s).polynomial([2 / (2 * k + 1) for k in range(10)])
        result = self.choose("<", math.inf, exponent * math.log(2) + series, self)
        return self.choose(">", 0, result, self.choose("==", 0, -math.inf, math.nan))

    def tanh(self) -> Self:
        far = self.like(1) - self.like(2) / ((self * 2).exp() + 1)
        near = self * (self * self).polynomial([1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835])
        return self.intrinsic("fabs").choose("<", 0.04, near, far)
