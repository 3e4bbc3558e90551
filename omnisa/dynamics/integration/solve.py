"""Integration over given times and windows, with all that outputs need recorded in one pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from omnisa.dynamics.fates import Fate, Recorded
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.monitors import TIE, MonitorFlags
from omnisa.dynamics.integration.retries import attempt_all
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask

MIN_SCALE = 1e-290  # of an accumulator, whose error is then relative to its value, however small
PERTURBATION = 1e-8  # relative change of the sizes, to probe an integrand for cancellation
ROUND_OFF_FACTOR = 100  # times its effect: the scale at which the allowed error is round-off
# Steps to a set time, if the rates may change without warning. A steady decline is a straight line
# in log size, so its steps would grow until they passed over anything.
MIN_STEPS = 128
# Any other return code that cuts a run short counts as a stall.
FATES = {
    ReturnCode.DIVERGED: Fate.DIVERGED,
    ReturnCode.STEPS: Fate.OUT_OF_STEPS,
    ReturnCode.ZENO: Fate.ZENO,
}

Window = tuple[float, float]


@dataclass(frozen=True)
class WindowStatistics:
    """Statistics of each run over a window of time; NaN for a run that did not get through it."""

    first: Floats  # (runs, n): the coordinates at the start
    last: Floats  # (runs, n): the coordinates at the end
    low: Floats  # (runs, n): their minima
    high: Floats  # (runs, n + conditions + peaks): the maxima; a condition counts as 1 or 0
    t_max: Floats  # the time of each maximum
    integral: Floats  # (runs, n): over time, of each size; for an accumulator, of its rate

    @classmethod
    def blank(cls, system: System, runs: int) -> Self:
        columns = system.n + len(system.equations.conditions) + len(system.equations.peaks)
        first, last, low, integral = np.full((4, runs, system.n), np.nan)
        high, t_max = np.full((2, runs, columns), np.nan)
        return cls(first, last, low, high, t_max, integral)

    def only(self, rows: Ints) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def put(self, rows: Ints, other: Self) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def extend(self, rows: Ints, later: Self, now: Floats, system: System) -> None:
        """Append the statistics of the next segment, which began at `now`."""
        high, t_max = self.high[rows], self.t_max[rows]
        units = np.abs(high)
        units[:, np.flatnonzero(system.logged)] = 1.0
        still_rising = np.isclose(t_max, now[:, None], rtol=TIE**2, atol=0)
        higher = later.high > high + np.where(still_rising, 0.0, TIE * units)
        self.t_max[rows] = np.where(higher, later.t_max, t_max)
        self.high[rows] = np.where(_met(high, system), high, np.maximum(high, later.high))
        self.low[rows], self.last[rows] = np.minimum(self.low[rows], later.low), later.last
        self.integral[rows] += later.integral


def _met(high: Floats, system: System) -> Mask:
    """Mark the conditions that have been met. They stay met, whatever becomes of the run."""
    places = np.arange(high.shape[1]) - system.n
    return (high == 1) & (places >= 0) & (places < len(system.equations.conditions))


@dataclass(frozen=True)
class Solution(Recorded):
    """Runs at given times and over windows. `fate` is what cut a run short, or 0."""

    z: Floats  # (times, runs, n): the coordinates; NaN after a run has ended
    windows: list[WindowStatistics]  # by window; with `onward`, the last is the whole trajectory


class WindowIntegrator:
    """Integrates runs segment by segment. Their last `accumulators` states are quadratures."""

    def __init__(self, batch: Batch, accumulators: int, means: bool) -> None:
        self.batch, self.means, system = batch, means, batch.system
        self.accumulators = np.arange(system.n) >= system.n - accumulators
        batch.ceiling[self.accumulators | system.left_out] = np.inf
        if not system.forcing.switches and system.usually_conserves:
            z = np.where(self.accumulators, -np.inf, batch.z)
            batch.conserve(system.totals(batch.parameters, z))
        if batch.event_state:
            batch.pass_the_present(batch.everyone)
        self.alive: Mask = (batch.stop <= ReturnCode.STALLED) & ~np.isnan(batch.z).any(axis=1)

    def skip_to(self, end: float | Floats) -> None:
        """Integrate the live runs up to a time, without monitoring them."""
        arrived = self.batch.advance_to(np.flatnonzero(self.alive), end)
        self.alive[:], self.alive[arrived] = False, True

    def _accumulator_scales(self, rows: Ints, end: float | Floats) -> Floats:
        """Error scales that keep the steps from following round-off in an integrand like N - 1."""
        b = self.batch
        z, duration = b.z[rows], (end - b.t)[rows, None]
        nudge = PERTURBATION * np.linspace(1, 2, b.system.n) * np.where(b.system.logged, 1.0, z)
        change = b.system.rates(z + np.nan_to_num(nudge), b.q[rows], b.t[rows]) - b.rates(rows)
        return np.fmax(ROUND_OFF_FACTOR * duration * np.abs(change), MIN_SCALE)

    def segment(self, rows: Ints, end: float | Floats) -> WindowStatistics:
        """Integrate these runs up to a time, and return their statistics over that segment."""
        b, began = self.batch, self.batch.t[rows]
        accumulators = np.ix_(rows, np.flatnonzero(self.accumulators))
        b.z[accumulators] = 0.0
        if self.accumulators.any():
            b.scale[accumulators] = self._accumulator_scales(rows, end)[:, self.accumulators]
        b.origin[rows] = b.low[rows] = b.high[rows] = b.z[rows]
        b.t_max[rows], b.integral[rows] = began[:, None], 0.0
        if b.event_state and len(b.event_state.recorded):
            b.event_state.reset_maxima(rows, began)
            b.pass_the_present(rows)
        arrived = np.zeros(len(b.t), bool)
        arrived[b.advance_to(rows, end, MonitorFlags(extremes=True, means=self.means))] = True
        self.alive[rows] = arrived[rows]
        high, t_max = b.high[rows], b.t_max[rows]
        if b.event_state:
            peaks, times = b.event_state.peaks(rows)
            high, t_max = np.c_[high, peaks], np.c_[t_max, times]
        integral = b.integral[rows] + b.system.sizes(b.origin[rows]) * (b.t[rows] - began)[:, None]
        integral = np.where(self.accumulators, b.z[rows], integral)
        found = WindowStatistics(b.origin[rows], b.z[rows], b.low[rows], high, t_max, integral)
        if (ended := ~arrived[rows]).any():
            found.last[ended] = found.low[ended] = integral[ended] = np.nan
            high[ended[:, None] & ~_met(high, b.system)] = np.nan
        return found

    def stops(self) -> Ints:
        """Each run's `ReturnCode`; `TIME` for the runs that are alive."""
        stop = self.batch.stop.astype(int)
        stop[stop <= ReturnCode.RETURNED] = ReturnCode.STEPS
        stop[self.alive] = ReturnCode.TIME
        return stop


def fates_of(stops: Ints) -> Ints:
    named = [stops == stop for stop in (ReturnCode.TIME, *FATES)]
    return np.select(named, [0, *FATES.values()], Fate.STALLED).astype(np.int8)


# Continues these runs to their attractors, and extends their whole trajectory's statistics.
Onward = Callable[[WindowIntegrator, Ints, WindowStatistics], None]


def _window_statistics(
    integrator: WindowIntegrator, windows: Sequence[Window], end: float
) -> list[WindowStatistics]:
    """Integrate up to `end`, in segments between the windows' edges, which may overlap."""
    batch = integrator.batch
    statistics = [WindowStatistics.blank(batch.system, len(batch.t)) for _ in windows]
    edges = np.unique([edge for window in windows for edge in window if edge < np.inf] + [end])
    if len(windows):
        integrator.skip_to(edges[0])
    # A window that opens at the last edge still needs its first entry.
    for begin, stop in zip(edges, [*edges[1:], edges[-1]], strict=True):
        covering = [
            k for k, (a, b) in enumerate(windows) if a <= begin < b and (a == begin or begin < stop)
        ]
        if not covering:
            integrator.skip_to(stop)
            continue
        found = integrator.segment(rows := np.flatnonzero(integrator.alive), stop)
        for k in covering:
            if windows[k][0] == begin:
                statistics[k].put(rows, found)
            else:
                statistics[k].extend(rows, found, np.full(len(rows), begin), batch.system)
    return statistics


def step_limit(system: System, settings: Settings, duration: float) -> float:
    """The longest step allowed in an integration of this duration."""
    return min(settings.max_step, duration / MIN_STEPS if system.may_surprise else np.inf)


def solve(
    system: System,
    parameters: Floats,
    z: Floats,
    settings: Settings,
    start: float,
    times: Sequence[float] = (),
    windows: Sequence[Window] = (),
    *,
    accumulators: int = 0,
    means: bool = False,
    onward: Onward | None = None,
) -> Solution:
    """Integrate from z, (runs, n), saving the states at sorted `times` and windows' statistics.

    The last `accumulators` states are quadratures. The integrals of the other sizes are computed
    only with `means`. With `onward`, the runs go on to their attractors.
    """
    runs, last = len(z), max([start, *times, *(end for _, end in windows)])
    windows = [*windows, (start, np.inf)] if onward else windows
    if last > start and not onward:
        longest = step_limit(system, settings, last - start)
        settings = settings.model_copy(update={"max_step": longest})
    samples = np.empty((len(times), *z.shape))
    statistics = [WindowStatistics.blank(system, runs) for _ in windows]
    found = Solution(np.zeros(runs, np.int8), np.empty(z.shape, bool), samples, statistics)

    def attempt(form: System, rows: Ints) -> tuple[Ints, Mask]:
        starts = form.converted(z[rows], system.logged)
        batch = Batch(form, parameters[rows], starts, settings, start, times)
        integrator = WindowIntegrator(batch, accumulators, means)
        own = _window_statistics(integrator, windows, last)
        if onward:
            onward(integrator, rows, own[-1])
        for whole, part in zip(statistics, own, strict=True):
            whole.put(rows, part)
        if batch.event_state:
            samples[:, rows] = batch.event_state.samples.transpose(1, 0, 2)
        found.fate[rows], found.logged[rows] = fates_of(stops := integrator.stops()), form.logged
        return stops, batch.crossing

    with np.errstate(all="ignore"):
        attempt_all(system, np.arange(runs), attempt)
    return found
