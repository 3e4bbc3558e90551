"""What the tests remember of a run's earlier stretches."""

import numpy as np

from omnisa.arrays import Ints, Mask
from omnisa.dynamics.integration.batch import Batch

RARE = 25.0
"""A species this far below its highest log size so far affects no other."""


class History:
    def __init__(self, batch: Batch) -> None:
        self.origin, self.top, self.bottom = batch.t.copy(), batch.z.copy(), batch.z.copy()
        self.revived, self.closing = np.zeros(batch.z.shape, bool), np.zeros(len(batch.t), bool)
        self.earlier_high, self.earlier_start = np.full_like(batch.z, np.nan), 0 * batch.t
        self.first_level = np.full(len(batch.t), np.nan)

    def rare(self, batch: Batch, rows: Ints) -> Mask:
        return batch.system.can_vanish & (batch.high[rows] < self.top[rows] - RARE)
