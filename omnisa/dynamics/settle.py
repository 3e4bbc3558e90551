"""Follow each run until it is clear where it ends up.

Most runs reach an equilibrium that Newton's method gives exactly, so the path need only be
good enough to stay in the right basin: they finish in a sprint. The others start again at the
full tolerance, and are watched for cycles, losses and rest. Every decision uses the run's own
history alone, so a result does not depend on the other runs of the batch.
"""

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.batch import FOREVER, Batch
from omnisa.dynamics.ending import Ending, Fate
from omnisa.dynamics.orbits import Stop
from omnisa.dynamics.settings import Settings
from omnisa.dynamics.spirals import hasten
from omnisa.dynamics.system import System

_SPRINT = (20, 16, 32, 96, 192)
_SPRINT_SLACK = 1000
_RARE = 25.0
"""A species this far below its highest log size so far affects no other."""
_ABYSS = 1e7
_PATIENCE = 25
"""A run that still has a trend gets this many times `max_steps`, and then fails."""


def settle(system: System, parameters: Floats, z: Floats, settings: Settings) -> Ending:
    """Say where each run ends up, from its parameters and its initial coordinates."""
    ending = Ending.blank(*z.shape)
    with np.errstate(all="ignore"):
        rows = _Search(Batch(system, parameters, z, settings), ending).sprint()
        for retry in (False, True):
            if len(rows):
                batch = Batch(
                    system.careful() if retry else system, parameters[rows], z[rows], settings
                )
                batch.implicit[:] = retry
                ending.adopt(rows, _Search(batch, Ending.blank(*batch.orbits.z.shape)).follow())
                rows = rows[ending.fate[rows] == Fate.STALLED]
    return ending


class _Search:
    """Each test takes the runs that are still open, records those it decides, returns the rest."""

    def __init__(self, batch: Batch, ending: Ending) -> None:
        self.batch, self.system, self.o, self.ending = batch, batch.system, batch.orbits, ending
        self.tolerance = batch.settings.tolerance
        self.open = np.ones(len(self.o.t), bool)
        self.roots = np.empty(self.o.z.shape)
        self.first_level = np.full(len(self.o.t), np.nan)

    def _finish(self, rows: Ints, fate: Fate) -> None:
        self.ending.fate[rows], self.ending.t[rows] = fate, self.o.t[rows]
        self.open[rows] = False

    def _start(self) -> Ints:
        """Pass the time before which the rates may still change."""
        batch = self.batch
        last = np.nan_to_num(batch.switches, posinf=0).max(axis=1, initial=0) * (1 + 1e-9)
        rows = batch.advance_to(batch.everyone, np.maximum(last, batch.settings.transient))
        self._broken(batch.everyone)
        return rows

    def sprint(self) -> Ints:
        if not self.system.forcing.steady:
            return self.batch.everyone
        rows = self._start()
        for budget in _SPRINT:
            if len(rows):
                self.batch.advance(rows, budget, _SPRINT_SLACK * self.tolerance)
                rows = self._attracted(rows[self.o.stop[rows] == Stop.STEPS])
        return np.flatnonzero(self.ending.fate != Fate.EQUILIBRIUM)

    def follow(self) -> Ending:
        batch, o, max_steps = self.batch, self.o, self.batch.settings.max_steps
        rows = self._start()
        o.steps[:] = 0
        self.top, self.bottom = o.z.copy(), o.z.copy()
        self.revived = np.zeros(o.z.shape, bool)
        self.earlier_high, self.earlier_start = np.full_like(o.z, np.nan), np.zeros_like(o.t)
        closure = 1000 * self.tolerance
        for stretch in range(200):
            if not len(rows):
                break
            budget = int(min(256 * 1.5**stretch, max_steps / 4)) + 1
            self.start = o.t.copy()
            o.until[rows] = 16 * o.t[rows] + 1000 * o.h[rows] + 4 * batch.year[rows]
            batch.stretch(rows, budget, closure)
            self.top[rows] = np.maximum(self.top[rows], o.high[rows])
            rows = self._resting(self._broken(self._drifting(rows)))
            if self.system.forcing.steady:
                rows = self._attracted(rows)
            rows = self._cycling(self._fading(rows), budget, closure)
            batch.note_stiffness(rows[o.stop[rows] == Stop.STEPS])
            self._irregular(rows[o.steps[rows] >= max_steps / 3], max_steps // 4 + 1)
            if self.system.forcing.steady:
                # Strides can keep a weakly damped run swinging, so they end well before it must.
                some = rows[self.open[rows] & (o.steps[rows] < 4 * max_steps)]
                hasten(batch, some, budget, closure, self._attracted)
            else:
                self._yearly(rows[self.open[rows]], budget, closure)
            rows = rows[self.open[rows] & (o.steps[rows] < _PATIENCE * max_steps)]
        return self.ending

    def _broken(self, rows: Ints) -> Ints:
        stop = self.o.stop[rows]
        self._finish(rows[stop == Stop.DIVERGED], Fate.DIVERGED)
        self._finish(rows[stop == Stop.STALLED], Fate.STALLED)
        return rows[self.open[rows]]

    def _record_equilibria(self, rows: Ints, z: Floats) -> None:
        ending, o = self.ending, self.o
        self._finish(rows, Fate.EQUILIBRIUM)
        if not self.system.logged.all():
            z = np.where(~self.system.logged & (np.abs(z) < 1e-14 * o.peak[rows]), 0.0, z)
        ending.z[rows] = ending.low[rows] = ending.high[rows] = z
        ending.mean[rows], ending.spread[rows], ending.growth[rows] = self.system.sizes(z), 0.0, 0.0
        if (z == -np.inf).any():
            rates = self.system.rates(z, o.q[rows], o.t[rows])
            ending.growth[rows] = np.where(z == -np.inf, rates, 0.0)

    def _attracted(self, rows: Ints) -> Ints:
        """Runs that are bound for a stable equilibrium."""
        o, roots = self.o, self.roots
        near = self.batch.find_roots(rows, roots, 8, self.system.can_vanish)
        trapped, level = self.batch.certify(near, roots)
        # Under weak damping the trap is tiny. Then it is enough to see the run, already close,
        # halve its distance.
        loose, level = near[~trapped], level[~trapped]
        gap = np.where(o.z[loose] > -np.inf, np.abs(o.z[loose] - roots[loose]) / o.peak[loose], 0.0)
        close = (gap < 0.03).all(axis=1) & (level > 0)
        first = self.first_level[loose]
        self.first_level[rows] = np.nan
        self.first_level[loose[close]] = np.fmax(first, level)[close]
        done = np.concatenate([near[trapped], loose[close & (level < first / 4)]])
        self._record_equilibria(done, roots[done])
        return rows[self.open[rows]]

    def _rare(self, rows: Ints) -> Mask:
        return self.system.can_vanish & (self.o.high[rows] < self.top[rows] - _RARE)

    def _drifting(self, rows: Ints) -> Ints:
        """Runs in which species take turns to come back from ever greater depths."""
        o = self.o
        abyss = self.top[rows] - _ABYSS
        self.revived[rows] |= (self.bottom[rows] < abyss) & ~self._rare(rows)
        self.revived[rows] |= (o.low[rows] < abyss) & (o.z[rows] > self.top[rows] - _RARE)
        self.bottom[rows] = np.minimum(self.bottom[rows], o.low[rows])
        some = rows[(self.revived[rows] & self.system.can_vanish).sum(axis=1) > 1]
        self._finish(some, Fate.HETEROCLINIC)
        sinking = self.bottom[some] < self.top[some] - _ABYSS / 100
        self.ending.low[some] = np.where(sinking, -np.inf, o.low[some])
        return rows[self.open[rows]]

    def _resting(self, rows: Ints) -> Ints:
        """Runs that stood still for 15 times their age: Newton fails if a total is conserved."""
        o, system = self.o, self.system
        if not len(some := rows[o.stop[rows] == Stop.TIME]):
            return rows
        gone = (o.z[some] == -np.inf) | (self._rare(some) & (o.change[some] < 0))
        still = (o.high[some] - o.low[some]) / o.peak[some] < 10 * self.tolerance
        z = np.where(gone, -np.inf, o.z[some])
        returning = gone & (o.z[some] > -np.inf) & (system.rates(z, o.q[some], o.t[some]) > 0)
        rests = ((gone | still) & ~returning).all(axis=1)
        some, z = some[rests], z[rests]
        eigenvalues = self.batch.eigenvalues(some)
        unstable = eigenvalues.real.max(axis=1) > 1e-7 * np.abs(eigenvalues).max(axis=1)
        unstable &= not system.forcing.frequencies
        self._finish(some[unstable], Fate.BALANCED)
        # A plain state that is still halving, below the tolerance, is on its way to 0.
        z = np.where(~system.logged & (np.abs(z) <= np.abs(o.change[some])), 0.0, z)
        self._record_equilibria(some[~unstable], z[~unstable])
        return rows[self.open[rows]]

    def _fading(self, rows: Ints) -> Ints:
        """Runs in which some species fall steadily, at their invasion rate among the others.

        A rare species that rises in this way is lifted to where it begins to matter.
        """
        o, system, batch = self.o, self.system, self.batch
        fall = self.earlier_high[rows] - o.high[rows]
        trend = -fall / (self.start - self.earlier_start)[rows, None]
        self.earlier_high[rows], self.earlier_start[rows] = o.high[rows], self.start[rows]
        rare = self._rare(rows) & (o.z[rows] > -np.inf)
        trend = np.where(rare, o.change[rows] / (o.t - self.start)[rows, None], trend)
        late = o.steps[rows, None] > batch.settings.max_steps / 4
        sunk = late & (o.high[rows] < self.top[rows] - 3)
        suspect = rare | (system.can_vanish & (fall > np.where(sunk, 1e-3, 0.5)))
        tried = suspect.any(axis=1)
        if not tried.any():
            return rows
        some, suspect, rare, trend = rows[tried], suspect[tried], rare[tried], trend[tried]
        settings = batch.settings.model_copy(update={"max_steps": batch.settings.max_steps // 4})
        face = settle(
            system, batch.parameters[some], np.where(suspect, -np.inf, o.z[some]), settings
        )
        agrees = np.abs(np.log(trend / face.growth)) < np.log(2)
        others_stay = (face.z > -np.inf) | (o.z[some] == -np.inf)
        steady = np.where(suspect, agrees, others_stay).all(axis=1)
        lost = steady & ~(suspect & (face.growth > 0)).any(axis=1)
        self.ending.adopt(some[lost], face, np.flatnonzero(lost))
        self.open[some[lost]] = False
        rising = steady & ~lost & (rare == suspect).all(axis=1)
        room = self.top[some] - _RARE - o.high[some]
        wait = np.where(suspect & (face.growth > 0), room / face.growth, np.inf).min(axis=1)
        o.z[some[rising]] += np.where(suspect, wait[:, None] * face.growth, 0.0)[rising]
        return rows[self.open[rows]]

    def _measure(self, rows: Ints, budget: int, closure: float = 0.0) -> Floats:
        """Run one more stretch, with averages. Return how long it lasted."""
        o = self.o
        start = o.t[rows]
        self.batch.stretch(rows, budget, closure, means=True)
        return o.t[rows] - start

    def _record_averages(self, rows: Ints, duration: Floats, fate: Fate) -> None:
        ending, o = self.ending, self.o
        self._finish(rows, fate)
        excess = o.integral[rows] / duration[:, None]
        ending.mean[rows] = self.system.sizes(o.anchor[rows]) + excess
        total = excess[:, self.system.counted].sum(axis=1)
        ending.spread[rows] = np.sqrt(np.maximum(o.squares[rows] / duration - total**2, 0.0))
        ending.z[rows], ending.low[rows], ending.high[rows] = o.z[rows], o.low[rows], o.high[rows]
        ending.growth[rows] = o.change[rows] / duration[:, None]

    def _cycling(self, rows: Ints, budget: int, closure: float) -> Ints:
        """Runs that close twice with one period. Chaos can come back close, but only once."""
        o = self.o
        if len(some := rows[o.stop[rows] == Stop.RETURNED]):
            first = (o.t - self.start)[some]
            o.until[some] = o.t[some] + 1.01 * first
            second = self._measure(some, 2 * budget, closure)
            turns = first / second
            again = (o.stop[some] == Stop.RETURNED) & (
                np.abs(turns / turns.round() - 1) < 10 * closure
            )
            again &= self._in_season(some, second, closure)
            self._record_averages(some[again], second[again], Fate.CYCLE)
            self.ending.period[some[again]] = second[again]
        return self._broken(rows)

    def _in_season(self, rows: Ints, period: Floats, closure: float) -> Mask:
        """Whether the forcing, too, repeats after this time."""
        # A shorter cycle may belong to one season only.
        o, agrees = self.o, period > 0.49 * self.batch.year[rows]
        reach = 10 * closure * (o.high[rows] - o.low[rows]) / period[:, None]
        for part in () if self.system.forcing.steady else (0.0, 0.3):
            now, before = (
                self.system.rates(o.z[rows], o.q[rows], o.t[rows] + (part - back) * period)
                for back in (0, 1)
            )
            agrees &= ~(np.abs(now - before) > reach).any(axis=1)
        return agrees

    def _yearly(self, rows: Ints, budget: int, closure: float) -> None:
        """Forced runs that are the same a year later. They may stand still for part of it."""
        o, year = self.o, self.batch.year
        turns = self.batch.frequencies[rows] * year[rows, None] / (2 * np.pi)
        rows = rows[(year[rows] > 0) & (np.abs(turns - turns.round()) < 1e-9).all(axis=1)]
        o.until[rows] = o.t[rows] + year[rows]
        duration = self._measure(rows, 2 * budget)
        swing = np.where(o.z[rows] > -np.inf, (o.high[rows] - o.low[rows]) / o.peak[rows], np.nan)
        astray = np.abs(o.change[rows]) / o.peak[rows] > closure * (swing + 1e-3)
        closed = (o.stop[rows] == Stop.TIME) & ~astray.any(axis=1) & (swing > 1e-4).any(axis=1)
        self._record_averages(rows[closed], duration[closed], Fate.CYCLE)
        self.ending.period[rows[closed]] = duration[closed]
        self._broken(rows)

    def _trending(self, rows: Ints, budget: int) -> Mask:
        """Whether a peak or a trough moves one way, six stretches in a row: a slow transient."""
        o, extremes = self.o, []
        for _ in range(6):
            self.batch.stretch(rows, budget // 6 + 1)
            extremes.append(np.array([o.low[rows], o.high[rows]]))
        moves = np.diff(extremes, axis=0) / o.peak[rows]
        one_way = (moves > 0).all(axis=0) | (moves < 0).all(axis=0)
        swing = np.clip((o.high[rows] - o.low[rows]) / o.peak[rows], 1e-3, 1)
        return np.any(one_way & (np.abs(moves.sum(axis=0)) > 1e-3 * swing), axis=(0, 2))

    def _irregular(self, rows: Ints, budget: int) -> None:
        """Average the runs that have used up their steps, unless they are still on their way."""
        if len(rows):
            o = self.o
            before = o.change / (o.t - self.start)[:, None]
            o.until[rows] = o.t[rows] + FOREVER
            some = rows[~self._trending(rows, budget)]
            duration = self._measure(some, 2 * budget)
            fine = o.stop[some] == Stop.STEPS  # one that got to the end of time has come to rest
            self._record_averages(some[fine], duration[fine], Fate.IRREGULAR)
            self.ending.doubt[some] = np.abs(self.ending.growth[some] - before[some]).max(axis=1)
            # Where the Jacobian overflows, this is the only way to see that a run is at rest.
            moving = (o.high[some] - o.low[some]) / o.peak[some] > 100 * self.tolerance
            still = some[fine & ~moving.any(axis=1)]
            self._record_equilibria(still, o.z[still])
            self._broken(rows)
