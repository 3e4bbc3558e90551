"""The period of the forcing, for each run."""

import numpy as np

from omnisa.arrays import Floats, Ints

_SPANS = np.array([1, 2, 6, 12, 24, 48, 120, 240, 840, 1680])
"""Numbers of years with many divisors, since a cycle may take several years."""


class Seasons:
    """A year is the time after which all the forcing repeats, or else its longest period."""

    def __init__(self, frequencies: Floats) -> None:
        self.year, self.periodic = np.zeros(len(frequencies)), np.zeros(len(frequencies), bool)
        if frequencies.size:
            slowest = np.where(frequencies > 0, frequencies, np.inf).min(axis=1)
            self.year = 2 * np.pi / slowest
            for multiple in range(12, 0, -1):
                turns = multiple * frequencies / slowest[:, None]
                whole = (np.abs(turns - turns.round()) < 1e-9).all(axis=1) & (slowest < np.inf)
                self.year[whole], self.periodic[whole] = multiple * 2 * np.pi / slowest[whole], True

    def span(self, rows: Ints, affordable: Floats) -> Floats:
        """The time of at least one whole year, and of more if they fit."""
        place = np.searchsorted(_SPANS, affordable / self.year[rows], side="right")
        return _SPANS[np.maximum(place - 1, 0)] * self.year[rows]
