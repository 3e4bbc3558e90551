"""A short cut for stiff runs that creep towards an equilibrium, as large food webs do.

A copy of the run goes on with implicit steps at the first pass's tolerance, which are six times as
long. If it reaches no verdict, the run itself goes on as if nothing had been tried.

Concludes, evidence, can be wrong: as for `first_pass`.
"""

from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.attractors.shortcuts import coarse_pass
from omnisa.util.arrays import Ints

ROUNDS, STEPS = 7, 48
AGES = 6
"""A round ends once the run is this many times as old. At its root, its steps would soon be so long
that the lost species' log sizes had no digits left."""
PAUSE = 3
"""After a trial has failed, the next waits for stretches this many times as long."""


def coarse_stiff_pass(search: SearchState, rows: Ints, budget: int) -> None:
    batch, history = search.batch, search.history
    if not coarse_pass.applies(batch.system, batch.settings):
        return
    if not len(rows := rows[batch.implicit[rows] & (budget >= history.next_stiff_pass[rows])]):
        return
    history.next_stiff_pass[rows] = PAUSE * budget
    trial = search.trial(rows)
    left, origin = trial.batch.everyone, trial.history.origin
    for _ in range(ROUNDS):
        trial.batch.until[:] = origin + AGES * (trial.batch.t - origin)
        left = coarse_pass.rough_round(trial, left, STEPS)
    search.adopt(rows, trial)
