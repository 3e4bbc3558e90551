"""The criterion for cycles whose period is their own.

Concludes: the run repeats, but for its lost species. Its means are over whole periods.
Evidence: it has returned to its start on a Poincaré section twice with one period, and no drift is
    left: see `repetition`. Chaos can return close, but only once.
Can be wrong: if a drift is below the steps' errors, some 1e-7 in a period. That includes a cycle
    that is unstable only in a direction that the run has not explored, as between twin patches.
"""

import numpy as np

from omnisa.dynamics.attractors.criteria.repetition import (
    MAX_GAP_SUM,
    allowed_gap,
    extremes,
    record_repeating,
    return_tolerance,
)
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.util.arrays import Floats, Ints, Mask

MAX_PERIOD_RATIO = 1.01  # of a lap's duration to that of the lap before it
FORCING_PHASES = (0.0, 0.3)  # where in a period the forcing must repeat; 0.3 is no simple fraction
MIN_FORCED_PERIOD = 0.49  # in forcing periods; a shorter cycle may belong to one season only


def _locked_to_forcing(batch: Batch, rows: Ints, before: Floats) -> Mask:
    """Whether the forcing repeats too, and the run does not drift through its phases."""
    period, reach = batch.duration(rows), MAX_GAP_SUM * allowed_gap(batch, rows) * batch.scale[rows]
    differs = np.abs(extremes(batch, rows) - before).max(axis=1) > reach
    z, q, t = batch.z[rows], batch.q[rows], batch.t[rows]
    for phase in FORCING_PHASES:
        now, earlier = (batch.system.rates(z, q, t + (phase - back) * period) for back in (0, 1))
        differs |= np.abs(now - earlier) * period[:, None] > reach
    agrees = ~(differs & (batch.weight[rows] > 0)).any(axis=1)
    return agrees & (period > MIN_FORCED_PERIOD * batch.seasons.year[rows])


def find_cycles(search: SearchState, rows: Ints, budget: int) -> None:
    """Integrate a second lap of the runs that have just returned, and compare the two."""
    batch = search.batch
    closed = (batch.stop[rows] == ReturnCode.RETURNED) & ~search.history.repelled[rows]
    if not len(rows := rows[closed]):
        return
    duration, shift, before = batch.duration(rows), batch.shift(rows), extremes(batch, rows)
    batch.until[rows] = batch.t[rows] + MAX_PERIOD_RATIO * duration
    batch.segment(rows, 2 * budget, return_tolerance(batch), means=True)
    laps = duration / batch.duration(rows)
    again = np.abs(laps / laps.round() - 1) < MAX_GAP_SUM * return_tolerance(batch)
    again &= batch.stop[rows] == ReturnCode.RETURNED
    if not batch.system.forcing.steady:
        again &= _locked_to_forcing(batch, rows, before)
    record_repeating(search, rows[again], (shift / laps.round()[:, None])[again], before[again])
