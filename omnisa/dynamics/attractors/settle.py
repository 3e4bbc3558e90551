"""Follow each run until it is clear where it ends up.

Most runs reach an equilibrium that Newton's method gives exactly, so the path need only be
good enough to stay in the right basin: they finish in a sprint. The others start again at the
full tolerance, and are watched for cycles, losses and rest. Every decision uses the run's own
history alone, so a result does not depend on the other runs of the batch.
"""

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.attractors.cycles import (
    average_irregular,
    find_cycles,
    find_yearly_cycles,
    miss,
)
from omnisa.dynamics.attractors.ending import Ending, Fate
from omnisa.dynamics.attractors.roots import off_balance, remembers
from omnisa.dynamics.attractors.spirals import hasten
from omnisa.dynamics.attractors.verdicts import Verdicts
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.orbits import Stop
from omnisa.dynamics.settings import Settings
from omnisa.dynamics.system import System

_SPRINT = (20, 16, 32, 96, 192)
_SPRINT_SLACK = 1000
_RARE = 25.0
"""A species this far below its highest log size so far affects no other."""
_ABYSS = 1e7
_PATIENCE = 25
"""A run that still has a trend gets this many times `max_steps`, and then fails."""


def settle(
    system: System, parameters: Floats, z: Floats, settings: Settings, t: Floats | float = 0.0
) -> Ending:
    """Say where each run ends up, from its parameters and its coordinates at the time t."""
    t = np.broadcast_to(t, len(z))
    with np.errstate(all="ignore"):
        ending = _Search(Batch(system, parameters, z, settings, t)).sprint()
        rows = np.flatnonzero(ending.fate != Fate.EQUILIBRIUM)
        for retry in (False, True):
            if len(rows):
                chosen = system.careful() if retry else system
                batch = Batch(chosen, parameters[rows], z[rows], settings, t[rows])
                batch.implicit[:] = retry
                ending.adopt(rows, _Search(batch).follow())
                rows = rows[ending.fate[rows] == Fate.STALLED]
    return ending


class _Search(Verdicts):
    """Each test takes the runs that are still open, records those it decides, returns the rest."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.system, self.o, self.tolerance = batch.system, batch.orbits, batch.settings.tolerance
        self.roots = np.empty(self.o.z.shape)
        self.first_level = np.full(len(self.o.t), np.nan)

    def _start(self) -> Ints:
        """Pass the time before which the rates may still change."""
        batch = self.batch
        last = np.nan_to_num(batch.switches, posinf=0).max(axis=1, initial=0) * (1 + 1e-9)
        rows = batch.advance_to(batch.everyone, np.maximum(last, batch.settings.transient))
        self.unbroken(batch.everyone)
        return rows

    def sprint(self) -> Ending:
        rows = self._start() if self.system.forcing.steady else self.batch.everyone[:0]
        for budget in _SPRINT:
            if len(rows):
                self.batch.advance(rows, budget, _SPRINT_SLACK * self.tolerance)
                rows = self._attracted(rows[self.o.stop[rows] == Stop.STEPS])
        return self.ending

    def follow(self) -> Ending:
        batch, o, max_steps = self.batch, self.o, self.batch.settings.max_steps
        rows, seasons = self._start(), batch.seasons
        o.steps[:] = 0
        self.origin, self.top, self.bottom = o.t.copy(), o.z.copy(), o.z.copy()
        self.revived, self.closing = np.zeros(o.z.shape, bool), np.zeros(len(o.t), bool)
        self.earlier_high, self.earlier_start = np.full_like(o.z, np.nan), np.zeros_like(o.t)
        longest = max_steps // 4 + 1
        for stretch in range(200):
            if not len(rows):
                break
            budget = min(int(256 * 1.5**stretch) + 1, longest)
            self._watch(rows[~seasons.periodic[rows]], budget)
            self._watch_years(rows[seasons.periodic[rows]], budget)
            rows = self.unbroken(self.undecided(rows))
            spent = o.steps[rows] >= max_steps * np.where(self.closing[rows], 4, 1 / 3)
            spent &= longest * self._pace(rows) >= 12 * seasons.year[rows]
            average_irregular(self, rows[spent], longest)
            rows = self.unbroken(self.undecided(rows))
            if self.system.forcing.steady:
                # Strides can keep a weakly damped run swinging, so they end well before it must.
                some = rows[o.steps[rows] < 4 * max_steps]
                # They would also change a conserved total.
                some = some[~remembers(self.system, o.z[some], o.q[some], o.t[some])]
                hasten(batch, some, budget, self._attracted)
            rows = self.undecided(rows[o.steps[rows] < _PATIENCE * max_steps])
        return self.ending

    def _watch(self, rows: Ints, budget: int) -> None:
        batch, o = self.batch, self.o
        wait = 15 * o.t[rows] + 1000 * o.h[rows]
        if not self.system.forcing.steady:
            # With a limit on its step, a run at rest could never outlast its own age.
            still = (o.steps[rows] > 0) & (batch.swing(rows) < 10 * self.tolerance).all(axis=1)
            enough = 15 * self.origin[rows] + 1000 * o.max_step[rows]
            wait = np.where(still, np.minimum(wait, enough), wait) + 100 * batch.seasons.year[rows]
        o.until[rows] = o.t[rows] + wait
        batch.stretch(rows, budget, batch.closure)
        rows = self._resting(self.unbroken(self._drifting(rows)))
        if self.system.forcing.steady:
            rows = self._attracted(rows)
        find_cycles(self, self._fading(rows), budget)
        batch.note_stiffness(self.undecided(rows[o.stop[rows] == Stop.STEPS]))

    def _watch_years(self, rows: Ints, budget: int) -> None:
        """A part of a year says nothing about the rest, so only whole ones are judged."""
        if len(rows):
            batch, o = self.batch, self.o
            o.until[rows] = o.t[rows] + batch.seasons.span(rows, budget * self._pace(rows))
            batch.stretch(rows, 2 * budget)
            rows = self.unbroken(self._drifting(rows))
            whole = self._fading(rows[o.stop[rows] == Stop.TIME])
            self.closing[whole] = miss(batch, whole) < 0.01
            find_yearly_cycles(self, whole, 2 * budget)
            batch.note_stiffness(self.undecided(rows))

    def _pace(self, rows: Ints) -> Floats:
        """The mean length of the steps so far."""
        return (self.o.t - self.origin)[rows] / (self.o.steps[rows] + 1)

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
        self.record_equilibria(done, roots[done])
        return self.undecided(rows)

    def _rare(self, rows: Ints) -> Mask:
        return self.system.can_vanish & (self.o.high[rows] < self.top[rows] - _RARE)

    def _drifting(self, rows: Ints) -> Ints:
        """Runs in which species take turns to come back from ever greater depths."""
        o = self.o
        self.top[rows] = np.maximum(self.top[rows], o.high[rows])
        abyss = self.top[rows] - _ABYSS
        self.revived[rows] |= (self.bottom[rows] < abyss) & ~self._rare(rows)
        self.revived[rows] |= (o.low[rows] < abyss) & (o.z[rows] > self.top[rows] - _RARE)
        self.bottom[rows] = np.minimum(self.bottom[rows], o.low[rows])
        some = rows[(self.revived[rows] & self.system.can_vanish).sum(axis=1) > 1]
        self.finish(some, Fate.HETEROCLINIC)
        sinking = self.bottom[some] < self.top[some] - _ABYSS / 100
        self.ending.low[some] = np.where(sinking, -np.inf, o.low[some])
        return self.undecided(rows)

    def _resting(self, rows: Ints) -> Ints:
        """Runs that stood still for 15 times their age: Newton fails if a total is conserved."""
        o, system = self.o, self.system
        if not len(some := rows[o.stop[rows] == Stop.TIME]):
            return rows
        gone = (o.z[some] == -np.inf) | (self._rare(some) & (o.change[some] < 0))
        still = self.batch.swing(some) < 10 * self.tolerance
        z = np.where(gone, -np.inf, o.z[some])
        returning = gone & (o.z[some] > -np.inf) & (self.batch.lasting_rates(some, z) > 0)
        if system.forcing.steady:
            # A state may only seem still beside a far faster one.
            still &= ~off_balance(system, z, o.q[some], o.t[some])
        rests = ((gone | still) & ~returning).all(axis=1)
        some, z = some[rests], z[rests]
        eigenvalues = self.batch.eigenvalues(some)
        unstable = eigenvalues.real.max(axis=1) > 1e-7 * np.abs(eigenvalues).max(axis=1)
        unstable &= not system.forcing.frequencies
        self.finish(some[unstable], Fate.BALANCED)
        # A plain state that is still halving, below the tolerance, is on its way to 0.
        z = np.where(~system.logged & (np.abs(z) <= np.abs(o.change[some])), 0.0, z)
        self.record_equilibria(some[~unstable], z[~unstable])
        return self.undecided(rows)

    def _fading(self, rows: Ints) -> Ints:
        """Runs in which some species fall steadily, at their invasion rate among the others.

        A rare species that rises in this way is lifted to where it begins to matter.
        """
        o, system, batch = self.o, self.system, self.batch
        fall = self.earlier_high[rows] - o.high[rows]
        trend = -fall / (batch.began - self.earlier_start)[rows, None]
        self.earlier_high[rows], self.earlier_start[rows] = o.high[rows], batch.began[rows]
        rare = self._rare(rows) & (o.z[rows] > -np.inf)
        trend = np.where(rare, batch.trend(rows), trend)
        late = o.steps[rows, None] > batch.settings.max_steps / 4
        sunk = late & (o.high[rows] < self.top[rows] - 3)
        suspect = rare | (system.can_vanish & (fall > np.where(sunk, 1e-3, 0.5)))
        tried = suspect.any(axis=1)
        if not tried.any():
            return rows
        some, suspect, rare, trend = rows[tried], suspect[tried], rare[tried], trend[tried]
        settings = batch.settings.model_copy(update={"max_steps": batch.settings.max_steps // 4})
        # Past the switches, which must not act twice; and early, where the clock is precise.
        t = (self.origin if system.forcing.steady else o.t)[some]
        z = np.where(suspect, -np.inf, o.z[some])
        face = settle(system, batch.parameters[some], z, settings, t)
        agrees = np.abs(np.log(trend / face.growth)) < np.log(2)
        others_stay = (face.z > -np.inf) | (o.z[some] == -np.inf)
        steady = np.where(suspect, agrees, others_stay).all(axis=1)
        # Where a total is conserved, what is left of a species still matters to the others.
        all_rare = (rare == suspect).all(axis=1)
        early = steady & ~all_rare
        steady[early] = ~remembers(system, face.z[early], o.q[some[early]], face.t[early])
        lost = steady & ~(suspect & (face.growth > 0)).any(axis=1)
        self.ending.adopt(some[lost], face, np.flatnonzero(lost))
        self.open[some[lost]] = False
        rising = steady & ~lost & all_rare
        room = self.top[some] - _RARE - o.high[some]
        wait = np.where(suspect & (face.growth > 0), room / face.growth, np.inf).min(axis=1)
        o.z[some[rising]] += np.where(suspect, wait[:, None] * face.growth, 0.0)[rising]
        return self.undecided(rows)
