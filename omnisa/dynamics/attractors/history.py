"""What the tests remember of each run's earlier stretches."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from omnisa.dynamics.integration.batch import Batch
from omnisa.util.arrays import Floats, Ints, Mask

RARE_LOG_DEPTH = 18.0
"""A species this far below its highest log size, at 1.5e-8 of it, hardly affects the others."""
DEEP, DEEPER = 60.0, 1.3
"""A trough this far below a species' highest log size, at 1e-26 of it, is no swing of a common
cycle. One that is this many times as deep as the last is no repetition of that."""


@dataclass(frozen=True)
class History:
    origin: Floats
    start: Floats
    """The time at which the search began, and the coordinates then."""
    top: Floats
    bottom: Floats
    """Each coordinate's extremes since then."""
    revived: Mask
    """The species that have come back from a vast depth."""
    trough: Floats
    last_depth: Floats
    comebacks: Floats
    """Each species' lowest log size since it last came back from a deep trough; the depth of that
    one; and how many times in a row it has come back from a deeper one."""
    bottom_of_turns: Floats
    """The lowest log sizes since a species first came back."""
    last_amplitude: Floats
    last_start: Floats
    last_cubic: Floats
    """Of the stretch that the test for a focus saw last: see there."""
    next_average: Floats
    """The count of steps from which an irregular average may be tried."""
    next_extrapolation: Floats
    next_stiff_pass: Floats
    """The steps in a stretch from which strides, and the short cut for stiff runs, may be tried."""
    nearly_closed: Mask
    """The runs that nearly repeated after the latest whole years."""
    kicked: Mask
    """The runs that have been pushed off an unstable focus."""

    @classmethod
    def begin(cls, batch: Batch) -> Self:
        t, z, no = batch.t, batch.z, np.zeros(len(batch.t), bool)
        bottom, revived = np.full(z.shape, np.inf), np.zeros(z.shape, bool)
        average, strides, hurry = np.zeros((3, len(t)))
        places = t.copy(), z.copy(), z.copy(), bottom, revived
        turns = bottom.copy(), np.zeros(z.shape), np.zeros(z.shape), bottom.copy()
        amplitude, start, cubic = np.full((3, len(t)), np.nan)
        return cls(*places, *turns, amplitude, start, cubic, average, strides, hurry, no, no.copy())

    def only(self, rows: Ints) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def rare(self, batch: Batch, rows: Ints) -> Mask:
        """The species that were there, but rare, all through the latest stretch."""
        present = batch.system.logged & (batch.z[rows] > -np.inf)
        return present & (batch.high[rows] < self.top[rows] - RARE_LOG_DEPTH)

    def note(self, batch: Batch, rows: Ints) -> None:
        """Take in the latest stretch. In the next, an orbit may close without its rare species."""
        self.top[rows] = np.maximum(self.top[rows], batch.high[rows])
        batch.weight[rows] = ~self.rare(batch, rows)

    def note_turns(self, batch: Batch, rows: Ints) -> None:
        """Count the comebacks that the latest stretch has completed."""
        top, low, count = self.top[rows], batch.low[rows], self.comebacks[rows]
        begun = count.any(axis=1, keepdims=True)
        self.bottom_of_turns[rows] = np.minimum(
            self.bottom_of_turns[rows], np.where(begun, low, np.inf)
        )
        depth = top - (trough := np.minimum(self.trough[rows], low))
        back = (depth > DEEP) & (depth < np.inf) & (batch.z[rows] > top - RARE_LOG_DEPTH)
        deeper = depth > DEEPER * self.last_depth[rows]
        self.comebacks[rows] = np.where(back, np.where(deeper, count + 1, 1), count)
        self.last_depth[rows] = np.where(back, depth, self.last_depth[rows])
        self.trough[rows] = np.where(back, np.inf, trough)
