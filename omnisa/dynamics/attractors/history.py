"""What the tests remember of each run's earlier stretches."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.integration.batch import Batch

RARE = 18.0
"""A species this far below its highest log size, at 1.5e-8 of it, hardly affects the others."""


@dataclass(frozen=True)
class History:
    origin: Floats
    """The time at which the search began."""
    top: Floats
    bottom: Floats
    """Each coordinate's extremes since then."""
    revived: Mask
    """The species that have come back from a vast depth."""
    next_average: Floats
    next_strides: Floats
    """The counts of steps from which those two costly tests may be tried, or tried again."""

    @classmethod
    def begin(cls, batch: Batch) -> Self:
        t, z = batch.t, batch.z
        return cls(
            t.copy(), z.copy(), np.full(z.shape, np.inf), np.zeros(z.shape, bool), 0 * t, 0 * t
        )

    def only(self, rows: Ints) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def rare(self, batch: Batch, rows: Ints) -> Mask:
        """The species that were there, but rare, all through the latest stretch."""
        present = batch.system.logged & (batch.z[rows] > -np.inf)
        return present & (batch.high[rows] < self.top[rows] - RARE)

    def note(self, batch: Batch, rows: Ints) -> None:
        """Take in the latest stretch. In the next, an orbit may close without its rare species."""
        self.top[rows] = np.maximum(self.top[rows], batch.high[rows])
        batch.weight[rows] = ~self.rare(batch, rows)
