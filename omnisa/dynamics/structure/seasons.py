"""The forcing period of each run."""

from typing import NamedTuple, Self

import numpy as np

from omnisa.util.arrays import Floats, Ints, Mask

# Numbers of forcing periods with many divisors, since a cycle may take several periods.
SPANS = np.array([1, 2, 6, 12, 24, 48, 120, 240, 840, 1680, 6720])
MAX_COMMON_PERIOD = 12  # in longest periods; waves that repeat together no sooner are aperiodic
COMMENSURATE_TOLERANCE = 1e-9  # in turns of a wave over the common period
MAX_STEP_PHASE = 0.25  # radians of a wave in one step, so that no season is missed
SHARPNESS = 8  # steps are this many times shorter if the wave makes pulses


class Seasons(NamedTuple):
    """The periodic forcing of each run. All arrays are (runs,)."""

    year: Floats  # the common forcing period, or else the longest one; 0 without periodic forcing
    periodic: Mask  # whether there is a common period
    longest_step: Floats  # the longest step that resolves every wave

    @classmethod
    def of(cls, waves: Floats, sharp: Floats, periods: Floats) -> Self:
        """Combine angular frequencies, those of `sharp` waves, and periods; each (runs, any)."""
        year, periodic = np.zeros(len(waves)), np.zeros(len(waves), bool)
        with np.errstate(divide="ignore"):
            frequencies = np.abs(np.c_[waves, 2 * np.pi / periods])
        if frequencies.size:
            slowest = np.where(frequencies > 0, frequencies, np.inf).min(axis=1)
            year = 2 * np.pi / slowest
            for multiple in range(MAX_COMMON_PERIOD, 0, -1):
                turns = multiple * frequencies / slowest[:, None]
                whole = (np.abs(turns - turns.round()) < COMMENSURATE_TOLERANCE).all(axis=1)
                whole &= slowest < np.inf
                year[whole], periodic[whole] = multiple * 2 * np.pi / slowest[whole], True
        fastest = np.fmax.reduce(np.abs(np.c_[waves, SHARPNESS * sharp]), axis=1, initial=0)
        with np.errstate(divide="ignore"):
            return cls(year, periodic, MAX_STEP_PHASE / fastest)

    def span(self, rows: Ints, affordable: Floats) -> Floats:
        """A duration from `SPANS`: the longest that is affordable, and at least one period."""
        place = np.searchsorted(SPANS, affordable / self.year[rows], side="right")
        return SPANS[np.maximum(place - 1, 0)] * self.year[rows]
