"""The state of the search: which runs of a batch are decided, and their attractors."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.history import History
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.util.arrays import Floats, Ints, Mask

ZERO_SIZE_TOLERANCE = 1e-14  # of its scale: a plain state this near 0 is at 0
# In tolerances: the amplitude of a run that chatters along a threshold, or rests under forcing.
MAX_RESTING_AMPLITUDE = 100

# From runs' parameters and attractors to the `Fate` that refutes each verdict, or 0.
FaultFinder = Callable[[Floats, Attractors], Ints]


class Averages(NamedTuple):
    """Statistics of runs over an interval of time. The fields are as in `Attractors`."""

    mean: Floats
    low: Floats
    high: Floats
    growth: Floats
    spread: Floats
    span: Floats

    @classmethod
    def of_latest_segment(cls, batch: Batch, rows: Ints) -> Self:
        duration = batch.duration(rows)
        excess = batch.integral[rows] / duration[:, None]
        total = excess[:, batch.system.counted].sum(axis=1)
        spread = np.sqrt(np.maximum(batch.squares[rows] / duration - total**2, 0.0))
        mean = batch.system.sizes(batch.origin[rows]) + excess
        return cls(mean, batch.low[rows], batch.high[rows], batch.trend(rows), spread, duration)

    def only(self, chosen: Mask) -> Self:
        return type(self)(*(field[chosen] for field in self))


class SearchState:
    """A batch under search, with its history and the attractors found so far."""

    def __init__(self, batch: Batch, history: History) -> None:
        self.batch, self.history = batch, history
        self.attractors = Attractors.blank(batch.system, len(batch.everyone))
        self.open = np.ones(len(batch.everyone), bool)

    def undecided(self, rows: Ints) -> Ints:
        """The `rows` that are still open. Any that has diverged or stalled is recorded first."""
        rows = rows[self.open[rows]]
        stop = self.batch.stop[rows]
        self.finish(rows[stop == ReturnCode.DIVERGED], Fate.DIVERGED)
        self.finish(rows[stop > ReturnCode.DIVERGED], Fate.STALLED)
        self.finish(rows[stop == ReturnCode.ZENO], Fate.ZENO)
        return rows[self.open[rows]]

    def trial(self, rows: Ints) -> "SearchState":
        """A copy of these runs, for a short cut to work on."""
        return SearchState(self.batch.copy(rows), self.history.only(rows))

    def adopt(self, rows: Ints, trial: "SearchState") -> None:
        """Take over the equilibria and the cycles that the trial of these runs has found."""
        done = np.flatnonzero(trial.attractors.fate <= Fate.CYCLE)
        self.attractors.adopt(rows[done], trial.attractors, done)
        self.open[rows[done]] = False

    def finish(self, rows: Ints, fate: Fate) -> None:
        attractors, batch = self.attractors, self.batch
        attractors.fate[rows], attractors.t[rows], self.open[rows] = fate, batch.t[rows], False
        attractors.last[rows], attractors.scale[rows] = batch.z[rows], batch.scale[rows]

    def reopen_refuted(self, rows: Ints, faults_of: FaultFinder) -> None:
        """Withdraw the verdicts that `faults_of` refutes, and let those runs go on."""
        if len(rows := rows[~self.open[rows]]):
            faults = faults_of(self.batch.parameters[rows], self.attractors.only(rows))
            self.attractors.fail(refuted := rows[faults > 0], faults[faults > 0])
            self.open[refuted] = True

    def record_equilibria(self, rows: Ints, z: Floats, growth: Floats | float) -> None:
        attractors, system = self.attractors, self.batch.system
        self.finish(rows, Fate.EQUILIBRIUM)
        if not system.logged.all():
            at_zero = np.abs(z) < ZERO_SIZE_TOLERANCE * self.batch.scale[rows]
            z = np.where(~system.logged & at_zero, 0.0, z)
        attractors.z[rows] = attractors.low[rows] = attractors.high[rows] = z
        attractors.mean[rows], attractors.growth[rows] = system.sizes(z), growth
        attractors.spread[rows] = 0.0

    def record_averages(self, rows: Ints, fate: Fate, averages: Averages, lost: Mask) -> None:
        """Finish `rows` with `fate`; or at an equilibrium, if only their lost species moved."""
        batch, attractors = self.batch, self.attractors
        self.finish(rows, fate)
        z, low, high = (np.where(lost, -np.inf, x) for x in (batch.z[rows], *averages[1:3]))
        attractors.z[rows], attractors.low[rows], attractors.high[rows] = z, low, high
        attractors.mean[rows] = np.where(lost, 0.0, averages.mean)
        attractors.growth[rows], attractors.spread[rows], attractors.span[rows] = averages[3:]
        moves = high - low > MAX_RESTING_AMPLITUDE * batch.settings.tolerance * batch.scale[rows]
        still = ~moves.any(axis=1)
        invasion_rates = np.where(z == -np.inf, averages.growth, 0)
        self.record_equilibria(rows[still], z[still], invasion_rates[still])
