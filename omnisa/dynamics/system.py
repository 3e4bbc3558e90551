"""A system of ODEs, made ready for the solver."""

import ctypes
import functools
import threading
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import sympy

from omnisa import algebra
from omnisa.algebra import Equations, RateFunction
from omnisa.arrays import Floats, Mask
from omnisa.dynamics.integration.table import apply
from omnisa.dynamics.kernels.codegen import MachineCode
from omnisa.dynamics.kernels.packs import LANES, lanes
from omnisa.dynamics.structure import symbolic
from omnisa.dynamics.structure.symbolic import Forcing, parameter, size


class System:
    """What the solver needs of a model. States that cannot cross 0 are `logged`."""

    kernels: tuple[int, int]
    logged: Mask
    forcing: Forcing
    lotka_volterra = False

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.n = len(equations.states)
        self.counted = np.array(equations.counted)
        self.typical = np.where(equations.initial, np.abs(equations.initial), 1.0)

    def constants(self, parameters: Floats) -> Floats:
        return np.ascontiguousarray(parameters)

    def careful(self) -> "System":
        """The same system, slower but safe from underflow."""
        return self

    def raise_pending(self) -> None:
        """Raise the error that the model met during the latest call, if there was one."""

    def coordinates(self, sizes: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(np.where(self.logged, np.log(sizes), sizes))

    def sizes(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.logged, np.exp(z), z)

    def _apply(self, kernel: int, columns: int, z: Floats, q: Floats, t: Floats | None) -> Floats:
        out = np.empty((len(z), columns))
        t = np.zeros(len(z)) if t is None else t
        t, z, q = (np.require(array, float, ["C", "W"]) for array in (t, z, q))
        apply(kernel, t, z, q, out, lanes(1 + self.n + q.shape[1] + columns))
        self.raise_pending()
        return out

    def rates(self, z: Floats, q: Floats, t: Floats | None = None) -> Floats:
        """The rates of the coordinates: per capita, for the logged states."""
        return self._apply(self.kernels[0], self.n, z, q, t)

    def jacobian(self, z: Floats, q: Floats, t: Floats | None = None) -> Floats:
        values = self._apply(self.kernels[1], self.n * (self.n + 1), z, q, t)
        return values[:, self.n :].reshape(-1, self.n, self.n)

    def has_limit(self, absent: Mask, q: Floats) -> Mask:
        """Whether the rates tend to finite values as these states vanish, for each run."""
        z = self.coordinates(self.typical[None])
        uneven = np.linspace(1, 1.01, self.n)  # a ratio of two vanishing sizes has no limit
        with np.errstate(invalid="ignore"):
            near, nearer = (
                self.rates(np.repeat(np.where(absent, depth * uneven, z), len(q), axis=0), q)
                for depth in (-150.0, -300.0)
            )
            return np.asarray((np.abs(near - nearer) <= 1e-9 * np.abs(near) + 1e-15).all(axis=1))

    @functools.cached_property
    def can_vanish(self) -> Mask:
        """The states that can die out. Under Gompertz growth, for one, none can."""
        defaults = np.array([self.equations.defaults])
        q = self.constants(np.where(defaults == 0, 0.1, defaults))
        alone = np.eye(self.n, dtype=bool)
        return np.array([self.logged[i] and self.has_limit(alone[i], q)[0] for i in range(self.n)])


def evaluate_rows(expressions: Sequence[sympy.Expr], parameters: Floats) -> Floats:
    """One column for each expression in the parameters, one row for each run."""
    if not expressions:
        return np.empty((len(parameters), 0))
    columns = np.ascontiguousarray(parameters.T)
    values = {parameter(j).name: column for j, column in enumerate(columns)}
    table = np.empty((len(expressions), len(parameters)))
    for row, expression in zip(table, expressions, strict=True):
        row[:] = algebra.evaluate(expression, values)
    return np.ascontiguousarray(table.T)


class _Compiled(System):
    def __init__(self, equations: Equations, rates: Sequence[sympy.Expr], careful: bool) -> None:
        super().__init__(equations)
        names = {sympy.Symbol(name): size(i) for i, name in enumerate(equations.states)}
        names |= {sympy.Symbol(name): parameter(j) for j, name in enumerate(equations.parameters)}
        rates = [rate.xreplace(names) for rate in rates]
        logged = [
            initial >= 0 and symbolic.vanishes_with(rates[i], size(i))
            for i, initial in enumerate(equations.initial)
        ]
        rates = [
            symbolic.per_capita(rate, size(i), self.typical[i]) if logged[i] else rate
            for i, rate in enumerate(rates)
        ]
        sizes = frozenset(map(size, range(self.n)))
        self.logged = np.array(logged)
        self.forcing = symbolic.read_forcing(rates, sizes)
        linear = all(symbolic.is_linear(r, sizes) and not r.has(algebra.TIME) for r in rates)
        self.lotka_volterra = all(logged) and linear
        self.program = symbolic.write_program(rates, logged, careful)
        self.code = MachineCode(self.program)
        self.kernels = self.code.addresses[0], self.code.addresses[1]

    def constants(self, parameters: Floats) -> Floats:
        return evaluate_rows(self.program.constants, parameters)

    def careful(self) -> System:
        return prepare(self.equations, careful=True)


class _Interpreted(System):
    """Kernels that call back into a Python function, one run at a time."""

    _KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_double)] * 4, ctypes.c_int64)

    def __init__(self, equations: Equations, function: RateFunction) -> None:
        super().__init__(equations)
        self.function = function
        self.errors: dict[int, BaseException] = {}
        defaults = np.array(equations.defaults)
        p, x = np.where(defaults == 0, 0.1, defaults), self.typical * np.linspace(0.9, 0.7, self.n)
        with np.errstate(all="ignore"):
            try:
                # Trying some times could miss a pulse; but any use of the time trips over None.
                forced = not np.array_equal(
                    function(cast(float, None), x, p), function(0.0, x, p), True
                )
            except Exception:
                forced = True
            limits = [
                [function(t, np.where(i, 1e-100, x), p)[i][0] for i in np.eye(self.n) > 0]
                for t in (np.geomspace(1e-2, 1e6, 200) if forced else [1.0])
            ]
        # One that starts at 0 is most likely waiting for an inflow, which these trials can miss.
        self.logged = (np.abs(limits) < 1e-50).all(axis=0) & (np.array(equations.initial) > 0)
        self.forcing = Forcing(unknown=forced)
        self.callbacks = [self._KERNEL(functools.partial(self._kernel, k)) for k in (False, True)]
        addresses = [ctypes.cast(back, ctypes.c_void_p).value or 0 for back in self.callbacks]
        self.kernels = addresses[0], addresses[1]

    def _rates(self, t: float, z: Floats, p: Floats) -> Floats:
        """Sizes stop at a floor, above underflow. If the rates feel it, they have no value."""
        rates = self._floored(t, z, p, -320.0)
        if (self.logged & (z < -320) & (z > -np.inf)).any():
            lower = self._floored(t, z, p, np.linspace(-330.0, -350.0, self.n))
            return np.where(np.isclose(rates, lower, rtol=1e-9, atol=1e-30), rates, np.nan)
        return rates

    def _floored(self, t: float, z: Floats, p: Floats, floor: Floats | float) -> Floats:
        x = np.where(self.logged, np.exp(np.maximum(z, floor)), z)
        if not np.isfinite(x).all():
            return np.full(self.n, np.nan)
        try:
            return self.function(t, x, p) / np.where(self.logged, x, 1.0)
        except OverflowError:  # a trial step went too far, and will be shortened
            return np.full(self.n, np.nan)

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
        steps = 1e-5 * np.where(self.logged, 1.0, np.abs(z) + 1e-3 * self.typical)
        rises = [self._rates(t, z + e, p) - self._rates(t, z - e, p) for e in np.diag(steps)]
        slopes = np.transpose(rises) / (2 * steps)
        return np.where((z == -np.inf)[:, None] & ~np.isfinite(slopes), 0.0, slopes)

    def raise_pending(self) -> None:
        if error := self.errors.pop(threading.get_ident(), None):
            raise error


_lock = threading.Lock()


@functools.lru_cache(maxsize=64)
def _prepare(equations: Equations, careful: bool) -> System:
    if callable(equations.rates):
        return _Interpreted(equations, equations.rates)
    return _Compiled(equations, equations.rates, careful)


def prepare(equations: Equations, careful: bool = False) -> System:
    """Compile the equations, once in each process."""
    with _lock:
        return _prepare(equations, careful)
