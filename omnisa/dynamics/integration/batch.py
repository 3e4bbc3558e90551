"""A batch of runs of one system: Python's handle on the compiled integrator."""

import functools

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.dynamics.integration import steppers
from omnisa.dynamics.integration.integrate import advance
from omnisa.dynamics.integration.table import NUMBERS, Stop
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
        q = system.constants(parameters)
        runs, n = z.shape
        self.table, self.q = np.zeros((runs, NUMBERS + 2 * n)), q
        self.t, self.h, self.until, self.max_step, self.steps, self.stop, self.squares = (
            self.table.T[:NUMBERS]
        )
        # The peak, a plain state's largest magnitude so far, sets its tolerance; 1 if logged.
        self.z, self.peak = np.split(self.table[:, NUMBERS:], 2, axis=1)
        self.z[:], self.peak[:] = z, 1.0
        # These describe the latest stretch that was watched. The integral is of each size less
        # its value at the anchor, and `squares` that of their total, squared.
        self.notes = np.zeros((runs, 6 * n))
        self.anchor, self.heading, self.low, self.high, self.change, self.integral = np.split(
            self.notes, 6, axis=1
        )
        self.t[:], self.until[:], self.max_step[:] = t, FOREVER, settings.max_step
        waves, pulses = (
            np.abs(evaluate_rows(frequencies, parameters))
            for frequencies in (system.forcing.frequencies, system.forcing.sharp)
        )
        self.seasons = Seasons(waves)
        for frequency in (*waves.T, *(8 * pulses.T)):
            self.max_step[:] = np.fmin(self.max_step, 0.25 / (frequency + 1e-300))
        for i in np.flatnonzero(~system.logged):
            # A state that starts at 0 has no scale yet; it borrows a small one from the others.
            self.peak[:, i] = np.where(z[:, i] != 0, np.abs(z[:, i]), 1e-6 * system.typical.min())
        self._work = functools.cache(
            functools.partial(steppers.allocate, system.n, self.q.shape[1])
        )
        self.ceiling = system.coordinates(_DIVERGENCE * np.maximum(system.typical, 1))
        speed = sum(np.abs(system.rates(z, self.q, self.t) / self.peak).T, np.zeros(len(z)))
        self.h[:] = 0.2 / np.where((speed > 1e-9) & (speed < np.inf), speed, 1e3)

    def rates(self, rows: Ints) -> Floats:
        return self.system.rates(self.z[rows], self.q[rows], self.t[rows])

    def eigenvalues(self, rows: Ints) -> np.ndarray:
        """Those of the Jacobian among the states that are present; 0 for each other state."""
        present = self.z[rows] > -np.inf
        jacobian = self.system.jacobian(self.z[rows], self.q[rows], self.t[rows])
        return spectrum(np.where(present[:, None] & present[:, :, None], jacobian, 0.0))

    def advance(self, rows: Ints, budget: int, tolerance: float, watch: Watch = _BLIND) -> None:
        system = self.system
        for implicit in (False, True):
            if len(some := rows[self.implicit[rows] == implicit]):
                work = self._work(implicit)
                flags = system.logged, system.counted, self.ceiling
                tables = self.table, self.notes, self.q
                advance(system.kernels, *flags, tables, some, work, budget, tolerance, watch)
                system.raise_pending()
        # A size that becomes infinite in finite time stalls the clock before it is huge.
        if len(stalled := rows[self.stop[rows] == Stop.STALLED]):
            huge = np.abs(system.sizes(self.z[stalled])) > 1e6 * system.typical
            outward = self.rates(stalled) * np.where(system.logged, 1, self.z[stalled]) > 0
            self.stop[stalled[(huge & outward).any(axis=1)]] = Stop.DIVERGED

    def note_stiffness(self, rows: Ints) -> None:
        """Make those runs implicit whose steps are held down by stability, not by accuracy."""
        if len(rows := rows[~self.implicit[rows]]):
            eigenvalues = self.eigenvalues(rows)
            fastest = (np.abs(eigenvalues) * (eigenvalues.real < 0)).max(axis=1)
            self.implicit[rows] = np.minimum(self.h[rows], self.max_step[rows]) * fastest > 1.5

    def stretch(self, rows: Ints, budget: int, closure: float = 0.0, means: bool = False) -> None:
        """Watch the runs from here on, at the full tolerance."""
        if len(rows):
            self.began[rows] = self.t[rows]
            self.advance(rows, budget, self.settings.tolerance, Watch(True, True, means, closure))

    def duration(self, rows: Ints) -> Floats:
        return self.t[rows] - self.began[rows]

    def trend(self, rows: Ints) -> Floats:
        """The coordinates' mean rates in the latest stretch."""
        return self.change[rows] / self.duration(rows)[:, None]

    def swing(self, rows: Ints) -> Floats:
        """Their relative ranges in it; 0 for a species that is absent."""
        return np.where(
            self.z[rows] > -np.inf, (self.high[rows] - self.low[rows]) / self.peak[rows], 0.0
        )

    def lasting_rates(self, rows: Ints, z: Floats) -> Floats:
        """The rates of runs that rest at z. Under forcing, only their means count."""
        if self.system.forcing.steady:
            return self.system.rates(z, self.q[rows], self.t[rows])
        return self.trend(rows)

    def advance_to(self, rows: Ints, end: float | Floats, watched: bool = False) -> Ints:
        """Integrate to a time, with a stop at each switch. Return the runs that got there."""
        settings = self.settings
        ends = np.broadcast_to(end, self.t.shape)
        limit = self.steps + 10 * settings.max_steps
        self.stop[rows] = Stop.TIME
        pending, budget = rows, 512
        while len(pending := pending[self.t[pending] < ends[pending] * (1 - 1e-14)]):
            switches = self.switches[pending]
            ahead = np.where(switches > self.t[pending, None] * (1 + 1e-14), switches, np.inf)
            self.until[pending] = np.minimum(ends[pending], ahead.min(axis=1, initial=np.inf))
            self.advance(pending, budget, settings.tolerance, _WATCHFUL if watched else _BLIND)
            self.note_stiffness(pending[self.stop[pending] == Stop.STEPS])
            pending = pending[
                (self.stop[pending] <= Stop.TIME) & (self.steps[pending] < limit[pending])
            ]
            budget = min(2 * budget, 2**15)
        self.until[rows] = FOREVER
        return rows[self.stop[rows] == Stop.TIME]


def spectrum(matrices: Floats) -> np.ndarray:
    """Each matrix's eigenvalues; NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    eigenvalues = np.full(matrices.shape[:2], np.nan, complex)
    eigenvalues[finite] = np.linalg.eigvals(matrices[finite])
    return eigenvalues
