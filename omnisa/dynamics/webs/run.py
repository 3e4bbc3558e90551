"""One run of a web: its state, its choice of stepper, and the removal of species."""

from collections.abc import Iterator

import numpy as np

from omnisa.dynamics.kernels.simd import aligned
from omnisa.dynamics.webs import steppers
from omnisa.dynamics.webs.layout import ABSENT, GROWTH, METABOLISM, Web
from omnisa.dynamics.webs.path import Path, Statistics, first_root
from omnisa.dynamics.webs.steppers import MAX_ORDER, Record, Stepper
from omnisa.util import effort
from omnisa.util.arrays import Floats, Mask

CALL_STEPS = 256  # in one compiled call: milliseconds, and a record that stays in the cache
MIN_CALL_STEPS = 60  # so many failures in a row shrink a step by 1e-30, so the run has stalled
HORIZON = 1e9  # in the fastest species' time scales; in that time, rounding moves a run by 1e-7
RARE_LOG_DEPTH = 18.0  # a species this far below its peak, at 1.5e-8, hardly affects the others
EXPLICIT_ADVANTAGE = 1.2  # the cost of an implicit step, in explicit ones


class Stalled(Exception):
    """The steps have shrunk to nothing."""


class Run:
    """A run at the time t, with the log sizes z. `thresholds` are log sizes at which to remove."""

    def __init__(self, web: Web, t: float, z: Floats, thresholds: Floats, counted: Floats) -> None:
        state = aligned(steppers.STATE_ROWS, len(z))
        self.web, self.t, self.z, self.counted = web, t, state[steppers.Z], counted
        self.z[:], state[steppers.THRESHOLD] = z, thresholds
        self.stepper = Stepper(state, np.zeros(steppers.MEMORY_SIZE), 0.0, np.inf, MAX_ORDER)
        self.implicit, self.steps, self.removes = True, 0, thresholds.max() > -np.inf
        self.top = z.copy()  # the highest log sizes that have been noted
        self.horizon = HORIZON / np.max(web.table[GROWTH] + web.table[METABOLISM])

    def rare(self, z: Floats) -> Mask:
        """The species that are present at these log sizes, but too rare to affect the others."""
        return (z < self.top - RARE_LOG_DEPTH) & (z > ABSENT)

    def restart(self, t: float, z: Floats) -> None:
        self.t, self.z[:], self.stepper.memory[:] = t, z, 0.0

    def use(self, tolerance: float, implicit: bool, max_order: int = MAX_ORDER) -> None:
        if implicit != self.implicit:
            self.restart(self.t, self.z)
        self.implicit = implicit
        self.stepper = self.stepper._replace(tolerance=tolerance, max_order=max_order)

    def limit_steps(self, max_step: float) -> None:
        self.stepper = self.stepper._replace(max_step=max_step)

    def follow(self, until: float, steps: float) -> Iterator[Path]:
        """Integrate up to a time, or for about so many steps. Yield the path in pieces."""
        last = self.steps + steps
        while self.t < until and self.steps < last:
            room = int(max(min(last - self.steps, CALL_STEPS), MIN_CALL_STEPS)) + 1
            record = Record(np.empty(room), *np.empty((3, room, len(self.z))))
            take = steppers.implicit_steps if self.implicit else steppers.explicit_steps
            taken, tried = take(self.web, self.stepper, record, duration := float(until - self.t))
            self.steps += tried
            effort.spend(tried)
            if not taken:
                raise Stalled
            path = Path(self.t, record, taken)
            path = self._up_to_removal(path) if self.removes else path
            self.t = until if path.t[-1] == duration else self.t + path.t[-1]
            yield path

    def _up_to_removal(self, path: Path) -> Path:
        """If a species falls to its threshold, remove it, and cut the path there."""
        thresholds, h = self.stepper.state[steppers.THRESHOLD], np.diff(path.t)[:, None]
        before, after = path.z[:-1] - thresholds, path.z[1:] - thresholds
        # A cubic lies within the hull of its four Bézier points.
        inner = np.minimum(before + h * path.rate[:-1] / 3, after - h * path.rate[1:] / 3)
        near = (before > 0) & (np.minimum(inner, after) <= 0)
        for k in np.flatnonzero(near.any(axis=1)).tolist():
            cubic, species = path.cubic(k), np.flatnonzero(near[k])
            cubic[0] = before[k]
            roots = [first_root(cubic[:, i]) for i in species]
            if (s := min(roots)) <= 1:
                path = path.until(k, s)
                gone = (before[k] > 0) & (path.z[-1] <= thresholds)
                gone[species[np.argmin(roots)]] = True
                self.restart(self.t, np.where(gone, ABSENT, path.z[-1]))
                break
        return path

    def statistics(self) -> Statistics:
        """Empty statistics, which begin now."""
        return Statistics(self.t, self.z, self.counted)

    def measure(self, steps: float) -> Statistics:
        """Integrate for so many steps, or to the horizon, and return the statistics of that."""
        statistics = self.statistics()
        for path in self.follow(self.t + self.horizon, steps):
            statistics.add(path)
        return statistics

    def race(self, tolerance: float, until: float, steps: float) -> Iterator[Path]:
        """Follow the run for so many steps by each stepper, and keep the faster for its cost."""
        covered = {self.implicit: 0.0, not self.implicit: 0.0}
        for implicit in covered:
            self.use(tolerance, implicit)
            for path in self.follow(until, steps):
                covered[implicit] += path.t[-1]
                yield path
        if self.t < until:
            self.use(tolerance, covered[True] > EXPLICIT_ADVANTAGE * covered[False])
