"""A system of ODEs, made ready for the solver."""

import contextlib
import copy
import functools
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import sympy

from omnisa.dynamics.kernels.codegen import MachineCode
from omnisa.dynamics.kernels.rows import apply
from omnisa.dynamics.matrices import among
from omnisa.dynamics.structure.event_functions import EventFunctions, write_event_functions
from omnisa.dynamics.structure.forcing import Forcing, read_forcing
from omnisa.dynamics.structure.seasons import Seasons
from omnisa.dynamics.structure.symbols import in_solver_names, parameter, size, vanishes_with
from omnisa.dynamics.structure.totals import LATE, SizeRates, find_totals, has_shares
from omnisa.dynamics.verification.plain import plain_rates
from omnisa.equations import algebra
from omnisa.equations.ode import Equations, formulas_of
from omnisa.util.arrays import Floats, Mask

LIMIT_TOLERANCE = 1e-9  # relative; rates that agree at two tiny sizes have reached their limit
NEGLIGIBLE_RATE = 1e-30  # a rate that is 0 in any unit of time that a model might use
UNEVEN = (0.9, 0.7)  # the range of factors that take the typical sizes to an asymmetric point
MIN_DETERMINANT = 1e-8  # with unit rows; a singular Jacobian stays below, even by differences


class System:
    """What the solver needs of a model: its kernels, and what is known of its structure.

    A state is `logged`, which means integrated in log size, unless it is known to cross 0. It is
    then plain: its coordinate is the size itself. An absent state has the coordinate -inf. Its rate
    is then its per-capita growth; or infinite, if an inflow opens.

    Masks of states are (n,). Coordinates z are (runs, n), constants q are (runs, any), and times t
    are (runs,).
    """

    forcing: Forcing
    has_inflow: Mask  # the states that may have an inflow; the others stay absent once they are
    can_vanish: Mask  # those that Newton's method may drop: no inflow, and no Gompertz growth
    accumulators: Mask  # the states that appear in no rate or event
    plain_rates: SizeRates  # the rates of the sizes, as `find_totals` needs them
    lotka_volterra = False  # whether all per-capita growth rates are linear in the sizes
    is_map = False  # whether only events change the states, as in a model in discrete time
    has_breaks = False  # whether the rates jump or bend at times that can be foreseen
    may_jump = True  # whether a rate may jump as a size passes a threshold
    may_bend = True  # whether a rate may have a corner at a threshold
    can_ramp = False  # whether `with_ramps` is available
    keeps_totals = True  # whether runs are held to the conserved quantities found by trials
    depth: float  # a fall in log size after which only the limit of a rate is left

    def __init__(self, equations: Equations) -> None:
        self.equations, self.underflow_safe = equations, False
        self.logged: Mask = np.array(equations.initial) >= 0
        self.n = len(equations.states)
        self.counted = np.array(equations.counted)
        self.typical = np.where(equations.initial, np.abs(equations.initial), 1.0)
        self.triggered = any(event.when is not None for event in equations.events)
        # The variants of a system are shallow copies of it, and so share these.
        self._lock = threading.RLock()
        self._event_code: dict[bytes, tuple[EventFunctions, MachineCode]] = {}

    def _take_in_events(self, rates: Sequence[sympy.Expr]) -> None:
        """Set `forcing`, and correct what has been read from the rates alone."""
        equations, renamed = self.equations, in_solver_names(self.equations)
        found = read_forcing([*rates, *map(renamed, formulas_of(equations))])
        times = (renamed(time) for event in equations.events for time in event.at)
        periods = (renamed(event.every) for event in equations.events if event.every is not None)
        switches = (*found.switches, *times)
        self.forcing = replace(found, switches=switches, periods=(*found.periods, *periods))
        acting = [renamed(event.when) for event in equations.events if event.when is not None]
        for i, new in (change for event in equations.events for change in event.changes):
            self.has_inflow[i] |= not vanishes_with(new := renamed(new), size(i))
            acting.append(new - size(i))
            self.logged[i] &= not (new.is_zero and self._has_supply(i))
        self.can_vanish &= ~self.has_inflow
        self.accumulators &= [not any(term.has(size(i)) for term in acting) for i in range(self.n)]

    def _has_supply(self, i: int) -> bool:
        """Whether state i changes when all sizes are 0.

        Such a state has no deep troughs to follow. After a reset to 0 it is far cheaper plain,
        since its log size would climb from -inf each time.
        """
        times = self.equations.start + np.array(UNEVEN)
        values = np.tile(self.equations.defaults, (len(times), 1))
        with np.errstate(all="ignore"):
            rates = plain_rates(self.equations)(times, np.zeros((len(times), self.n)), values)
        return bool(np.any(np.abs(rates[:, i]) > 0))

    @property
    def event_functions(self) -> tuple[EventFunctions, MachineCode]:
        with self._lock:
            if (key := self.logged.tobytes()) not in self._event_code:
                event_functions = write_event_functions(self.equations, self.logged.tolist())
                self._event_code[key] = event_functions, MachineCode(event_functions)
            return self._event_code[key]

    @property
    def kernels(self) -> tuple[int, int]:
        """The addresses of the code for the rates, and for the rates with their Jacobian."""
        raise NotImplementedError

    def kernels_for(self, runs: int, steps: float) -> tuple[int, int]:
        """The quickest kernels for so many runs of up to so many steps. All give the same bits."""
        return self.kernels

    def with_plain(self, states: Mask) -> Self:
        """The same system, with these states plain."""
        other = copy.copy(self)
        other.logged = self.logged & ~states
        return other

    def with_underflow_guard(self) -> Self:
        """The same system, slower but safe from underflow."""
        other = copy.copy(self)
        other.underflow_safe = True
        return other

    def without_guesses(self) -> Self:
        """The same system, with nothing assumed that was only seen at trial points."""
        other = copy.copy(self)
        other.keeps_totals = False
        return other

    def with_ramps(self) -> "System":
        """The same system, for runs that a threshold holds: see `ramps`."""
        raise NotImplementedError

    def following(self, signed: Mask) -> Mask:
        """The signed states, with those that are bound to cross 0 if these do."""
        return signed

    def act(self, states: Mask, sizes: Floats, parameters: Floats) -> Mask:
        """Whether these supposed accumulators change a rate, by row. In formulas they never do."""
        return np.zeros(len(sizes), bool)

    def constants(self, parameters: Floats) -> Floats:
        """The kernels' constants q, from parameters, (runs, parameters)."""
        return np.ascontiguousarray(parameters)

    @property
    def left_out(self) -> Mask:
        """The accumulators, unless there is nothing else. They take no part in an attractor."""
        return self.accumulators & (not self.accumulators.all())

    @property
    def takes_short_cuts(self) -> bool:
        """Whether short cuts apply. They judge by the local flow, blind to forcing and events."""
        return self.forcing.steady and not self.triggered

    @property
    def may_surprise(self) -> bool:
        """Whether a rate may change briefly, at a time that cannot be foreseen."""
        return self.forcing.unknown or self.may_jump

    @property
    def eventful(self) -> bool:
        """Whether the integrator needs the event functions."""
        return self.has_breaks or bool(formulas_of(self.equations))

    def switches(self, parameters: Floats) -> Floats:
        """The times at which each run's rates jump or bend."""
        return evaluate_rows(self.forcing.switches, parameters)

    def seasons(self, parameters: Floats) -> Seasons:
        lists = self.forcing.frequencies, self.forcing.sharp, self.forcing.periods
        return Seasons.of(*(evaluate_rows(some, parameters) for some in lists))

    def calling(self) -> contextlib.AbstractContextManager[None]:
        """A context for compiled code that calls the kernels. It raises the model's errors."""
        return contextlib.nullcontext()

    def coordinates(self, sizes: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(np.where(self.logged, np.log(sizes), sizes))

    def sizes(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.logged, np.exp(z), z)

    def converted(self, z: Floats, logged: Mask) -> Floats:
        """Convert to this system's coordinates, from ones in which `logged` are the log sizes."""
        with np.errstate(all="ignore"):
            return np.where(logged == self.logged, z, np.where(logged, np.exp(z), np.log(z)))

    def _apply(self, kernel: int, columns: int, z: Floats, q: Floats, t: Floats | None) -> Floats:
        with self.calling():
            return apply(kernel, columns, np.zeros(len(z)) if t is None else t, z, q)

    def rates(self, z: Floats, q: Floats, t: Floats | None = None) -> Floats:
        """The rates of the coordinates: per capita, for the logged states."""
        return self._apply(self.kernels[0], self.n, z, q, t)

    def jacobian(self, z: Floats, q: Floats, t: Floats | None = None) -> Floats:
        """The derivatives of `rates` with respect to the coordinates, (runs, n, n)."""
        values = self._apply(self.kernels[1], self.n * (self.n + 1), z, q, t)
        return values[:, self.n :].reshape(-1, self.n, self.n)

    def has_limit(self, z: Floats, absent: Mask, q: Floats, t: Floats | None = None) -> Mask:
        """Whether each rate of each run tends to a finite value as these states vanish."""
        uneven = np.arange(self.n)  # a ratio of two vanishing sizes has no limit
        with np.errstate(invalid="ignore"):
            near, nearer = (
                self.rates(np.where(absent, depths, z), q, t)
                for depths in (uneven - self.depth, -uneven - 2 * self.depth)
            )
            allowed = LIMIT_TOLERANCE * np.abs(near) + NEGLIGIBLE_RATE
            return np.asarray(np.abs(near - nearer) <= allowed)

    def totals(self, parameters: Floats, z: Floats, also: Mask | bool = False) -> Floats:
        """The quantities that each run conserves after its last switch: see `find_totals`.

        Absent states take part only if they have an inflow, or are in `also`.
        """
        takes_part = (z > -np.inf) | (self.has_inflow & self.logged) | also
        sizes = np.where(takes_part, self.sizes(z), 0.0)
        rows = self._may_be_singular(parameters, takes_part) | has_shares(sizes)
        rows &= self.keeps_totals
        given = parameters[rows], sizes[rows], takes_part[rows], np.array(self.equations.initial)
        found = find_totals(self.plain_rates, *given)
        totals = np.zeros((len(z), *found.shape[1:]))
        totals[rows] = found
        return totals

    def _may_be_singular(self, parameters: Floats, takes_part: Mask) -> Mask:
        """A quick screen for totals: each makes the Jacobian of the sizes singular everywhere."""
        if self.forcing.unknown:
            return np.ones(len(parameters), bool)
        point = self.coordinates(self.typical[None] * np.linspace(*UNEVEN, self.n))
        z, q = np.where(takes_part, point, -np.inf), self.constants(parameters)
        t = np.full(len(z), LATE if self.forcing.steady else 0.0)
        growth = np.where(self.logged & takes_part, self.rates(z, q, t), 0.0)
        slopes = self.jacobian(z, q, t)
        with np.errstate(all="ignore"):
            units = np.abs(np.where(takes_part[:, None], slopes, 0.0)).sum(axis=2) + np.abs(growth)
            plain = (slopes + growth[..., None] * np.eye(self.n)) / units[..., None]
            return ~(np.abs(np.linalg.det(among(plain, takes_part, 1.0))) > MIN_DETERMINANT)

    @functools.cached_property
    def usually_conserves(self) -> bool:
        """Whether there is a total at the default values. This may only guide the order of work."""
        z = self.coordinates(np.array([self.equations.initial]))
        return bool(self.totals(np.array([self.equations.defaults]), z).size)


def evaluate_rows(expressions: Sequence[sympy.Expr], parameters: Floats) -> Floats:
    """Evaluate expressions in the parameters for each run, (runs, expressions)."""
    if not expressions:
        return np.empty((len(parameters), 0))
    columns = np.ascontiguousarray(parameters.T)
    values = {parameter(j).name: column for j, column in enumerate(columns)}
    table = np.empty((len(expressions), len(parameters)))
    for row, found in zip(table, algebra.evaluate_all(expressions, values), strict=True):
        row[:] = found
    return np.ascontiguousarray(table.T)
