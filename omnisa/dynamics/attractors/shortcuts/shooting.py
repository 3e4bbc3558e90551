"""A short cut along spirals, to a cycle or to a weakly damped focus: see `dynamics.shooting`.

It works on a copy. Unless that reaches an attractor, the run itself goes on unchanged.

Concludes: the run is bound for the cycle that the copy is on, or for the focus that it circles.
Evidence: each jump of the copy followed the linearised Poincaré map, and the next lap bore it out.
    A cycle's Floquet multipliers are below 1, and a plain lap closes. A spiral round a focus is
    small, centred on the root, and decays as the root's eigenvalue says.
Can be wrong: if a stable and an unstable cycle lie within one jump, or within that small spiral,
    and leave the displacement on both sides as it is.
"""

import numpy as np

from omnisa.dynamics.attractors.criteria.limit_cycle import MAX_PERIOD_RATIO
from omnisa.dynamics.attractors.criteria.repetition import (
    allowed_gap,
    extremes,
    record_repeating,
    return_tolerance,
)
from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.history import RARE_LOG_DEPTH
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.attractors.shortcuts import BACKOFF
from omnisa.dynamics.attractors.shortcuts.trapped_root import find_equilibria, propose_roots
from omnisa.dynamics.equilibria.roots import eigenvalues_at
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.shooting.iteration import Shot, shoot
from omnisa.util.arrays import Floats, Ints

MAX_STATES = 24  # a step of the variational equations costs the cube of the number of states
MAX_LAP_STEPS = 2000  # a longer lap is stiff, and bounds the time of one compiled call
ATTEMPTS = 4  # each takes a spiral further in, until it is linear
DAMPING_TOLERANCE = 0.3  # relative to the linear rate
MAX_OFF_CENTRE = 0.3  # of the amplitude: the root's distance from the middle of the oscillation
MAX_WIDENING = 1.5  # of a closed orbit by shooting; it was then an unstable cycle


def _record_foci(trial: SearchState, rows: Ints) -> None:
    """Record the runs whose latest lap, from where they are, is a linear spiral round a root."""
    batch, system = trial.batch, trial.batch.system
    lost = lost_in_motion(trial, rows, batch.shift(rows) < 0, batch.trend(rows))
    roots, gone = propose_roots(trial, rows), lost | (batch.z[rows] == -np.inf)
    # The oscillation is centred on the root, and no slower drift is left beside it.
    middle, width = (batch.low[rows] + batch.high[rows]) / 2, batch.high[rows] - batch.low[rows]
    centred = np.abs(roots - middle) <= MAX_OFF_CENTRE * width + allowed_gap(batch, rows)
    given = batch.q[rows], batch.t[rows]
    eigenvalues = eigenvalues_at(system, roots, *given, batch.totals[rows])
    decay = np.where(eigenvalues.imag > 0, eigenvalues.real, -np.inf).max(axis=1)
    radius = np.where(gone, 0.0, (batch.z[rows] - roots) / batch.scale[rows])
    damping = np.log1p((radius * batch.shift(rows)).sum(axis=1) / (radius**2).sum(axis=1))
    growth = np.where(gone, batch.trend(rows), 0.0)
    growth = np.where(gone & ~system.has_inflow, system.rates(roots, *given), growth)
    sound = np.where(gone, roots == -np.inf, centred) & (~lost | (growth < 0))
    bound = sound.all(axis=1) & (eigenvalues.real < 0).all(axis=1)
    bound &= np.abs(damping / batch.duration(rows) / decay - 1) < DAMPING_TOLERANCE
    trial.record_equilibria(rows[bound], roots[bound], growth[bound])


def _record_cycles(trial: SearchState, rows: Ints, period: Floats) -> None:
    """Take one plain lap for the means and the extremes, and record the runs in which it closes."""
    batch = trial.batch
    trial.history.note(batch, rows)
    batch.until[rows] = batch.t[rows] + MAX_PERIOD_RATIO * period
    batch.segment(rows, 4 * MAX_LAP_STEPS, return_tolerance(batch), means=True)
    rows = rows[batch.stop[rows] == ReturnCode.RETURNED]
    record_repeating(trial, rows, batch.shift(rows), extremes(batch, rows))


def shoot_copies(search: SearchState, rows: Ints, lap_steps: int, attempts: int = ATTEMPTS) -> None:
    """Record the runs whose copies reach a cycle or a focus, in laps of at most `lap_steps`."""
    if not (len(rows) and attempts) or search.batch.system.n > MAX_STATES:
        return
    trial = search.trial(rows)
    batch, lap_steps = trial.batch, min(lap_steps, MAX_LAP_STEPS)
    shot, period = shoot(batch, trial.history.top, RARE_LOG_DEPTH, lap_steps)
    amplitudes = search.batch.amplitude(rows), batch.amplitude(batch.everyone)
    before, after = np.max(amplitudes * batch.weight, axis=2)
    closed = search.batch.stop[rows] == ReturnCode.RETURNED
    search.history.repelled[rows] = closed & (period > 0) & (after > MAX_WIDENING * before)
    batch.began[:], batch.stop[:] = batch.t - period, ReturnCode.RETURNED
    if len(foci := np.flatnonzero(shot == Shot.FOCUS)):
        _record_foci(trial, foci)
        find_equilibria(trial, foci[trial.open[foci]], lap_steps)
        shoot_copies(trial, foci[trial.open[foci]], lap_steps, attempts - 1)
    if len(cycles := np.flatnonzero(shot == Shot.CYCLE)):
        _record_cycles(trial, cycles, period[cycles])
    search.adopt(rows, trial)


def find_spirals(search: SearchState, rows: Ints, budget: int) -> None:
    """Shoot from the runs in which some state turned back in the latest segment."""
    batch, history = search.batch, search.history
    rows = rows[budget >= history.next_shot[rows]]
    rows = rows[np.any(np.abs(batch.shift(rows)) < 0.5 * batch.amplitude(rows), axis=1)]
    history.next_shot[rows] = BACKOFF * budget
    shoot_copies(search, rows, budget)
