"""The integral over all time of a formula with an accumulator, as `N*exp(-C)` where C' = N.

Such a run has no attractor from which the tail would follow. So it is integrated over ever longer
segments, until two in a row add nothing. If the last adds no less than the one before, it diverges.
"""

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.solve import WindowIntegrator, WindowStatistics, solve
from omnisa.dynamics.measures.transient import MAX_AGE_SEGMENTS, SEGMENT_AGES
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints

CONVERGENCE_TOLERANCE = 1e-7  # of the integral so far: a segment's share that counts as nothing
MIN_DIVERGENT_RATIO = 0.999  # of one share to the last: 1, but for the steps' errors


def improper_integral(
    system: System, parameters: Floats, z: Floats, settings: Settings, attractors: Attractors
) -> tuple[Floats, Ints]:
    """The integral, which is the system's last state and is not in `attractors`; and the fates."""
    fates = np.where(attractors.fate <= Fate.IRREGULAR, Fate.OUT_OF_STEPS, attractors.fate)
    start = system.equations.start

    def onward(integrator: WindowIntegrator, places: Ints, whole: WindowStatistics) -> None:
        batch = integrator.batch
        rows = np.flatnonzero(integrator.alive & (attractors.fate[places] <= Fate.IRREGULAR))
        before = np.full(len(places), np.inf)
        for _ in range(MAX_AGE_SEGMENTS):
            began, end = batch.t[rows], start + (1 + SEGMENT_AGES) * (batch.t - start)
            end = np.maximum(end, attractors.t[places] + attractors.span[places])
            latest = integrator.segment(rows, end)
            whole.extend(rows, latest, began, batch.system)
            share, total = latest.high[:, -1] - latest.low[:, -1], whole.integral[rows, -1]
            converged = np.maximum(share, before[rows]) <= CONVERGENCE_TOLERANCE * np.abs(total)
            grows = np.abs(latest.integral[:, -1]) >= MIN_DIVERGENT_RATIO * before[rows]
            unconverged = np.where(grows, Fate.DIVERGED, Fate.OUT_OF_STEPS)
            fates[places[rows]] = np.where(converged, 0, unconverged)
            before[rows] = share
            # An integral that is still 0 may be waiting for an accumulator to pass a threshold.
            open_ = integrator.alive[rows] & ~(converged & (total != 0))
            if not len(rows := rows[open_ & (batch.steps[rows] < settings.max_steps)]):
                break

    found = solve(system, parameters, z, settings, start, accumulators=1, onward=onward)
    return found.windows[-1].integral[:, -1], np.where(found.fate, found.fate, fates)
