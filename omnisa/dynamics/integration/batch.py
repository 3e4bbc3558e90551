"""A batch of runs of one system: Python's handle on the compiled integrator."""

import functools

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.attractors import equilibria
from omnisa.dynamics.integration import steppers
from omnisa.dynamics.integration.integrate import advance
from omnisa.dynamics.integration.orbits import Orbits, Stop
from omnisa.dynamics.integration.watching import Watch
from omnisa.dynamics.settings import Settings
from omnisa.dynamics.structure.seasons import Seasons
from omnisa.dynamics.system import System, evaluate_rows

FOREVER = 1e100
_DIVERGENCE = 1e30
_BLIND, _WATCHFUL = Watch(), Watch(extremes=True)


class Batch:
    def __init__(
        self,
        system: System,
        parameters: Floats,
        z: Floats,
        settings: Settings,
        t: Floats | float = 0.0,
    ) -> None:
        self.system, self.parameters, self.settings = system, parameters, settings
        self.closure = 1000 * settings.tolerance
        """How near a cycle comes back to its start, as a part of each state's range."""
        self.everyone: Ints = np.arange(len(z))
        self.implicit, self.began = np.zeros(len(z), bool), np.zeros(len(z))
        self.switches = evaluate_rows(system.forcing.switches, parameters)
        self.orbits = o = Orbits(z, system.constants(parameters))
        o.t[:], o.until[:], o.max_step[:] = t, FOREVER, settings.max_step
        waves, pulses = (
            np.abs(evaluate_rows(frequencies, parameters))
            for frequencies in (system.forcing.frequencies, system.forcing.sharp)
        )
        self.seasons = Seasons(waves)
        for frequency in (*waves.T, *(8 * pulses.T)):
            o.max_step[:] = np.fmin(o.max_step, 0.25 / (frequency + 1e-300))
        for i in np.flatnonzero(~system.logged):
            # A state that starts at 0 has no scale yet; it borrows a small one from the others.
            o.peak[:, i] = np.where(z[:, i] != 0, np.abs(z[:, i]), 1e-6 * system.typical.min())
        self._work = functools.cache(functools.partial(steppers.allocate, system.n, o.q.shape[1]))
        self._block = equilibria.allocate(system.n, o.q.shape[1])
        self.ceiling = system.coordinates(_DIVERGENCE * np.maximum(system.typical, 1))
        speed = sum(np.abs(system.rates(z, o.q, o.t) / o.peak).T, np.zeros(len(z)))
        o.h[:] = 0.2 / np.where((speed > 1e-9) & (speed < np.inf), speed, 1e3)

    def rates(self, rows: Ints) -> Floats:
        o = self.orbits
        return self.system.rates(o.z[rows], o.q[rows], o.t[rows])

    def eigenvalues(self, rows: Ints) -> np.ndarray:
        """Those of the Jacobian among the states that are present; 0 for each other state."""
        o = self.orbits
        present = o.z[rows] > -np.inf
        jacobian = self.system.jacobian(o.z[rows], o.q[rows], o.t[rows])
        return spectrum(np.where(present[:, None] & present[:, :, None], jacobian, 0.0))

    def advance(self, rows: Ints, budget: int, tolerance: float, watch: Watch = _BLIND) -> None:
        system, o = self.system, self.orbits
        for implicit in (False, True):
            if len(some := rows[self.implicit[rows] == implicit]):
                work = self._work(implicit)
                flags = system.logged, system.counted, self.ceiling
                tables = o.table, o.notes, o.q
                advance(system.kernels, *flags, tables, some, work, budget, tolerance, watch)
                system.raise_pending()
        # A size that becomes infinite in finite time stalls the clock before it is huge.
        if len(stalled := rows[o.stop[rows] == Stop.STALLED]):
            huge = np.abs(system.sizes(o.z[stalled])) > 1e6 * system.typical
            outward = self.rates(stalled) * np.where(system.logged, 1, o.z[stalled]) > 0
            o.stop[stalled[(huge & outward).any(axis=1)]] = Stop.DIVERGED

    def note_stiffness(self, rows: Ints) -> None:
        """Make those runs implicit whose steps are held down by stability, not by accuracy."""
        o = self.orbits
        if len(rows := rows[~self.implicit[rows]]):
            eigenvalues = self.eigenvalues(rows)
            fastest = (np.abs(eigenvalues) * (eigenvalues.real < 0)).max(axis=1)
            self.implicit[rows] = np.minimum(o.h[rows], o.max_step[rows]) * fastest > 1.5

    def stretch(self, rows: Ints, budget: int, closure: float = 0.0, means: bool = False) -> None:
        """Watch the runs from here on, at the full tolerance."""
        if len(rows):
            self.began[rows] = self.orbits.t[rows]
            self.advance(rows, budget, self.settings.tolerance, Watch(True, True, means, closure))

    def duration(self, rows: Ints) -> Floats:
        return self.orbits.t[rows] - self.began[rows]

    def trend(self, rows: Ints) -> Floats:
        """The coordinates' mean rates in the latest stretch."""
        return self.orbits.change[rows] / self.duration(rows)[:, None]

    def swing(self, rows: Ints) -> Floats:
        """Their relative ranges in it; 0 for a species that is absent."""
        o = self.orbits
        return np.where(o.z[rows] > -np.inf, (o.high[rows] - o.low[rows]) / o.peak[rows], 0.0)

    def lasting_rates(self, rows: Ints, z: Floats) -> Floats:
        """The rates of runs that rest at z. Under forcing, only their means count."""
        if self.system.forcing.steady:
            return self.system.rates(z, self.orbits.q[rows], self.orbits.t[rows])
        return self.trend(rows)

    def advance_to(self, rows: Ints, end: float | Floats, watched: bool = False) -> Ints:
        """Integrate to a time, with a stop at each switch. Return the runs that got there."""
        o, settings = self.orbits, self.settings
        ends = np.broadcast_to(end, o.t.shape)
        limit = o.steps + 10 * settings.max_steps
        o.stop[rows] = Stop.TIME
        pending, budget = rows, 512
        while len(pending := pending[o.t[pending] < ends[pending] * (1 - 1e-14)]):
            switches = self.switches[pending]
            ahead = np.where(switches > o.t[pending, None] * (1 + 1e-14), switches, np.inf)
            o.until[pending] = np.minimum(ends[pending], ahead.min(axis=1, initial=np.inf))
            self.advance(pending, budget, settings.tolerance, _WATCHFUL if watched else _BLIND)
            self.note_stiffness(pending[o.stop[pending] == Stop.STEPS])
            pending = pending[(o.stop[pending] <= Stop.TIME) & (o.steps[pending] < limit[pending])]
            budget = min(2 * budget, 2**15)
        o.until[rows] = FOREVER
        return rows[o.stop[rows] == Stop.TIME]

    def find_roots(self, rows: Ints, roots: Floats, iterations: int, can_vanish: Mask) -> Ints:
        """Fill `roots` by Newton's method from the runs' states. Return the runs that have one."""
        system, o, found = self.system, self.orbits, np.zeros(len(rows), bool)
        given = system.kernels[1], system.logged, can_vanish, (o.table, o.q)
        equilibria.newton(*given, rows, iterations, roots, found, self._block)
        system.raise_pending()
        return rows[found]

    def certify(self, rows: Ints, roots: Floats) -> tuple[Mask, Floats]:
        tables = self.orbits.table, self.orbits.q
        result = np.zeros(len(rows), bool), np.zeros(len(rows))
        equilibria.certify(self.system.kernels, tables, rows, roots, *result, self._block)
        self.system.raise_pending()
        return result


def spectrum(matrices: Floats) -> np.ndarray:
    """Each matrix's eigenvalues; NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    eigenvalues = np.full(matrices.shape[:2], np.nan, complex)
    eigenvalues[finite] = np.linalg.eigvals(matrices[finite])
    return eigenvalues
