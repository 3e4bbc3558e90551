"""How closely two solutions of one run must agree."""

import numpy as np

from omnisa.arrays import Floats, Mask
from omnisa.dynamics.settings import Settings

ACCURACY = {"equilibrium": 1e-5, "cycle": 1e-3, "irregular": 0.1}
"""The stated relative error at the usual tolerance. A looser tolerance widens it in proportion."""
ALONG_THE_WAY = 1e-4
"""That of a value at a given time, in which the errors of all the steps add up."""
DOUBTS = 3
"""Where a value is known to scatter, a gap of this many times the scatter is no surprise."""
NUDGES = np.array([1e-9, -1e-9, 1e-7, -1e-7])
"""Relative changes of the initial sizes, like those that rounding and a few steps' errors make."""


def widened(accuracy: Floats | float, solver: Settings) -> Floats:
    factor = max(solver.tolerance / Settings().tolerance, 1.0)
    return np.minimum(np.asarray(accuracy) * factor, ACCURACY["irregular"])


def by_chance(gap: Floats, scatter: Floats) -> Mask:
    """Whether a gap hangs on rounding. It and the nudged runs' scatter are in allowed errors."""
    return (scatter > 1) | (gap <= 1 + DOUBTS * scatter)


def nudged(initial: Floats) -> Floats:
    """By nudge, run and state. Each state moves by another part, which also breaks symmetries."""
    uneven = np.linspace(1, 2, initial.shape[-1])
    return initial * (1 + NUDGES[:, None, None] * uneven)
