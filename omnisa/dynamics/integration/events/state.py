"""The event state of each run: when its events are next due, and what has been recorded."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from omnisa.dynamics.integration.events.locate import BREAK, MARKS, NEXT_SAMPLE, READINGS
from omnisa.dynamics.integration.events.workspace import EventWorkspace
from omnisa.dynamics.integration.workspace import INSTANT
from omnisa.dynamics.kernels.packs import LANES, lanes
from omnisa.dynamics.kernels.rows import apply
from omnisa.dynamics.structure.event_functions import Signal
from omnisa.dynamics.systems.system import System, evaluate_rows
from omnisa.equations.algebra import NEVER
from omnisa.util.arrays import Floats, Ints, Mask


def just_after(t: Floats | float) -> Floats:
    """The earliest start time at which the events at t count as past."""
    return t + INSTANT * np.abs(t) + np.finfo(float).tiny


class EventState:
    """The tables that the event code reads and writes, with one row for each run.

    `q` holds the event functions' constants, and `samples`, (runs, times, n), the saved
    coordinates. `marks` has the columns that `locate` names. A signal's time there is when a timed
    event is next due, when a trigger last fired, or when a condition or a peak reached its maximum.
    """

    def __init__(
        self, system: System, parameters: Floats, t: Floats, times: Sequence[float]
    ) -> None:
        event_functions, self.code = system.event_functions
        self.kinds = np.array(event_functions.kinds, np.int64)
        self.times = np.array([*times, np.inf])
        self.q = evaluate_rows(event_functions.constants, parameters)
        self.samples = np.full((len(t), len(times), system.n), np.nan)
        self.marks = np.full((len(t), MARKS + 2 * len(self.kinds)), -NEVER)
        self.marks[:, :MARKS], self.marks[:, NEXT_SAMPLE] = 0, self.times[0]
        everyone, due = np.arange(len(t)), np.flatnonzero(self.kinds == Signal.DUE)
        before = t - (just_after(t) - t) / 4
        signals = self.read(everyone, np.zeros((len(t), system.n)), before)
        self.marks[:, MARKS + due] = signals[:, due]
        self.reset_maxima(everyone, t)

    @property
    def recorded(self) -> Ints:
        """The indices of the signals that are conditions, and then of those that are peaks."""
        return np.flatnonzero(np.isin(self.kinds, [Signal.CONDITION, Signal.PEAK]))

    @property
    def needs_reading(self) -> bool:
        """Whether any signal must be followed along each step, as it is not known in advance."""
        return not np.isin(self.kinds, [Signal.DUE, Signal.BREAK]).all()

    def reset_maxima(self, rows: Ints, t: Floats) -> None:
        """Forget the maxima, and set a breakpoint at t so that the signals are read there."""
        self.marks[np.ix_(rows, MARKS + len(self.kinds) + self.recorded)] = -NEVER
        self.marks[rows, BREAK] = t

    def peaks(self, rows: Ints) -> tuple[Floats, Floats]:
        """The maxima since `reset_maxima`, and their times. A condition counts as 1 or 0."""
        times, values = np.hsplit(self.marks[rows, MARKS:], 2)
        return values[:, self.recorded], times[:, self.recorded]

    def blind(self, rows: Ints) -> Mask:
        """Whether the trigger of an event has been NaN, by run."""
        triggers = MARKS + len(self.kinds) + np.flatnonzero(self.kinds == Signal.TRIGGER)
        return np.any(np.isnan(self.marks[np.ix_(rows, triggers)]), axis=1)

    def read(self, rows: Ints, z: Floats, t: Floats) -> Floats:
        """The signals' values, (rows, signals), at coordinates z and times t."""
        count, point = len(self.kinds), np.c_[z, np.zeros(z.shape)]
        return apply(self.code.addresses[0], 2 * count, t, point, self.q[rows])[:, :count]

    def only(self, rows: Ints) -> Self:
        other = copy.copy(self)
        other.q, other.samples, other.marks = self.q[rows], self.samples[rows], self.marks[rows]
        return other

    def workspace(self) -> EventWorkspace:
        count, n = len(self.kinds), self.samples.shape[2]
        (lane := lanes(1))[0] = np.arange(LANES)
        shared = self.code.addresses, self.kinds, (self.marks, self.q), self.times, self.samples
        copies = lanes(self.marks.shape[1]), lanes(self.q.shape[1])
        buffers = lanes(2), lanes(2 * n), lanes(READINGS, 2 * count), lanes(3, count), lane
        return EventWorkspace(*shared, *copies, *buffers)
