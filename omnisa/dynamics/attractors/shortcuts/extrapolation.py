"""A short cut along slow spirals.

Near a bifurcation a run needs thousands of laps to reach its cycle or its focus. But each lap
shifts it by nearly the same small vector, so many laps can be taken in one stride. That is Euler's
method on the shifts, with each stride checked by the laps after it. It is done on a copy. Unless
the copy strides all the way to an attractor, the run itself goes on as if nothing had been tried.

Concludes: the run is bound for the cycle that the copy is on, or for the focus that it is near.
Evidence: along the whole way, the shift kept its direction and changed gradually. At the end,
    plain integration shows the cycle; or the test in `focus` passes.
Can be wrong: if a stable and an unstable cycle lie within one stride, and the shifts on both sides
    give no sign of them.
"""

import numpy as np

from omnisa.dynamics.attractors.criteria.limit_cycle import find_cycles
from omnisa.dynamics.attractors.criteria.repetition import NOISE, allowed_gap, closure
from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.attractors.shortcuts.focus import record_foci
from omnisa.dynamics.integration.batch import FOREVER, Batch
from omnisa.dynamics.integration.monitors import MIN_AMPLITUDE
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.util.arrays import Floats, Ints, Mask

LONGEST = 0.15
"""Of a stride, and of the gap that a lap may leave, as a part of each state's swing."""
FURTHER_DOWN = 0.25
"""A declining species may also stride this part of the way that it has already fallen."""
AIM, MOST_CHANGE, MOST_TURN = 0.4, 0.7, 0.2
"""A stride should change the shift by the first part of itself. It is taken back if it changes it
by more than the second, or turns it by more than the third, in radians."""
FIRST_STRIDE, GROWTH = 16.0, 3.0
"""In laps; and the most by which one stride exceeds the last."""
LEAST_STRIDE = 2.0
"""A stride costs two laps for its check, so a shorter one gains nothing."""
DYING_DOWN = 0.8
"""A stride shakes the run off its spiral. The next waits while that shrinks this much in a lap."""
SAME_PERIOD = 0.2
"""Two laps in a row that differ by more than this part are a setback: so chaos is soon given up."""
MOST_SETBACKS, MOST_LAPS = 3, 200
PAUSE = 3
"""After a trial has failed, the next waits for stretches this many times as long."""


class _Strides:
    """For each run: the latest stride, and what the laps since then have shown."""

    def __init__(self, runs: int, n: int) -> None:
        self.start, self.shift_at_start, self.shift = np.full((3, runs, n), np.nan)
        self.amplitude, self.change, self.period = np.full((3, runs), np.nan)
        self.laps, self.setbacks = np.full(runs, FIRST_STRIDE / GROWTH), np.zeros(runs)

    def forget_laps(self, rows: Ints) -> None:
        self.shift[rows] = self.amplitude[rows] = self.change[rows] = self.period[rows] = np.nan

    def take_back(self, batch: Batch, rows: Ints) -> None:
        """Undo the latest stride, unless it has been found sound."""
        unproven = rows[~np.isnan(self.shift_at_start[rows, 0])]
        batch.z[unproven], self.shift_at_start[unproven] = self.start[unproven], np.nan
        self.forget_laps(rows)


def _length(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("ri,ri->r", vectors, vectors))


def _fallen(trial: SearchState, rows: Ints) -> Floats:
    """How far each declining species has fallen; else 0. Unlike a state on a shrinking spiral, it
    has fallen further than it swings."""
    batch = trial.batch
    fallen = np.where(batch.system.logged, trial.history.top[rows] - batch.high[rows], 0.0)
    return np.where((batch.shift(rows) < 0) & (fallen > batch.amplitude(rows) + 1), fallen, 0.0)


def _lap(trial: SearchState, rows: Ints, budget: int, s: _Strides) -> Ints:
    """Go round once. Return the runs that came back.

    A declining species is left out of the Poincaré section, where it would shift the others' phase.
    Shifts on two sections cannot be compared, so the latest stride is then taken again.
    """
    batch = trial.batch
    batch.segment(rows, budget, LONGEST)
    trial.history.top[rows] = np.maximum(trial.history.top[rows], batch.high[rows])
    rows = rows[batch.stop[rows] == ReturnCode.RETURNED]
    leaving = (_fallen(trial, rows) > 0) & (batch.weight[rows] > 0)
    leaving &= (batch.weight[rows] * ~leaving).any(axis=1, keepdims=True)
    if len(anew := rows[leaving.any(axis=1)]):
        batch.weight[rows] *= ~leaving
        s.take_back(batch, anew)
        batch.segment(anew, budget, LONGEST)
    return rows[batch.stop[rows] == ReturnCode.RETURNED]


def _reach(trial: SearchState, rows: Ints) -> Floats:
    """How far each state may stride. A slow one hardly swings, and may go by the widest."""
    amplitude = trial.batch.amplitude(rows) + MIN_AMPLITUDE
    widest = np.minimum((amplitude * trial.batch.weight[rows]).max(axis=1, keepdims=True), 1.0)
    return np.maximum(LONGEST * np.maximum(amplitude, widest), FURTHER_DOWN * _fallen(trial, rows))


def _went_as_foreseen(before: Floats, after: Floats, noise: Floats) -> Mask:
    along = (before * after).sum(axis=1) / (before**2).sum(axis=1)
    turn = _length(after - along[:, None] * before)
    gradual = _length(after - before) <= MOST_CHANGE * _length(before) + noise
    return np.isnan(along) | (gradual & (turn <= MOST_TURN * _length(before) + noise))


def _stride(trial: SearchState, rows: Ints, s: _Strides) -> tuple[Ints, Ints]:
    """Judge the latest lap, and stride if it allows. Return who goes on, and who has arrived."""
    batch = trial.batch
    lost = lost_in_motion(trial, rows, batch.shift(rows) < 0, batch.trend(rows))
    shift, amplitude = (
        np.where(lost, 0.0, batch.shift(rows)),
        _length(batch.amplitude(rows) * ~lost),
    )
    noise = NOISE / 2 * batch.settings.tolerance * (1 + amplitude)
    before, at_start = s.shift[rows] * ~lost, s.shift_at_start[rows] * ~lost
    change = np.maximum(_length(shift - before) - noise, 0)
    offer = AIM * _length(shift) / change
    most = np.minimum(GROWTH * s.laps[rows], (_reach(trial, rows) / np.abs(shift)).min(axis=1))
    least = np.minimum(allowed_gap(batch, rows), 2 * noise[:, None])
    arrived = (np.abs(shift) <= least).all(axis=1) & ~np.isnan(change)
    ready = (offer >= most) | (change > DYING_DOWN * s.change[rows]) | arrived
    sound = ready & _went_as_foreseen(at_start, shift, noise)
    record_foci(trial, rows[sound], lost[sound], np.log(amplitude / s.amplitude[rows])[sound])
    s.setbacks[rows] += np.abs(batch.duration(rows) / s.period[rows] - 1) > SAME_PERIOD
    s.shift[rows], s.amplitude[rows], s.change[rows] = shift, amplitude, change
    s.period[rows] = batch.duration(rows)

    laps = np.minimum(offer, most)
    onward, back = sound & ~arrived & (laps >= LEAST_STRIDE), rows[ready & ~sound]
    ahead = rows[onward]
    s.start[ahead], s.shift_at_start[ahead] = batch.z[ahead], shift[onward]
    s.laps[ahead] = laps[onward]
    batch.move(ahead, laps[onward, None] * batch.change[ahead])
    s.forget_laps(ahead)
    s.take_back(batch, back)
    s.laps[back] = np.maximum(s.laps[back] / GROWTH**2, 1.0)
    # A run that closes in too fast for a stride to gain anything is doing well without.
    s.shift_at_start[rows[sound & ~onward]] = np.nan
    s.setbacks[rows] += ready & ~onward & ~(sound & (_length(shift) < _length(before)))
    arrived &= sound
    goes_on = trial.open[rows] & (s.setbacks[rows] <= MOST_SETBACKS)
    return rows[goes_on & ~arrived], rows[trial.open[rows] & arrived]


def _follow(trial: SearchState, budget: int) -> None:
    batch = trial.batch
    rows, arrived = batch.everyone, batch.everyone[:0]
    batch.until[:] = FOREVER
    strides = _Strides(*batch.z.shape)
    for _ in range(MOST_LAPS):
        if not len(rows := _lap(trial, rows, budget, strides)):
            break
        rows, more = _stride(trial, rows, strides)
        arrived = np.r_[arrived, more]
    trial.history.note(batch, arrived)
    batch.segment(arrived, budget, closure(batch))
    find_cycles(trial, arrived, budget)


def _swinging(batch: Batch, rows: Ints) -> Mask:
    """Whether some state turned back in the latest stretch."""
    return np.any(np.abs(batch.shift(rows)) < 0.5 * batch.amplitude(rows), axis=1)


def extrapolate_spirals(search: SearchState, rows: Ints, budget: int) -> None:
    batch, history = search.batch, search.history
    system = batch.system
    # Its drifts have many paces, and rough steps cover them as cheaply: see `irregular`.
    if system.dissipates or not (batch.settings.shortcuts and system.takes_short_cuts):
        return
    rows = rows[budget >= history.next_extrapolation[rows]]
    history.next_extrapolation[rows] = PAUSE * budget
    if not len(rows := rows[_swinging(batch, rows)]):
        return
    _follow(trial := search.trial(rows), budget)
    search.adopt(rows, trial)
