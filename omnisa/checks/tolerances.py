"""How closely two solutions of one run must agree."""

import numpy as np
import pandas as pd

from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Mask

# The stated relative errors at the usual tolerance. A looser one widens them in proportion.
ACCURACY = {"equilibrium": 1e-5, "cycle": 1e-3, "irregular": 0.1}
TRAJECTORY_ACCURACY = 1e-4  # of a value at a given time, in which all the steps' errors add up
SAFETY_FACTOR = 3  # a difference of this many times a value's known scatter is no surprise
HARMLESS_ERROR = 1e-3  # of an output's range: an error too small to move any index
NUDGES = np.array([1e-9, -1e-9, 1e-7, -1e-7])  # of the initial sizes; like a few steps' errors


def widened(accuracy: Floats | float, solver: Settings) -> Floats:
    """`accuracy` at the solver's tolerance, and at worst that of an irregular run."""
    factor = max(solver.tolerance / Settings().tolerance, 1.0)
    return np.minimum(np.asarray(accuracy) * factor, ACCURACY["irregular"])


def comparable_regime(regime: str) -> str:
    """The regime as it is compared: a cycle that has not closed yet looks irregular."""
    return "cycle" if regime == "irregular" else regime


def in_words(run: pd.Series, name: str) -> str:
    """A run's value of an output, or the reason why it has none, with its regime."""
    if name == "regime":
        return run[name]
    value = run[f"{name}_reason"] if np.isnan(run[name]) else f"{run[name]:.6g}"
    return f"{value} ({run['regime']})" if "regime" in run else value


def is_roundoff(difference: Floats | float, scatter: Floats | float) -> Mask:
    """Whether round-off explains a difference. Both arguments are in allowed errors.

    `scatter` is the change that nudging the initial sizes makes.
    """
    return np.logical_or(scatter > 1, difference <= 1 + SAFETY_FACTOR * scatter)


def nudged(initial: Floats) -> Floats:
    """The initial sizes after each nudge, uneven to break symmetries; (nudges, runs, states)."""
    uneven = np.linspace(1, 2, initial.shape[-1])
    return initial * (1 + NUDGES[:, None, None] * uneven)
