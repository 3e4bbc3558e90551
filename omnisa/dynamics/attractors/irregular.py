"""Runs that never repeat."""

import numpy as np

from omnisa.arrays import Ints, Mask
from omnisa.dynamics.attractors.ending import Fate
from omnisa.dynamics.attractors.verdicts import Verdicts
from omnisa.dynamics.integration.batch import FOREVER, Batch
from omnisa.dynamics.integration.table import Stop


def _trending(batch: Batch, rows: Ints, budget: int) -> Mask:
    """Whether a peak or a trough moves one way, six stretches in a row: a slow transient."""
    extremes = []
    for _ in range(6):
        batch.stretch(rows, budget // 6 + 1)
        extremes.append(np.array([batch.low[rows], batch.high[rows]]))
    moves = np.diff(extremes, axis=0) / batch.peak[rows]
    one_way = (moves > 0).all(axis=0) | (moves < 0).all(axis=0)
    swing = np.clip(batch.swing(rows), 1e-3, 1)
    return np.any(one_way & (np.abs(moves.sum(axis=0)) > 1e-3 * swing), axis=(0, 2))


def average_irregular(verdicts: Verdicts, rows: Ints, budget: int) -> None:
    """Average the runs that have used up their steps, unless they are still on their way."""
    batch, ending = verdicts.batch, verdicts.ending
    if len(rows):
        before = batch.trend(batch.everyone)
        batch.until[rows] = batch.t[rows] + FOREVER
        rows = rows[~_trending(batch, rows, budget)]
        batch.stretch(rows, 2 * budget, means=True)
        # One that got to the end of time has come to rest, and is left to the test for that.
        rows = rows[batch.stop[rows] == Stop.STEPS]
        verdicts.record_averages(rows, Fate.IRREGULAR)
        ending.doubt[rows] = np.abs(batch.trend(rows) - before[rows]).max(axis=1)
