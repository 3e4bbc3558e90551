"""A system whose rates are a Python function. Its kernels call back, for all the lanes at once."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from omnisa.dynamics.kernels.packs import LANES
from omnisa.dynamics.systems.system import NO_RATE, SAME_LIMIT, UNEVEN, System
from omnisa.equations.algebra import TIME
from omnisa.equations.ode import Equations, Forgiven, RateFunction
from omnisa.util import interrupts
from omnisa.util.arrays import Floats, Mask

FLOOR = -320.0
"""The lowest log size that the function is given: the product of two of them is still a float."""
DIFFERENCE = 1e-5
"""The relative step of the central differences, at which their error is least."""
TRIAL_TIMES, LAST_TRIAL = np.geomspace(1e-5, 1, 48), 1e4
"""The parts of a run's time at which inflows are looked for; and that time, if it has no end."""

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)
TRACE_SIZE, VANISHED, HUGE = 1e-100, 1e-50, 1e100
"""Trial sizes. A rate below the second, at a size of the first, vanishes with that size."""
POINTS, LOG_SPREAD = 64, 7.0
"""Of the sizes around the typical ones at which a state must act on nothing to be a tally."""
NEAR_0 = 1e-3
"""A plain state is moved by a part of its size, and of at least this part of its typical one."""


def _raised(z: Floats, logged: Mask, room: float) -> Floats:
    """Deep log sizes, brought within `room` below `FLOOR / 2` by narrowing their widest gaps.

    States that are close keep their ratios, and states that are far apart stay far apart.
    """
    deep = logged & (z < FLOOR / 2)
    depths = np.where(deep, FLOOR / 2 - z, 0.0)
    order, runs = np.argsort(depths, axis=1), np.arange(len(z))[:, None]
    gaps = np.diff(depths[runs, order], axis=1, prepend=0.0)
    gaps = np.where(gaps < np.inf, gaps, np.where(gaps > 0, room, 0.0))
    wide = (gaps > room / deep.sum(axis=1, keepdims=True) / 2).sum(axis=1, keepdims=True)
    depths[runs, order] = np.minimum(gaps, room / np.maximum(wide, 1) / 2).cumsum(axis=1)
    return np.where(deep, FLOOR / 2 - depths, z)


@functools.lru_cache(maxsize=256)
def _lanes(address: int, rows: int) -> Floats:
    """The memory there, with a row for each lane."""
    return np.ctypeslib.as_array((ctypes.c_double * LANES * rows).from_address(address or 0)).T


class InterpretedSystem(System):
    depth = -FLOOR / 2

    def __init__(self, equations: Equations, function: RateFunction) -> None:
        super().__init__(equations)
        self.function = function
        self.errors: dict[int, BaseException] = {}
        self._watches: dict[int, interrupts.Watch] = {}
        self._callbacks: dict[bytes, list[Any]] = {}
        with np.errstate(all="ignore"):
            # One that starts at 0 is most likely waiting for an inflow, which trials can miss.
            self.has_inflow = self._has_inflow() | (np.array(equations.initial) == 0)
            self.accumulators = np.zeros(self.n, bool) if function.timed else self._inert()
        self.can_vanish = ~self.has_inflow
        self._take_in_events([TIME] if function.timed else [])
        self.plain_rates = self._plain_rates

    def without_guesses(self) -> Self:
        other = super().without_guesses()
        other.has_inflow, other.can_vanish = np.ones(self.n, bool), np.zeros(self.n, bool)
        return other

    def _trial(self, t: float, value: float) -> Floats:
        """The rates, with each state in turn at this value; NaN if the function refuses it."""
        defaults = np.array([self.equations.defaults] * self.n)
        x = np.where(np.eye(self.n), value, self.typical * np.linspace(*UNEVEN, self.n))
        return self.function(np.full(self.n, t), x, np.where(defaults, defaults, 0.1), (Exception,))

    def _has_inflow(self) -> Mask:
        start, until = self.equations.start, self.function.until
        later = TRIAL_TIMES * (until - start if until < np.inf else LAST_TRIAL)
        times = [start, *(start + later if self.function.timed else ())]
        limits = [self._trial(t, TRACE_SIZE).diagonal() for t in times]
        return np.asarray(~(np.abs(limits) < VANISHED).all(axis=0))

    def _inert(self) -> Mask:
        first, *others = (self._trial(self.equations.start, x) for x in (1, np.nan, 0, HUGE))
        idle: Mask = np.all(np.array(others) == first, axis=(0, 2))
        logs = np.random.default_rng(0).uniform(-LOG_SPREAD, LOG_SPREAD, (POINTS, self.n))
        points = self.typical * np.exp(logs * np.linspace(0, 1, POINTS)[:, None])
        defaults = np.tile(self.equations.defaults, (POINTS, 1))
        for i in np.flatnonzero(idle):
            idle[i] = not self.act(np.arange(self.n) == i, points, defaults).any()
        return idle

    def act(self, states: Mask, sizes: Floats, parameters: Floats) -> Mask:
        t = np.full(len(sizes), self.equations.start)
        first, *others = (
            self.function(t, np.where(states, x, sizes), parameters, (Exception,))
            for x in (0.0, self.typical, HUGE, -HUGE)
        )
        return np.any(np.abs(np.array(others) - first) > 0, axis=(0, 2))

    def _plain_rates(self, parameters: Floats, sizes: Floats) -> Floats:
        """NaN, and so no totals, if the function depends on time or refuses these sizes."""
        if self.forcing.unknown:
            return np.full(sizes.shape, np.nan)
        rows, p = sizes.reshape(-1, self.n), parameters.repeat(sizes.shape[1], axis=0)
        t = np.full(len(rows), self.equations.start)
        return self.function(t, rows, p, (Exception,)).reshape(sizes.shape)

    @property
    def may_surprise(self) -> bool:
        """Where steps are dear, only the time is thought to bring surprises."""
        return self.forcing.unknown

    @property
    def kernels(self) -> tuple[int, int]:
        if (key := self.logged.tobytes()) not in self._callbacks:
            made = [_KERNEL(functools.partial(self._kernel, slopes)) for slopes in (False, True)]
            self._callbacks.setdefault(key, made)
        rates, jacobian = (ctypes.cast(f, ctypes.c_void_p).value for f in self._callbacks[key])
        return rates or 0, jacobian or 0

    def _per_capita(self, t: Floats, x: Floats, p: Floats, forgiven: Forgiven = ()) -> Floats:
        if (finite := np.isfinite(x)).all():
            return self.function(t, x, p, forgiven) / np.where(self.logged, x, 1.0)
        rates, rows = np.full(x.shape, np.nan), finite.all(axis=1)
        rates[rows] = self._per_capita(t[rows], x[rows], p[rows], forgiven)
        return rates

    def _sizes(self, z: Floats) -> Floats:
        return np.where(self.logged | (z == -np.inf), np.exp(z), z)

    def _rates(self, t: Floats, z: Floats, p: Floats) -> Floats:
        """Sizes are raised above underflow. If the rates feel by how much, they have no value."""
        if not (deep := self.logged & (z < FLOOR)).any():
            return self._per_capita(t, self._sizes(z), p)
        raised = np.where(deep.any(axis=1, keepdims=True), _raised(z, self.logged, -FLOOR / 2), z)
        rates, absent = self._per_capita(t, x := self._sizes(raised), p), z == -np.inf
        if (rows := (deep & ~absent).any(axis=1)).any():
            higher = self._sizes(_raised(z[rows], self.logged, -FLOOR / 3))
            higher = self._per_capita(t[rows], higher, p[rows])
            gaps = np.abs(rates[rows] - higher)
            same = absent[rows] | (gaps <= SAME_LIMIT * np.abs(higher))
            rates[rows] = np.where(same, rates[rows], np.where(gaps <= NO_RATE, 0.0, np.nan))
        if (rows := (absent & deep).any(axis=1)).any():
            near, absent, x = rates[rows], (absent & deep)[rows], np.where(absent, 0.0, x)[rows]
            # As from math.log(0).
            exact = self._per_capita(t[rows], x, p[rows], (ValueError, ZeroDivisionError))
            growth = np.where(np.abs(near) < np.exp(-FLOOR / 4), near, 0.0)
            growth = np.where(np.isinf(exact), exact, growth)
            usable = np.isfinite(exact) & ~np.isnan(near)
            rates[rows] = np.where(absent, growth, np.where(usable, exact, near))
        return rates

    def _kernel(self, with_jacobian: bool, t: int, z: int, q: int, out: int, width: int) -> None:
        n, thread = self.n, threading.get_ident()
        values = _lanes(out, n + n * n * with_jacobian)[:width]
        try:
            if thread not in self.errors and not self._watches[thread].pressed:
                given = (t, 1), (z, n), (q, len(self.equations.parameters))
                times, states, rows = (_lanes(*place)[:width] for place in given)
                compute = self._with_differences if with_jacobian else self._rates
                values[:] = compute(times[:, 0], states, rows)
                return
        except BaseException as error:  # it cannot pass through compiled code
            self.errors[thread] = error
        values[:] = np.nan

    def _with_differences(self, t: Floats, z: Floats, p: Floats) -> Floats:
        n, absent = self.n, z == -np.inf
        steps = DIFFERENCE * np.where(self.logged | absent, 1.0, np.abs(z) + NEAR_0 * self.typical)
        moves = np.r_[np.zeros((1, n)), np.eye(n), -np.eye(n)]
        points = (z[:, None] + moves * steps[:, None]).reshape(-1, n)
        rates = self._rates(t.repeat(len(moves)), points, p.repeat(len(moves), axis=0))
        rates = rates.reshape(len(z), len(moves), n)
        slopes = ((rates[:, 1 : n + 1] - rates[:, n + 1 :]) / (2 * steps[..., None])).swapaxes(1, 2)
        slopes = np.where(absent[..., None] & ~np.isfinite(slopes), 0.0, slopes)
        return np.c_[rates[:, 0], slopes.reshape(len(z), -1)]

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        """Ctrl-C waits too. Raised within a call back, it could be lost."""
        with interrupts.watching(at_once=False) as watch, np.errstate(all="ignore"):
            self._watches[thread := threading.get_ident()] = watch
            yield
        if error := self.errors.pop(thread, None):
            raise error
