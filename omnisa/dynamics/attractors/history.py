"""What the criteria remember of each run's earlier segments.

A depth is a distance in log size below the highest that the species has had.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from omnisa.dynamics.integration.batch import Batch
from omnisa.util.arrays import Floats, Ints, Mask

RARE_LOG_DEPTH = 18.0  # a species this deep, at 1.5e-8 of its peak, hardly affects the others
DEEP_TROUGH = 60.0  # a trough this deep, at 1e-26 of the peak, is no part of an ordinary cycle
MIN_DEEPENING = 1.3  # a trough this many times as deep as the last is no repetition of it


@dataclass(frozen=True)
class History:
    # By run and state.
    start: Floats  # coordinates when the search began
    top: Floats  # highest coordinates since then
    bottom: Floats  # lowest log sizes since then
    revived: Mask  # species that have come back from a vast depth
    trough: Floats  # lowest log size since the species last came back from a deep trough
    last_depth: Floats  # depth of the trough that it last came back from
    comebacks: Floats  # how many times in a row it has come back from a deeper trough
    bottom_of_turns: Floats  # lowest log sizes since any species first came back
    # By run.
    origin: Floats  # time at which the search began
    next_average: Floats  # step count from which an irregular average may be tried
    next_shot: Floats  # segment budget, in steps, from which shooting may be tried
    next_stiff_pass: Floats  # segment budget from which the coarse stiff pass may be tried
    nearly_closed: Mask  # runs that nearly repeated after the latest whole forcing periods
    repelled: Mask  # runs whose orbit has closed, but from which shooting has spiralled out
    kicked: Mask  # runs that have been pushed off an unstable focus

    @classmethod
    def begin(cls, batch: Batch) -> Self:
        runs, shape = len(batch.t), batch.z.shape
        return cls(
            start=batch.z.copy(),
            top=batch.z.copy(),
            bottom=np.full(shape, np.inf),
            revived=np.zeros(shape, bool),
            trough=np.full(shape, np.inf),
            last_depth=np.zeros(shape),
            comebacks=np.zeros(shape),
            bottom_of_turns=np.full(shape, np.inf),
            origin=batch.t.copy(),
            next_average=np.zeros(runs),
            next_shot=np.zeros(runs),
            next_stiff_pass=np.zeros(runs),
            nearly_closed=np.zeros(runs, bool),
            repelled=np.zeros(runs, bool),
            kicked=np.zeros(runs, bool),
        )

    def only(self, rows: Ints) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def rare(self, batch: Batch, rows: Ints) -> Mask:
        """The species that were there, but rare, all through the latest segment."""
        present = batch.system.logged & (batch.z[rows] > -np.inf)
        return present & (batch.high[rows] < self.top[rows] - RARE_LOG_DEPTH)

    def note(self, batch: Batch, rows: Ints) -> None:
        """Take in the latest segment. In the next, an orbit may close without its rare species."""
        self.top[rows] = np.maximum(self.top[rows], batch.high[rows])
        batch.weight[rows] = ~self.rare(batch, rows)

    def note_turns(self, batch: Batch, rows: Ints) -> None:
        """Count the comebacks from deep troughs that the latest segment has completed."""
        top, low, count = self.top[rows], batch.low[rows], self.comebacks[rows]
        low_in_turns = np.where(count.any(axis=1, keepdims=True), low, np.inf)
        self.bottom_of_turns[rows] = np.minimum(self.bottom_of_turns[rows], low_in_turns)
        depth = top - (trough := np.minimum(self.trough[rows], low))
        back = (depth > DEEP_TROUGH) & (depth < np.inf) & (batch.z[rows] > top - RARE_LOG_DEPTH)
        back &= batch.system.logged
        deeper = depth > MIN_DEEPENING * self.last_depth[rows]
        self.comebacks[rows] = np.where(back, np.where(deeper, count + 1, 1), count)
        self.last_depth[rows] = np.where(back, depth, self.last_depth[rows])
        self.trough[rows] = np.where(back, np.inf, trough)
