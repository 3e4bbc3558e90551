"""What can become of a run."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from omnisa.util.arrays import Floats, Ints, Mask


class Fate(IntEnum):
    EQUILIBRIUM = 0
    CYCLE = 1
    IRREGULAR = 2
    HETEROCLINIC = 3
    INTERMITTENT = 4
    DIVERGED = 5
    STALLED = 6
    UNSTABLE_EQUILIBRIUM = 7
    OUT_OF_STEPS = 8
    ZENO = 9
    # The verdicts that do not hold in the plain equations.
    NOT_AT_REST = 10
    NOT_LOST = 11
    DRIFTING = 12
    BEYOND_PRECISION = 13
    INCONSISTENT = 14
    NOT_AN_ACCUMULATOR = 15


REGIMES = ("equilibrium", "cycle", "irregular", "diverged", "failed")
REASONS = {
    Fate.HETEROCLINIC: "heteroclinic: the species take ever longer turns, so means have no limit",
    Fate.INTERMITTENT: "intermittent: a species has no steady mean yet; raise max_steps",
    Fate.DIVERGED: "diverged",
    Fate.STALLED: "failed: the rates have no finite value, or change too abruptly",
    Fate.UNSTABLE_EQUILIBRIUM: (
        "failed: the run rests on an unstable equilibrium; start it elsewhere"
    ),
    Fate.OUT_OF_STEPS: "failed: out of steps; raise max_steps under [solver]",
    Fate.ZENO: "failed: events pile up without end; let each move the run off its condition",
    Fate.NOT_AT_REST: "failed: the run seems to rest, but its rates do not vanish; give `times`",
    Fate.NOT_LOST: "failed: a species seems lost, but could grow again; give `times`",
    Fate.DRIFTING: "failed: a state drifts too slowly to be followed to its end; give `times`",
    Fate.BEYOND_PRECISION: "failed: the rates differ too widely for double precision to decide",
    Fate.INCONSISTENT: "failed: two computations of the run disagree; lower the tolerance",
    Fate.NOT_AN_ACCUMULATOR: (
        "failed: a state that seemed to act on nothing does act; write it as a formula"
    ),
}
_REGIME_OF_FATE = np.array([0, 1, 2, 2, 2, 3, *[4] * (len(Fate) - Fate.STALLED)], np.int8)
WITHOUT_MEANS = (Fate.HETEROCLINIC, Fate.INTERMITTENT)
"""Irregular runs of which only the lowest sizes are known."""


@dataclass(frozen=True)
class Recorded:
    """A record of runs, each in the coordinates that it was solved in."""

    fate: Ints
    logged: Mask
    """By run and state."""

    @property
    def regime(self) -> Ints:
        """Each run's place in `REGIMES`."""
        return _REGIME_OF_FATE[self.fate]

    def sizes(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.logged, np.exp(z), z)

    def log_sizes(self, z: Floats) -> Floats:
        """A trough of 1e-400 is below any float, and still no extinction."""
        with np.errstate(all="ignore"):
            return np.where(self.logged, z, np.log(np.maximum(z, 0)))
