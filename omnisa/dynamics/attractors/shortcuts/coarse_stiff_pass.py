"""A short cut for stiff runs that creep towards an equilibrium.

A copy of the run goes on with implicit steps at the coarse tolerance, which are six times as long.
If it reaches no verdict, the run itself goes on as if nothing had been tried.

Concludes, evidence, can be wrong: as for `coarse_pass`.
"""

from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.attractors.shortcuts import BACKOFF, coarse_pass
from omnisa.util.arrays import Ints

MAX_ROUNDS = 7
STEPS_PER_ROUND = 48
# A round ends once the run is this many times as old. At its root, the steps would soon be so long
# that the lost species' log sizes had no digits left.
MAX_AGE_RATIO = 6


def coarse_stiff_pass(search: SearchState, rows: Ints, budget: int) -> None:
    batch, history = search.batch, search.history
    if not len(rows := rows[batch.implicit[rows] & (budget >= history.next_stiff_pass[rows])]):
        return
    history.next_stiff_pass[rows] = BACKOFF * budget
    trial = search.trial(rows)
    left, origin = trial.batch.everyone, trial.history.origin
    for _ in range(MAX_ROUNDS):
        trial.batch.until[:] = origin + MAX_AGE_RATIO * (trial.batch.t - origin)
        left = coarse_pass.coarse_round(trial, left, STEPS_PER_ROUND)
    search.adopt(rows, trial)
