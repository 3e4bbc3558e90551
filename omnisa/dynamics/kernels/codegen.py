"""From SymPy expressions to machine code for the rates and their Jacobian.

The code goes straight to LLVM, numba's back end. That takes a fraction of a second where
compiling Python source takes many, every instruction is sure to be a vector instruction,
and no text of the user's is ever part of a program.
"""

import functools
import math

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock

from omnisa.dynamics.kernels import cache
from omnisa.dynamics.kernels.body import Body
from omnisa.dynamics.kernels.vector import Vector
from omnisa.dynamics.structure.program import Program
from omnisa.dynamics.structure.symbols import coordinate

_LARGEST_GROWTH = 1e100
"""An absent species with a larger growth rate than this has in truth an infinite one."""


def _if_meaningful(test: Vector, value: Vector) -> Vector:
    return test.intrinsic("fabs").choose("<", _LARGEST_GROWTH, value, 0)


def _write_rate(body: Body, program: Program, i: int, with_jacobian: bool) -> None:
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
    body = Body(ir.IRBuilder(function.append_basic_block()), program)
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
