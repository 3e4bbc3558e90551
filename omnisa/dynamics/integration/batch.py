"""Runs in progress: Python's handle on the compiled integrator."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from omnisa.dynamics.integration.columns import SCALARS, VECTORS, WEIGHT
from omnisa.dynamics.integration.events.state import EventState
from omnisa.dynamics.integration.integrate import ORDER, advance
from omnisa.dynamics.integration.monitors import MonitorFlags
from omnisa.dynamics.integration.steppers import Stepper
from omnisa.dynamics.integration.workspace import INSTANT, ReturnCode, Workspace, allocate
from omnisa.dynamics.integration.zeros import cancelling, exploding, first_scales, step_past_zero
from omnisa.dynamics.matrices import among, spectral_radius, spectrum
from omnisa.dynamics.structure.seasons import Seasons
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util import effort
from omnisa.util.arrays import Floats, Ints, Mask

FOREVER = 1e100  # the end time of a run that has none
DIVERGENCE = 1e30  # a size this many times the largest typical one, or 1, grows without bound
FIRST_STEP = 0.2  # as a fraction of the time in which the state changes by its own size
UNKNOWN_SPEED = 1e3  # for a run that starts at rest; steps grow fivefold, so a high guess is cheap
MAX_EXPLICIT_STIFFNESS = 1.0  # step times fastest decay rate; accuracy alone keeps it well below
MIN_IMPLICIT_STIFFNESS = 3.0  # the same product; below it, the dearer implicit steps gain no length
MANY_STATES = 12  # for more, eigenvalues would cost as much as the steps whose kind they decide
STALL_JUMP = 16  # in next steps; the step that failed was at most ten of those
MIN_STALL_JUMP = 1e-11  # relative to the time
MIN_STALL_SPACING = 1000  # in jumps; a stall that follows sooner is the same stall
CHATTER = 1e-4  # steps shorter than this times every time scale are chattering at a threshold
FIRST_ROUND = 512  # steps of `advance_to` before it tests for stiffness; the rounds then double
MAX_ROUND = 2**15  # steps
SWITCH_MARGIN = 1e-9  # relative to the time of the last switch
STEPS_PER_LAP = 32  # few for a flow; a map's single step shows as much as a whole lap does
PROJECTIONS = 4  # Newton steps; they take a total that is off by a tenth to the level of round-off

_NO_FLAGS = MonitorFlags()


class Batch:
    """The state of the integrator for many runs. Methods take `rows`, the indices of some runs.

    A state's coordinate is its log size, or else its size: see `System`. An absent state has -inf.
    The arrays below are views of `table` and `monitored`, which compiled code reads and writes, so
    assign to their elements and never to their names.
    """

    # (runs,)
    t: Floats  # the time
    h: Floats  # the step to try next
    until: Floats  # the time at which to stop
    max_step: Floats
    steps: Floats  # the count of steps tried, rejected ones included
    stop: Floats  # the latest `ReturnCode`; within `advance`, the count of steps at which to stop
    worst_error: Floats  # the largest `error / scale` so far
    # (runs, n)
    z: Floats  # the coordinates
    scale: Floats  # the unit of errors: 1 for a log size, else the largest magnitude so far
    error: Floats  # the estimated global error, if `MonitorFlags.errors` is set
    slope: Floats  # the mean rate in the latest implicit step
    # (runs, n), over the latest segment: the part of a trajectory that has been monitored
    weight: Floats  # an input: a state of weight 0 need not return for an orbit to close
    origin: Floats  # z at the start, which is a point of the Poincaré section
    section_normal: Floats  # the rates at the origin
    low: Floats  # the minimum of z
    high: Floats  # the maximum of z
    t_max: Floats  # the time of that maximum
    change: Floats  # z less the origin, summed step by step so that no digits are lost
    integral: Floats  # over time, of each size less its value at the origin
    squares: Floats  # (runs,): the integral of the squared sum of those, for the counted states

    def __init__(
        self,
        system: System,
        parameters: Floats,
        z: Floats,
        settings: Settings,
        t: Floats | float,
        times: Sequence[float] = (),
    ) -> None:
        """Start runs at z, (runs, n). Their states at `times` go to `event_state.samples`."""
        runs, n = z.shape
        self.system, self.parameters, self.settings = system, parameters, settings
        self.q = system.constants(parameters)  # by run: the kernels' constants, and then `totals`
        self._total_count = 0
        self._work: Workspace | None = None
        self.table = np.zeros((runs, SCALARS + WEIGHT * n))
        self.monitored = np.zeros((runs, (VECTORS - WEIGHT) * n))
        self._name_columns()
        self.implicit = np.full(runs, system.underflow_safe)  # RODAS, or else Dormand-Prince
        self.crossing = np.zeros(z.shape, bool)  # the states that have `CROSSED`, or stalled at 0
        self.began, self.steps_before = np.zeros(runs), np.zeros(runs)  # at the segment's start
        self.mean_step = np.zeros(runs)  # in the latest `advance`
        self.last_stall = np.full(runs, -np.inf)  # a time
        self.switches, self.seasons = system.switches(parameters), system.seasons(parameters)
        self.z[:], self.t[:], self.until[:] = z, t, FOREVER
        eventful = times or system.eventful
        self.event_state = EventState(system, parameters, self.t, times) if eventful else None
        self.max_step[:] = np.minimum(settings.max_step, self.seasons.longest_step)
        self.scale[:] = 1.0 if system.logged.all() else first_scales(system, z, self.q, self.t)
        # (n,): the coordinates above which a run has diverged.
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
        tail = self.q[:, self.q.shape[1] - self._total_count * width :]
        self.totals = tail.reshape(len(self.q), self._total_count, width)  # see `find_totals`
        self.everyone: Ints = np.arange(len(self.table))
        self.t, self.h, self.until, self.max_step, self.steps, self.stop = self.table.T[:6]
        self.squares, self.worst_error = self.table.T[6:SCALARS]
        self.z, self.scale, self.error, self.slope = np.hsplit(self.table[:, SCALARS:], WEIGHT)
        monitored = np.hsplit(self.monitored, VECTORS - WEIGHT)
        self.weight, self.origin, self.section_normal, self.low, self.high = monitored[:-3]
        self.t_max, self.change, self.integral = monitored[-3:]

    def copy(self, rows: Ints) -> Self:
        """Copy these runs, to be advanced without moving the originals."""
        other = copy.copy(self)
        by_run = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        vars(other).update({name: x[rows] for name, x in by_run.items() if name != "ceiling"})
        other.seasons = Seasons._make(column[rows] for column in self.seasons)
        other.event_state = self.event_state and self.event_state.only(rows)
        other._name_columns()
        return other

    def conserve(self, totals: Floats) -> None:
        """From here on, hold the runs to these conserved quantities, (runs, totals, n + 1)."""
        self._total_count, self.q = totals.shape[1], np.c_[self.q, totals.reshape(len(totals), -1)]
        self._work = None
        self._name_columns()

    def move(self, rows: Ints, by: Floats) -> None:
        """Shift the runs' coordinates, and project them back onto their conserved quantities."""
        self.z[rows] += by
        weights, values = self.totals[rows, :, :-1], self.totals[rows, :, -1]
        for _ in range(PROJECTIONS if weights.size else 0):
            sizes = np.where(self.z[rows] > -np.inf, self.system.sizes(self.z[rows]), 0.0)
            normals = weights * np.where(self.system.logged, sizes, self.scale[rows])[:, None]
            excess = (weights * sizes[:, None]).sum(axis=2) - values
            lengths = np.abs(normals).max(axis=2) + np.finfo(float).tiny
            inverse = np.linalg.pinv(normals / lengths[..., None])
            correction = inverse @ (excess / lengths)[..., None]
            self.z[rows] -= correction[..., 0] * self.scale[rows]

    def lanes(self) -> Workspace:
        """The workspace for compiled code. Copies of the batch share it."""
        _, count, width = self.totals.shape
        self._work = self._work or allocate(self.system.n, self.q.shape[1] - count * width, count)
        return self._work

    @property
    def last_change(self) -> Floats:
        """The time, by run, after which only periodic forcing and the sizes change the rates."""
        after = self.switches + SWITCH_MARGIN * np.abs(self.switches)
        last = np.where(np.isfinite(after), after, -np.inf).max(axis=1, initial=-np.inf)
        return np.fmax(np.fmax(last, self.settings.transient or -np.inf), self.t)

    def rates(self, rows: Ints) -> Floats:
        return self.system.rates(self.z[rows], self.q[rows], self.t[rows])

    def advance(
        self, rows: Ints, budget: Floats | int, tolerance: float, monitor: MonitorFlags = _NO_FLAGS
    ) -> None:
        """Take up to `budget` steps with each run. Its `stop` then says why it took no more."""
        limit, began, steps_before = self.steps + budget, self.t[rows], self.steps[rows]
        waiting = self.stop[rows] == ReturnCode.STALLED
        going = np.r_[rows[~waiting], self._unstall(rows[waiting])]
        while len(going):
            self.stop[going] = limit[going]
            self._integrate(going, tolerance, monitor)
            going = self._unstall(going[self.stop[going] == ReturnCode.STALLED])
            within_budget = self.steps[going] < limit[going]
            going = going[(self.stop[going] == ReturnCode.STEPS) & within_budget]
            monitor = monitor._replace(restart=False)
        if self.event_state:
            self.stop[rows[self.event_state.blind(rows)]] = ReturnCode.STALLED
        steps = self.steps[rows] - steps_before
        self.mean_step[rows] = (self.t[rows] - began) / np.maximum(steps, 1)
        effort.spend(steps.sum())

    def _integrate(self, rows: Ints, tolerance: float, monitor: MonitorFlags) -> None:
        system, tables = self.system, (self.table, self.monitored, self.q)
        mixing = system.logged & system.has_inflow.any()
        flags = system.logged, mixing, system.counted, self.ceiling, ~system.has_inflow
        if event_state := self.event_state:
            monitor = monitor._replace(signals=event_state.needs_reading)
        for stepper, implicit in ((Stepper.DORMAND_PRINCE, False), (Stepper.RODAS, True)):
            if len(some := rows[self.implicit[rows] == implicit]):
                method = (Stepper.NONE if system.is_map else stepper).value
                kernels = system.kernels_for(len(some), self.stop[some[0]])
                buffers = self.lanes(), event_state.workspace() if event_state else None
                with system.calling():
                    advance(kernels, flags, tables, some, *buffers, method, tolerance, monitor)

    def _unstall(self, rows: Ints) -> Ints:
        """Diagnose stalled runs, and step past the stall where possible. Return those runs."""
        if not len(rows):
            return rows
        system, z, q, t = self.system, self.z[rows], self.q[rows], self.t[rows]
        clock = np.where(t == 0, self.first_step[rows], np.abs(t))
        dt = np.maximum(STALL_JUMP * self.h[rows], MIN_STALL_JUMP * clock)
        reset = system.logged & np.isnan(z)  # an event has taken these below 0
        explodes = exploding(system, z, self.rates(rows), dt) & ~reset.any(axis=1)
        z, touched, crossing, clear = step_past_zero(system, z, q, t, dt)
        crossing |= reset
        # A jump in the rates is passed too, but not stall after stall.
        is_new = t - self.last_stall[rows] > MIN_STALL_SPACING * dt
        passes = clear & (touched.any(axis=1) | is_new)
        codes = [ReturnCode.DIVERGED, ReturnCode.CROSSED, ReturnCode.STEPS]
        stop = np.select([explodes, crossing.any(axis=1), passes], codes, ReturnCode.STALLED)
        at_zero = (self.z[rows] == -np.inf) & system.has_inflow & system.logged
        crossing |= (stop == ReturnCode.STALLED)[:, None] & at_zero
        self.stop[rows], self.crossing[rows], self.last_stall[rows] = stop, crossing, t
        on = stop == ReturnCode.STEPS
        self._jump(rows[on], z[on], touched[on], dt[on])
        return rows[on]

    def _jump(self, rows: Ints, z: Floats, touched: Mask, dt: Floats) -> None:
        """Move runs to z, a time dt later, outside the integrator. See `step_past_zero`."""
        change = np.where(touched, z - self.origin[rows], self.change[rows] + z - self.z[rows])
        self.change[rows] = np.where(np.isnan(change), self.change[rows] * ~touched, change)
        self.low[rows] = np.minimum(self.low[rows], z)
        self.high[rows] = np.maximum(self.high[rows], z)
        self.z[rows], self.h[rows] = z, dt * self.settings.tolerance ** (1 / ORDER)
        self.t[rows] = np.minimum(self.t[rows] + dt, self.until[rows])
        self.stop[rows[self.t[rows] == self.until[rows]]] = ReturnCode.TIME

    @property
    def patience(self) -> float:
        """The steps after which a run without a verdict is taken for an irregular one."""
        return self.settings.max_steps / (STEPS_PER_LAP if self.system.is_map else 1)

    @property
    def implicit_cost(self) -> float:
        """The cost of an implicit step in explicit ones, as far as its matrix causes it."""
        return max(self.system.n / MANY_STATES, 1.0)

    def _fastest_decay(self, rows: Ints, jacobian: Floats) -> Floats:
        if self.system.n > MANY_STATES:
            return spectral_radius(jacobian)
        eigenvalues = spectrum(jacobian)
        # The flow may lead away from a total. The run is held there, but the steps feel it.
        limiting = (eigenvalues.real < 0) | np.any(self.totals[rows], axis=(1, 2))[:, None]
        return (np.abs(eigenvalues) * limiting).max(axis=1)

    def choose_steppers(self, rows: Ints) -> None:
        """Choose explicit or implicit steps. Stop runs held back by a threshold or by round-off."""
        if not len(rows):
            return
        system, z, q, t = self.system, self.z[rows], self.q[rows], self.t[rows]
        jacobian = among(system.jacobian(z, q, t), z > -np.inf, 0.0)
        mean_step, fastest = self.mean_step[rows], self._fastest_decay(rows, jacobian)
        step = np.minimum(self.h[rows], self.max_step[rows])
        stiffness = np.maximum(step, mean_step) * fastest
        stays = ~(stiffness < MIN_IMPLICIT_STIFFNESS * self.implicit_cost)
        becomes = step * fastest > MAX_EXPLICIT_STIFFNESS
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
        self, rows: Ints, budget: Floats | int, closure: float = 0.0, means: bool = False
    ) -> None:
        """Start a new segment, and monitor it for up to `budget` steps: see `MonitorFlags`."""
        if len(rows):
            self.began[rows], self.steps_before[rows] = self.t[rows], self.steps[rows]
            monitor = MonitorFlags(extremes=True, restart=True, means=means, closure=closure)
            self.advance(rows, budget, self.settings.tolerance, monitor)

    def duration(self, rows: Ints) -> Floats:
        """The duration of the latest segment."""
        return self.t[rows] - self.began[rows]

    def trend(self, rows: Ints) -> Floats:
        """The coordinates' mean rates over the latest segment, (rows, n)."""
        return self.change[rows] / self.duration(rows)[:, None]

    def shift(self, rows: Ints) -> Floats:
        """The coordinates' changes over the latest segment, in scales; 0 for an absent state."""
        return np.where(self.z[rows] > -np.inf, self.change[rows] / self.scale[rows], 0.0)

    def amplitude(self, rows: Ints) -> Floats:
        """The peak-to-peak ranges in the latest segment, in scales; 1 if absent at times."""
        amplitude = (self.high[rows] - self.low[rows]) / self.scale[rows]
        return np.where(self.low[rows] > -np.inf, amplitude, self.high[rows] > -np.inf)

    def sound(self, rows: Ints) -> Mask:
        """Whether each run can go on."""
        return self.stop[rows] <= ReturnCode.RETURNED

    def advance_to(
        self, rows: Ints, end: float | Floats, monitor: MonitorFlags = _NO_FLAGS
    ) -> Ints:
        """Integrate to a time. Return the runs that got there."""
        self.until[rows], budget = np.broadcast_to(end, self.t.shape)[rows], FIRST_ROUND
        limit = self.steps + self.settings.most_steps

        def ahead(some: Ints) -> Mask:
            return self.until[some] - self.t[some] > INSTANT * np.abs(self.t[some])

        pending = rows
        while len(pending := pending[ahead(pending)]):
            self.advance(pending, budget, self.settings.tolerance, monitor)
            self.choose_steppers(pending[self.stop[pending] == ReturnCode.STEPS])
            pending = pending[self.sound(pending) & (self.steps[pending] < limit[pending])]
            budget = min(2 * budget, MAX_ROUND)
        # A run may be waiting for an inflow to be let in, if it has had no need to move.
        moved = self.steps[rows] > limit[rows] - self.settings.most_steps
        arrived, self.until[rows] = rows[~ahead(rows) & (self.sound(rows) | ~moved)], FOREVER
        return arrived

    def pass_the_present(self, rows: Ints) -> None:
        """Fire the events that are due, and record the signals, without advancing the time."""
        waiting = self.stop[rows] == ReturnCode.STALLED
        self.until[rows], self.stop[rows], h = self.t[rows], self.steps[rows] + 1, self.h[rows]
        self._integrate(rows, self.settings.tolerance, _NO_FLAGS)
        self.h[rows] = h
        self.stop[rows[waiting & self.sound(rows)]] = ReturnCode.STALLED
        self._unstall(rows[np.isnan(self.z[rows]).any(axis=1)])
