"""From SymPy expressions to machine code: for the rates and their Jacobian, or for events.

A kernel is a C function `(t, z, q, out, width)` of the time, the coordinates and the constants.
Each array has a last axis of `LANES` runs, of which the first `width` are in use. The kernel of the
rates fills n rows of `out`. That of the Jacobian adds n*n more, row by row.

The code goes straight to LLVM, numba's back end. That takes a fraction of a second where compiling
Python source takes many, every instruction is sure to be a vector instruction, and no text of the
user's is ever part of a program.
"""

import functools
import math
from collections.abc import Callable

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock

from omnisa.dynamics.kernels import cache, symbols
from omnisa.dynamics.kernels.body import Body
from omnisa.dynamics.kernels.packs import LANES
from omnisa.dynamics.kernels.vector import Vector
from omnisa.dynamics.kernels.web import WebProgram, write_web
from omnisa.dynamics.structure.event_functions import EventFunctions
from omnisa.dynamics.structure.program import Program
from omnisa.dynamics.structure.symbols import BESIDE_TIME, coordinate
from omnisa.equations.algebra import TIME

Source = Program | EventFunctions | WebProgram

_NAMES = ("first", "second")
_MAX_GROWTH = 1e100  # an absent species' growth rate above this is in truth infinite


def _if_meaningful(test: Vector, value: Vector) -> Vector:
    return test.intrinsic("fabs").choose("<", _MAX_GROWTH, value, 0)


def _write_rate(body: Body, program: Program, i: int, with_jacobian: bool) -> None:
    n, growth, inflow = len(program.rates), program.rates[i], program.inflows[i]
    # An absent species stays absent, even if its own growth rate has no value there.
    absent = functools.partial(body.value(coordinate(i)).choose, "==", -math.inf)
    value = body.value(growth)
    rate = absent(_if_meaningful(value, value), value)
    if inflow != 0:
        supply = body.value(inflow)
        signed = supply.choose("<", 0, -math.inf, supply.choose(">", 0, math.inf, 0))
        rate = rate + absent(signed, supply)
    body.store(i, rate)
    if with_jacobian:
        # Implicit steps need its row too: they would crawl if it disagreed with the rate.
        gradient = body.gradient(growth)
        gradient = {j: absent(_if_meaningful(value + s, s), s) for j, s in gradient.items()}
        for j, slope in body.gradient(inflow).items():
            gradient[j] = absent(0, slope) + gradient.get(j, 0)
        for j, slope in gradient.items():
            body.store(n + i * n + j, slope)


def _write_rates(program: Program, with_jacobian: bool, body: Body) -> None:
    for i in range(len(program.rates)):
        _write_rate(body, program, i, with_jacobian)


def _write_signals(event_functions: EventFunctions, body: Body) -> None:
    """Store the signals' values, and then their derivatives along the trajectory.

    The derivatives of the coordinates and of the time are inputs, which follow their values.
    """
    n, count = len(event_functions.jumps), len(event_functions.signals)
    body.seeds = {coordinate(i): {0: body.value(coordinate(n + i))} for i in range(n)}
    body.seeds[TIME] = {0: body.value(BESIDE_TIME)}
    for k, signal in enumerate(event_functions.signals):
        body.store(k, body.value(signal))
        body.store(count + k, body.gradient(signal).get(0, body.zero))


def _write_jumps(event_functions: EventFunctions, body: Body) -> None:
    for i, jump in enumerate(event_functions.jumps):
        body.store(i, body.value(jump))


def _writers(program: Source, lanes: int) -> list[Callable[[ir.IRBuilder], None]]:
    if isinstance(program, WebProgram):
        return [functools.partial(write_web, program, jacobian) for jacobian in (False, True)]
    if isinstance(program, Program):
        n = len(program.rates)
        writers = [functools.partial(_write_rates, program, jacobian) for jacobian in (False, True)]
    else:
        n = len(program.jumps)
        writers = [functools.partial(write, program) for write in (_write_signals, _write_jumps)]

    def with_body(write: Callable[[Body], None], builder: ir.IRBuilder) -> None:
        write(Body(builder, n, len(program.constants), lanes))

    return [functools.partial(with_body, write) for write in writers]


def _module(program: Source, lanes: int) -> ir.Module:
    module, array = ir.Module(), ir.DoubleType().as_pointer()
    module.triple = llvm.get_process_triple()
    signature = ir.FunctionType(ir.VoidType(), [array] * 4 + [ir.IntType(64)])
    for name, write in zip(_NAMES, _writers(program, lanes), strict=True):
        write(builder := ir.IRBuilder(ir.Function(module, signature, name).append_basic_block()))
        builder.ret_void()
    return module


def _target() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, features = llvm.get_host_cpu_name(), cache.cpu_features()
    return target.create_target_machine(cpu, features, opt=2, codemodel="jitdefault", jit=True)


class MachineCode:
    """A program's two kernels, compiled and loaded. Their addresses hold while this lives.

    With fewer `lanes`, the kernels leave the others as they are.
    """

    def __init__(self, program: Source, lanes: int = LANES) -> None:
        self._source = source = str(_module(program, lanes))
        with global_compiler_lock:  # numba shares LLVM's context, which is not thread-safe
            symbols.make_known()
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), _target())
            self._engine.set_object_cache(
                lambda _, code: cache.write(source, {"kernel.o": code}),
                lambda _: cache.read(source).get("kernel.o"),
            )
            self._engine.finalize_object()
            first, second = map(self._engine.get_function_address, _NAMES)
            self.addresses: tuple[int, int] = first, second

    def assembly(self) -> str:
        with global_compiler_lock:
            return str(_target().emit_assembly(llvm.parse_assembly(self._source)))
