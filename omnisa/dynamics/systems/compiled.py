"""A system whose rates are expressions, and so can be read and compiled."""

import functools
from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Expr

from omnisa.dynamics.kernels.codegen import MachineCode
from omnisa.dynamics.kernels.packs import FEW_LANES
from omnisa.dynamics.structure.breaks import next_break
from omnisa.dynamics.structure.per_capita import follows_sign, grows_as_log, per_capita
from omnisa.dynamics.structure.program import Program, write_program
from omnisa.dynamics.structure.ramps import with_ramps
from omnisa.dynamics.structure.symbols import in_solver_names, size, sizes_in, vanishes_with
from omnisa.dynamics.structure.totals import with_open_gates
from omnisa.dynamics.systems.system import System, evaluate_rows
from omnisa.equations import algebra
from omnisa.equations.algebra import TIME, Absolute, Maximum, Remainder, Step, is_linear
from omnisa.equations.ode import Equations
from omnisa.util.arrays import Floats, Mask
from omnisa.util.errors import InputError

MIN_NARROW_STEPS = 5000  # fewer steps would not repay the compiling of narrow kernels
# A model at other parameter values has the same program.
_code_of = functools.lru_cache(maxsize=64)(MachineCode)


class CompiledSystem(System):
    depth = 1e5  # enough for a power of 0.001, and shallow enough to leave ten digits

    def __init__(self, equations: Equations, rates: Sequence[Expr]) -> None:
        super().__init__(equations)
        self.given, sizes = rates, [size(i) for i in range(self.n)]
        self.expressions = rates = list(map(in_solver_names(equations), rates))
        self.parts = list(map(per_capita, rates, sizes, self.typical))
        self.logged = ~self.following(~self.logged)
        parts = list(zip(self.parts, sizes, strict=True))
        inflows = [p.inflow != 0 and not vanishes_with(p.inflow, x) for p, x in parts]
        self.has_inflow = np.array(inflows)
        self.can_vanish = ~(self.has_inflow | [grows_as_log(p.growth, x) for p, x in parts])
        used = set().union(*map(sizes_in, rates))
        self.accumulators = np.array([x not in used for x in sizes])
        self._take_in_events(rates)
        self.is_map = bool(equations.events) and all(rate.is_zero for rate in rates)
        self.has_breaks = next_break(rates).has(TIME)
        self.plain_rates = with_open_gates(rates, self.forcing.steady)
        kinks = [node for rate in rates for node in rate.atoms(Step, Remainder, Maximum, Absolute)]
        self.may_bend = any(map(sizes_in, kinks))
        self.may_jump = any(isinstance(k, Step | Remainder) and sizes_in(k) for k in kinks)
        linear = (is_linear(growth, frozenset(sizes)) and rest == 0 for growth, rest in self.parts)
        timeless = not (equations.events or any(rate.has(TIME) for rate in rates))
        self.lotka_volterra = bool(self.logged.all()) and timeless and all(linear)
        thresholds = (k for k in kinks if isinstance(k, algebra.Less | algebra.LessEqual))
        self.can_ramp = any(map(sizes_in, thresholds))
        self._ramped: list[CompiledSystem] = []
        self._narrow: dict[MachineCode, MachineCode] = {}
        self._code: dict[tuple[bytes, bool], tuple[Program, MachineCode]] = {}

    def with_ramps(self) -> System:
        with self._lock:
            if not self._ramped:
                states = map(sympy.Symbol, self.equations.states)
                typical = dict(zip(states, self.typical, strict=True))
                rates = [with_ramps(rate, typical) for rate in self.given]
                self._ramped.append(CompiledSystem(self.equations, rates))
        ramped = self._ramped[0].with_plain(~self.logged)
        return ramped if self.keeps_totals else ramped.without_guesses()

    def following(self, signed: Mask) -> Mask:
        signed, pending = signed.copy(), np.flatnonzero(signed).tolist()
        while pending:
            x = size(pending.pop())
            positive = np.flatnonzero(~signed).tolist()
            pulled = [i for i in positive if follows_sign(self.parts[i].inflow, x)]
            signed[pulled], pending = True, pending + pulled
        return signed

    @property
    def _compiled(self) -> tuple[Program, MachineCode]:
        """The program and its code, made on first use and shared by the variants that agree."""
        logged, safe = self.logged.tolist(), self.underflow_safe
        with self._lock:
            if (key := (self.logged.tobytes(), safe)) not in self._code:
                try:
                    program = write_program(self.expressions, self.parts, logged, safe)
                    self._code[key] = program, _code_of(program)
                except RecursionError:
                    raise InputError(
                        "a rate has too many functions within one another. Write it more simply."
                    ) from None
            return self._code[key]

    @property
    def program(self) -> Program:
        return self._compiled[0]

    @property
    def code(self) -> MachineCode:
        return self._compiled[1]

    @property
    def kernels(self) -> tuple[int, int]:
        return self.code.addresses

    def kernels_for(self, runs: int, steps: float) -> tuple[int, int]:
        if runs > FEW_LANES or steps < MIN_NARROW_STEPS:
            return self.kernels
        with self._lock:
            if (code := self.code) not in self._narrow:
                self._narrow[code] = _code_of(self.program, FEW_LANES)
            return self._narrow[code].addresses

    def constants(self, parameters: Floats) -> Floats:
        return evaluate_rows(self.program.constants, parameters)
