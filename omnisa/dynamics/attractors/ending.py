"""Where runs end up."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Self

import numpy as np

from omnisa.arrays import Floats, Ints


class Fate(IntEnum):
    EQUILIBRIUM = 0
    CYCLE = 1
    IRREGULAR = 2
    HETEROCLINIC = 3
    DIVERGED = 4
    STALLED = 5
    BALANCED = 6
    OUT_OF_STEPS = 7


REGIMES = ("equilibrium", "cycle", "irregular", "diverged", "failed")
REASONS = {
    Fate.HETEROCLINIC: "heteroclinic: the species take ever longer turns, so means have no limit",
    Fate.DIVERGED: "diverged",
    Fate.STALLED: "failed: the rates have no finite value, or change too abruptly",
    Fate.BALANCED: "failed: the run rests on an unstable equilibrium; start it elsewhere",
    Fate.OUT_OF_STEPS: "failed: out of steps; raise max_steps under [solver]",
}


@dataclass(frozen=True)
class Ending:
    """One row for each run; NaN for a run that diverged or failed."""

    fate: Ints
    t: Floats
    z: Floats
    """The coordinates of a point on the attractor; -inf for a species that is lost."""
    mean: Floats
    """The sizes, averaged over time."""
    low: Floats
    high: Floats
    growth: Floats
    """The coordinates' mean rates: for a species that is absent, its invasion rate."""
    doubt: Floats
    """How far those rates differ between two stretches of an irregular run."""
    spread: Floats
    """The standard deviation of the total size over time."""

    @classmethod
    def blank(cls, runs: int, n: int) -> Self:
        def nan(*shape: int) -> Floats:
            return np.full((runs, *shape), np.nan)

        return cls(
            fate=np.full(runs, Fate.OUT_OF_STEPS, np.int8),
            t=np.zeros(runs),
            z=nan(n),
            mean=nan(n),
            low=nan(n),
            high=nan(n),
            growth=nan(n),
            doubt=np.zeros(runs),
            spread=nan(),
        )

    @property
    def regime(self) -> Ints:
        """Each run's place in `REGIMES`."""
        return np.array([0, 1, 2, 2, 3, 4, 4, 4], np.int8)[self.fate]

    def adopt(self, rows: Ints, other: Self, picked: Ints | slice = slice(None)) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)[picked]
