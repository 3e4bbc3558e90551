"""A bioenergetic food web as a system. Its structure is known without symbolic analysis."""

import numpy as np

from omnisa.dynamics.kernels.codegen import MachineCode
from omnisa.dynamics.kernels.web import WebProgram
from omnisa.dynamics.structure.symbols import in_solver_names
from omnisa.dynamics.systems.system import System, evaluate_rows
from omnisa.equations.ode import BioenergeticRates, Equations
from omnisa.util.arrays import Floats, Mask


class WebSystem(System):
    depth = 1e5
    may_jump = may_bend = False

    def __init__(self, equations: Equations, web: BioenergeticRates) -> None:
        super().__init__(equations)
        self.web, self.formulas = web, list(map(in_solver_names(equations), web.constants))
        self.has_inflow = np.isin(np.arange(self.n), web.supplies)
        self.can_vanish, self.accumulators = ~self.has_inflow, np.zeros(self.n, bool)
        self._take_in_events([])
        self._code: dict[tuple[int, ...], MachineCode] = {}

    @property
    def kernels(self) -> tuple[int, int]:
        with self._lock:
            if (plain := tuple(np.flatnonzero(~self.logged).tolist())) not in self._code:
                self._code[plain] = MachineCode(WebProgram(self.web, plain))
            return self._code[plain].addresses

    def constants(self, parameters: Floats) -> Floats:
        return evaluate_rows(self.formulas, parameters)

    def totals(self, parameters: Floats, z: Floats, also: Mask | bool = False) -> Floats:
        """No conserved quantities, since every consumer respires."""
        return np.zeros((len(z), 0, self.n + 1))
