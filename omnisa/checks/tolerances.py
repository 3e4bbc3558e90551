"""How closely two solutions of one run must agree."""

import numpy as np
import pandas as pd

from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Mask

ACCURACY = {"equilibrium": 1e-5, "cycle": 1e-3, "irregular": 0.1}
"""The stated relative error at the usual tolerance. A looser tolerance widens it in proportion."""
TRAJECTORY_ACCURACY = 1e-4
"""That of a value at a given time, in which the errors of all the steps add up."""
DOUBTS = 3
"""Where a value is known to scatter, a gap of this many times the scatter is no surprise."""
HARMLESS = 1e-3
"""As a part of an output's spread: an error too small to move any index."""
NUDGES = np.array([1e-9, -1e-9, 1e-7, -1e-7])
"""Relative changes of the initial sizes, like those that rounding and a few steps' errors make."""


def widened(accuracy: Floats | float, solver: Settings) -> Floats:
    factor = max(solver.tolerance / Settings().tolerance, 1.0)
    return np.minimum(np.asarray(accuracy) * factor, ACCURACY["irregular"])


def kind_of(regime: str) -> str:
    """A long cycle and an irregular run differ only in how long one waits for them to close."""
    return "cycle" if regime == "irregular" else regime


def in_words(run: pd.Series, name: str) -> str:
    """A run's value of an output, or the reason why it has none, with its regime."""
    if name == "regime":
        return run[name]
    value = run[f"{name}_reason"] if np.isnan(run[name]) else f"{run[name]:.6g}"
    return f"{value} ({run['regime']})" if "regime" in run else value


def by_chance(gap: Floats | float, scatter: Floats | float) -> Mask:
    """Whether a gap hangs on rounding. It and the nudged runs' scatter are in allowed errors."""
    return np.logical_or(scatter > 1, gap <= 1 + DOUBTS * scatter)


def nudged(initial: Floats) -> Floats:
    """By nudge, run and state. Each state moves by another part, which also breaks symmetries."""
    uneven = np.linspace(1, 2, initial.shape[-1])
    return initial * (1 + NUDGES[:, None, None] * uneven)
