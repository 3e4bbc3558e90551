"""A short cut for the many runs that go straight to an equilibrium.

Newton's method gives the equilibrium exactly, so the trajectory need only stay in the right basin.
It is integrated at a coarse tolerance, and its errors are carried along the linearised flow.

Concludes: as `trapped_root` does.
Evidence: that test, with room in the trapping region for the error; and the error never grew large,
    as it does near the edge of a basin.
Can be wrong: if a rate jumps, for the Jacobian does not show how trajectories part there. Such
    models take no coarse pass.
"""

from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.attractors.shortcuts import allowed
from omnisa.dynamics.attractors.shortcuts.trapped_root import find_equilibria
from omnisa.dynamics.integration.monitors import MonitorFlags
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Ints

COARSE_FACTOR = 1000  # the coarse tolerance over the full one; steps are four times as long
QUICK_ROUNDS = (20, 16, 32)  # steps between tests; most runs of Barreto's models need two
PATIENT_ROUNDS = (84, 192)  # likewise for the runs that are left; shooting follows each of these
LAP_STEPS = 80  # the most for a lap there, since a run that never returns spends them all
MAX_STATES = 40  # carrying the errors takes the whole Jacobian, which beyond this does not pay
MAX_CARRIED_ERROR = 0.01  # in log size; up to this, errors grow linearly, as they are estimated to


def applies(system: System, settings: Settings) -> bool:
    return allowed(system, settings) and not system.may_jump


def coarse_round(search: SearchState, rows: Ints, steps: int) -> Ints:
    """Take coarse steps, and test. Return the runs that are open, and whose errors are small."""
    batch = search.batch
    if not len(rows):
        return rows
    batch.advance(rows, steps, COARSE_FACTOR * batch.settings.tolerance, MonitorFlags(errors=True))
    accurate = batch.worst_error[rows] < MAX_CARRIED_ERROR
    rows = rows[accurate & (batch.stop[rows] <= ReturnCode.TIME)]
    find_equilibria(search, rows, steps)
    return rows[search.open[rows]]
