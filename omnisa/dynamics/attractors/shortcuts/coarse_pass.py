"""A short cut for the many runs that go straight to an equilibrium.

Newton's method gives the equilibrium exactly, so the path need only be good enough to stay in the
right basin. It is taken at a loose tolerance, and its errors are carried along the linearised flow.

Concludes: as `equilibrium` does.
Evidence: that test, with room in the trap for the error; and the error never grew large on the way,
    as it does near the edge of a basin.
Can be wrong: if a rate jumps, for the Jacobian does not show how paths part there. Such models
    take no first pass.
"""

from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.attractors.shortcuts.trapped_root import find_equilibria
from omnisa.dynamics.integration.monitors import MonitorFlags
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Ints

SLACK = 1000
"""The first pass's tolerance, in multiples of the full one. Its steps are four times as long."""
ROUNDS = (20, 16, 32, 96, 192)
"""Steps between the tests. Most runs of Barreto's models are decided after the first two rounds."""
MOST_STATES = 40
"""Carrying the errors takes the whole Jacobian, which for more states costs more than it saves."""
LARGEST_ERROR = 0.01
"""In log size. Up to this, errors grow linearly, and so as they are estimated to."""


def applies(system: System, settings: Settings) -> bool:
    return settings.shortcuts and system.takes_short_cuts and not system.may_jump


def rough_round(search: SearchState, rows: Ints, steps: int) -> Ints:
    """Take some steps, and test. Return the runs that are open, and whose errors are small."""
    batch = search.batch
    if not len(rows):
        return rows
    batch.advance(rows, steps, SLACK * batch.settings.tolerance, MonitorFlags(errors=True))
    rows = rows[(batch.stop[rows] <= ReturnCode.TIME) & (batch.worst_error[rows] < LARGEST_ERROR)]
    find_equilibria(search, rows, steps)
    return rows[search.open[rows]]


def first_pass(search: SearchState, rows: Ints) -> None:
    for steps in ROUNDS:
        rows = rough_round(search, rows, steps)
