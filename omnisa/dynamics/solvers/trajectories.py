"""The trajectories of many runs: one integration, and each output's part of what it recorded."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from sympy import Expr

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.monitors import TIE
from omnisa.dynamics.integration.solve import Solution, WindowStatistics
from omnisa.dynamics.integration.workspace import INSTANT
from omnisa.dynamics.solvers.base import Destination, Found, Solver
from omnisa.equations.algebra import TIME, names_in
from omnisa.equations.ode import Equations
from omnisa.equations.save_at import SaveAt, Span
from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.caching import once

AT_THE_EDGE = 10 * INSTANT  # relative; how far the clock moves on as it passes a window's edge
AT_TIME_0 = 1e-290  # the same distance, absolute, for an edge at 0
ATTRACTOR_TIE = 10 * TIE  # the attractor's peak comes from another search, so agrees less closely
CYCLE_AGREEMENT = 2e-3  # relative, between two estimates of a mean: twice the stated accuracy
IRREGULAR_AGREEMENT = 0.25  # likewise on an irregular attractor


class Trajectories:
    """Results along the runs. A `window` of None lasts until each run has settled."""

    def __init__(
        self,
        solver: Solver,
        parameters: Floats,
        initial: Floats,
        save_at: SaveAt,
        settle: Callable[[Equations], Attractors],
    ) -> None:
        self.solver, self.parameters, self.initial = solver, parameters, initial
        self.save_at, self._settle = save_at, settle
        self.equations, self.n = solver.equations, solver.system.n

    @property
    def attractors(self) -> Attractors:
        """The runs' attractors. A formula with seasons of its own is part of what has to repeat."""
        save_at = self.save_at
        conditions, peaks = (save_at.conditions, save_at.peaks) if save_at.whole else ((), ())
        conditions, peaks = (
            tuple(formula for formula in some if formula.has(TIME))
            for some in (conditions, peaks + save_at.on_attractor)
        )
        return self._settle(replace(self.equations, conditions=conditions, peaks=peaks))

    @once
    def _circuit(self) -> tuple[WindowStatistics, Floats]:
        return self.solver.circuit(self.parameters, self.attractors, self.save_at)

    @once
    def _solution(self) -> Solution:
        ends, conditions = None, self.save_at.conditions
        if self.save_at.whole:
            ends = Destination(self.attractors, self._attractor_highs[:, : len(conditions)].copy())
            for k, condition in enumerate(conditions):
                ends.pending[self._endless(condition), k] = 1.0
        return self.solver.solve(self.parameters, self.initial, self.save_at, ends)

    def _endless(self, formula: Expr) -> Mask:
        """The runs in which the formula reads an accumulator that grows without bound."""
        used = np.isin(self.equations.states, list(names_in(formula)))
        return np.any(np.isinf(self.attractors.mean[:, used]), axis=1)

    @property
    def _attractor_highs(self) -> Floats:
        """The highest values on the attractor: of the conditions, the peaks and the integrands."""
        if not (self.save_at.conditions or self.save_at.peaks or self.save_at.on_attractor):
            return np.empty((len(self.initial), 0))
        return self._circuit[0].high[:, self.n + len(self.save_at.on_attractor) :]

    def _statistics(self, window: Span | None) -> tuple[WindowStatistics, Ints]:
        found = self._solution.windows[self.save_at.windows.index(window) if window else -1]
        fate = np.where(np.isnan(found.last[:, 0]), self._solution.fate, 0)
        if window is None:
            fate = np.where(self.attractors.fate > Fate.IRREGULAR, self.attractors.fate, fate)
        return found, fate

    def _sizes(self, z: Floats) -> Floats:
        z = z[..., : self.n]
        return np.where(self._solution.logged[:, : self.n], np.exp(z), z)

    def _snapped(self, times: Floats, window: Span | None) -> Floats:
        """The times, with those that are within an instant of the window's edge put on it."""
        for edge in window or [self.equations.start]:
            near = np.abs(times - edge) <= AT_THE_EDGE * abs(edge) + AT_TIME_0
            times = np.where(near, edge, times)
        return times

    def sizes_at(self, times: Sequence[float]) -> Found:
        """The sizes, of shape (times, runs, states); and the fates, of shape (times, runs)."""
        z = self._solution.z[np.searchsorted(self.save_at.times, times)]
        return self._sizes(z), np.where(np.isnan(z[..., 0]), self._solution.fate, 0)

    def state_at(self, i: int, times: Floats, log: bool) -> Found:
        """The sizes of state i, or their logarithms, of shape (times, runs)."""
        solution = self._solution
        z = solution.z[np.searchsorted(self.save_at.times, times), :, i]
        converted = np.log(np.maximum(z, 0)) if log else np.exp(z)
        fate = np.where(np.isnan(z[-1]), solution.fate, 0)
        return np.where(solution.logged[:, i] == log, z, converted), fate

    def log_lows(self, window: Span) -> Found:
        found, fate = self._statistics(window)
        return self._solution.log_sizes(found.low)[:, : self.n], fate

    def lows(self, window: Span) -> Found:
        found, fate = self._statistics(window)
        return self._sizes(found.low), fate

    def means(self, window: Span) -> Found:
        found, fate = self._statistics(window)
        return found.integral[:, : self.n] / (window[1] - window[0]), fate

    def peaks(self, window: Span | None) -> Found:
        found, fate = self._statistics(window)
        high = self._sizes(found.high)
        return high if window else np.maximum(high, self._highest_on_attractor), fate

    @property
    def _highest_on_attractor(self) -> Floats:
        return self.attractors.sizes(self.attractors.high)

    def peak_times(self, window: Span | None) -> Found:
        """The time of each state's peak; NaN if it is only neared, or recurs on the attractor."""
        found, fate = self._statistics(window)
        high, t_max = self._sizes(found.high), self._snapped(found.t_max[:, : self.n], window)
        if not window:
            alone = _above(high, self._highest_on_attractor, ATTRACTOR_TIE)
            return np.where(alone, t_max, np.nan), fate
        # A size that levels off is still rising at the end, long after the steps can show it.
        level = _above(high, self._sizes(found.first)) & ~_above(high, self._sizes(found.last))
        return np.where(level & (not self.equations.events), window[1], t_max), fate

    def integral(self, formula: Expr, window: Span) -> Found:
        found, fate = self._statistics(window)
        return found.integral[:, self.n + self.save_at.integrands.index(formula)], fate

    def peak(self, formula: Expr, window: Span | None) -> Found:
        found, fate = self._statistics(window)
        k = len(self.save_at.conditions) + self.save_at.peaks.index(formula)
        high = found.high[:, self.n + len(self.save_at.integrands) + k]
        if window:
            return high, fate
        high = np.maximum(high, self._attractor_highs[:, k])
        return high, np.where(self._endless(formula), Fate.DIVERGED, fate)

    def first_time(self, condition: Expr, window: Span | None) -> Found:
        """The first time at which the condition holds; infinite if it never does."""
        found, fate = self._statistics(window)
        k = self.n + len(self.save_at.integrands) + self.save_at.conditions.index(condition)
        met, times = found.high[:, k], self._snapped(found.t_max[:, k], window)
        return np.where(met == 1, times, np.inf + met), np.where(met == 1, 0, fate)

    def mean_on_attractor(self, formula: Expr) -> Found:
        (found, span), save_at, attractors = self._circuit, self.save_at, self.attractors
        k = save_at.on_attractor.index(formula)
        highest = self._attractor_highs[:, len(save_at.conditions) + len(save_at.peaks) + k]
        fate = np.where(attractors.fate > Fate.IRREGULAR, attractors.fate, 0)
        fate = np.where((fate == 0) & np.isnan(found.last[:, 0]), Fate.STALLED, fate)
        mean = np.where(span > 0, found.integral[:, self.n + k] / span, highest)
        wrong = ~self._circuit_agrees
        if formula.is_Symbol and formula.name in self.equations.states:
            mean = attractors.mean[:, self.equations.states.index(formula.name)]
        else:
            above_peak = mean - highest > CYCLE_AGREEMENT * np.abs(highest)
            wrong = wrong | (above_peak & (attractors.fate == Fate.CYCLE))
        fate = np.where(wrong & (fate == 0), Fate.INCONSISTENT, fate)
        return mean, np.where(self._endless(formula), Fate.DIVERGED, fate)

    @once
    def _circuit_agrees(self) -> Mask:
        """Whether the circuit that gave the formulas' means gives the states' own means again."""
        (found, span), ours = self._circuit, self.attractors
        gap = np.abs(found.integral[:, : self.n] / span[:, None] - ours.mean)
        unit = np.abs(ours.mean) + np.where(ours.logged, 0.0, ours.high - ours.low)
        allowed = np.where(ours.aperiodic, IRREGULAR_AGREEMENT, CYCLE_AGREEMENT)
        return ~np.any((gap > allowed[:, None] * unit) & (ours.high > ours.low), axis=1)


def _above(a: Floats, b: Floats, tie: float = TIE) -> Mask:
    return a > b + tie * np.abs(a)
