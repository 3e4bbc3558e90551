"""Runs on a cycle whose period is their own.

Concludes: the run repeats, but for its lost species. Its means are over whole periods.
Evidence: it has come back to its start twice with one period, and no drift is left: see
    `repetition`. Chaos can come back close, but only once.
Can be wrong: if a drift is below the steps' errors, some 1e-7 in a lap. That includes a cycle that
    is unstable only in a direction in which the run has not moved, as between identical patches.
"""

import numpy as np

from omnisa.dynamics.attractors.criteria.repetition import (
    REMAINING,
    allowed_gap,
    closure,
    extremes,
    record_repeating,
)
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.util.arrays import Floats, Ints, Mask

OVERTIME = 1.01
"""The second lap may take this many times the first."""
PHASES = (0.0, 0.3)
"""Parts of a period at which the forcing must repeat. The second is unlike a simple fraction."""
SHORTEST_UNDER_FORCING = 0.49
"""In years. A shorter cycle may belong to one season only."""


def _keeps_time(batch: Batch, rows: Ints, before: Floats) -> Mask:
    """Whether the forcing repeats too, and the run does not drift through its phases."""
    period, reach = batch.duration(rows), REMAINING * allowed_gap(batch, rows) * batch.scale[rows]
    differs = np.abs(extremes(batch, rows) - before).max(axis=1) > reach
    for phase in PHASES:
        now, earlier = (
            batch.system.rates(
                batch.z[rows], batch.q[rows], batch.t[rows] + (phase - back) * period
            )
            for back in (0, 1)
        )
        differs |= np.abs(now - earlier) * period[:, None] > reach
    agrees = ~(differs & (batch.weight[rows] > 0)).any(axis=1)
    return agrees & (period > SHORTEST_UNDER_FORCING * batch.seasons.year[rows])


def find_cycles(search: SearchState, rows: Ints, budget: int) -> None:
    batch = search.batch
    if not len(rows := rows[batch.stop[rows] == ReturnCode.RETURNED]):
        return
    duration, shift, before = batch.duration(rows), batch.shift(rows), extremes(batch, rows)
    batch.until[rows] = batch.t[rows] + OVERTIME * duration
    batch.segment(rows, 2 * budget, closure(batch), means=True)
    laps = duration / batch.duration(rows)
    again = np.abs(laps / laps.round() - 1) < REMAINING * closure(batch)
    again &= batch.stop[rows] == ReturnCode.RETURNED
    if not batch.system.forcing.steady:
        again &= _keeps_time(batch, rows, before)
    record_repeating(search, rows[again], (shift / laps.round()[:, None])[again], before[again])
