"""The solver for a Python right-hand side that does not compile.

There the calls are all the cost. To reach set times, SciPy's LSODA needs a third as many as steps
in log size do, and it keeps each size's relative error down to a floor. The general solver takes
all else: windows, the long run, and each run that LSODA cannot carry or that neared the floor.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from omnisa.dynamics.integration.solve import Solution, step_limit
from omnisa.dynamics.solvers.batched import BatchSolver
from omnisa.dynamics.systems.system import System
from omnisa.equations.ode import Equations
from omnisa.equations.solver_settings import Settings
from omnisa.util import effort, interrupts
from omnisa.util.arrays import Floats
from omnisa.util.quiet import no_warnings

FLOOR = 1e-100  # the absolute tolerance, as a part of a state's initial size
CLEAR_OF_FLOOR = 1e-80  # the least part of its initial size at which a state is trusted
FLOOR_FROM_0 = 1e-3  # that tolerance for a start at or below 0, in tolerances of the least size
MAX_STEPS = 50_000  # from one time to the next; runs that need more chatter or blow up


class LsodaSolver(BatchSolver):
    description: ClassVar = (
        "by SciPy's LSODA for sizes at set times, and otherwise by the adaptive method of Dormand "
        "and Prince, or by RODAS where stiff"
    )

    @classmethod
    def suits(cls, equations: Equations, settings: Settings) -> bool:
        rates = equations.rates
        for_scipy = callable(rates) and bool(rates.one_run)
        return for_scipy and settings.shortcuts and not equations.events

    def _at_times(
        self, system: System, parameters: Floats, z: Floats, start: float, times: Sequence[float]
    ) -> Solution:
        if not times or times[-1] <= start:
            return super()._at_times(system, parameters, z, start, times)
        max_step = step_limit(system, self.settings, times[-1] - start)
        with np.errstate(all="ignore"):
            sizes = self._lsoda(parameters, system.sizes(z), np.array([start, *times]), max_step)
        found = Solution(np.zeros(len(z), np.int8), np.zeros(z.shape, bool), sizes[1:], [])
        if len(rows := np.flatnonzero(np.isnan(sizes[-1, :, 0]))):
            rest = super()._at_times(system, parameters[rows], z[rows], start, times)
            found.fate[rows], found.logged[rows], found.z[:, rows] = rest.fate, rest.logged, rest.z
        return found

    def _lsoda(self, parameters: Floats, initial: Floats, times: Floats, max_step: float) -> Floats:
        """The sizes by time, run and state; NaN for each run that is left to the general solver."""
        from scipy.integrate import odeint

        rates, tolerance = self.equations.rates, self.settings.tolerance
        assert callable(rates) and rates.one_run
        found = np.full((len(times), *initial.shape), np.nan)
        least = np.abs(np.where(initial, initial, np.inf)).min(axis=1, keepdims=True, initial=1.0)
        floors = np.where(initial > 0, FLOOR * initial, FLOOR_FROM_0 * tolerance * least)
        options: dict[str, Any] = {"rtol": tolerance, "hmax": max_step, "mxstep": MAX_STEPS}
        options |= {"tcrit": times[-1:], "full_output": True}
        with no_warnings(), interrupts.watching() as watch:
            for run, (p, x, floor) in enumerate(zip(parameters, initial, floors, strict=True)):
                watch.check()
                # If the error is the function's own, the general solver will meet it too.
                with contextlib.suppress(Exception), rates.one_run(p) as (f, args, tfirst):
                    sizes, info = odeint(f, x, times, args, atol=floor, tfirst=tfirst, **options)
                    if info["message"] == "Integration successful.":
                        found[:, run] = sizes
                        effort.spend(info["nst"][-1])
        # A relative error lets no positive size cross 0, unless it was at the floor.
        clear = np.where(initial > 0, found > CLEAR_OF_FLOOR * initial, np.isfinite(found))
        return np.where(clear.all(axis=(0, 2), keepdims=True), found, np.nan)
