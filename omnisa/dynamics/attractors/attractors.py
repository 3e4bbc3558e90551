"""Where runs end up."""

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
    """One row for each run; NaN for a run that diverged or failed."""

    t: Floats
    z: Floats
    """The coordinates of a point on the attractor; -inf for a species that is lost."""
    mean: Floats
    """The sizes, averaged over time. That of a tally that never stops is infinite."""
    low: Floats
    high: Floats
    growth: Floats
    """The coordinates' mean rates: for a species that is absent, its invasion rate."""
    doubt: Floats
    """How far those rates differ between the two halves of an irregular run's average."""
    spread: Floats
    """The standard deviation of the total size over time."""
    span: Floats
    """A time in which the run goes round its attractor: whole periods, if it has any."""
    last: Floats
    """The coordinates at which the run was decided, with its lost species still there."""
    scale: Floats
    """The largest magnitude that each plain state has had."""
    drift: Floats
    """How far each coordinate still moved on in the latest `lap`, beside its swings."""
    lap: Floats
    """The time over which that was measured."""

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
            doubt=np.zeros(runs),
            spread=nan(),
            span=np.zeros(runs),
            last=nan(system.n),
            scale=nan(system.n),
            drift=np.zeros((runs, system.n)),
            lap=np.zeros(runs),
        )

    def by_form(self, system: System) -> Iterator[tuple[System, Ints]]:
        """The runs that have settled, in groups with the same states logged."""
        settled = self.fate <= Fate.IRREGULAR
        if settled.any() and (self.logged == self.logged[0]).all():  # as nearly always
            yield system.with_plain(~self.logged[0]), np.flatnonzero(settled)
            return
        for logged in np.unique(self.logged[settled], axis=0):
            yield (
                system.with_plain(~logged),
                np.flatnonzero(settled & (self.logged == logged).all(axis=1)),
            )

    def fate_of_lows(self, threshold: float) -> Ints:
        """The fates, with those runs irregular whose lows can be compared with the threshold.

        An intermittent run shows that a species gets rare, but not how rare.
        """
        known = WITHOUT_MEANS if threshold >= np.exp(-RARE_LOG_DEPTH) else [Fate.HETEROCLINIC]
        return np.where(np.isin(self.fate, known), Fate.IRREGULAR, self.fate)

    def point(self, form: System, rows: Ints) -> Floats:
        """The runs' points on their attractors, with the tallies absent."""
        return np.where(form.left_out, -np.inf, self.z[rows])

    def only(self, rows: Ints | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def fail(self, rows: Ints | Mask, fates: Ints | Fate) -> None:
        """Withdraw these runs' verdicts."""
        self.fate[rows], self.span[rows] = fates, 0.0
        for field in (self.z, self.mean, self.low, self.high, self.growth, self.spread):
            field[rows] = np.nan

    def adopt(self, rows: Ints, other: Self, picked: Ints | slice = slice(None)) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)[picked]
