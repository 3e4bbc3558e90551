"""The criterion for heteroclinic cycles, as among the three competitors of May and Leonard (1975).

Concludes: the species take ever longer turns, so that their means have no limit.
Evidence: two of them have come back from a vast depth. A run that oscillates during each turn would
    never get so far; there, two have come back again and again, each time from deeper.
Can be wrong: for a true cycle with troughs that deep in two species. The deepest trough in the
    built-in models is a hundred times shallower. Or if the turns lengthen only for a while.
"""

import numpy as np

from omnisa.dynamics.attractors.history import DEEP_TROUGH, RARE_LOG_DEPTH
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.fates import Fate
from omnisa.util.arrays import Ints

VAST_DEPTH = 1e7  # below a species' highest log size
MEMBER_DEPTH = VAST_DEPTH / 100  # a species that has been this deep is in the cycle, and has no low
MIN_COMEBACKS = 3  # a succession can bring a species back once or twice during its transient
MIN_STEP_SHARE = 1 / 4  # of `max_steps`; by then a run that spirals out to a deep cycle is on it


def _find_lengthening_turns(search: SearchState, rows: Ints) -> None:
    batch, history = search.batch, search.history
    history.note_turns(batch, rows)
    rows = rows[batch.steps[rows] > MIN_STEP_SHARE * batch.patience]
    rows = rows[(history.comebacks[rows] >= MIN_COMEBACKS).sum(axis=1) > 1]
    search.finish(rows, Fate.HETEROCLINIC)
    low = history.bottom_of_turns[rows]
    search.attractors.low[rows] = np.where(low < history.top[rows] - DEEP_TROUGH, -np.inf, low)


def find_heteroclinic(search: SearchState, rows: Ints, budget: int) -> None:
    batch, history = search.batch, search.history
    _find_lengthening_turns(search, rows)
    rows = rows[search.open[rows]]
    top, low = history.top[rows], batch.low[rows]
    low = np.where(batch.system.logged & (low > -np.inf), low, np.inf)
    vast, common = top - VAST_DEPTH, top - RARE_LOG_DEPTH
    came_back = (history.bottom[rows] < vast) & (batch.high[rows] > common)
    history.revived[rows] |= came_back | ((low < vast) & (batch.z[rows] > common))
    history.bottom[rows] = np.minimum(history.bottom[rows], low)
    rows = rows[history.revived[rows].sum(axis=1) > 1]
    search.finish(rows, Fate.HETEROCLINIC)
    sinking = history.bottom[rows] < history.top[rows] - MEMBER_DEPTH
    search.attractors.low[rows] = np.where(sinking, -np.inf, batch.low[rows])
