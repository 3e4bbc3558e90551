"""Which runs of a batch are decided, and the record of how they ended."""

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.dynamics.attractors.ending import Ending, Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import Stop


class Verdicts:
    def __init__(self, batch: Batch) -> None:
        self.batch, self.ending = batch, Ending.blank(*batch.z.shape)
        self.open = np.ones(len(batch.everyone), bool)

    def undecided(self, rows: Ints) -> Ints:
        return rows[self.open[rows]]

    def finish(self, rows: Ints, fate: Fate) -> None:
        self.ending.fate[rows], self.ending.t[rows] = fate, self.batch.t[rows]
        self.open[rows] = False

    def unbroken(self, rows: Ints) -> Ints:
        """Record the runs that diverged or stalled, and return those that are still open."""
        stop = self.batch.stop[rows]
        self.finish(rows[stop == Stop.DIVERGED], Fate.DIVERGED)
        self.finish(rows[stop == Stop.STALLED], Fate.STALLED)
        return self.undecided(rows)

    def record_equilibria(self, rows: Ints, z: Floats) -> None:
        batch, ending, system = self.batch, self.ending, self.batch.system
        self.finish(rows, Fate.EQUILIBRIUM)
        if not system.logged.all():
            z = np.where(~system.logged & (np.abs(z) < 1e-14 * batch.peak[rows]), 0.0, z)
        ending.z[rows] = ending.low[rows] = ending.high[rows] = z
        ending.mean[rows], ending.spread[rows], ending.growth[rows] = system.sizes(z), 0.0, 0.0
        if (z == -np.inf).any():
            ending.growth[rows] = np.where(z == -np.inf, self.batch.lasting_rates(rows, z), 0.0)

    def record_averages(self, rows: Ints, fate: Fate) -> None:
        """Those of the latest stretch. A run that stood still in it is at an equilibrium."""
        batch, ending = self.batch, self.ending
        self.finish(rows, fate)
        duration = batch.duration(rows)
        excess = batch.integral[rows] / duration[:, None]
        ending.mean[rows] = batch.system.sizes(batch.anchor[rows]) + excess
        total = excess[:, batch.system.counted].sum(axis=1)
        ending.spread[rows] = np.sqrt(np.maximum(batch.squares[rows] / duration - total**2, 0.0))
        ending.z[rows], ending.low[rows], ending.high[rows] = (
            batch.z[rows],
            batch.low[rows],
            batch.high[rows],
        )
        ending.growth[rows] = batch.trend(rows)
        # Under forcing, or where the Jacobian overflows, this is the only way to see rest.
        still = rows[(batch.swing(rows) <= 100 * batch.settings.tolerance).all(axis=1)]
        self.record_equilibria(still, batch.z[still])
