"""Runs in progress: Python's handle on the compiled integrator."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from omnisa.dynamics.integration.columns import SCALARS, VECTORS, WEIGHT
from omnisa.dynamics.integration.events.state import EventState
from omnisa.dynamics.integration.integrate import ORDER, advance
from omnisa.dynamics.integration.monitors import MonitorFlags
from omnisa.dynamics.integration.workspace import INSTANT, ReturnCode, Workspace, allocate
from omnisa.dynamics.integration.zeros import cancelling, exploding, first_scales, step_past_zero
from omnisa.dynamics.matrices import among, spectral_radius, spectrum
from omnisa.dynamics.structure.seasons import Seasons
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util import effort
from omnisa.util.arrays import Floats, Ints, Mask

FOREVER = 1e100
DIVERGENCE = 1e30
"""A size this many times the largest typical one, or 1, grows without bound."""
FIRST_STEP = 0.2
"""As a part of the time in which the state changes by its own size."""
UNKNOWN_SPEED = 1e3
"""For a run that starts at rest. Steps grow fivefold, so too high a guess costs little."""
STIFF, WORTH_IT = 1.0, 3.0
"""The step times the fastest rate of decay. Accuracy alone keeps an explicit step well below the
first. Implicit steps cost more, and below the second they are not even longer."""
MANY_STATES = 12
"""For more, the eigenvalues would cost as much as the steps whose kind they are to decide."""
PAST_THE_STALL = 16
"""In steps. The step that failed was at most ten times the one that is to be tried next."""
MOMENT, APART = 1e-11, 1000
"""The least such moment, as a part of the time; and the moments from one stall to a new one."""
CHATTER = 1e-4
"""Steps that are this short a part of every time scale of a run are crossing a threshold."""
ROUND_OF_STEPS, LONGEST_ROUND = 512, 2**15
"""On the way to a set time, stiffness is judged after rounds that double from the first."""
JUST_AFTER = 1e-9
"""As a part of the time of the last switch."""
PROJECTIONS = 4
"""Steps of Newton's method. They take a total that is off by a tenth to the level of rounding."""

_BLIND = MonitorFlags()


class Batch:
    """Each array has a row for each run. An absent state has the coordinate -inf."""

    def __init__(
        self,
        system: System,
        parameters: Floats,
        z: Floats,
        settings: Settings,
        t: Floats | float,
        times: Sequence[float] = (),
    ) -> None:
        """The states at the `times` are kept in the diary."""
        runs, n = z.shape
        self.system, self.parameters, self.settings = system, parameters, settings
        self.q, self._count = system.constants(parameters), 0
        """The kernels' constants; and after them, this many `totals`."""
        self.table = np.zeros((runs, SCALARS + WEIGHT * n))
        self.notes = np.zeros((runs, (VECTORS - WEIGHT) * n))
        self._name_columns()
        self.implicit = np.full(runs, system.underflow_safe)
        self.crossing = np.zeros(z.shape, bool)
        """The states on whose account a run has stopped as `CROSSED`, or has stalled at 0."""
        self.began, self.steps_before = np.zeros(runs), np.zeros(runs)
        """The time and the count of steps at the start of the latest stretch."""
        self.mean_step, self.last_stall = np.zeros(runs), np.full(runs, -np.inf)
        """The mean length of the steps in the latest `advance`; the time of the latest stall."""
        self.switches, self.seasons = system.switches(parameters), system.seasons(parameters)
        self.z[:], self.t[:], self.until[:] = z, t, FOREVER
        eventful = times or system.eventful
        self.event_state = EventState(system, parameters, self.t, times) if eventful else None
        self.max_step[:] = np.minimum(settings.max_step, self.seasons.longest_step)
        self.scale[:] = 1.0 if system.logged.all() else first_scales(system, z, self.q, self.t)
        self.ceiling = system.coordinates(np.full(n, DIVERGENCE * system.typical.max(initial=1)))
        speeds = np.abs(system.rates(z, self.q, self.t) / self.scale)
        speed = sum(np.where(z > -np.inf, speeds, 0.0).T, np.zeros(runs))
        self.h[:] = FIRST_STEP / np.where((speed > 1e-9) & (speed < np.inf), speed, UNKNOWN_SPEED)
        # Steps would stall at once where an inflow waits, but only after many tries.
        self.stop[np.isinf(speeds).any(axis=1)] = ReturnCode.STALLED
        self.first_step = self.h.copy()
        self.h[self.stop == ReturnCode.STALLED] *= settings.tolerance

    def _name_columns(self) -> None:
        width = self.system.n + 1
        tail = self.q[:, self.q.shape[1] - self._count * width :]
        self.totals = tail.reshape(len(self.q), self._count, width)
        self.everyone: Ints = np.arange(len(self.table))
        self.t, self.h, self.until, self.max_step, self.steps, self.stop = self.table.T[:6]
        self.squares, self.worst_error = self.table.T[6:SCALARS]
        # The scale is 1 for a logged state, and a plain one's largest magnitude so far. The error
        # is what the steps' errors have grown to, if they are carried along. The slope is the mean
        # rate in the latest implicit step.
        self.z, self.scale, self.error, self.slope = np.hsplit(self.table[:, SCALARS:], WEIGHT)
        # These describe the latest stretch. A state of weight 0 need not return for an orbit to
        # close. The crest is the time of the high. The integral is of each size less its value at
        # the anchor, and `squares` is that of their total, squared.
        notes = np.hsplit(self.notes, VECTORS - WEIGHT)
        self.weight, self.origin, self.section_normal, self.low, self.high = notes[:-3]
        self.t_max, self.change, self.integral = notes[-3:]

    def copy(self, rows: Ints) -> Self:
        """These runs alone, to be moved on without moving the originals."""
        other = copy.copy(self)
        by_run = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        vars(other).update({name: x[rows] for name, x in by_run.items() if name != "ceiling"})
        other.seasons = Seasons._make(column[rows] for column in self.seasons)
        other.event_state = self.event_state and self.event_state.only(rows)
        other._name_columns()
        return other

    def conserve(self, totals: Floats) -> None:
        """From here on, hold the runs to these totals: see `find_totals`."""
        self._count, self.q = totals.shape[1], np.c_[self.q, totals.reshape(len(totals), -1)]
        self._name_columns()

    def move(self, rows: Ints, by: Floats) -> None:
        """Shift the runs, and bring them back to their totals by the least further change."""
        self.z[rows] += by
        weights, values = self.totals[rows, :, :-1], self.totals[rows, :, -1]
        for _ in range(PROJECTIONS if weights.size else 0):
            sizes = np.where(self.z[rows] > -np.inf, self.system.sizes(self.z[rows]), 0.0)
            normals = weights * np.where(self.system.logged, sizes, self.scale[rows])[:, None]
            excess = (weights * sizes[:, None]).sum(axis=2) - values
            lengths = np.abs(normals).max(axis=2) + np.finfo(float).tiny
            way = np.linalg.pinv(normals / lengths[..., None]) @ (excess / lengths)[..., None]
            self.z[rows] -= way[..., 0] * self.scale[rows]

    def lanes(self) -> Workspace:
        _, count, width = self.totals.shape
        return allocate(self.system.n, self.q.shape[1] - count * width, count)

    @property
    def last_change(self) -> Floats:
        """The time after which only seasons and the sizes can change the equations."""
        after = self.switches + JUST_AFTER * np.abs(self.switches)
        last = np.where(np.isfinite(after), after, -np.inf).max(axis=1, initial=-np.inf)
        return np.fmax(np.fmax(last, self.settings.transient or -np.inf), self.t)

    def rates(self, rows: Ints) -> Floats:
        return self.system.rates(self.z[rows], self.q[rows], self.t[rows])

    def advance(
        self, rows: Ints, budget: Floats | int, tolerance: float, watch: MonitorFlags = _BLIND
    ) -> None:
        """Take up to `budget` steps with each run. Its `stop` then says why it took no more."""
        limit, began, steps_before = self.steps + budget, self.t[rows], self.steps[rows]
        waiting = self.stop[rows] == ReturnCode.STALLED
        going = np.r_[rows[~waiting], self._unstall(rows[waiting])]
        while len(going):
            self.stop[going] = limit[going]
            self._integrate(going, tolerance, watch)
            going = self._unstall(going[self.stop[going] == ReturnCode.STALLED])
            within_budget = self.steps[going] < limit[going]
            going = going[(self.stop[going] == ReturnCode.STEPS) & within_budget]
            watch = watch._replace(anew=False)
        if self.event_state:
            self.stop[rows[self.event_state.blind(rows)]] = ReturnCode.STALLED
        steps = self.steps[rows] - steps_before
        self.mean_step[rows] = (self.t[rows] - began) / np.maximum(steps, 1)
        effort.spend(steps.sum())

    def _integrate(self, rows: Ints, tolerance: float, watch: MonitorFlags) -> None:
        system, tables = self.system, (self.table, self.notes, self.q)
        mixing = system.logged & system.has_inflow.any()
        flags = system.logged, mixing, system.counted, self.ceiling, ~system.has_inflow
        if event_state := self.event_state:
            watch = watch._replace(signals=event_state.needs_reading)
        for implicit in (False, True):
            if len(some := rows[self.implicit[rows] == implicit]):
                room = self.lanes(), event_state.workspace() if event_state else None
                with system.calling():
                    advance(system.kernels, flags, tables, some, *room, implicit, tolerance, watch)

    def _unstall(self, rows: Ints) -> Ints:
        """Find out why these runs have stalled. Return those that can go on."""
        if not len(rows):
            return rows
        system, z, q, t = self.system, self.z[rows], self.q[rows], self.t[rows]
        clock = np.where(t == 0, self.first_step[rows], np.abs(t))
        moment = np.maximum(PAST_THE_STALL * self.h[rows], MOMENT * clock)
        explodes = exploding(system, z, self.rates(rows), moment)
        z, touched, crossing, clear = step_past_zero(system, z, q, t, moment)
        crossing |= system.logged & np.isnan(self.z[rows])  # an event has taken it below 0
        # A jump in the rates is passed too, but not stall after stall.
        passes = clear & (touched.any(axis=1) | (t - self.last_stall[rows] > APART * moment))
        codes = [ReturnCode.DIVERGED, ReturnCode.CROSSED, ReturnCode.STEPS]
        stop = np.select([explodes, crossing.any(axis=1), passes], codes, ReturnCode.STALLED)
        stuck = (stop == ReturnCode.STALLED)[:, None] & (self.z[rows] == -np.inf)
        self.stop[rows], stuck = stop, stuck & system.has_inflow
        self.crossing[rows], self.last_stall[rows] = crossing | stuck & system.logged, t
        on = self.stop[rows] == ReturnCode.STEPS
        self._jump(rows[on], z[on], touched[on], moment[on])
        return rows[on]

    def _jump(self, rows: Ints, z: Floats, touched: Mask, moment: Floats) -> None:
        change = np.where(touched, z - self.origin[rows], self.change[rows] + z - self.z[rows])
        self.change[rows] = np.where(np.isnan(change), self.change[rows] * ~touched, change)
        self.low[rows] = np.minimum(self.low[rows], z)
        self.high[rows] = np.maximum(self.high[rows], z)
        self.z[rows], self.h[rows] = z, moment * self.settings.tolerance ** (1 / ORDER)
        self.t[rows] = np.minimum(self.t[rows] + moment, self.until[rows])
        self.stop[rows[self.t[rows] == self.until[rows]]] = ReturnCode.TIME

    @property
    def coarse(self) -> bool:
        """Whether averages may be taken at a loose tolerance, which is a short cut."""
        return self.system.dissipates and self.settings.shortcuts

    @property
    def implicit_cost(self) -> float:
        """About that of an implicit step in explicit ones, as far as the matrix is to blame."""
        return max(self.system.n / MANY_STATES, 1.0)

    def _fastest_decay(self, rows: Ints, jacobian: Floats) -> Floats:
        if self.system.n > MANY_STATES:
            return spectral_radius(jacobian)
        eigenvalues = spectrum(jacobian)
        # The flow may lead away from a total. The run is held there, but the steps feel it.
        limiting = (eigenvalues.real < 0) | np.any(self.totals[rows], axis=(1, 2))[:, None]
        return (np.abs(eigenvalues) * limiting).max(axis=1)

    def choose_steppers(self, rows: Ints) -> None:
        """See what holds the runs' steps down: accuracy, stability, rounding or a threshold."""
        if not len(rows):
            return
        system, z, q, t = self.system, self.z[rows], self.q[rows], self.t[rows]
        jacobian = among(system.jacobian(z, q, t), z > -np.inf, 0.0)
        mean_step, fastest = self.mean_step[rows], self._fastest_decay(rows, jacobian)
        step = np.minimum(self.h[rows], self.max_step[rows])
        stays = ~(np.maximum(step, mean_step) * fastest < WORTH_IT * self.implicit_cost)
        becomes = step * fastest > STIFF
        self.implicit[rows] = np.where(self.implicit[rows], stays, becomes) | system.underflow_safe
        if not (system.can_ramp or (system.has_inflow & system.logged).any()):
            return
        speed = np.where(z > -np.inf, np.abs(self.rates(rows)) / self.scale[rows], 0.0).max(axis=1)
        speed = np.max([speed, fastest, 1 / self.max_step[rows]], axis=0)
        if system.can_ramp:
            pointless = mean_step * speed < CHATTER
            self.stop[rows[pointless & (self.stop[rows] == ReturnCode.STEPS)]] = ReturnCode.SLIDING
        ruined = cancelling(system, z, q, t, jacobian * self.scale[rows, None], speed)
        chosen = ruined.any(axis=1) & self.sound(rows)
        self.stop[rows[chosen]], self.crossing[rows[chosen]] = ReturnCode.CROSSED, ruined[chosen]

    def segment(
        self,
        rows: Ints,
        budget: Floats | int,
        closure: float = 0.0,
        means: bool = False,
        slack: float = 1.0,
    ) -> None:
        """Watch the runs from here on, at so many times the full tolerance."""
        if len(rows):
            self.began[rows], self.steps_before[rows] = self.t[rows], self.steps[rows]
            watch = MonitorFlags(extremes=True, anew=True, means=means, closure=closure)
            self.advance(rows, budget, slack * self.settings.tolerance, watch)

    def duration(self, rows: Ints) -> Floats:
        """That of the latest stretch, which the next three describe too."""
        return self.t[rows] - self.began[rows]

    def trend(self, rows: Ints) -> Floats:
        """The coordinates' mean rates."""
        return self.change[rows] / self.duration(rows)[:, None]

    def shift(self, rows: Ints) -> Floats:
        """The coordinates' changes, as parts of their scales; 0 for a state that is absent."""
        return np.where(self.z[rows] > -np.inf, self.change[rows] / self.scale[rows], 0.0)

    def amplitude(self, rows: Ints) -> Floats:
        """Their ranges, likewise; 1 for a state that was absent for only a part of the time."""
        amplitude = (self.high[rows] - self.low[rows]) / self.scale[rows]
        return np.where(self.low[rows] > -np.inf, amplitude, self.high[rows] > -np.inf)

    def sound(self, rows: Ints) -> Mask:
        """Whether each run can go on."""
        return self.stop[rows] <= ReturnCode.RETURNED

    def advance_to(self, rows: Ints, end: float | Floats, watch: MonitorFlags = _BLIND) -> Ints:
        """Integrate to a time. Return the runs that got there."""
        self.until[rows], budget = np.broadcast_to(end, self.t.shape)[rows], ROUND_OF_STEPS
        limit = self.steps + self.settings.most_steps

        def ahead(some: Ints) -> Mask:
            return self.until[some] - self.t[some] > INSTANT * np.abs(self.t[some])

        pending = rows
        while len(pending := pending[ahead(pending)]):
            self.advance(pending, budget, self.settings.tolerance, watch)
            self.choose_steppers(pending[self.stop[pending] == ReturnCode.STEPS])
            pending = pending[self.sound(pending) & (self.steps[pending] < limit[pending])]
            budget = min(2 * budget, LONGEST_ROUND)
        # A run may be waiting for an inflow to be let in, if it has had no need to move.
        moved = self.steps[rows] > limit[rows] - self.settings.most_steps
        arrived, self.until[rows] = rows[~ahead(rows) & (self.sound(rows) | ~moved)], FOREVER
        return arrived

    def pass_the_present(self, rows: Ints) -> None:
        """Fire the events that are due now, and note what the diary wants of this instant."""
        waiting = self.stop[rows] == ReturnCode.STALLED
        self.until[rows], self.stop[rows], h = self.t[rows], self.steps[rows] + 1, self.h[rows]
        self._integrate(rows, self.settings.tolerance, _BLIND)
        self.h[rows] = h
        self.stop[rows[waiting & self.sound(rows)]] = ReturnCode.STALLED
        self._unstall(rows[np.isnan(self.z[rows]).any(axis=1)])
