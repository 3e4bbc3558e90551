"""Runs over a stated stretch of time."""

from collections.abc import Sequence

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.dynamics.attractors.ending import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import Stop
from omnisa.dynamics.settings import Settings
from omnisa.dynamics.system import System

_FATES = {Stop.STEPS: Fate.OUT_OF_STEPS, Stop.DIVERGED: Fate.DIVERGED, Stop.STALLED: Fate.STALLED}


def course(
    system: System,
    parameters: Floats,
    z: Floats,
    settings: Settings,
    times: Sequence[float],
    *,
    start: float = 0.0,
    lowest: bool = False,
    retry: bool = False,
) -> tuple[Floats, Ints]:
    """Return the coordinates at each time, and the `Fate` that cut a run short (0 if none).

    The array is indexed by time, run and state, and holds NaN after a run has ended. With
    `lowest`, it holds each coordinate's least value since the time before.
    """
    path, fate = np.full((len(times), *z.shape), np.nan), np.zeros(len(z), np.int8)
    with np.errstate(all="ignore"):
        batch = Batch(system, parameters, z, settings)
        rows = batch.everyone
        batch.t[:], batch.implicit[:] = start, retry
        for k, time in enumerate(times):
            if lowest:
                batch.low[rows] = batch.z[rows]
            before = batch.steps.copy()
            rows = batch.advance_to(rows, time, watched=lowest)
            path[k, rows] = (batch.low if lowest else batch.z)[rows]
            batch.note_stiffness(rows[(batch.steps - before)[rows] > 100])
    for stop, end in _FATES.items():
        fate[batch.stop == stop] = end
    if not retry and len(rows := np.flatnonzero(fate > Fate.DIVERGED)):
        again = system.careful(), parameters[rows], z[rows], settings, times
        path[:, rows], fate[rows] = course(*again, start=start, lowest=lowest, retry=True)
    return path, fate
