"""The general solver: many runs at a time, each in a lane of the processor's vectors."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from sympy import Expr

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.settle import settle
from omnisa.dynamics.integration.events.state import just_after
from omnisa.dynamics.integration.solve import Solution, WindowStatistics, solve
from omnisa.dynamics.kernels.packs import LANES
from omnisa.dynamics.measures.improper_integral import improper_integral
from omnisa.dynamics.measures.transient import approach, on_attractor
from omnisa.dynamics.solvers.base import Destination, Found, Solver
from omnisa.dynamics.systems.prepare import prepare
from omnisa.dynamics.systems.system import System
from omnisa.equations.ode import Equations
from omnisa.equations.save_at import SaveAt
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats

MAX_JACOBIAN_ENTRIES = 2**24  # in one call, which holds a few such arrays of 130 MB
MIN_COMPILED_RUNS = 16 * LANES  # fewer would spend most of their time in Python


class BatchSolver(Solver):
    description: ClassVar = (
        "by the adaptive method of Dormand and Prince, or by RODAS where stiff, in log sizes for "
        "populations"
    )

    @classmethod
    def suits(cls, equations: Equations, settings: Settings) -> bool:
        return True

    @property
    def batch_sizes(self) -> range:
        rates, most = self.equations.rates, max(MAX_JACOBIAN_ENTRIES // self.system.n**2, LANES)
        return range(min(1 if callable(rates) else MIN_COMPILED_RUNS, most), most)

    def _recording(
        self, conditions: tuple[Expr, ...], peaks: tuple[Expr, ...], integrands: Sequence[Expr]
    ) -> System:
        """The system that also watches these formulas, with one more state for each integrand."""
        watching = replace(self.equations, conditions=conditions, peaks=peaks)
        return prepare(watching.with_accumulators(integrands))

    def _at_times(
        self, system: System, parameters: Floats, z: Floats, start: float, times: Sequence[float]
    ) -> Solution:
        """Integrate from the coordinates z, and record nothing but the coordinates at the times."""
        return solve(system, parameters, z, self.settings, start, times)

    def settle(self, parameters: Floats, initial: Floats) -> Attractors:
        return settle(self.system, parameters, self.system.coordinates(initial), self.settings)

    def solve(
        self, parameters: Floats, initial: Floats, save_at: SaveAt, ends: Destination | None
    ) -> Solution:
        system = self._recording(save_at.conditions, save_at.peaks, save_at.integrands)
        count, start = len(save_at.integrands), self.equations.start
        z = system.coordinates(np.c_[initial, np.zeros((len(initial), count))])
        if not (save_at.windows or ends):
            return self._at_times(system, parameters, z, start, save_at.times)
        given = system, parameters, z, self.settings, start, save_at.times, save_at.windows
        onward = functools.partial(approach, *ends) if ends else None
        return solve(*given, accumulators=count, means=save_at.means, onward=onward)

    def circuit(
        self, parameters: Floats, attractors: Attractors, save_at: SaveAt
    ) -> tuple[WindowStatistics, Floats]:
        integrands = save_at.on_attractor
        # As peaks, the integrands also have their values noted where a run stands still.
        system = self._recording(save_at.conditions, save_at.peaks + integrands, integrands)
        return on_attractor(system, parameters, attractors, self.settings, len(integrands))

    def improper_integral(
        self, parameters: Floats, initial: Floats, attractors: Attractors, integrand: Expr
    ) -> Found:
        system = prepare(self.equations.with_accumulators([integrand]))
        z = system.coordinates(np.c_[initial, np.zeros(len(initial))])
        return improper_integral(system, parameters, z, self.settings, attractors)

    def simulate(
        self, parameters: Floats, initial: Floats, times: Floats, arrivals: Floats
    ) -> tuple[Floats, int]:
        system, starts = self.system, np.unique([times[0], *arrivals])
        z = system.coordinates(np.zeros_like(initial))
        sizes = np.full((len(times), system.n), np.nan)
        for start, stop in zip(starts, [*starts[1:], np.inf], strict=True):
            z = np.where(arrivals == start, system.coordinates(system.sizes(z) + initial), z)
            within = (start <= times) & (times < stop)
            begin = float(just_after(start)) if start > times[0] else start
            wanted = [*times[within], min(stop, times[-1])]
            piece = self._at_times(system, parameters, z, begin, wanted)
            sizes[within] = piece.sizes(piece.z)[:-1, 0]
            if piece.fate[0]:
                break
            system, z = system.with_plain(~piece.logged[0]), piece.z[-1]
        return sizes, int(piece.fate[0])
