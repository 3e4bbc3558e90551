"""The integral over all time of a formula that holds a tally, as `N*exp(-C)` does where C' = N.

Such a run has no attractor that would tell the rest. So it is followed over ever longer stretches,
until two in a row add nothing. If the last stretch adds no less than the one before, it diverges.
"""

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.solve import WindowIntegrator, WindowStatistics, solve
from omnisa.dynamics.measures.transient import GROWTH, MAX_SEGMENTS
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints

NEGLIGIBLE = 1e-7  # of the integral so far: a stretch's share that counts as nothing
STEADY = 0.999  # of the share before: one that has not shrunk, but for the steps' errors


def improper_integral(
    system: System, parameters: Floats, z: Floats, settings: Settings, attractors: Attractors
) -> tuple[Floats, Ints]:
    """The final value of the system's last state, which the ending lacks; and the runs' fates."""
    fates = np.where(attractors.fate <= Fate.IRREGULAR, Fate.OUT_OF_STEPS, attractors.fate)

    def onward(integrator: WindowIntegrator, places: Ints, whole: WindowStatistics) -> None:
        batch, start = integrator.batch, system.equations.start
        rows = np.flatnonzero(integrator.alive & (attractors.fate[places] <= Fate.IRREGULAR))
        before = np.full(len(places), np.inf)
        for _ in range(MAX_SEGMENTS):
            began, end = batch.t[rows], start + (1 + GROWTH) * (batch.t - start)
            latest = integrator.segment(
                rows, np.maximum(end, attractors.t[places] + attractors.span[places])
            )
            whole.extend(rows, latest, began, batch.system)
            share, total = latest.high[:, -1] - latest.low[:, -1], whole.integral[rows, -1]
            converged = np.maximum(share, before[rows]) <= NEGLIGIBLE * np.abs(total)
            grows = np.abs(latest.integral[:, -1]) >= STEADY * before[rows]
            fates[places[rows]] = np.select(
                [converged, grows], [0, Fate.DIVERGED], Fate.OUT_OF_STEPS
            )
            before[rows] = share
            # An integral that is still 0 may be waiting for the tally to pass a threshold.
            open_ = integrator.alive[rows] & ~(converged & (total != 0))
            if not len(rows := rows[open_ & (batch.steps[rows] < settings.max_steps)]):
                break

    start = system.equations.start
    found = solve(system, parameters, z, settings, start, accumulators=1, onward=onward)
    return found.windows[-1].integral[:, -1], np.where(found.fate, found.fate, fates)
