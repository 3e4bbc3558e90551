"""What can become of a run: the type of its attractor, or the way in which it failed."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.columns import Reasons
from omnisa.util.failures import Failure


class Fate(IntEnum):
    """The outcome of one run. Those up to `IRREGULAR` have means; those from `STALLED` failed."""

    EQUILIBRIUM = 0
    CYCLE = 1
    UNSETTLED = 2  # still moving when a study's budget was spent; it has its averages so far
    IRREGULAR = 3
    HETEROCLINIC = 4
    INTERMITTENT = 5
    DIVERGED = 6
    STALLED = 7
    UNSTABLE_EQUILIBRIUM = 8
    OUT_OF_STEPS = 9
    ZENO = 10
    # The verdicts that do not hold in the plain equations.
    NOT_AT_REST = 11
    NOT_LOST = 12
    DRIFTING = 13
    BEYOND_PRECISION = 14
    INCONSISTENT = 15
    NOT_AN_ACCUMULATOR = 16


_WHY_FAILED = {
    Fate.STALLED: "the rates have no finite value, or change too abruptly",
    Fate.UNSTABLE_EQUILIBRIUM: "the run rests on an unstable equilibrium; start it elsewhere",
    Fate.OUT_OF_STEPS: "out of steps; raise max_steps under [solver]",
    Fate.ZENO: "events pile up without end; let each move the run off its condition",
    Fate.NOT_AT_REST: "the run seems to rest, but its rates do not vanish; give `times`",
    Fate.NOT_LOST: "a species seems lost, but could grow again; give `times`",
    Fate.DRIFTING: "a state drifts too slowly to be followed to its end; give `times`",
    Fate.BEYOND_PRECISION: "the rates differ too widely for double precision to decide",
    Fate.INCONSISTENT: "two computations of the run disagree; lower the tolerance",
    Fate.NOT_AN_ACCUMULATOR: "a state that seemed to act on nothing does; write it as a formula",
}
REASONS = {
    Fate.HETEROCLINIC: Failure.HETEROCLINIC.because(
        "the species take ever longer turns, so means have no limit"
    ),
    Fate.INTERMITTENT: Failure.INTERMITTENT.because(
        "a species has no steady mean yet; raise max_steps"
    ),
    Fate.DIVERGED: Failure.DIVERGED,
} | {fate: Failure.FAILED.because(text) for fate, text in _WHY_FAILED.items()}
REGIMES = ("equilibrium", "cycle", "irregular", "diverged", "failed", "unsettled")
_REGIME_OF_FATE = np.array([0, 1, 5, 2, 2, 2, 3, *[4] * len(_WHY_FAILED)], np.int8)
WITHOUT_MEANS = (Fate.HETEROCLINIC, Fate.INTERMITTENT)  # only their lowest sizes are known


def failures(fate: Ints) -> Reasons:
    """The reasons why runs with these fates have no value."""
    return {reason: fate == which for which, reason in REASONS.items()}


@dataclass(frozen=True)
class Recorded:
    """A result for many runs, each in the coordinates in which it was solved."""

    fate: Ints
    logged: Mask  # (runs, states): whether the coordinate is the log of the size

    @property
    def regime(self) -> Ints:
        """Each run's index in `REGIMES`."""
        return _REGIME_OF_FATE[self.fate]

    @property
    def aperiodic(self) -> Mask:
        """The runs whose means are over a long interval, and not over whole periods."""
        return np.isin(self.fate, (Fate.UNSETTLED, Fate.IRREGULAR))

    def sizes(self, z: Floats) -> Floats:
        """The sizes at the coordinates z."""
        with np.errstate(over="ignore"):
            return np.where(self.logged, np.exp(z), z)

    def log_sizes(self, z: Floats) -> Floats:
        """The log sizes at z. A trough of 1e-400 is below any float, and still no extinction."""
        with np.errstate(all="ignore"):
            return np.where(self.logged, z, np.log(np.maximum(z, 0)))
