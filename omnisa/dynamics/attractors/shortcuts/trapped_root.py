"""A short cut to equilibria, by Newton's method and a trapping region.

Concludes: the run is bound for this stable equilibrium, with these species lost.
Evidence: Newton's method finds it from where the run is. The run is near it, and in its trapping
    region. The species that it lacks decline at any size up to their present ones.
Can be wrong: the flow is tried at some points only. A feature of the rates that is narrower than a
    quarter of the radius could lie between them.
"""

import numpy as np

from omnisa.dynamics.attractors.extinction import sunk
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.equilibria.newton import find_roots
from omnisa.dynamics.equilibria.trapping_region import trapped
from omnisa.dynamics.integration.batch import MANY_STATES, Batch
from omnisa.util.arrays import Floats, Ints, Mask

RADIUS = 0.3  # in log size; within it, even a Hill function of power 10 changes only gradually
RADIUS_WITH_CORNERS = 0.03  # a threshold gives no warning from afar
RADIUS_WITH_JUMPS = 1e-3
RADIUS_WITH_MANY_STATES = 0.01  # the test is then costly, and from further out it seldom passes
NEWTON_ITERATIONS = 8  # from within the radius, five or six are needed
MIN_DECLINE = 3.0  # a fading state's rate of decline times the run's age; 0 if it levels off


def _without_fading_groups(search: SearchState, rows: Ints) -> Floats:
    """The coordinates with fading states absent. Newton's method cannot drop a coupled group."""
    batch, system = search.batch, search.batch.system
    if not (system.has_inflow & system.logged).any():
        return batch.z[rows]
    z, q, t = batch.z[rows], batch.q[rows], batch.t[rows]
    age = (t - search.history.origin[rows])[:, None]
    fading = system.logged & (batch.rates(rows) * age < -MIN_DECLINE)
    while (has_inflow := fading & np.isinf(system.rates(np.where(fading, -np.inf, z), q, t))).any():
        fading &= ~has_inflow
    return np.where(fading, -np.inf, z)


def propose_roots(search: SearchState, rows: Ints) -> Floats:
    """The equilibria that Newton's method finds from where the runs are."""
    starts = _without_fading_groups(search, rows)
    return find_roots(search.batch, rows, starts, NEWTON_ITERATIONS, drop=True)


def _stay_lost(batch: Batch, rows: Ints, roots: Floats, dropped: Mask) -> tuple[Mask, Floats]:
    """By run, whether the dropped species decline at every size; and the invasion rates."""
    system, q, t = batch.system, batch.q[rows], batch.t[rows]
    z = np.where(dropped, batch.z[rows], roots)
    now = system.rates(z, q, t)
    limit = system.rates(sunk(system, z, dropped, now), q, t)
    # The tangent shows a species that would do better in smaller numbers, or with a rival gone.
    slopes = np.where(dropped[:, None], system.jacobian(z, q, t), 0.0)
    together, singly = np.minimum(slopes.sum(axis=2), 0), np.minimum(slopes, 0).sum(axis=2)
    relief = np.where(system.has_inflow, together, singly)
    falls = (~dropped | ((limit < 0) & (now - relief < 0))).all(axis=1)
    # Where only the ratio of two rare species counts, the limit depends on the path.
    several = (dropped & ~system.has_inflow).any(axis=1) & (dropped.sum(axis=1) > 1)
    settled = system.has_limit(z[several], dropped[several], q[several], t[several])
    falls[several] &= (settled | (dropped & system.has_inflow)[several]).all(axis=1)
    return falls, limit


def find_equilibria(search: SearchState, rows: Ints, budget: int) -> None:
    batch, system = search.batch, search.batch.system
    if not len(rows):
        return None
    radius = RADIUS_WITH_CORNERS if system.may_bend else RADIUS
    radius = RADIUS_WITH_JUMPS if system.may_jump else radius
    radius = min(radius, RADIUS_WITH_MANY_STATES) if system.n > MANY_STATES else radius
    roots = propose_roots(search, rows)
    near = (np.abs(batch.z[rows] - roots) <= radius * batch.scale[rows]) | (roots == -np.inf)
    rows, roots = rows[near := near.all(axis=1)], roots.compress(near, axis=0)
    bound = trapped(batch, rows, roots)
    rows, roots = rows[bound], roots.compress(bound, axis=0)
    if not (absent := roots == -np.inf).any():
        return search.record_equilibria(rows, roots, 0.0)
    bound, growth = _stay_lost(batch, rows, roots, absent & (batch.z[rows] > -np.inf))
    return search.record_equilibria(rows[bound], roots[bound], np.where(absent, growth, 0)[bound])
