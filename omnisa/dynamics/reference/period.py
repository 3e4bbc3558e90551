"""The least period of a cycle, from its returns to a Poincaré section."""

import numpy as np

from omnisa.util.arrays import Floats

MAX_SAME_GAP = 2e-4  # of the amplitudes and the period: returns this close are the same point
MIN_DISTINCT_GAP = 1e-2  # returns this far apart are different; between the two, nothing is certain
PHASES = 509  # at which two laps are compared; a hundredth of them may fall on a jump
MAX_CROSSINGS = 64  # of the section in one period


def _laps_agree(t: Floats, z: Floats, end: float, period: float) -> bool:
    """Whether two successive laps are alike at most phases, and not only where the flow folds."""
    times = end - period * (np.arange(PHASES) + 0.5) / PHASES
    gaps = [np.abs(np.interp(times, t, x) - np.interp(times - period, t, x)) for x in z.T]
    return bool(np.sort(np.max(gaps, axis=0))[-1 - PHASES // 100] < MIN_DISTINCT_GAP)


def least_period(t: Floats, z: Floats) -> float:
    """The period of coordinates z, of shape (times, states), that all oscillate; NaN if unclear.

    The section is the middle of the range of the first state, crossed upwards.
    """
    z = (z - z.min(axis=0)) / np.ptp(z, axis=0)
    height = z[:, 0] - 0.5
    before = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))
    part = height[before] / (height[before] - height[before + 1])
    times = t[before] + part * (t[before + 1] - t[before])
    points = z[before] + part[:, None] * (z[before + 1] - z[before])
    for crossings in range(1, min(MAX_CROSSINGS, (len(times) - 1) // 2) + 1):
        late, early = slice(-crossings - 1, None), slice(-2 * crossings - 1, -crossings)
        periods = times[late] - times[early]
        gap = max(np.abs(points[late] - points[early]).max(), np.ptp(periods) / periods[-1])
        if gap < MIN_DISTINCT_GAP and _laps_agree(t, z, times[-1], periods[-1]):
            return periods[-1] if gap < MAX_SAME_GAP else np.nan
    return np.nan
