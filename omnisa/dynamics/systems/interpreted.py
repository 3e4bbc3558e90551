"""A system whose rates are a Python function. Its kernels call back, for all the lanes at once."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from omnisa.dynamics.kernels.packs import LANES
from omnisa.dynamics.systems.system import LIMIT_TOLERANCE, NEGLIGIBLE_RATE, UNEVEN, System
from omnisa.equations.algebra import TIME
from omnisa.equations.ode import Equations, Forgiven, RateFunction
from omnisa.util import interrupts
from omnisa.util.arrays import Floats, Mask

FLOOR = -320.0  # the lowest log size passed to the function; a product of two is still a float
DIFFERENCE_STEP = 1e-5  # relative; the error of central differences is least here
MIN_DIFFERENCE_SIZE = 1e-3  # of the typical size: the least to which that step is relative
TRIAL_TIMES = np.geomspace(1e-5, 1, 48)  # fractions of the duration at which to look for inflows
TRIAL_DURATION = 1e4  # the duration, for a run that has no end
TRACE_SIZE = 1e-100  # a trial size that stands in for 0
MIN_INFLOW = 1e-50  # a smaller rate at `TRACE_SIZE` vanishes with the size
HUGE_SIZE = 1e100  # a trial size above any threshold
POINTS = 64  # random states at which an accumulator must act on nothing
LOG_SPREAD = 7.0  # of those states around the typical sizes

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)


def _lifted(z: Floats, logged: Mask, span: float) -> Floats:
    """Lift very low log sizes to within `span` below `FLOOR / 2`, by narrowing the widest gaps.

    States that are close keep their ratios, and states that are far apart stay far apart.
    """
    deep = logged & (z < FLOOR / 2)
    depths = np.where(deep, FLOOR / 2 - z, 0.0)
    order, runs = np.argsort(depths, axis=1), np.arange(len(z))[:, None]
    gaps = np.diff(depths[runs, order], axis=1, prepend=0.0)
    gaps = np.where(gaps < np.inf, gaps, np.where(gaps > 0, span, 0.0))
    wide = (gaps > span / deep.sum(axis=1, keepdims=True) / 2).sum(axis=1, keepdims=True)
    depths[runs, order] = np.minimum(gaps, span / np.maximum(wide, 1) / 2).cumsum(axis=1)
    return np.where(deep, FLOOR / 2 - depths, z)


@functools.lru_cache(maxsize=256)
def _lanes(address: int, rows: int) -> Floats:
    """View the memory at an address as an array, (LANES, rows)."""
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
        later = TRIAL_TIMES * (until - start if until < np.inf else TRIAL_DURATION)
        times = [start, *(start + later if self.function.timed else ())]
        limits = [self._trial(t, TRACE_SIZE).diagonal() for t in times]
        return np.asarray(~(np.abs(limits) < MIN_INFLOW).all(axis=0))

    def _inert(self) -> Mask:
        """The states whose size changed no rate at any trial point."""
        first, *others = (self._trial(self.equations.start, x) for x in (1, np.nan, 0, HUGE_SIZE))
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
            for x in (0.0, self.typical, HUGE_SIZE, -HUGE_SIZE)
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
        """Whether time enters the rates. Steps are too dear here to allow for thresholds too."""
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
        """The coordinates' rates, at sizes lifted above underflow; NaN if the lift matters."""
        if not (deep := self.logged & (z < FLOOR)).any():
            return self._per_capita(t, self._sizes(z), p)
        lifted = np.where(deep.any(axis=1, keepdims=True), _lifted(z, self.logged, -FLOOR / 2), z)
        rates, absent = self._per_capita(t, x := self._sizes(lifted), p), z == -np.inf
        if (rows := (deep & ~absent).any(axis=1)).any():
            higher = self._sizes(_lifted(z[rows], self.logged, -FLOOR / 3))
            higher = self._per_capita(t[rows], higher, p[rows])
            gaps = np.abs(rates[rows] - higher)
            same = absent[rows] | (gaps <= LIMIT_TOLERANCE * np.abs(higher))
            otherwise = np.where(gaps <= NEGLIGIBLE_RATE, 0.0, np.nan)
            rates[rows] = np.where(same, rates[rows], otherwise)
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
        """The rates and their Jacobian by central differences, (runs, n + n*n)."""
        n, absent = self.n, z == -np.inf
        units = np.where(self.logged | absent, 1.0, np.abs(z) + MIN_DIFFERENCE_SIZE * self.typical)
        steps = DIFFERENCE_STEP * units
        moves = np.r_[np.zeros((1, n)), np.eye(n), -np.eye(n)]
        points = (z[:, None] + moves * steps[:, None]).reshape(-1, n)
        rates = self._rates(t.repeat(len(moves)), points, p.repeat(len(moves), axis=0))
        rates = rates.reshape(len(z), len(moves), n)
        slopes = ((rates[:, 1 : n + 1] - rates[:, n + 1 :]) / (2 * steps[..., None])).swapaxes(1, 2)
        slopes = np.where(absent[..., None] & ~np.isfinite(slopes), 0.0, slopes)
        return np.c_[rates[:, 0], slopes.reshape(len(z), -1)]

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        """Defer errors and Ctrl-C until compiled code returns. In a callback they are lost."""
        with interrupts.watching(at_once=False) as watch, np.errstate(all="ignore"):
            self._watches[thread := threading.get_ident()] = watch
            yield
        if error := self.errors.pop(thread, None):
            raise error
