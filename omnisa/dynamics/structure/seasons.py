"""The period of the forcing, for each run."""

from typing import NamedTuple, Self

import numpy as np

from omnisa.util.arrays import Floats, Ints, Mask

SPANS = np.array([1, 2, 6, 12, 24, 48, 120, 240, 840, 1680, 6720])
"""Numbers of years with many divisors, since a cycle may take several years."""
MOST_PERIODS = 12
"""Waves count as periodic together if they all repeat within this many of the longest period."""
WHOLE = 1e-9
RADIANS_IN_A_STEP, SHARPNESS = 0.25, 8
"""No step spans more of a wave, lest it miss a season; or an eighth of that, if it makes pulses."""


class Seasons(NamedTuple):
    year: Floats
    """The time after which all the forcing repeats, or else its longest period; 0 without waves."""
    periodic: Mask
    longest_step: Floats

    @classmethod
    def of(cls, waves: Floats, sharp: Floats, periods: Floats) -> Self:
        year, periodic = np.zeros(len(waves)), np.zeros(len(waves), bool)
        with np.errstate(divide="ignore"):
            frequencies = np.abs(np.c_[waves, 2 * np.pi / periods])
        if frequencies.size:
            slowest = np.where(frequencies > 0, frequencies, np.inf).min(axis=1)
            year = 2 * np.pi / slowest
            for multiple in range(MOST_PERIODS, 0, -1):
                turns = multiple * frequencies / slowest[:, None]
                whole = (np.abs(turns - turns.round()) < WHOLE).all(axis=1) & (slowest < np.inf)
                year[whole], periodic[whole] = multiple * 2 * np.pi / slowest[whole], True
        fastest = np.fmax.reduce(np.abs(np.c_[waves, SHARPNESS * sharp]), axis=1, initial=0)
        with np.errstate(divide="ignore"):
            return cls(year, periodic, RADIANS_IN_A_STEP / fastest)

    def span(self, rows: Ints, affordable: Floats) -> Floats:
        """The time of at least one whole year, and of more if they fit."""
        place = np.searchsorted(SPANS, affordable / self.year[rows], side="right")
        return SPANS[np.maximum(place - 1, 0)] * self.year[rows]
