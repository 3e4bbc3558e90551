"""Follow each run until it is clear where it ends up.

Most runs reach an equilibrium that Newton's method gives exactly, so the path need only be
good enough to stay in the right basin: they finish in a sprint. The others start again at the
full tolerance, and are watched for cycles, losses and rest. Every decision uses the run's own
history alone, so a result does not depend on the other runs of the batch.
"""

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.dynamics.attractors.cycle import find_cycles
from omnisa.dynamics.attractors.ending import Ending, Fate
from omnisa.dynamics.attractors.equilibrium import find_equilibria
from omnisa.dynamics.attractors.extinction import find_losses
from omnisa.dynamics.attractors.heteroclinic import find_heteroclinic
from omnisa.dynamics.attractors.history import History
from omnisa.dynamics.attractors.irregular import average_irregular
from omnisa.dynamics.attractors.rest import find_rest
from omnisa.dynamics.attractors.roots import remembers
from omnisa.dynamics.attractors.seasonal import find_yearly_cycles, miss
from omnisa.dynamics.attractors.spirals import hasten
from omnisa.dynamics.attractors.verdicts import Verdicts
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import Stop
from omnisa.dynamics.settings import Settings
from omnisa.dynamics.system import System

_SPRINT = (20, 16, 32, 96, 192)
_SPRINT_SLACK = 1000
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
        self.system, self.tolerance = batch.system, batch.settings.tolerance
        self.history = History(batch)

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
                rows = find_equilibria(
                    self, self.history, rows[self.batch.stop[rows] == Stop.STEPS]
                )
        return self.ending

    def follow(self) -> Ending:
        batch, max_steps = self.batch, self.batch.settings.max_steps
        rows, seasons = self._start(), batch.seasons
        batch.steps[:] = 0
        self.history = History(batch)
        longest = max_steps // 4 + 1
        for stretch in range(200):
            if not len(rows):
                break
            budget = min(int(256 * 1.5**stretch) + 1, longest)
            self._watch(rows[~seasons.periodic[rows]], budget)
            self._watch_years(rows[seasons.periodic[rows]], budget)
            rows = self.unbroken(self.undecided(rows))
            spent = batch.steps[rows] >= max_steps * np.where(self.history.closing[rows], 4, 1 / 3)
            spent &= longest * self._pace(rows) >= 12 * seasons.year[rows]
            average_irregular(self, rows[spent], longest)
            rows = self.unbroken(self.undecided(rows))
            if self.system.forcing.steady:
                # Strides can keep a weakly damped run swinging, so they end well before it must.
                some = rows[batch.steps[rows] < 4 * max_steps]
                # They would also change a conserved total.
                some = some[~remembers(self.system, batch.z[some], batch.q[some], batch.t[some])]
                hasten(batch, some, budget, lambda some: find_equilibria(self, self.history, some))
            rows = self.undecided(rows[batch.steps[rows] < _PATIENCE * max_steps])
        return self.ending

    def _watch(self, rows: Ints, budget: int) -> None:
        batch = self.batch
        wait = 15 * batch.t[rows] + 1000 * batch.h[rows]
        if not self.system.forcing.steady:
            # With a limit on its step, a run at rest could never outlast its own age.
            still = (batch.steps[rows] > 0) & (batch.swing(rows) < 10 * self.tolerance).all(axis=1)
            enough = 15 * self.history.origin[rows] + 1000 * batch.max_step[rows]
            wait = np.where(still, np.minimum(wait, enough), wait) + 100 * batch.seasons.year[rows]
        batch.until[rows] = batch.t[rows] + wait
        batch.stretch(rows, budget, batch.closure)
        rows = find_rest(
            self, self.history, self.unbroken(find_heteroclinic(self, self.history, rows))
        )
        if self.system.forcing.steady:
            rows = find_equilibria(self, self.history, rows)
        find_cycles(self, find_losses(self, self.history, rows, settle), budget)
        batch.note_stiffness(self.undecided(rows[batch.stop[rows] == Stop.STEPS]))

    def _watch_years(self, rows: Ints, budget: int) -> None:
        """A part of a year says nothing about the rest, so only whole ones are judged."""
        if len(rows):
            batch = self.batch
            batch.until[rows] = batch.t[rows] + batch.seasons.span(rows, budget * self._pace(rows))
            batch.stretch(rows, 2 * budget)
            rows = self.unbroken(find_heteroclinic(self, self.history, rows))
            whole = find_losses(self, self.history, rows[batch.stop[rows] == Stop.TIME], settle)
            self.history.closing[whole] = miss(batch, whole) < 0.01
            find_yearly_cycles(self, whole, 2 * budget)
            batch.note_stiffness(self.undecided(rows))

    def _pace(self, rows: Ints) -> Floats:
        """The mean length of the steps so far."""
        return (self.batch.t - self.history.origin)[rows] / (self.batch.steps[rows] + 1)
