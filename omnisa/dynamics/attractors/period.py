"""The least period of a cycle. The search stops at any whole number of periods."""

import numpy as np

from omnisa.arrays import Floats
from omnisa.dynamics.attractors.ending import Ending
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.watching import LEAST_SWING
from omnisa.dynamics.settings import Settings
from omnisa.dynamics.structure.seasons import SPANS
from omnisa.dynamics.systems.system import System

SAME = 1e-3
"""As a part of each state's swing: the stated accuracy of a cycle."""
MOST_LAPS = 4
"""A run that nears its cycle from alternate sides closes first after two laps, seldom more."""
_DIVISORS = [k for k in range(2 * SPANS[-1], 1, -1) if 2 * SPANS[-1] % k == 0]


def _least(batch: Batch, ending: Ending) -> Floats:
    system, start, speed = batch.system, batch.z.copy(), batch.rates(batch.everyone)
    allowed = SAME * (np.nan_to_num(ending.high - ending.low, posinf=1) + LEAST_SWING * batch.scale)
    # The square of a wave repeats after half a year.
    years = np.rint(ending.span / batch.seasons.year) * (1 if system.equations.events else 2)
    period = ending.span.copy()
    for k in _DIVISORS:
        fits = np.where(
            batch.seasons.periodic, years % k == 0, system.forcing.steady and k <= MOST_LAPS
        )
        if len(tried := np.flatnonzero(fits & (period == ending.span))):
            rows = batch.advance_to(tried, ending.t + ending.span / k)
            gap = np.abs(batch.z[rows] - start[rows])
            turn = np.abs(batch.rates(rows) - speed[rows]) - np.sqrt(SAME) * np.abs(speed[rows])
            differs = (gap > allowed[rows]) | (turn * (ending.span[rows, None] / k) > allowed[rows])
            rows = rows[~(differs & (start[rows] > -np.inf)).any(axis=1)]
            period[rows] = ending.span[rows] / k
    return period


def periods(system: System, parameters: Floats, ending: Ending, settings: Settings) -> Floats:
    """NaN for a run that is on no cycle."""
    found = np.full(len(parameters), np.nan)
    for form, rows in ending.by_form(system):
        if len(rows := rows[ending.fate[rows] == Fate.CYCLE]):
            batch = Batch(
                form, parameters[rows], ending.point(form, rows), settings, ending.t[rows]
            )
            with np.errstate(all="ignore"):
                found[rows] = _least(batch, ending.only(rows))
    return found
