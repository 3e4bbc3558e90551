"""The largest Lyapunov exponent of runs that move, from how fast nearby trajectories separate.

This is the method of Benettin et al. (1980): the separation is rescaled, in the same direction,
whenever it has grown or shrunk a few times. It needs no Jacobian, and so holds across events too.
"""

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.criteria.aperiodic import PARTS
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.matrices import spectrum
from omnisa.dynamics.systems.system import UNEVEN, System
from omnisa.equations.algebra import TIME, evaluate
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask

SEPARATION = 1e-6  # in log size; neighbours take nearly the same steps, so most errors cancel
MIN_SEPARATION = 1e-16  # neighbours that an event has put on one point count as this far apart
TARGET_LOG_CHANGE = 3.0  # of the separation in one interval
# Beyond this the interval is tried again shorter: the neighbours have left the linear flow, or have
# merged, or an event has caught only one.
MAX_LOG_CHANGE = 7.0
FIRST_INTERVALS = 16  # the first interval is the whole time over this
MAX_INTERVALS = 1500  # chaos then stretches by e**3000, and its exponent is known to about 2%
MAX_INTERVALS_PER_PERIOD = 6000  # a cycle that contracts by more than e**12000 gets no exponent
MIN_INTERVAL_STEPS = 8  # each step then changes the separation by a factor that is right to 1e-5
INTERVAL_SHRINK = 0.37  # factor on the interval after a change above the target
INTERVAL_GROWTH = 1.5  # factor after any other
MIN_INTERVAL = 1e-3  # of the whole time; a contraction within a shorter one is due to an event
FORCING_PERIODS = 100  # the time for a run at rest under a forcing that never repeats
ROUNDOFF_TOLERANCE = 1e-6  # relative: for an event's effect on a total, and the end of a period


def _changed_by_events(system: System, parameters: Floats, weights: Floats) -> Mask:
    """By run and conserved quantity, whether some event changes it."""
    equations, changed = system.equations, np.zeros(weights.shape[:2], bool)
    sizes = system.typical * np.linspace(*UNEVEN, system.n)
    names = *equations.states, *equations.parameters, TIME.name
    values = dict(zip(names, (*sizes, *parameters.T, equations.start), strict=True))
    for event in equations.events:
        shifts = np.zeros((len(parameters), 1, system.n))
        for i, size in event.changes:
            shifts[:, 0, i] = evaluate(size, values) - sizes[i]
        terms = weights * shifts
        changed |= np.abs(terms.sum(axis=2)) > ROUNDOFF_TOLERANCE * np.abs(terms).sum(axis=2)
    return changed


class _Neighbours:
    """Runs on their attractors, each integrated together with slightly displaced copies."""

    def __init__(
        self, system: System, parameters: Floats, z: Floats, t: Floats, settings: Settings
    ) -> None:
        self.system, self.parameters, self.settings = system, parameters, settings
        self.z, self.t, self.present = z.copy(), t.copy(), z > -np.inf
        self.units = np.where(system.logged | ~self.present, 1.0, np.abs(z) + system.typical)
        self.totals = system.totals(parameters, z)
        self.totals[_changed_by_events(system, parameters, self.totals[..., :-1])] = 0.0

    def _follow(self, rows: Ints, directions: Floats, end: Floats) -> tuple[Floats, Floats, Floats]:
        """Integrate to `end`. Return the coordinates, the times and the evolved `directions`."""
        count, n = directions.shape[1] + 1, self.system.n
        each = np.repeat(rows, count)
        batch = Batch(self.system, self.parameters[each], self.z[each], self.settings, self.t[each])
        weights = self.totals[each, :, :-1]
        sizes = np.where(self.present[each], self.system.sizes(self.z[each]), 0.0)
        batch.conserve(np.concatenate([weights, weights @ sizes[..., None]], axis=2))
        # Steps that follow the run well may still be too long to follow a fast approach to it.
        longest = (end.repeat(count) - batch.t) / MIN_INTERVAL_STEPS
        batch.max_step[:] = np.minimum(batch.max_step, longest)
        shifts = np.concatenate([np.zeros((len(rows), 1, n)), SEPARATION * directions], axis=1)
        batch.move(batch.everyone, shifts.reshape(-1, n) * self.units[each])
        arrived = np.isin(batch.everyone, batch.advance_to(batch.everyone, np.repeat(end, count)))
        z = np.where(arrived[:, None], batch.z, np.nan).reshape(len(rows), count, n)
        apart = (z[:, 1:] - z[:, :1]) / (SEPARATION * self.units[rows, None])
        return z[:, 0], batch.t[::count], np.where(z[:, :1] == -np.inf, 0.0, apart)

    def evolve(self, directions: Floats, time: Floats, limit: int) -> tuple[Floats, Floats]:
        """Evolve `directions`, of shape (runs, k, states), for `time` in at most `limit` intervals.

        Return them rescaled to a largest entry of 1, and the logarithm of their growth.
        """
        directions, end = directions * self.present[:, None], self.t + time
        growth, interval = np.zeros(len(time)), time / FIRST_INTERVALS
        rows = np.flatnonzero(self.present.any(axis=1))
        for _ in range(limit):
            if not len(rows):
                break
            stop = np.minimum(self.t[rows] + interval[rows], end[rows])
            z, t, moved = self._follow(rows, directions[rows], stop)
            length = np.maximum(np.abs(moved).max(axis=(1, 2)), MIN_SEPARATION / SEPARATION)
            change = np.log(length)
            # An event can close any distance at once, however short the interval.
            jumps = bool(self.system.equations.events) & (change < 0)
            jumps &= interval[rows] <= MIN_INTERVAL * time[rows]
            too_long = (np.abs(change) > TARGET_LOG_CHANGE) & ~jumps
            interval[rows] *= np.where(too_long, INTERVAL_SHRINK, INTERVAL_GROWTH)
            kept = rows[taken := ~(np.abs(change) > MAX_LOG_CHANGE) | jumps]
            self.z[kept], self.t[kept] = z[taken], t[taken]
            directions[kept] = (moved / length[:, None, None])[taken]
            growth[kept] += change[taken]
            rows = rows[~(taken & ((stop == end[rows]) | np.isnan(change)))]
        return directions, growth

    def floquet(self, period: Floats) -> Floats:
        """The largest Floquet exponent of a cycle, from its monodromy matrix."""
        n, end = self.system.n, self.t + period
        directions = np.tile(np.eye(n), (len(period), 1, 1))
        monodromy, growth = self.evolve(directions, period, MAX_INTERVALS_PER_PERIOD)
        growth[self.present.any(axis=1) & (end - self.t > ROUNDOFF_TOLERANCE * period)] = np.nan
        return (growth + np.log(np.abs(spectrum(monodromy)).max(axis=1))) / period

    def mean_growth(self, time: Floats) -> Floats:
        uneven, began = np.cos(np.arange(self.system.n)), self.t.copy()
        _, growth = self.evolve(np.tile(uneven, (len(time), 1, 1)), time, MAX_INTERVALS)
        return np.where(self.present.any(axis=1), growth / (self.t - began), -np.inf)


def exponents(
    system: System, parameters: Floats, attractors: Attractors, settings: Settings, period: Floats
) -> Floats:
    """Each run's largest exponent; NaN at an unforced equilibrium, where it is an eigenvalue."""
    found, seasons = np.full(len(period), np.nan), system.seasons(parameters)
    rests, irregular = attractors.fate == Fate.EQUILIBRIUM, attractors.aperiodic
    period = np.where(rests & seasons.periodic, seasons.year, period)
    time = np.where(rests, FORCING_PERIODS * seasons.year, 0.0)
    time = np.where(irregular, PARTS / 2 * attractors.span, time)

    def neighbours(form: System, rows: Ints) -> _Neighbours:
        z = attractors.point(form, rows)
        return _Neighbours(form, parameters[rows], z, attractors.t[rows], settings)

    for form, settled in attractors.by_form(system):
        periodic = period[settled] > 0
        if len(rows := settled[periodic]):
            found[rows] = neighbours(form, rows).floquet(period[rows])
        if len(rows := settled[~periodic & (time[settled] > 0)]):
            found[rows] = neighbours(form, rows).mean_growth(time[rows])
    # A shift along a cycle of the run's own neither grows nor shrinks.
    found[(attractors.fate == Fate.CYCLE) & system.forcing.steady] = 0.0
    # The neighbours lack the species that are lost, which would add their invasion rates.
    lost = (attractors.z == -np.inf) & (attractors.growth < 0) & ~system.left_out
    invasion = np.where(lost, attractors.growth, -np.inf).max(axis=1)
    all_lost = (attractors.z == -np.inf).all(axis=1) & ~np.isnan(found)
    return np.where(all_lost, invasion, np.maximum(found, invasion))
