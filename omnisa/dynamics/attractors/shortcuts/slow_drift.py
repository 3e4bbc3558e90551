"""A short cut for a rare species of a food web that creeps towards a refuge at low density.

With a Hill exponent near 1, predators spare it only at a great depth, and it can take a million
steps to get there. It is so rare that it moves no other species, and the rarer it is the better it
does. So it has one place to go, and is moved towards where its slowing drift points.

Concludes: nothing. The run goes on from there, and plain averages must show that it has arrived.
Can be wrong: it cannot make a species common. It shifts the time at which one could come back, if
    the others were to change later.
"""

import numpy as np

from omnisa.dynamics.attractors.history import RARE_LOG_DEPTH
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.util.arrays import Floats, Ints, Mask

MAX_MOVE = 4.0  # in log size


def move_towards_refuges(search: SearchState, rows: Ints, highs: Floats, drifting: Mask) -> None:
    """Move the rare `drifting` species. `highs` is (parts, runs, states), of equally long parts."""
    first, middle, last = (x.max(axis=0) for x in np.split(highs[len(highs) % 3 :], 3))
    slowing = (last - middle) / (middle - first)
    # The rest of a geometric series.
    move = np.clip((last - middle) * slowing / (1 - slowing), -MAX_MOVE, MAX_MOVE)
    stays_rare = highs.max(axis=0) + np.maximum(move, 0) < search.history.top[rows] - RARE_LOG_DEPTH
    monotone = (np.diff(np.maximum(highs[::2], highs[1::2]), axis=0) * move > 0).all(axis=0)
    search.batch.z[rows] += np.where(drifting & stays_rare & monotone & (slowing < 1), move, 0.0)
