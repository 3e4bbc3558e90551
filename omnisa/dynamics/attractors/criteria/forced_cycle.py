"""The criterion for cycles that are locked to periodic forcing.

Concludes: the run repeats after whole forcing periods, but for its lost species.
Evidence: it is the same after them, twice in a row, and no drift is left: see `repetition`.
Can be wrong: as `limit_cycle` can. A cycle of 9, 11 or 13 forcing periods is not tried, and so
    is called irregular.
"""

import numpy as np

from omnisa.dynamics.attractors.criteria.repetition import (
    MAX_GAP_SUM,
    allowed_gap,
    extremes,
    record_repeating,
    repeats_after,
)
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.util.arrays import Ints

MAX_NEAR_GAP = 1000  # in allowed gaps; a run that returns this near twice is probably near a cycle
NEAR_CYCLE_PATIENCE = 4  # such a run takes this many times `max_steps` before it is averaged


def find_seasonal_cycles(search: SearchState, rows: Ints, budget: int) -> None:
    batch, history = search.batch, search.history
    if not len(rows := rows[batch.seasons.periodic[rows] & (batch.stop[rows] == ReturnCode.TIME)]):
        return
    first = batch.shift(rows)
    gaps = np.where(history.rare(batch, rows), 0.0, np.abs(first) / allowed_gap(batch, rows))
    nearly, closes = gaps.max(axis=1) < MAX_NEAR_GAP, gaps.max(axis=1) <= 1
    near, history.nearly_closed[rows] = rows[nearly & history.nearly_closed[rows]], nearly
    postponed = NEAR_CYCLE_PATIENCE * batch.patience
    history.next_average[near] = np.maximum(history.next_average[near], postponed)
    rows, first, before = rows[closes], first[closes], extremes(batch, rows[closes])
    batch.until[rows] = batch.t[rows] + batch.duration(rows)
    batch.segment(rows, 4 * budget, means=True)
    complete = batch.stop[rows] == ReturnCode.TIME
    if batch.system.is_map and len(some := rows[complete]):  # weak chaos has very narrow bands
        allowed = np.where(
            history.rare(batch, some), np.inf, MAX_GAP_SUM * allowed_gap(batch, some)
        )
        complete[complete] = repeats_after(
            batch, some, batch.duration(some), allowed * batch.scale[some]
        )
    record_repeating(search, rows[complete], first[complete], before[complete])
