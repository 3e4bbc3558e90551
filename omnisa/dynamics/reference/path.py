"""The integration of one run by LSODA or Radau: in log size for each state that is above 0."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import Radau, odeint
from scipy.optimize import brentq

from omnisa.dynamics.reference.accumulators import accumulators
from omnisa.dynamics.reference.budget import Budget, Ended
from omnisa.dynamics.reference.events import TIME_TOLERANCE, RunEvents
from omnisa.dynamics.reference.forcing import RunForcing
from omnisa.dynamics.reference.rates import MAX_RATE, SAFE_LOG_SIZE, Function, Rates
from omnisa.util.arrays import Floats, Mask
from omnisa.util.quiet import no_warnings

TOLERANCE = 1e-10  # of one step, in log size; for a state that has crossed 0, of its largest size
SIGNED_ERROR = 1e-6  # what that adds up to over a run, in a state that has crossed 0
TOLERANCE_AT_0 = 1e-18  # of the smallest start, for a state at 0; it is logged once it is above
RELATIVE_TOLERANCE = 1e-13  # LSODA needs one; this is near its least, since a log size can be huge
MAX_PIECE_STEPS = 3000
POINTS_COMPARED = 10  # in a piece, between the rates in floats and in decimals
DIVERGENCE = 1e30  # a size this many times the largest initial one, or 1, has diverged
EVENT_TOLERANCE = 1e-8  # of a step: how closely an event is located
# A rare state affects no step's error, so a long step can jump over its return. Hence:
MAX_LOG_RISE = 2.0  # no step may raise a log size by more than this,
UNSEEN_DEPTH = 30.0  # unless it stays this far below its peak

# Fractions of the time.
MIN_STEP = 1e-14  # a shorter step hardly moves the clock
MOMENT = 1e-11  # long enough to reach past whatever stalled the steps
MIN_EVENT_INTERVAL = 1e-8  # events that follow more closely pile up
MIN_PIECE_GAIN = 1e-4  # a piece of many steps that gains less is crawling

MAX_CRAWLS = 5  # in a row; after more, the run chatters on a threshold
MAX_STALLS = 50  # in a row, with no time gained; a size that reaches 0 takes two or three
MAX_EMPTIED_SIZE = 1e-6  # of its peak; at a stall, a smaller state is set to 0 in two cases:
MIN_CRASH_LOSS = 1e-3  # if it loses this fraction in a moment, and faster as it gets smaller;
MIN_INFLOW_JUMP = 10  # or if its rate is about to rise by this factor

# Costs, in proportion to the time that things take.
EVENT_COST = 200  # in steps: of locating an event
START_COST = 20  # in steps: of starting the solver on a piece
RADAU_COST = 10  # in steps of LSODA: of one step of Radau
CALLS_PER_STEP = 2  # of the rates; the budget is charged by calls, since a Jacobian takes many
SLOW_CALL_COST = 4  # in plain calls: of one by Radau, or in decimals
ARRAY_CALL_COST = 2  # in plain calls: of one of a web or a Python function, which work on arrays

Steps = tuple[Floats, Floats]  # the times, and the coordinates at them


class Piece(NamedTuple):
    """Steps that were all taken in the same coordinates."""

    t: Floats
    z: Floats
    logged: Mask


def _lsoda(rates: Function, z: Floats, span: float, max_step: float, options: Any) -> Steps:
    """LSODA's steps. `odeint` is far quicker than `solve_ivp`, but only its calls reveal them."""
    times, points = [0.0], [z]

    def noted(t: float, z: Floats) -> Sequence[float]:
        if t != times[-1]:
            while times[-1] >= t > 0:  # that step was rejected
                del times[-1], points[-1]
            times.append(t)
            points.append(z.copy())
        return rates(t, z)

    limits = {"tcrit": [span], "hmax": min(max_step, span), "mxstep": MAX_PIECE_STEPS}
    ends, told = odeint(noted, z, [0, span], tfirst=True, full_output=True, **limits, **options)
    if told["message"] != "Integration successful.":
        return np.array(times[:-1] or times), np.array(points[:-1] or points)
    return np.array([*times[:-1], span]), np.array([*points[:-1], ends[1]])


def _radau(rates: Function, z: Floats, span: float, max_step: float, options: Any) -> Steps:
    times, points = [0.0], [z]
    with contextlib.suppress(ValueError):  # its linear algebra refuses what is not finite
        solver = Radau(rates, 0, z, span, max_step, **options)
        while solver.status == "running" and len(times) * RADAU_COST < MAX_PIECE_STEPS:
            if solver.step() is None:
                times.append(solver.t)
                points.append(solver.y)
    return np.array(times), np.array(points)


class Integration:
    """A run under integration: its time, its coordinates, and all the steps that led there."""

    def __init__(
        self,
        rates: Rates,
        events: RunEvents,
        forcing: RunForcing,
        initial: Floats,
        max_step: float,
        budget: Budget,
    ) -> None:
        self.rates, self.events, self.forcing, self.budget = rates, events, forcing, budget
        self.max_step = min(max_step, forcing.max_step)
        self.start = self.t = events.equations.start
        self.steps, self.stalls, self.crawls = 0, 0, 0
        self.pieces: list[Piece] = []
        self.fired = np.full(len(events.all), -np.inf)  # when each event last fired
        self.interval = np.inf  # between the latest two firings of a trigger
        self.deep = False  # whether the rates need decimals
        self.stiff = False  # whether to use Radau; LSODA can miss that a run near rest is stiff
        self.logged, self.signed = initial > 0, initial < 0
        self.z = np.where(self.logged, np.log(initial), initial)
        self.peak = np.where(initial, np.abs(initial), np.abs(initial[initial != 0]).min(initial=1))
        self.ceiling = DIVERGENCE * self.peak.max(initial=1)
        self._fire(events.due(self.t), events.holding(self.t, self.sizes))

    @property
    def sizes(self) -> Floats:
        return np.where(self.logged, np.exp(self.z), self.z)

    @property
    def absolute_error(self) -> Floats:
        """The absolute error of each state that has crossed 0; else 0."""
        return np.where(self.signed, SIGNED_ERROR * self.peak, 0.0)

    @property
    def accumulators(self) -> Mask:
        return accumulators(self.rates, self.events.equations, self.t, self.sizes)

    @property
    def end(self) -> Piece:
        """The present state as a piece. It holds the effect of an event at this very time."""
        return Piece(np.array([self.t]), self.z[None].copy(), self.logged.copy())

    def speeds(self) -> Floats:
        """The rates, per capita or as parts of the largest sizes so far."""
        rates = np.array(self.rates.at_any_depth(self.logged)(self.t, self.z))
        return rates / np.where(self.logged, 1.0, self.peak)

    def advance(self, until: float, max_steps: float = np.inf) -> list[Piece]:
        """Step to this time. Raises `Ended` at the end of the budget, or of `max_steps` in all."""
        known, events = len(self.pieces), self.events
        while (soon := self.t + TIME_TOLERANCE * abs(self.t)) < until:
            self.budget.check()
            if self.steps > max_steps:
                raise Ended("unsettled")
            breakpoints = self.forcing.next_break(soon), *events.next_times(soon)
            stop = min(*breakpoints, until, self.t + 2 * self.interval)
            piece, was = self._piece(stop)
            self.pieces.append(piece)
            if events.all:
                self._fire(events.due(self.t) & (self.t == stop), was)
        return self.pieces[known:]

    def _fire(self, due: Mask, was: Mask) -> None:
        """Apply the `due` events, and those whose conditions are true and were not in `was`."""
        while True:
            holds = self.events.holding(self.t * (1 + TIME_TOLERANCE * np.sign(self.t)), self.sizes)
            if not len(due) or not (due := due | (holds & ~was)).any():
                return
            k, was = int(due.argmax()), holds
            if self.events.all[k].when is not None:
                self.interval = self.t - self.fired[k]
                if self.interval <= MIN_EVENT_INTERVAL * abs(self.t):
                    raise Ended("failed")
            self.z, self.logged = self.events.after(k, self.t, self.z, self.logged)
            self.fired[k], due[k] = self.t, False
            self._choose_coordinates(stalled=False)

    def _up_to_trigger(self, t: Floats, z: Floats) -> tuple[Floats, Floats, Mask]:
        """The steps until a condition first turns true, and the conditions just before that."""

        def margins(t: Floats | float, z: Floats) -> Floats:
            return self.events.margins(self.t + t, np.where(self.logged, np.exp(z), z))

        holds = margins(t, z) > 0
        if not (turns := (holds[:, 1:] & ~holds[:, :-1]).any(axis=0)).any():
            return t, z, holds[:, -1]
        k = int(turns.argmax())
        rates = (self.rates.at_any_depth if self.deep else self.rates.in_floats)(self.logged)

        def after(time: float) -> Floats:
            return self._steps(rates, self.t + t[k], z[k], time)[1][-1] if time else z[k]

        def nearest(time: float) -> float:
            return margins(t[k] + time, after(time))[~holds[:, k]].max()

        if nearest(time := t[k + 1] - t[k]) > 0:
            root = brentq(nearest, 0, time, xtol=EVENT_TOLERANCE * time)
            time = root + 3 * EVENT_TOLERANCE * time
        self.steps += EVENT_COST
        return np.r_[t[: k + 1], t[k] + time], np.r_[z[: k + 1], after(time)[None]], holds[:, k]

    def _steps(self, rates: Function, start: float, z: Floats, span: float) -> Steps:
        """Integrate for `span`, on a clock that starts at 0 to resolve the steps that leave 0."""
        plain = np.where(self.signed, TOLERANCE, TOLERANCE_AT_0) * self.peak
        options = {"rtol": RELATIVE_TOLERANCE, "atol": np.where(self.logged, TOLERANCE, plain)}
        # The rates at a breakpoint itself may be those of its other side.
        first = start + TIME_TOLERANCE * abs(start)
        last = start + span - TIME_TOLERANCE * abs(start + span)
        solve, calls = _radau if self.stiff else _lsoda, itertools.count()

        def counted(t: float, z: Floats) -> Sequence[float]:
            next(calls)
            t += start
            return rates(first if t < first else last if t > last else t, z)

        with no_warnings():  # of stopping early, which is expected
            steps = solve(counted, z, span, self.max_step, options)
        self.budget.spent += START_COST + self._cost_of_call * next(calls) / CALLS_PER_STEP
        return steps

    @property
    def _cost_of_call(self) -> int:
        if self.stiff or (self.deep and self.rates.formulas):
            return SLOW_CALL_COST
        return 1 if self.rates.formulas else ARRAY_CALL_COST

    def _floats_suffice(self, t: Floats, z: Floats) -> bool:
        """Whether the rates in floats were the true ones, at some of the deep points."""
        deep = np.flatnonzero((z[:, self.logged] < SAFE_LOG_SIZE).any(axis=1))
        functions = self.rates.in_floats(self.logged), self.rates.at_any_depth(self.logged)
        chosen = deep[:: -max(len(deep) // POINTS_COMPARED, 1)]
        floats, true = (np.array([f(self.t + t[k], z[k]) for k in chosen]) for f in functions)
        return bool((np.abs(floats - true) <= TOLERANCE * np.abs(true).max(initial=0)).all())

    def _piece(self, stop: float) -> tuple[Piece, Mask]:
        """Step towards the stop, and choose the coordinates for the steps after that.

        Also returns the conditions of the events just before the end.
        """
        start, logged = self.t, self.logged.copy()
        # As at 0/0. LSODA would stand still there, and call that a success.
        if (np.abs(self.rates.in_floats(logged)(start, self.z))[~logged] >= MAX_RATE).any():
            raise Ended("failed")
        if not self.deep:
            t, z = self._steps(self.rates.in_floats(logged), start, self.z, stop - start)
            self.deep = not self._floats_suffice(t, z)
        if self.deep:
            t, z = self._steps(self.rates.at_any_depth(logged), start, self.z, stop - start)
            self.deep = bool((z[:, logged] < SAFE_LOG_SIZE).any())
        self.steps += len(t) * (RADAU_COST if self.stiff else 1)

        seen = np.where(logged, np.log(self.peak) - UNSEEN_DEPTH, np.inf)
        jumps = (z[1:] > np.maximum(z[:-1] + MAX_LOG_RISE, seen)).any(axis=1)
        stalls = (np.diff(t) <= MIN_STEP * t[1:]) & (t[1:] < stop - start)
        left_0 = z[:-1, ~logged & ~self.signed].any(axis=1)
        count = 1 + int(np.argmax([*(jumps | stalls | left_0), True]))
        t, z, was = t[:count], z[:count], np.zeros(len(self.fired), bool)
        if self.events.triggered:
            t, z, was = self._up_to_trigger(t, z)

        self.t, self.z = stop if t[-1] == stop - start else start + t[-1], z[-1].copy()
        self.peak = np.fmax(self.peak, np.abs(np.where(logged, np.exp(z), z)).max(axis=0))
        gained = self.t - start > MOMENT * abs(start)
        self.stalls = 0 if gained else self.stalls + 1
        crawls = len(t) > MAX_PIECE_STEPS / RADAU_COST / 2
        crawls &= self.t - start < MIN_PIECE_GAIN * (start - self.start)
        self.crawls = self.crawls + 1 if crawls and self.t < stop else 0
        if self.crawls > MAX_CRAWLS:
            raise Ended("unsettled")
        if (beyond := self.peak > self.ceiling).any() and (beyond & ~self.accumulators).any():
            raise Ended("diverged")
        if self.stalls > MAX_STALLS or not np.isfinite(self.z).all():
            huge = (np.abs(self.sizes) > np.sqrt(self.ceiling)).any()
            raise Ended("diverged" if huge else "failed")
        last_step = t[-1] - t[max(len(t) - 2, 0)]
        self._choose_coordinates(stalled=self.t < stop and last_step <= MOMENT * abs(self.t))
        return Piece(start + t, z, logged), was

    def _choose_coordinates(self, stalled: bool) -> None:
        """Use logs above 0; but not where a size reaches 0, or an inflow opens to a tiny one."""
        self.signed |= ~self.logged & (self.z < 0)
        risen = ~self.logged & ~self.signed & (self.z > 0)
        self.z[risen], self.logged[risen] = np.log(self.z[risen]), True
        if stalled:
            moment, rates = MOMENT * abs(self.t), self.rates.at_any_depth(self.logged)
            now = np.array(rates(self.t, self.z))
            ahead = np.array(rates(self.t + moment, self.z + np.clip(moment * now, -1, 1)))
            small = self.logged & (self.sizes < MAX_EMPTIED_SIZE * self.peak)
            # From exactly 0, the rate there shows whether the state stays, rises or crosses.
            deeper = np.array(rates(self.t, self.z - small))
            runs_out = (now * moment < -MIN_CRASH_LOSS) & (deeper < (1 + MIN_CRASH_LOSS) * now)
            floods = (ahead * moment > 1) & (ahead > MIN_INFLOW_JUMP * np.abs(now))
            emptied = small & (runs_out | floods)
            self.z[emptied], self.logged[emptied] = 0.0, False
