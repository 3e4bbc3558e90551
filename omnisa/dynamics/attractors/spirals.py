"""A short cut along slow spirals.

Near a Hopf bifurcation a run needs thousands of laps to reach its cycle or its focus. But each
lap shifts it by nearly the same small vector, so many laps can be taken in one stride. The
stride only moves the run on: where it ends up is still decided by integration.
"""

from collections.abc import Callable

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import Stop

_LONGEST = 0.15
"""Of a stride, and of the gap that a lap may leave, as a part of each state's range."""


def _ranges(batch: Batch, rows: Ints) -> Floats:
    """Each state's range in the latest stretch; infinite for an absent one.

    A slow state hardly swings within a lap, so it may go by the widest of the others.
    """
    present = batch.z[rows] > -np.inf
    own = batch.swing(rows) + 1e-3
    widest = np.minimum(own.max(axis=1, keepdims=True), 1.0)
    return np.where(present, np.maximum(own, widest) * batch.peak[rows], np.inf)


def _lap(batch: Batch, rows: Ints, budget: int) -> Ints:
    """Go round once. Return the runs that came back."""
    batch.stretch(rows, budget, _LONGEST)
    return rows[batch.stop[rows] == Stop.RETURNED]


def hasten(batch: Batch, rows: Ints, budget: int, undecided: Callable[[Ints], Ints]) -> None:
    """Move on those of the runs that spiral, until they are decided or little is left to skip."""
    swinging = (np.abs(batch.change[rows]) < 0.9 * _ranges(batch, rows)).all(axis=1)
    rows, misses = rows[swinging], np.zeros(len(batch.t), int)
    offered = np.full(len(batch.t), np.inf)
    batch.until[rows] *= 16
    rows = _lap(batch, rows, budget)
    for turn in range(24):
        if not len(rows):
            break
        before = batch.change.copy()
        rows = _lap(batch, rows, budget)
        ranges = _ranges(batch, rows)
        first, second = before[rows] / ranges, batch.change[rows] / ranges
        ratio = (first * second).sum(axis=1) / (first * first).sum(axis=1)
        gap, error = np.abs(second).max(axis=1), np.abs(second - ratio[:, None] * first).max(axis=1)
        # The sum of a geometric series, held back by the doubt about its ratio.
        doubt = (
            error + 2 * batch.settings.tolerance / (ranges / batch.peak[rows]).min(axis=1)
        ) / gap
        laps = np.minimum(ratio / (np.abs(1 - ratio) + doubt), _LONGEST / gap)
        steady, busy = (ratio > 0.1) & (doubt < 0.3), np.maximum(laps, 1) * gap > batch.closure
        # A stride shakes the run off its spiral; while that dies down, waiting buys a longer one.
        ready = steady & busy & ((laps < 1.3 * offered[rows]) | (doubt < np.abs(1 - ratio)))
        offered[rows] = np.where(ready, 0, laps)
        striding = rows[ready]
        batch.z[striding] += laps[ready, None] * batch.change[striding]
        _lap(batch, striding, budget)
        misses[rows] = np.where(steady, 0, misses[rows] + 1)
        rows = rows[busy & (misses[rows] < 6) & (batch.stop[rows] == Stop.RETURNED)]
        rows = undecided(rows) if turn % 2 else rows
