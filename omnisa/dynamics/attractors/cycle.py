"""Runs that repeat."""

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.attractors.ending import Fate
from omnisa.dynamics.attractors.verdicts import Verdicts
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import Stop


def find_cycles(verdicts: Verdicts, rows: Ints, budget: int) -> None:
    """Runs that close twice with one period. Chaos can come back close, but only once."""
    batch = verdicts.batch
    if len(rows := rows[batch.stop[rows] == Stop.RETURNED]):
        first, extremes = batch.duration(rows), np.array([batch.low[rows], batch.high[rows]])
        batch.until[rows] = batch.t[rows] + 1.01 * first
        batch.stretch(rows, 2 * budget, batch.closure, means=True)
        turns = first / batch.duration(rows)
        again = np.abs(turns / turns.round() - 1) < 10 * batch.closure
        again &= batch.stop[rows] == Stop.RETURNED
        if not batch.system.forcing.steady:
            again &= _in_season(batch, rows, extremes)
        verdicts.record_averages(rows[again], Fate.CYCLE)


def _in_season(batch: Batch, rows: Ints, extremes: Floats) -> Mask:
    """Whether the forcing repeats too, and the run does not drift through its phases."""
    period = batch.duration(rows)
    reach = 10 * batch.closure * (batch.high[rows] - batch.low[rows] + 1e-3 * batch.peak[rows])
    agrees = ~(np.abs([batch.low[rows], batch.high[rows]] - extremes) > reach).any(axis=(0, 2))
    for part in (0.0, 0.3):
        now, before = (
            batch.system.rates(batch.z[rows], batch.q[rows], batch.t[rows] + (part - back) * period)
            for back in (0, 1)
        )
        agrees &= ~(np.abs(now - before) * period[:, None] > reach).any(axis=1)
    # A shorter cycle may belong to one season only.
    return agrees & (period > 0.49 * batch.seasons.year[rows])
