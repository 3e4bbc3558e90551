"""Which runs of a batch are decided, and the record of how they ended."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from omnisa.dynamics.attractors.ending import Ending
from omnisa.dynamics.attractors.history import History
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.integrator import Batch
from omnisa.dynamics.integration.workspace import Stop
from omnisa.util.arrays import Floats, Ints, Mask

ROUNDING = 1e-14
"""A plain state within this part of its scale from 0 is at 0."""
MOTIONLESS = 100
"""In tolerances: the swing of a run that chatters along a threshold, or rests under seasons."""

FaultFinder = Callable[[Floats, Ending], Ints]
"""From runs' parameters and endings to the `Fate` that refutes each verdict, or 0."""


class Averages(NamedTuple):
    """Of a stretch of time. The fields are those of `Ending`."""

    mean: Floats
    low: Floats
    high: Floats
    growth: Floats
    spread: Floats
    span: Floats

    @classmethod
    def of_latest_stretch(cls, batch: Batch, rows: Ints) -> Self:
        duration = batch.duration(rows)
        excess = batch.integral[rows] / duration[:, None]
        total = excess[:, batch.system.counted].sum(axis=1)
        spread = np.sqrt(np.maximum(batch.squares[rows] / duration - total**2, 0.0))
        mean = batch.system.sizes(batch.anchor[rows]) + excess
        return cls(mean, batch.low[rows], batch.high[rows], batch.trend(rows), spread, duration)

    def only(self, chosen: Mask) -> Self:
        return type(self)(*(field[chosen] for field in self))


class Verdicts:
    def __init__(self, batch: Batch, history: History) -> None:
        self.batch, self.history = batch, history
        self.ending = Ending.blank(batch.system, len(batch.everyone))
        self.open = np.ones(len(batch.everyone), bool)

    def undecided(self, rows: Ints) -> Ints:
        """The runs that are still open. Any that has diverged or stalled is recorded first."""
        rows = rows[self.open[rows]]
        stop = self.batch.stop[rows]
        self.finish(rows[stop == Stop.DIVERGED], Fate.DIVERGED)
        self.finish(rows[stop > Stop.DIVERGED], Fate.STALLED)
        self.finish(rows[stop == Stop.PILED], Fate.PILED_UP)
        return rows[self.open[rows]]

    def trial(self, rows: Ints) -> "Verdicts":
        """A copy of these runs, for a short cut to work on."""
        return Verdicts(self.batch.copy(rows), self.history.only(rows))

    def adopt(self, rows: Ints, trial: "Verdicts") -> None:
        """Take over the equilibria and the cycles that the trial of these runs has found."""
        done = np.flatnonzero(trial.ending.fate <= Fate.CYCLE)
        self.ending.adopt(rows[done], trial.ending, done)
        self.open[rows[done]] = False

    def finish(self, rows: Ints, fate: Fate) -> None:
        ending, batch = self.ending, self.batch
        ending.fate[rows], ending.t[rows], self.open[rows] = fate, batch.t[rows], False
        ending.last[rows], ending.scale[rows] = batch.z[rows], batch.scale[rows]

    def reopen_refuted(self, rows: Ints, faults_of: FaultFinder) -> None:
        """Set aside those of the runs' verdicts that fail their test."""
        if len(rows := rows[~self.open[rows]]):
            faults = faults_of(self.batch.parameters[rows], self.ending.only(rows))
            self.ending.fail(refuted := rows[faults > 0], faults[faults > 0])
            self.open[refuted] = True

    def record_equilibria(self, rows: Ints, z: Floats, growth: Floats | float) -> None:
        ending, system = self.ending, self.batch.system
        self.finish(rows, Fate.EQUILIBRIUM)
        if not system.logged.all():
            z = np.where(~system.logged & (np.abs(z) < ROUNDING * self.batch.scale[rows]), 0.0, z)
        ending.z[rows] = ending.low[rows] = ending.high[rows] = z
        ending.mean[rows], ending.spread[rows], ending.growth[rows] = system.sizes(z), 0.0, growth

    def record_averages(self, rows: Ints, fate: Fate, averages: Averages, lost: Mask) -> None:
        """A run that did not move, but for its lost species, is at an equilibrium."""
        batch, ending = self.batch, self.ending
        self.finish(rows, fate)
        z, low, high = (np.where(lost, -np.inf, x) for x in (batch.z[rows], *averages[1:3]))
        ending.z[rows], ending.low[rows], ending.high[rows] = z, low, high
        ending.mean[rows] = np.where(lost, 0.0, averages.mean)
        ending.growth[rows], ending.spread[rows], ending.span[rows] = averages[3:]
        moves = high - low > MOTIONLESS * batch.settings.tolerance * batch.scale[rows]
        still = ~moves.any(axis=1)
        self.record_equilibria(
            rows[still], z[still], np.where(z == -np.inf, averages.growth, 0)[still]
        )
