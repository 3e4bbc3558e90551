"""Where one run ends up."""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.util.arrays import Floats


class Ending(NamedTuple):
    """One row of `Attractors`, with its padding. A log size of `ABSENT` stands for -inf."""

    fate: Fate
    t: float
    last: Floats
    z: Floats | float = np.nan
    mean: Floats | float = np.nan
    low: Floats | float = np.nan
    high: Floats | float = np.nan
    growth: Floats | float = np.nan
    spread: float = np.nan
    span: float = 0.0
    growth_error: float = 0.0
    drift: Floats | float = 0.0
    drift_time: float = 0.0
