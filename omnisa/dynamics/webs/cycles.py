"""The criterion for cycles.

Concludes: the run repeats, but for its lost species. Its means are over one period.
Evidence: it has returned to its start on a Poincaré section twice, with one period. The gaps still
    to come are about a geometric series, and its sum is small too.
Can be wrong: if a drift is below the steps' errors, some 1e-7 in a period.
"""

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.webs.averages import Average
from omnisa.dynamics.webs.ending import Ending
from omnisa.dynamics.webs.layout import ABSENT
from omnisa.dynamics.webs.path import first_root
from omnisa.dynamics.webs.run import Run

RETURN_TOLERANCE = 1000  # in solver tolerances: a lap's largest gap over each species' amplitude
MIN_AMPLITUDE = 1e-3  # in log size; added to each amplitude
MIN_ORBIT = 1e-4  # the least amplitude of an orbit; the steps' errors can keep up a smaller one
MAX_GAP_SUM = 10  # in allowed gaps: the most that all the gaps to come may add up to
LAP_ERROR = 10  # in solver tolerances: the gap that the steps' errors leave
TIGHTENING = 30  # the divisor of the tolerance in a lap, so that they leave no more
SETTLING_SHARE = 1 / 4  # of a lap's steps: those before the first, in which earlier errors fade


def _lap(run: Run, steps: float, tolerance: float) -> Average | None:
    """Integrate until the common species are back where they are, within so many steps."""
    origin, statistics, normal = run.z.copy(), run.statistics(), None
    common = ~run.rare(origin) & (origin > ABSENT)
    reach = np.zeros(common.sum())
    for path in run.follow(run.t + run.horizon, steps):
        normal = path.rate[0, common] if normal is None else normal
        offsets = path.z[:, common] - origin[common]
        side, reach = offsets @ normal, np.maximum(reach, np.abs(offsets).max(axis=0))
        for k in np.flatnonzero((side[:-1] < 0) & (side[1:] >= 0)).tolist():
            cubic = np.vstack([offsets[k], path.cubic(k)[1:, common]])
            s = min(first_root(cubic @ normal), 1.0)
            gap = np.abs(s ** np.arange(4) @ cubic) / (reach + MIN_AMPLITUDE)
            if gap.max() < RETURN_TOLERANCE * tolerance and reach.max() > MIN_ORBIT:
                statistics.add(path := path.until(k, s))
                run.restart(path.start + path.t[-1], path.z[-1])
                return Average(run, [statistics])
        statistics.add(path)
    return None


def find_laps(run: Run, steps: float, tolerance: float) -> tuple[Average, Average] | None:
    """Two laps in a row, if the run makes them. Each may take so many steps."""
    run.use(tolerance / TIGHTENING, run.implicit)
    run.measure(SETTLING_SHARE * steps)
    if not (first := _lap(run, steps, tolerance)) or not (second := _lap(run, steps, tolerance)):
        return None
    return first, second


def cycle_of(first: Average, second: Average, tolerance: float) -> Ending | None:
    """The cycle, if these laps leave no drift."""
    (before,), (gap,), amplitude = first.changes, second.changes, second.high - second.low
    allowed = RETURN_TOLERANCE * tolerance * (amplitude + MIN_AMPLITUDE)
    error = LAP_ERROR * tolerance * (1 + amplitude)
    summable = gap**2 <= MAX_GAP_SUM * allowed * (np.abs(before - gap) - error)
    summable &= np.abs(gap) < np.abs(before)
    arrived = (np.abs(gap) <= allowed) & (summable | (np.abs(gap) <= error))
    lost = second.rare & (np.maximum(before, gap) < -error) & (second.growth_when_rare < 0)
    period_change = abs(first.duration / second.duration - 1)
    same_period = period_change < MAX_GAP_SUM * RETURN_TOLERANCE * tolerance
    if not (same_period and np.all(arrived | lost | second.absent)):
        return None
    # On a spiral the amplitude changes, even for a species that the section holds in place.
    drift = np.abs([gap, second.low - first.low, second.high - first.high]).max(axis=0)
    return second.ending(Fate.CYCLE, lost)._replace(drift=drift, drift_time=second.duration)
