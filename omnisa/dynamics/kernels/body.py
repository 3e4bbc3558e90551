"""From SymPy expressions to vector instructions for their values and their derivatives."""

import functools
import math
import operator
from collections.abc import Callable

import sympy
from llvmlite import ir
from sympy import Expr

from omnisa.dynamics.kernels.packs import LANES
from omnisa.dynamics.kernels.vector import INDEX, Vector
from omnisa.dynamics.structure.symbols import BESIDE_TIME, constant, coordinate, size
from omnisa.equations import algebra

Gradient = dict[int, Vector]  # the derivatives that are not zero, by the index of their seed


def _comparison(test: str) -> Callable[[Vector, Vector], Vector]:
    return lambda a, b: a.choose("uno", b, math.nan, a.choose(test, b, 1, 0))


_OPERATIONS: dict[type, Callable[..., Vector]] = {
    sympy.Add: lambda *terms: functools.reduce(operator.add, terms),
    sympy.Mul: lambda *terms: functools.reduce(operator.mul, terms),
    sympy.Pow: lambda base, exponent: base.intrinsic("pow", exponent),
    algebra.Exp: Vector.exp,
    sympy.log: Vector.log,
    algebra.Tanh: Vector.tanh,
    sympy.sin: lambda x: x.intrinsic("sin"),
    sympy.cos: lambda x: x.intrinsic("cos"),
    algebra.ArcTan: lambda x: x.from_c("atan"),
    algebra.Erf: lambda x: x.from_c("erf"),
    algebra.Logarithm: lambda x, base: x.log() / base.log(),
    algebra.Floor: lambda x: x.intrinsic("floor"),
    algebra.Remainder: lambda a, b: a - b * (a / b).intrinsic("floor"),
    algebra.Absolute: lambda x: x.intrinsic("fabs"),
    algebra.Inverse: lambda x: x.power(-1),
    algebra.Maximum: lambda a, b: a.choose("uno", b, math.nan, a.choose("<", b, b, a)),
    algebra.Less: _comparison("<"),
    algebra.LessEqual: _comparison("<="),
    algebra.Equal: _comparison("=="),
    algebra.Where: lambda c, a, b: c.choose("uno", c, math.nan, c.choose("==", 0, b, a)),
}


class Body:
    """Emits one kernel, for the first `lanes` runs. Each expression is computed once.

    `value` gives an expression's value and `gradient` its derivatives. These are with respect to
    the coordinates, unless `seeds`, the gradients of the symbols, is replaced.
    """

    def __init__(self, builder: ir.IRBuilder, n: int, constants: int, lanes: int) -> None:
        self.builder, self.kind = builder, ir.VectorType(ir.DoubleType(), lanes)
        t, z, q, self.out, _ = builder.function.args
        self.inputs = {algebra.TIME: (t, 0), BESIDE_TIME: (t, 1)}
        self.inputs |= {constant(j): (q, j) for j in range(constants)}
        self.inputs |= {coordinate(i): (z, i) for i in range(2 * n)}
        self.zero = Vector(builder, ir.Constant(self.kind, None))
        self.aliases = {size(i): algebra.Exp(coordinate(i)) for i in range(n)}
        self.seeds = {coordinate(i): {i: self.zero.like(1)} for i in range(n)}
        self.value = functools.cache(self._value)
        self.gradient = functools.cache(self._gradient)
        self._intervals: dict[tuple[Expr, bytes], Vector] = {}

    def _address(self, array: ir.Value, row: int) -> ir.Value:
        offset = INDEX(row * LANES)
        return self.builder.bitcast(self.builder.gep(array, [offset]), self.kind.as_pointer())

    def store(self, row: int, vector: Vector) -> None:
        self.builder.store(vector.value, self._address(self.out, row), align=8)

    def _value(self, node: Expr) -> Vector:
        if node in self.aliases:
            return self.value(self.aliases[node])
        if node.is_Symbol:
            address = self._address(*self.inputs[node])
            return Vector(self.builder, self.builder.load(address, align=8))
        if node.is_Atom:
            return self.zero.like(float(algebra.evaluate(node, {})))
        if isinstance(node, algebra.Lookup):
            x, key = self.value(node.args[0]), (node.args[0], node.edges.tobytes())
            if key not in self._intervals:
                self._intervals[key] = x.searchsorted(node.edges)
            return x.choose("uno", x, x, self._intervals[key].take(node.values))
        if node.is_Pow and node.exp.is_Rational and node.exp.q <= 2 and abs(node.exp) <= 64:
            base = self.value(node.base)
            return (base if node.exp.q == 1 else base.intrinsic("sqrt")).power(node.exp.p)
        return _OPERATIONS[node.func](*map(self.value, node.args))

    def _gradient(self, node: Expr) -> Gradient:
        """Differentiate in forward mode."""
        if node in self.aliases:
            return self.gradient(self.aliases[node])
        if node.is_Atom or isinstance(node, algebra.Step):
            return self.seeds.get(node, {})
        if isinstance(node, algebra.Where):
            # Selected, not multiplied by 0: the branch that is not taken may be NaN.
            test, yes, no = self.value(node.args[0]), *map(self.gradient, node.args[1:])
            return {i: test.choose("==", 0, no.get(i, 0), yes.get(i, 0)) for i in yes | no}
        if isinstance(node, algebra.Maximum):
            return self.gradient(algebra.Where(algebra.Less(*node.args), *reversed(node.args)))
        total: Gradient = {}
        for position, argument in enumerate(node.args):
            for i, slope in self.gradient(argument).items():
                term = slope if node.is_Add else slope * self.value(_partial(node, position))
                total[i] = total[i] + term if i in total else term
        return total


@functools.lru_cache(maxsize=64)
def _partial(node: Expr, position: int) -> Expr:
    """The partial derivative of an operation with respect to one of its arguments."""
    if node.is_Mul:
        return sympy.Mul(*node.args[:position], *node.args[position + 1 :])
    if node.is_Pow:
        base, exponent = node.args
        return node * sympy.log(base) if position else exponent * base ** (exponent - 1)
    return node.fdiff(position + 1)
