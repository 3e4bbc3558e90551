"""A system whose rates are a Python function. Its kernels call back, one run at a time."""

import contextlib
import ctypes
import functools
import threading
from typing import Any, cast

import numpy as np

from omnisa.algebra import TIME
from omnisa.arrays import Floats, Mask
from omnisa.dynamics.kernels.packs import LANES
from omnisa.dynamics.systems.system import NO_RATE, SAME_LIMIT, UNEVEN, System
from omnisa.equations import Equations, RateFunction

FLOOR = -320.0
"""The lowest log size that the function is given: the product of two of them is still a float."""
DIFFERENCE = 1e-5
"""The relative step of the central differences, at which their error is least."""
TRIAL_TIMES = np.geomspace(1e-2, 1e6, 200)

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_double)] * 4, ctypes.c_int64)


def _raised(z: Floats, logged: Mask, room: float) -> Floats:
    """Deep log sizes, brought within `room` below `FLOOR / 2` by narrowing their widest gaps.

    States that are close keep their ratios, and states that are far apart stay far apart.
    """
    deep = np.flatnonzero(logged & (z < FLOOR / 2))
    deep = deep[np.argsort(-z[deep])]
    gaps = np.nan_to_num(-np.diff(z[deep], prepend=FLOOR / 2), nan=0.0, posinf=room)
    widest = room / max((gaps > room / len(deep) / 2).sum(), 1) / 2
    z = z.copy()
    z[deep] = FLOOR / 2 - np.minimum(gaps, widest).cumsum()
    return z


class Interpreted(System):
    depth = -FLOOR / 2

    def __init__(self, equations: Equations, function: RateFunction) -> None:
        super().__init__(equations)
        self.function = function
        self.errors: dict[int, BaseException] = {}
        self._callbacks: dict[bytes, list[Any]] = {}
        defaults, alone = np.array(equations.defaults), np.eye(self.n, dtype=bool)
        p, x = np.where(defaults == 0, 0.1, defaults), self.typical * np.linspace(*UNEVEN, self.n)
        t0 = equations.start
        with np.errstate(all="ignore"):
            # Trying some times could miss a pulse; but any use of the time trips over None.
            timed = self._feels((cast(float, None), x, p), (t0, x, p))
            times = t0 + TRIAL_TIMES if timed else [t0]
            limits = [[function(t, np.where(i, 1e-100, x), p)[i][0] for i in alone] for t in times]
            felt = [
                [self._feels((t0, np.where(i, value, x), p), (t0, x, p)) for i in alone]
                for value in (np.nan, 0.0, 1e100)
            ]
        # One that starts at 0 is most likely waiting for an inflow, which these trials can miss.
        self.fed = ~(np.abs(limits) < 1e-50).all(axis=0) | (np.array(equations.initial) == 0)
        self.can_vanish = ~self.fed
        self.tallies = ~np.any(felt, axis=0) & (not timed)
        self._take_in_events([TIME] if timed else [])
        self.plain_rates = self._plain_rates

    def _feels(self, changed: tuple[float, Floats, Floats], usual: tuple[Any, ...]) -> bool:
        try:
            return not np.array_equal(self.function(*changed), self.function(*usual), True)
        except Exception:  # whatever the function makes of an argument that it cannot use
            return True

    def _plain_rates(self, parameters: Floats, sizes: Floats) -> Floats:
        """NaN, and so no totals, if the function depends on time or refuses these sizes."""
        rates = np.full(sizes.shape, np.nan)
        for run in range(0 if self.forcing.unknown else len(sizes)):
            with contextlib.suppress(Exception):
                rates[run] = [self.function(0.0, x, parameters[run]) for x in sizes[run]]
        return rates

    @property
    def kernels(self) -> tuple[int, int]:
        if (key := self.logged.tobytes()) not in self._callbacks:
            made = [_KERNEL(functools.partial(self._kernel, slopes)) for slopes in (False, True)]
            self._callbacks.setdefault(key, made)
        rates, jacobian = (
            ctypes.cast(back, ctypes.c_void_p).value for back in self._callbacks[key]
        )
        return rates or 0, jacobian or 0

    def _call(self, t: float, x: Floats, p: Floats) -> Floats:
        try:
            return self.function(t, x, p) if np.isfinite(x).all() else np.full(self.n, np.nan)
        except OverflowError:  # a trial step went too far, and will be shortened
            return np.full(self.n, np.nan)

    def _per_capita(self, t: float, z: Floats, p: Floats) -> Floats:
        x = np.where(self.logged, np.exp(z), np.where(z == -np.inf, 0.0, z))
        return self._call(t, x, p) / np.where(self.logged, x, 1.0)

    def _rates(self, t: float, z: Floats, p: Floats) -> Floats:
        """Sizes are raised above underflow. If the rates feel by how much, they have no value."""
        if not (deep := self.logged & (z < FLOOR)).any():
            return self._per_capita(t, z, p)
        rates, absent = self._per_capita(t, _raised(z, self.logged, -FLOOR / 2), p), z == -np.inf
        if (deep & ~absent).any():
            higher = self._per_capita(t, _raised(z, self.logged, -FLOOR / 3), p)
            rates[~absent & ~np.isclose(rates, higher, rtol=SAME_LIMIT, atol=NO_RATE)] = np.nan
        if (absent := absent & deep).any():
            x = np.where(z == -np.inf, 0.0, self.sizes(_raised(z, self.logged, -FLOOR / 2)))
            try:
                exact = self._call(t, x, p) / np.where(self.logged, x, 1.0)
            except (ValueError, ZeroDivisionError):  # as from math.log(0)
                return rates
            growth = np.where(np.abs(rates) < np.exp(-FLOOR / 4), rates, 0.0)
            opens, usable = np.isinf(exact), np.isfinite(exact) & ~np.isnan(rates)
            rates = np.where(absent, np.where(opens, exact, growth), np.where(usable, exact, rates))
        return rates

    def _kernel(self, with_jacobian: bool, t: Any, z: Any, q: Any, out: Any, width: int) -> None:
        n, thread = self.n, threading.get_ident()
        states = np.ctypeslib.as_array(z, (n, LANES)).T
        rows = np.ctypeslib.as_array(q, (len(self.equations.parameters), LANES)).T
        values = np.ctypeslib.as_array(out, (n + n * n * with_jacobian, LANES)).T
        values[:width] = np.nan
        try:
            with np.errstate(all="ignore"):
                for lane in range(0 if thread in self.errors else width):
                    values[lane, :n] = self._rates(t[lane], states[lane], rows[lane])
                    if with_jacobian:
                        values[lane, n:] = self._differences(t[lane], states[lane], rows[lane]).flat
        except BaseException as error:  # it cannot pass through compiled code
            self.errors[thread] = error

    def _differences(self, t: float, z: Floats, p: Floats) -> Floats:
        absent = z == -np.inf
        steps = DIFFERENCE * np.where(self.logged | absent, 1.0, np.abs(z) + 1e-3 * self.typical)
        rises = [self._rates(t, z + e, p) - self._rates(t, z - e, p) for e in np.diag(steps)]
        slopes = np.transpose(rises) / (2 * steps)
        return np.where(absent[:, None] & ~np.isfinite(slopes), 0.0, slopes)

    def raise_pending(self) -> None:
        if error := self.errors.pop(threading.get_ident(), None):
            raise error
