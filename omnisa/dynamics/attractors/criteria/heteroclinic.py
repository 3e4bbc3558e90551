"""Runs that approach a heteroclinic cycle, as in May and Leonard's three competitors.

Concludes: the species take ever longer turns, so that their means have no limit.
Evidence: two of them have come back from a vast depth. A run may oscillate during each turn, and
    would never get so far. Then, two have come back again and again, each time from deeper.
Can be wrong: for a true cycle with troughs that deep in two species. The deepest trough in the
    built-in models is a hundred times shallower. Or if the turns lengthen only for a while.
"""

import numpy as np

from omnisa.dynamics.attractors.history import DEEP, RARE_LOG_DEPTH
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.fates import Fate
from omnisa.util.arrays import Ints

VAST = 1e7
"""A depth below a species' highest log size."""
TAKES_PART = VAST / 100
"""Any species that has been this deep is part of the cycle, and has no lowest size."""
TURNS = 3
"""A succession can bring a species back once or twice on its way to an attractor."""
STEPS_BEFORE_TURNS = 1 / 4
"""As a part of `max_steps`. By then, a run that spirals out to a deep cycle has reached it."""


def _find_lengthening_turns(search: SearchState, rows: Ints) -> None:
    batch, history = search.batch, search.history
    history.note_turns(batch, rows)
    if not batch.coarse:
        rows = rows[batch.steps[rows] > STEPS_BEFORE_TURNS * batch.settings.max_steps]
    rows = rows[(history.comebacks[rows] >= TURNS).sum(axis=1) > 1]
    search.finish(rows, Fate.HETEROCLINIC)
    low = history.bottom_of_turns[rows]
    search.attractors.low[rows] = np.where(low < history.top[rows] - DEEP, -np.inf, low)


def find_heteroclinic(search: SearchState, rows: Ints, budget: int) -> None:
    batch, history = search.batch, search.history
    _find_lengthening_turns(search, rows)
    rows = rows[search.open[rows]]
    top, low = history.top[rows], batch.low[rows]
    low = np.where(batch.system.logged & (low > -np.inf), low, np.inf)
    came_back = (history.bottom[rows] < top - VAST) & (batch.high[rows] > top - RARE_LOG_DEPTH)
    history.revived[rows] |= came_back | (
        (low < top - VAST) & (batch.z[rows] > top - RARE_LOG_DEPTH)
    )
    history.bottom[rows] = np.minimum(history.bottom[rows], low)
    rows = rows[history.revived[rows].sum(axis=1) > 1]
    search.finish(rows, Fate.HETEROCLINIC)
    sinking = history.bottom[rows] < history.top[rows] - TAKES_PART
    search.attractors.low[rows] = np.where(sinking, -np.inf, batch.low[rows])
