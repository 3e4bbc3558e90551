"""A short cut along slow spirals, by extrapolation of the Poincaré map.

Near a bifurcation a run needs thousands of laps, or returns to the section, to reach its cycle or
focus. But each lap shifts it by nearly the same small vector, so many can be skipped at once. That
is Euler's method on the map's displacement, with each extrapolation checked by the laps after it.
It is done on a copy. Unless that reaches an attractor, the run itself goes on unchanged.

Concludes: the run is bound for the cycle that the copy is on, or for the focus that it is near.
Evidence: the shift kept its direction throughout, and changed gradually. At the end, plain
    integration shows the cycle; or the test in `focus` passes.
Can be wrong: if a stable and an unstable cycle lie within one extrapolation, and the shifts on both
    sides give no sign of them.
"""

import numpy as np

from omnisa.dynamics.attractors.criteria.limit_cycle import find_cycles
from omnisa.dynamics.attractors.criteria.repetition import LAP_ERROR, allowed_gap, return_tolerance
from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.attractors.shortcuts import BACKOFF
from omnisa.dynamics.attractors.shortcuts.focus import record_foci
from omnisa.dynamics.integration.batch import FOREVER, Batch
from omnisa.dynamics.integration.monitors import MIN_AMPLITUDE
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.util.arrays import Floats, Ints, Mask

MAX_DISTANCE = 0.15  # of each state's amplitude: bounds an extrapolation, and the gap of a lap
MAX_FURTHER_FALL = 0.25  # of its fall so far: how far a declining species may be moved besides
TARGET_DRIFT_CHANGE = 0.4  # relative change of the shift over one extrapolation
MAX_DRIFT_CHANGE = 0.7  # above this the extrapolation is undone: the map is not near linear
MAX_DRIFT_ROTATION = 0.2  # radians; a larger turn may have crossed into another basin
FIRST_SKIP = 16.0  # laps in the first extrapolation, at most
MAX_SKIP_GROWTH = 3.0  # factor on the laps from one extrapolation to the next
MIN_SKIP = 2.0  # laps; checking an extrapolation costs two, so a shorter one gains nothing
# An extrapolation lands beside the spiral. The next waits until the disturbance shrinks to no less
# than this fraction in a lap.
MIN_DISTURBANCE_RATIO = 0.8
MAX_PERIOD_CHANGE = 0.2  # relative, from lap to lap; more is a setback, so chaos is soon given up
MAX_SETBACKS = 3
MAX_LAPS = 200  # that are integrated in one trial


class _Extrapolations:
    """For each run: the latest extrapolation, and what the laps since then have shown."""

    def __init__(self, runs: int, n: int) -> None:
        self.start, self.shift_at_start, self.shift = np.full((3, runs, n), np.nan)
        self.amplitude, self.change, self.period = np.full((3, runs), np.nan)
        self.laps, self.setbacks = np.full(runs, FIRST_SKIP / MAX_SKIP_GROWTH), np.zeros(runs)

    def forget_laps(self, rows: Ints) -> None:
        self.shift[rows] = self.amplitude[rows] = self.change[rows] = self.period[rows] = np.nan

    def undo(self, batch: Batch, rows: Ints) -> None:
        """Undo the latest extrapolation, unless it has been found sound."""
        unproven = rows[~np.isnan(self.shift_at_start[rows, 0])]
        batch.z[unproven], self.shift_at_start[unproven] = self.start[unproven], np.nan
        self.forget_laps(rows)


def _norm(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("ri,ri->r", vectors, vectors))


def _fallen(trial: SearchState, rows: Ints) -> Floats:
    """How far each species has fallen in log size, if it is declining; else 0.

    Unlike a state on a shrinking spiral, a declining one has fallen further than its amplitude.
    """
    batch = trial.batch
    fallen = np.where(batch.system.logged, trial.history.top[rows] - batch.high[rows], 0.0)
    return np.where((batch.shift(rows) < 0) & (fallen > batch.amplitude(rows) + 1), fallen, 0.0)


def _lap(trial: SearchState, rows: Ints, budget: int, past: _Extrapolations) -> Ints:
    """Integrate to the next return to the Poincaré section. Return the runs that came back.

    A declining species is left out of the section, where it would shift the others' phase. Shifts
    on two sections cannot be compared, so the latest extrapolation is then undone.
    """
    batch = trial.batch
    batch.segment(rows, budget, MAX_DISTANCE)
    trial.history.top[rows] = np.maximum(trial.history.top[rows], batch.high[rows])
    rows = rows[batch.stop[rows] == ReturnCode.RETURNED]
    leaving = (_fallen(trial, rows) > 0) & (batch.weight[rows] > 0)
    leaving &= (batch.weight[rows] * ~leaving).any(axis=1, keepdims=True)
    if len(anew := rows[leaving.any(axis=1)]):
        batch.weight[rows] *= ~leaving
        past.undo(batch, anew)
        batch.segment(anew, budget, MAX_DISTANCE)
    return rows[batch.stop[rows] == ReturnCode.RETURNED]


def _reach(trial: SearchState, rows: Ints) -> Floats:
    """How far each state may be moved. A slow one hardly oscillates, and may go by the widest."""
    amplitude = trial.batch.amplitude(rows) + MIN_AMPLITUDE
    widest = np.minimum((amplitude * trial.batch.weight[rows]).max(axis=1, keepdims=True), 1.0)
    reach = MAX_DISTANCE * np.maximum(amplitude, widest)
    return np.maximum(reach, MAX_FURTHER_FALL * _fallen(trial, rows))


def _changed_gradually(before: Floats, after: Floats, error: Floats) -> Mask:
    """By run, whether the shift changed and turned little over an extrapolation."""
    along = (before * after).sum(axis=1) / (before**2).sum(axis=1)
    turn = _norm(after - along[:, None] * before)
    gradual = _norm(after - before) <= MAX_DRIFT_CHANGE * _norm(before) + error
    return np.isnan(along) | (gradual & (turn <= MAX_DRIFT_ROTATION * _norm(before) + error))


def _extrapolate(trial: SearchState, rows: Ints, past: _Extrapolations) -> tuple[Ints, Ints]:
    """Judge the latest lap and extrapolate. Return the runs that go on, and those that arrived."""
    batch = trial.batch
    lost = lost_in_motion(trial, rows, batch.shift(rows) < 0, batch.trend(rows))
    shift, amplitude = np.where(lost, 0.0, batch.shift(rows)), _norm(batch.amplitude(rows) * ~lost)
    error = LAP_ERROR / 2 * batch.settings.tolerance * (1 + amplitude)
    before, at_start = past.shift[rows] * ~lost, past.shift_at_start[rows] * ~lost
    change = np.maximum(_norm(shift - before) - error, 0)
    wanted = TARGET_DRIFT_CHANGE * _norm(shift) / change
    within_reach = (_reach(trial, rows) / np.abs(shift)).min(axis=1)
    max_laps = np.minimum(MAX_SKIP_GROWTH * past.laps[rows], within_reach)
    min_shift = np.minimum(allowed_gap(batch, rows), 2 * error[:, None])
    arrived = (np.abs(shift) <= min_shift).all(axis=1) & ~np.isnan(change)
    ready = (wanted >= max_laps) | (change > MIN_DISTURBANCE_RATIO * past.change[rows]) | arrived
    sound = ready & _changed_gradually(at_start, shift, error)
    record_foci(trial, rows[sound], lost[sound], np.log(amplitude / past.amplitude[rows])[sound])
    past.setbacks[rows] += np.abs(batch.duration(rows) / past.period[rows] - 1) > MAX_PERIOD_CHANGE
    past.shift[rows], past.amplitude[rows], past.change[rows] = shift, amplitude, change
    past.period[rows] = batch.duration(rows)

    laps = np.minimum(wanted, max_laps)
    onward, back = sound & ~arrived & (laps >= MIN_SKIP), rows[ready & ~sound]
    ahead = rows[onward]
    past.start[ahead], past.shift_at_start[ahead] = batch.z[ahead], shift[onward]
    past.laps[ahead] = laps[onward]
    batch.move(ahead, laps[onward, None] * batch.change[ahead])
    past.forget_laps(ahead)
    past.undo(batch, back)
    past.laps[back] = np.maximum(past.laps[back] / MAX_SKIP_GROWTH**2, 1.0)
    # A run that closes in too fast to gain by extrapolation is doing well without.
    past.shift_at_start[rows[sound & ~onward]] = np.nan
    past.setbacks[rows] += ready & ~onward & ~(sound & (_norm(shift) < _norm(before)))
    arrived &= sound
    goes_on = trial.open[rows] & (past.setbacks[rows] <= MAX_SETBACKS)
    return rows[goes_on & ~arrived], rows[trial.open[rows] & arrived]


def _follow(trial: SearchState, budget: int) -> None:
    batch = trial.batch
    rows, arrived = batch.everyone, batch.everyone[:0]
    batch.until[:] = FOREVER
    past = _Extrapolations(*batch.z.shape)
    for _ in range(MAX_LAPS):
        if not len(rows := _lap(trial, rows, budget, past)):
            break
        rows, more = _extrapolate(trial, rows, past)
        arrived = np.r_[arrived, more]
    trial.history.note(batch, arrived)
    batch.segment(arrived, budget, return_tolerance(batch))
    find_cycles(trial, arrived, budget)


def _oscillating(batch: Batch, rows: Ints) -> Mask:
    """By run, whether some state turned back in the latest segment."""
    return np.any(np.abs(batch.shift(rows)) < 0.5 * batch.amplitude(rows), axis=1)


def extrapolate_spirals(search: SearchState, rows: Ints, budget: int) -> None:
    batch, history = search.batch, search.history
    # A web drifts on many time scales, and coarse steps cover them as cheaply: see `aperiodic`.
    if batch.system.dissipates:
        return
    rows = rows[budget >= history.next_extrapolation[rows]]
    history.next_extrapolation[rows] = BACKOFF * budget
    if not len(rows := rows[_oscillating(batch, rows)]):
        return
    _follow(trial := search.trial(rows), budget)
    search.adopt(rows, trial)
