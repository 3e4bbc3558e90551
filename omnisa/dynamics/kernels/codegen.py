"""From SymPy expressions to machine code for the rates and their Jacobian.

The code goes straight to LLVM, numba's back end. That takes a fraction of a second where
compiling Python source takes many, every instruction is sure to be a vector instruction,
and no text of the user's is ever part of a program.
"""

import functools
import math
import operator
from collections.abc import Callable

import llvmlite.binding as llvm
import sympy
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from sympy import Expr

from omnisa import algebra
from omnisa.dynamics.kernels import cache
from omnisa.dynamics.kernels.packs import DOUBLES, LANES
from omnisa.dynamics.kernels.vector import Vector
from omnisa.dynamics.structure.program import Program
from omnisa.dynamics.structure.symbols import constant, coordinate, size

Slopes = dict[int, Vector]

_LARGEST_GROWTH = 1e100
"""An absent species with a larger growth rate than this has in truth an infinite one."""


def _comparison(test: str) -> Callable[[Vector, Vector], Vector]:
    return lambda a, b: a.choose("uno", b, math.nan, a.choose(test, b, 1, 0))


_OPERATIONS: dict[type, Callable[..., Vector]] = {
    sympy.Add: lambda *terms: functools.reduce(operator.add, terms),
    sympy.Mul: lambda *terms: functools.reduce(operator.mul, terms),
    sympy.Pow: lambda base, exponent: base.intrinsic("pow", exponent),
    algebra.Exp: Vector.exp,
    sympy.log: Vector.log,
    sympy.tanh: Vector.tanh,
    sympy.sin: lambda x: x.intrinsic("sin"),
    sympy.cos: lambda x: x.intrinsic("cos"),
    algebra.Absolute: lambda x: x.intrinsic("fabs"),
    algebra.Inverse: lambda x: x.power(-1),
    algebra.Maximum: lambda a, b: a.choose("uno", b, math.nan, a.choose("<", b, b, a)),
    algebra.Less: _comparison("<"),
    algebra.LessEqual: _comparison("<="),
    algebra.Equal: _comparison("=="),
    algebra.Where: lambda c, a, b: c.choose("uno", c, math.nan, c.choose("==", 0, b, a)),
}


class _Body:
    """A kernel's instructions, for all the lanes. Each expression is computed once."""

    def __init__(self, builder: ir.IRBuilder, program: Program) -> None:
        self.builder = builder
        t, z, q, self.out, _ = builder.function.args
        self.inputs = {algebra.TIME: (t, 0)}
        self.inputs |= {constant(j): (q, j) for j in range(len(program.constants))}
        self.inputs |= {coordinate(i): (z, i) for i in range(len(program.rates))}
        self.zero = Vector(builder, ir.Constant(DOUBLES, None))
        self.aliases = {size(i): algebra.Exp(coordinate(i)) for i in range(len(program.rates))}
        self.seeds = {coordinate(i): {i: self.zero.like(1)} for i in range(len(program.rates))}
        self.value = functools.cache(self._value)
        self.slopes = functools.cache(self._slopes)

    def _address(self, array: ir.Value, row: int) -> ir.Value:
        offset = ir.IntType(64)(row * LANES)
        return self.builder.bitcast(self.builder.gep(array, [offset]), DOUBLES.as_pointer())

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
        if node.is_Pow and node.exp.is_Rational and node.exp.q <= 2 and abs(node.exp) <= 64:
            base = self.value(node.base)
            return (base if node.exp.q == 1 else base.intrinsic("sqrt")).power(node.exp.p)
        return _OPERATIONS[node.func](*map(self.value, node.args))

    def _slopes(self, node: Expr) -> Slopes:
        """The derivatives that are not zero, by coordinate: the chain rule, forwards."""
        if node in self.aliases:
            return self.slopes(self.aliases[node])
        if node.is_Atom or isinstance(node, algebra.Comparison):
            return self.seeds.get(node, {})
        if isinstance(node, algebra.Where):
            # Selected, not multiplied by 0: the branch that is not taken may be NaN.
            test, yes, no = self.value(node.args[0]), *map(self.slopes, node.args[1:])
            return {i: test.choose("==", 0, no.get(i, 0), yes.get(i, 0)) for i in yes | no}
        if isinstance(node, algebra.Maximum):
            return self.slopes(algebra.Where(algebra.Less(*node.args), *reversed(node.args)))
        total: Slopes = {}
        for position, argument in enumerate(node.args):
            for i, slope in self.slopes(argument).items():
                term = slope if node.is_Add else slope * self.value(_partial(node, position))
                total[i] = total[i] + term if i in total else term
        return total


@functools.lru_cache(maxsize=64)
def _partial(node: Expr, position: int) -> Expr:
    if node.is_Mul:
        return sympy.Mul(*node.args[:position], *node.args[position + 1 :])
    if node.is_Pow:
        base, exponent = node.args
        return node * sympy.log(base) if position else exponent * base ** (exponent - 1)
    return node.fdiff(position + 1)


def _if_meaningful(test: Vector, value: Vector) -> Vector:
    return test.intrinsic("fabs").choose("<", _LARGEST_GROWTH, value, 0)


def _write_rate(body: _Body, program: Program, i: int, with_jacobian: bool) -> None:
    n, growth, inflow = len(program.rates), program.rates[i], program.inflows[i]
    # An absent species stays absent, even if its own growth rate has no value there.
    absent = functools.partial(body.value(coordinate(i)).choose, "==", -math.inf)
    value = body.value(growth)
    rate = absent(_if_meaningful(value, value), value)
    if inflow != 0:
        more = body.value(inflow)
        rate = rate + absent(more.choose("<", 0, -math.inf, more.choose(">", 0, math.inf, 0)), more)
    body.store(i, rate)
    if with_jacobian:
        # Implicit steps need its row too: they would crawl if it disagreed with the rate.
        slopes = body.slopes(growth)
        slopes = {j: absent(_if_meaningful(value + s, s), s) for j, s in slopes.items()}
        for j, slope in body.slopes(inflow).items():
            slopes[j] = absent(0, slope) + slopes.get(j, 0)
        for j, slope in slopes.items():
            body.store(n + i * n + j, slope)


def _write_kernel(module: ir.Module, name: str, program: Program, with_jacobian: bool) -> None:
    array, integer = ir.DoubleType().as_pointer(), ir.IntType(64)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [array] * 4 + [integer]), name)
    body = _Body(ir.IRBuilder(function.append_basic_block()), program)
    for i in range(len(program.rates)):
        _write_rate(body, program, i, with_jacobian)
    body.builder.ret_void()


def _target() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, features = llvm.get_host_cpu_name(), cache.cpu_features()
    return target.create_target_machine(cpu, features, opt=2, codemodel="jitdefault", jit=True)


class MachineCode:
    """A program's two kernels, loaded. Their addresses hold while this object lives."""

    def __init__(self, program: Program) -> None:
        module = ir.Module()
        module.triple = llvm.get_process_triple()
        _write_kernel(module, "rates", program, with_jacobian=False)
        _write_kernel(module, "jacobian", program, with_jacobian=True)
        self._source = source = str(module)
        with global_compiler_lock:  # numba shares LLVM's context, which is not thread-safe
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), _target())
            self._engine.set_object_cache(
                lambda _, code: cache.write(source, {"kernel.o": code}),
                lambda _: cache.read(source).get("kernel.o"),
            )
            self._engine.finalize_object()
            address = self._engine.get_function_address
            self.addresses: tuple[int, int] = address("rates"), address("jacobian")

    def assembly(self) -> str:
        with global_compiler_lock:
            return str(_target().emit_assembly(llvm.parse_assembly(self._source)))
