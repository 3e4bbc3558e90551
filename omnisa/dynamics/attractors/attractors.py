"""The result of the search: each run's attractor, with its means and extremes."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from omnisa.dynamics.attractors.history import RARE_LOG_DEPTH
from omnisa.dynamics.fates import WITHOUT_MEANS, Fate, Recorded
from omnisa.dynamics.systems.system import System
from omnisa.util.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Attractors(Recorded):
    """The attractors of many runs. Values are NaN for a run that diverged or failed.

    Fields have the shape (runs, states), or (runs,) where marked. Coordinates are log sizes where
    `logged` is set, and else sizes.
    """

    t: Floats  # (runs,) the time at which the run was decided
    z: Floats  # coordinates of a point on the attractor; -inf for a lost species
    mean: Floats  # time-averaged sizes; infinite for an unbounded accumulator
    low: Floats  # lowest coordinates
    high: Floats  # highest coordinates
    growth: Floats  # mean rates of the coordinates; for an absent species, its invasion rate
    growth_error: Floats  # (runs,) the difference in `growth` between an irregular average's halves
    spread: Floats  # (runs,) standard deviation of the total size over time
    span: Floats  # (runs,) a time that covers the attractor: whole periods, if it has any
    last: Floats  # coordinates at `t`, with the lost species still there
    scale: Floats  # the largest magnitude that each plain state has had
    drift: Floats  # each coordinate's net movement in `drift_time`, apart from its oscillation
    drift_time: Floats  # (runs,) the time over which `drift` was measured

    @classmethod
    def blank(cls, system: System, runs: int) -> Self:
        def nan(*shape: int) -> Floats:
            return np.full((runs, *shape), np.nan)

        return cls(
            fate=np.full(runs, Fate.OUT_OF_STEPS, np.int8),
            logged=np.tile(system.logged, (runs, 1)),
            t=np.zeros(runs),
            z=nan(system.n),
            mean=nan(system.n),
            low=nan(system.n),
            high=nan(system.n),
            growth=nan(system.n),
            growth_error=np.zeros(runs),
            spread=nan(),
            span=np.zeros(runs),
            last=nan(system.n),
            scale=nan(system.n),
            drift=np.zeros((runs, system.n)),
            drift_time=np.zeros(runs),
        )

    def by_form(self, system: System) -> Iterator[tuple[System, Ints]]:
        """Group the settled runs by which states are logged. Yield each group's system and rows."""
        settled = self.fate <= Fate.IRREGULAR
        if settled.any() and (self.logged == self.logged[0]).all():  # as nearly always
            yield system.with_plain(~self.logged[0]), np.flatnonzero(settled)
            return
        for logged in np.unique(self.logged[settled], axis=0):
            rows = np.flatnonzero(settled & (self.logged == logged).all(axis=1))
            yield system.with_plain(~logged), rows

    def fate_of_lows(self, threshold: float) -> Ints:
        """The fates, with `IRREGULAR` for runs without means whose lows can be held to `threshold`.

        An intermittent run shows that a species gets rare, but not how rare.
        """
        known = WITHOUT_MEANS if threshold >= np.exp(-RARE_LOG_DEPTH) else [Fate.HETEROCLINIC]
        return np.where(np.isin(self.fate, known), Fate.IRREGULAR, self.fate)

    def point(self, form: System, rows: Ints) -> Floats:
        """The coordinates of a point on each attractor, with the accumulators absent."""
        return np.where(form.left_out, -np.inf, self.z[rows])

    def only(self, rows: Ints | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def fail(self, rows: Ints | Mask, fates: Ints | Fate) -> None:
        """Withdraw the verdicts of `rows`, and give them `fates`."""
        self.fate[rows], self.span[rows] = fates, 0.0
        for field in (self.z, self.mean, self.low, self.high, self.growth, self.spread):
            field[rows] = np.nan

    def adopt(self, rows: Ints, other: Self, picked: Ints | slice = slice(None)) -> None:
        """Take over the `picked` runs of `other`, as these `rows`."""
        consecutive = len(rows) and (np.diff(rows) == 1).all()  # a slice is far quicker to fill
        places = slice(rows[0], rows[-1] + 1) if consecutive else rows
        for field in fields(self):
            getattr(self, field.name)[places] = getattr(other, field.name)[picked]
