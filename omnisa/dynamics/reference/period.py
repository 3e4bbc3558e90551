"""The least period of a cycle, from its returns to a Poincaré section."""

import numpy as np

from omnisa.util.arrays import Floats

CLOSED = 2e-4  # of each state's swing, and of the period: returns this close are the same point
APART = 1e-2  # returns this far apart are different points; between the two, nothing is certain
MOST_LAPS = 64  # crossings of the section in one period


def least_period(t: Floats, z: Floats) -> float:
    """The period of coordinates z, by time and state, that all swing; NaN if it is not clear.

    The section is the middle of the swing of the first state, crossed upwards.
    """
    z = (z - z.min(axis=0)) / np.ptp(z, axis=0)
    height = z[:, 0] - 0.5
    before = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))
    part = height[before] / (height[before] - height[before + 1])
    times = t[before] + part * (t[before + 1] - t[before])
    points = z[before] + part[:, None] * (z[before + 1] - z[before])
    for laps in range(1, min(MOST_LAPS, (len(times) - 1) // 2) + 1):
        late, early = slice(-laps - 1, None), slice(-2 * laps - 1, -laps)
        periods = times[late] - times[early]
        gap = max(np.abs(points[late] - points[early]).max(), np.ptp(periods) / periods[-1])
        if gap < APART:
            return periods[-1] if gap < CLOSED else np.nan
    return np.nan
