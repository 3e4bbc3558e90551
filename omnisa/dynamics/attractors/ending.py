"""Where runs end up."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.dynamics.fates import Fate, Recorded
from omnisa.dynamics.systems.system import System


@dataclass(frozen=True)
class Ending(Recorded):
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
        )

    def adopt(self, rows: Ints, other: Self, picked: Ints | slice = slice(None)) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)[picked]
