"""One run, stepped by LSODA: in log sizes for each state that is above 0."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import Radau, odeint
from scipy.optimize import brentq

from omnisa.dynamics.reference.accumulators import accumulators
from omnisa.dynamics.reference.budget import Budget, Ended
from omnisa.dynamics.reference.events import SAME_TIME, Events
from omnisa.dynamics.reference.forcing import Forcing
from omnisa.dynamics.reference.rates import LARGEST_RATE, SHALLOW, Function, Rates
from omnisa.util.arrays import Floats, Mask
from omnisa.util.quiet import no_warnings

TOLERANCE = 1e-10
"""Of one step, in log size; for a state that has crossed 0, as a part of its largest size."""
NOISE = 1e-6
"""What that adds up to in such a state, over a run."""
TOLERANCE_AT_0 = 1e-18
"""For a state at exactly 0, as a part of the smallest start. It goes into logs once it is above."""
RELATIVE_TOLERANCE = 1e-13
"""LSODA needs one. This is near its least, since a log size can be huge."""
SHORTEST_STEP = 1e-14
"""As a part of the time. A shorter step hardly moves the clock."""
MOMENT = 1e-11
"""As a part of the time: long enough to reach past whatever stalled the steps."""
STEPS_IN_A_PIECE, POINTS_COMPARED = 3000, 10
MOST_STALLS = 50
"""In a row, with no time gained. A size that reaches 0 takes two or three."""
CRAWL, MOST_CRAWLS = 1e-4, 5
"""So many long pieces in a row that each gain this part of the time chatter on a threshold."""
HAIR, ROOT_COST = 1e-8, 200
"""The part of a step to which an event is placed; and what that costs, in steps."""
PILE = 1e-8
"""As a part of the time: events that follow so closely pile up."""
RADAU_COST = 10
"""A step of Radau counts as this many, since it takes about that much longer."""
CALLS_IN_A_STEP = 2  # of the rates. The budget is charged by them, since a Jacobian takes many
START_COST = 20  # in steps: the time that it takes to start the solver on a piece
SLOW_CALL = 4  # a call by Radau, or in decimals, takes about this many times as long
ARRAY_CALL = 2  # the same for a web or a Python function, which work on arrays
DIVERGENCE = 1e30
SMALL, CRASH, FLOOD = 1e-6, 1e-3, 10
"""At a stall, a state below this part of its peak is set to 0: if it loses this part in a moment,
and faster as it gets smaller; or if its rate is about to rise by this factor."""
LARGEST_RISE, UNSEEN = 2.0, 30.0
"""A rare state affects no step's error, so a long step can jump over its return. No step may
raise a log size by more than the first number, unless it stays the second below its peak."""


Steps = tuple[Floats, Floats]


class Piece(NamedTuple):
    """Steps that were all taken in the same coordinates."""

    t: Floats
    z: Floats
    logged: Mask


def _lsoda(rates: Function, z: Floats, span: float, max_step: float, options: Any) -> Steps:
    """odeint is far quicker than solve_ivp, but keeps its steps to itself. Its calls show them."""
    times, points = [0.0], [z]

    def noted(t: float, z: Floats) -> Sequence[float]:
        if t != times[-1]:
            while times[-1] >= t > 0:  # that step was rejected
                del times[-1], points[-1]
            times.append(t)
            points.append(z.copy())
        return rates(t, z)

    limits = {"tcrit": [span], "hmax": min(max_step, span), "mxstep": STEPS_IN_A_PIECE}
    ends, told = odeint(noted, z, [0, span], tfirst=True, full_output=True, **limits, **options)
    if told["message"] != "Integration successful.":
        return np.array(times[:-1] or times), np.array(points[:-1] or points)
    return np.array([*times[:-1], span]), np.array([*points[:-1], ends[1]])


def _radau(rates: Function, z: Floats, span: float, max_step: float, options: Any) -> Steps:
    times, points = [0.0], [z]
    with contextlib.suppress(ValueError):  # its linear algebra refuses what is not finite
        solver = Radau(rates, 0, z, span, max_step, **options)
        while solver.status == "running" and len(times) * RADAU_COST < STEPS_IN_A_PIECE:
            if solver.step() is None:
                times.append(solver.t)
                points.append(solver.y)
    return np.array(times), np.array(points)


class Path:
    """A run on its way: its time, its coordinates, and all the steps that led there."""

    def __init__(
        self,
        rates: Rates,
        events: Events,
        forcing: Forcing,
        initial: Floats,
        max_step: float,
        budget: Budget,
    ) -> None:
        self.rates, self.events, self.forcing, self.budget = rates, events, forcing, budget
        self.max_step = min(max_step, forcing.max_step)
        self.start = self.t = events.equations.start
        self.steps, self.stalls, self.crawls = 0, 0, 0
        self.pieces: list[Piece] = []
        self.fired, self.interval = np.full(len(events.all), -np.inf), np.inf
        """When each event last fired; and the time between the latest two firings of a trigger."""
        self.deep = False
        """Whether the rates need decimals."""
        self.stiff = False
        """Whether to use Radau. LSODA does not always see that a run near rest is stiff."""
        self.logged, self.signed = initial > 0, initial < 0
        self.z = np.where(self.logged, np.log(initial), initial)
        self.peak = np.where(initial, np.abs(initial), np.abs(initial[initial != 0]).min(initial=1))
        self.ceiling = DIVERGENCE * self.peak.max(initial=1)
        self._fire(events.due(self.t), events.holding(self.t, self.sizes))

    @property
    def sizes(self) -> Floats:
        return np.where(self.logged, np.exp(self.z), self.z)

    @property
    def noise(self) -> Floats:
        """The absolute error of each state that has crossed 0; else 0."""
        return np.where(self.signed, NOISE * self.peak, 0.0)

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

    def advance(self, until: float, most_steps: float = np.inf) -> list[Piece]:
        """Step to this time. Raises `Ended` at the end of the budget, or of `most_steps` in all."""
        known, events = len(self.pieces), self.events
        while (soon := self.t + SAME_TIME * abs(self.t)) < until:
            self.budget.check()
            if self.steps > most_steps:
                raise Ended("unsettled")
            breaks = self.forcing.next_break(soon), *events.next_times(soon)
            stop = min(*breaks, until, self.t + 2 * self.interval)
            piece, was = self._piece(stop)
            self.pieces.append(piece)
            if events.all:
                self._fire(events.due(self.t) & (self.t == stop), was)
        return self.pieces[known:]

    def _fire(self, due: Mask, was: Mask) -> None:
        """The due events, and those whose conditions have turned true since they `was`."""
        while True:
            holds = self.events.holding(self.t * (1 + SAME_TIME * np.sign(self.t)), self.sizes)
            if not len(due) or not (due := due | (holds & ~was)).any():
                return
            k, was = int(due.argmax()), holds
            if self.events.all[k].when is not None:
                self.interval = self.t - self.fired[k]
                if self.interval <= PILE * abs(self.t):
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
            time = brentq(nearest, 0, time, xtol=HAIR * time) + 3 * HAIR * time
        self.steps += ROOT_COST
        return np.r_[t[: k + 1], t[k] + time], np.r_[z[: k + 1], after(time)[None]], holds[:, k]

    def _steps(self, rates: Function, start: float, z: Floats, span: float) -> Steps:
        """The solver's clock starts at 0, so that it can take the tiny steps that leave 0."""
        plain = np.where(self.signed, TOLERANCE, TOLERANCE_AT_0) * self.peak
        options = {"rtol": RELATIVE_TOLERANCE, "atol": np.where(self.logged, TOLERANCE, plain)}
        # The rates at a break itself may be those of its other side.
        first, last = start + SAME_TIME * abs(start), start + span - SAME_TIME * abs(start + span)
        solve, calls = _radau if self.stiff else _lsoda, itertools.count()

        def counted(t: float, z: Floats) -> Sequence[float]:
            next(calls)
            t += start
            return rates(first if t < first else last if t > last else t, z)

        with no_warnings():  # of stopping early, which is expected
            steps = solve(counted, z, span, self.max_step, options)
        self.budget.spent += START_COST + self._cost_of_call * next(calls) / CALLS_IN_A_STEP
        return steps

    @property
    def _cost_of_call(self) -> int:
        if self.stiff or (self.deep and self.rates.formulas):
            return SLOW_CALL
        return 1 if self.rates.formulas else ARRAY_CALL

    def _floats_did(self, t: Floats, z: Floats) -> bool:
        """Whether the rates in floats were the true ones, at some of the deep points."""
        deep = np.flatnonzero((z[:, self.logged] < SHALLOW).any(axis=1))
        functions = self.rates.in_floats(self.logged), self.rates.at_any_depth(self.logged)
        chosen = deep[:: -max(len(deep) // POINTS_COMPARED, 1)]
        rough, true = (np.array([f(self.t + t[k], z[k]) for k in chosen]) for f in functions)
        return bool((np.abs(rough - true) <= TOLERANCE * np.abs(true).max(initial=0)).all())

    def _piece(self, stop: float) -> tuple[Piece, Mask]:
        """Step towards the stop, and choose the coordinates for the steps after that.

        Also returns the conditions of the events just before the end.
        """
        start, logged = self.t, self.logged.copy()
        # As at 0/0. LSODA would stand still there, and call that a success.
        if (np.abs(self.rates.in_floats(logged)(start, self.z))[~logged] >= LARGEST_RATE).any():
            raise Ended("failed")
        if not self.deep:
            t, z = self._steps(self.rates.in_floats(logged), start, self.z, stop - start)
            self.deep = not self._floats_did(t, z)
        if self.deep:
            t, z = self._steps(self.rates.at_any_depth(logged), start, self.z, stop - start)
            self.deep = bool((z[:, logged] < SHALLOW).any())
        self.steps += len(t) * (RADAU_COST if self.stiff else 1)

        seen = np.where(logged, np.log(self.peak) - UNSEEN, np.inf)
        jumps = (z[1:] > np.maximum(z[:-1] + LARGEST_RISE, seen)).any(axis=1)
        stalls = (np.diff(t) <= SHORTEST_STEP * t[1:]) & (t[1:] < stop - start)
        left_0 = z[:-1, ~logged & ~self.signed].any(axis=1)
        count = 1 + int(np.argmax([*(jumps | stalls | left_0), True]))
        t, z, was = t[:count], z[:count], np.zeros(len(self.fired), bool)
        if self.events.triggered:
            t, z, was = self._up_to_trigger(t, z)

        self.t, self.z = stop if t[-1] == stop - start else start + t[-1], z[-1].copy()
        self.peak = np.fmax(self.peak, np.abs(np.where(logged, np.exp(z), z)).max(axis=0))
        gained = self.t - start > MOMENT * abs(start)
        self.stalls = 0 if gained else self.stalls + 1
        crawls = len(t) > STEPS_IN_A_PIECE / RADAU_COST / 2 and self.t - start < CRAWL * (
            start - self.start
        )
        self.crawls = self.crawls + 1 if crawls and self.t < stop else 0
        if self.crawls > MOST_CRAWLS:
            raise Ended("unsettled")
        if (beyond := self.peak > self.ceiling).any() and (beyond & ~self.accumulators).any():
            raise Ended("diverged")
        if self.stalls > MOST_STALLS or not np.isfinite(self.z).all():
            huge = (np.abs(self.sizes) > np.sqrt(self.ceiling)).any()
            raise Ended("diverged" if huge else "failed")
        last_step = t[-1] - t[max(len(t) - 2, 0)]
        self._choose_coordinates(stalled=self.t < stop and last_step <= MOMENT * abs(self.t))
        return Piece(start + t, z, logged), was

    def _choose_coordinates(self, stalled: bool) -> None:
        """Logs fail where a size reaches 0, and where an inflow opens to a very small one."""
        self.signed |= ~self.logged & (self.z < 0)
        risen = ~self.logged & ~self.signed & (self.z > 0)
        self.z[risen], self.logged[risen] = np.log(self.z[risen]), True
        if stalled:
            moment, rates = MOMENT * abs(self.t), self.rates.at_any_depth(self.logged)
            now = np.array(rates(self.t, self.z))
            ahead = np.array(rates(self.t + moment, self.z + np.clip(moment * now, -1, 1)))
            small = self.logged & (self.sizes < SMALL * self.peak)
            # From exactly 0, the rate there shows whether the state stays, rises or crosses.
            deeper = np.array(rates(self.t, self.z - small))
            runs_out = (now * moment < -CRASH) & (deeper < (1 + CRASH) * now)
            emptied = small & (runs_out | (ahead * moment > 1) & (ahead > FLOOD * np.abs(now)))
            self.z[emptied], self.logged[emptied] = 0.0, False
