"""The criterion for equilibria that a run has reached.

Concludes: the run is at an equilibrium, which may be one of a continuum, as after an epidemic.
Evidence: for many times its age, only lost species have moved; and no eigenvalue is positive.
Can be wrong: if a state is so slow that it has not yet moved by the tolerance, and its rate is also
    too small to show beside its slopes.
"""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.attractors.extinction import MAX_RELIEF, lost_in_motion, sets_off_events, sunk
from omnisa.dynamics.attractors.search_state import MAX_RESTING_AMPLITUDE, SearchState
from omnisa.dynamics.equilibria.newton import find_roots
from omnisa.dynamics.equilibria.roots import eigenvalues_at, fastest, off_balance
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import FIRST_STEP, FOREVER
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.matrices import among
from omnisa.util.arrays import Floats, Ints, Mask

WAIT_AGES = 15  # a run must stand still for this many times its age,
WAIT_STEPS = 1000  # plus this many times its step,
WAIT_PERIODS = 100  # plus this many forcing periods
MIN_WAIT_AGES = 3  # enough if the segment's steps run out first
STEP_ERROR_AMPLITUDE = 10  # in tolerances: the amplitude that the steps' errors can cause
ROUNDOFF_AMPLITUDE = 1e-7  # the amplitude that round-off can cause, at any tolerance
MIN_INSTABILITY = 1e-7  # of the largest eigenvalue; less growth may be an error in the state
MIN_ROOT_INSTABILITY = 1e-13  # that bound where Newton's method has left only round-off
ZERO_GROWTH_TOLERANCE = 1e-14  # of its slopes: the invasion rate that round-off leaves for 0
EPSILON = np.finfo(float).eps
POLISHING_STEPS = 3  # of Newton's method
KICK = 1e-4  # of the scale: a push that the steps resolve, and that stays within the linear flow
MAX_STEP_ANGLE = 0.5  # radians round a focus; longer steps would damp a run between its bursts


class _Rest(NamedTuple):
    rests: Mask  # by run
    z: Floats  # the equilibrium
    growth: Floats  # the invasion rates there
    at_a_root: Mask  # by run, whether Newton's method has confirmed it


def _still(search: SearchState, rows: Ints) -> Mask:
    batch = search.batch
    error = STEP_ERROR_AMPLITUDE * batch.settings.tolerance
    return batch.amplitude(rows) < max(error, ROUNDOFF_AMPLITUDE)


def time_to_wait(search: SearchState, rows: Ints) -> Floats:
    """How long each run must stand still from now on to count as at rest."""
    batch, history = search.batch, search.history
    # Lost species sink all the while, and far down their ratios have few digits left.
    sinking = history.rare(batch, rows).any(axis=1) & (batch.t[rows] != history.origin[rows])
    wait = WAIT_AGES * np.abs(batch.t[rows]) + np.where(sinking, 0, WAIT_STEPS) * batch.h[rows]
    if batch.system.forcing.steady:
        return wait
    # With a limit on its step, a run at rest could never outlast its own age.
    still = (_still(search, rows) | history.rare(batch, rows)).all(axis=1) & (batch.steps[rows] > 0)
    enough = WAIT_AGES * np.abs(history.origin[rows]) + WAIT_STEPS * batch.max_step[rows]
    return np.where(still, np.minimum(wait, enough), wait) + WAIT_PERIODS * batch.seasons.year[rows]


def _polished(search: SearchState, rows: Ints, z: Floats) -> tuple[Floats, Mask]:
    """`z` refined by Newton's method, and whether that found a root; on a continuum it fails."""
    batch = search.batch
    roots = find_roots(batch, rows, z, POLISHING_STEPS, drop=False)
    near = np.abs(roots - z) <= MAX_RESTING_AMPLITUDE * batch.settings.tolerance * batch.scale[rows]
    found = np.all(near | (z == -np.inf), axis=1)
    return np.where(found[:, None] & near, roots, z), found


def _at_rest(search: SearchState, rows: Ints, falling: Mask) -> _Rest:
    """Test for an equilibrium the runs in which only the `falling` species move."""
    batch, system = search.batch, search.batch.system
    given, z = (batch.q[rows], batch.t[rows]), np.where(falling, -np.inf, batch.z[rows])
    # A plain state that is still halving, below the tolerance, tends to 0.
    z = np.where(~system.logged & (np.abs(z) <= np.abs(batch.change[rows])), 0.0, z)
    if not system.forcing.steady:
        lost = lost_in_motion(search, rows, falling, batch.trend(rows))
        rests = np.all(lost == falling, axis=1)
        return _Rest(rests, z, batch.trend(rows), np.zeros(len(rows), bool))
    (z, at_a_root), now = _polished(search, rows, z), batch.rates(rows)
    deep = sunk(system, np.where(falling, batch.z[rows], z), falling, now)
    growth, slopes = system.rates(deep, *given), np.abs(system.jacobian(deep, *given)).sum(axis=2)
    # A limit of 0 is a decline as a power of the time.
    zero = ZERO_GROWTH_TOLERANCE * slopes
    lost = (growth <= zero) & ((now < 0) | (growth >= -zero))
    # Where states exchange quickly, the rate at an instant is mostly error, but its mean is not.
    trend, rounding = batch.trend(rows), EPSILON * slopes * np.abs(deep)
    fading = system.has_inflow & ~lost & (growth - now <= rounding - MAX_RELIEF * trend)
    lost, growth = lost | fading, np.where(fading, trend, growth)
    lost &= ~sets_off_events(batch, rows, deep)[:, None]
    # A state may only seem still beside a far faster one.
    balanced = ~off_balance(system, deep, *given)
    return _Rest(np.all(np.where(falling, lost, balanced), axis=1), z, growth, at_a_root)


def _leave_foci(search: SearchState, rows: Ints, eigenvalues: np.ndarray) -> None:
    """Push runs off an unstable focus, once. At any other unstable equilibrium, fail them.

    Implicit steps damp an oscillation that has sunk below the tolerance, even if it later grows.
    All orbits out of a focus lead to the same place, so a push is safe. The orbits out of a saddle
    do not, and neither is a run pushed that has never moved.
    """
    batch, history = search.batch, search.history
    growing = eigenvalues.real > 0
    focus = (growing.sum(axis=1) == 2) & (~growing | (eigenvalues.imag != 0)).all(axis=1)
    moved = (np.abs(batch.z[rows] - history.start[rows]) > KICK * batch.scale[rows]).any(axis=1)
    pushed = focus & moved & ~history.kicked[rows]
    search.finish(rows[~pushed], Fate.UNSTABLE_EQUILIBRIUM)
    rows, z = rows[pushed], batch.z[rows[pushed]]
    jacobian = among(batch.system.jacobian(z, batch.q[rows], batch.t[rows]), z > -np.inf, 0.0)
    for row, values, vectors in zip(rows, *np.linalg.eig(jacobian), strict=True):
        k = np.argmax(np.where(values.imag > 0, values.real, -np.inf))
        direction = vectors[:, k].real
        batch.move(row[None], KICK * direction / np.abs(direction / batch.scale[row]).max())
        batch.h[row], batch.implicit[row] = FIRST_STEP / abs(values[k]), False
        batch.max_step[row] = min(batch.max_step[row], MAX_STEP_ANGLE / abs(values[k]))
    batch.stop[rows] = ReturnCode.STEPS
    history.kicked[rows] = True


def _end_of_time(search: SearchState, rows: Ints) -> None:
    """Finish as diverged the runs that still grow at `FOREVER`, as log t does below any ceiling."""
    batch = search.batch
    rows = rows[batch.t[rows] > FOREVER]
    outwards = np.where(batch.system.logged, 1.0, np.sign(batch.z[rows])) * batch.change[rows] > 0
    grows = np.any(outwards & ~_still(search, rows), axis=1)
    search.finish(rows[grows], Fate.DIVERGED)


def find_rest(search: SearchState, rows: Ints, budget: int) -> None:
    batch, system = search.batch, search.batch.system
    _end_of_time(search, rows)
    waited, age = batch.stop[rows] == ReturnCode.TIME, np.abs(batch.began[rows])
    if system.forcing.steady:
        waited |= (age > 0) & (batch.duration(rows) > MIN_WAIT_AGES * age)
    rows = rows[waited & ~batch.seasons.periodic[rows] & search.open[rows]]
    still = _still(search, rows)
    falling = ~still & (batch.change[rows] < 0) & search.history.rare(batch, rows)
    if not (quiet := (still | falling).all(axis=1)).any():
        return
    rests, z, growth, at_a_root = _at_rest(search, rows[quiet], falling[quiet])
    rows, z, growth = rows[quiet][rests], z[rests], growth[rests]
    eigenvalues = eigenvalues_at(system, z, batch.q[rows], batch.t[rows], batch.totals[rows])
    # In a stiff system, a spiral may grow far more slowly than the fastest mode decays.
    error = np.where(at_a_root[rests], MIN_ROOT_INSTABILITY, MIN_INSTABILITY) * fastest(eigenvalues)
    grows = eigenvalues.real > np.maximum(error[:, None], MIN_INSTABILITY * np.abs(eigenvalues))
    unstable = grows.any(axis=1) & (not system.forcing.seasonal)
    if unstable.any():
        _leave_foci(search, rows[unstable], eigenvalues[unstable])
    growth = np.where(z == -np.inf, growth, 0.0)
    search.record_equilibria(rows[~unstable], z[~unstable], growth[~unstable])
