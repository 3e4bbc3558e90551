"""The runs' way through time: one pass for all that the outputs want, and their parts of it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from sympy import Expr

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.monitors import TIE
from omnisa.dynamics.integration.solve import Solution, WindowStatistics, solve
from omnisa.dynamics.integration.workspace import INSTANT
from omnisa.dynamics.measures.transient import approach, on_attractor
from omnisa.dynamics.systems.prepare import prepare
from omnisa.ensemble.save_at import SaveAt, Span
from omnisa.equations.algebra import TIME, names_in
from omnisa.equations.ode import Equations
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.caching import once

INSTANTS, TINY = 10 * INSTANT, 1e-290
Found = tuple[Floats, Ints]
"""Values with a row for each run; and for each run the fate that kept it from them, or 0."""
TIES_WITH_ATTRACTOR = 10
"""The attractor's peak comes from another search than the way's, and so agrees less closely."""
AGREEMENT = {Fate.CYCLE: 2e-3, Fate.IRREGULAR: 0.25}
"""The part by which two estimates of a mean may differ: about twice the stated accuracy."""


class Trajectories:
    def __init__(
        self,
        equations: Equations,
        inputs: tuple[Floats, Floats],
        settings: Settings,
        save_at: SaveAt,
        attractors: Callable[[Equations], Attractors],
    ) -> None:
        """`inputs` are the runs' parameters and initial sizes."""
        self.equations, (self.parameters, self.initial) = equations, inputs
        self.settings, self.save_at, self._settle, self.n = (
            settings,
            save_at,
            attractors,
            len(equations.states),
        )
        self._watching = replace(equations, conditions=save_at.conditions, peaks=save_at.peaks)

    @property
    def attractors(self) -> Attractors:
        """A formula with seasons of its own is part of what has to repeat."""
        save_at = self.save_at
        conditions, peaks = (save_at.conditions, save_at.peaks) if save_at.whole else ((), ())
        conditions, peaks = (
            tuple(formula for formula in some if formula.has(TIME))
            for some in (conditions, peaks + save_at.on_attractor)
        )
        return self._settle(replace(self.equations, conditions=conditions, peaks=peaks))

    @once
    def _attractor(self) -> tuple[WindowStatistics, Floats]:
        integrands = self.save_at.on_attractor
        # As peaks, the integrands also have their values noted where a run stands still.
        watching = replace(self._watching, peaks=self.save_at.peaks + integrands)
        system = prepare(watching.with_accumulators(integrands))
        return on_attractor(
            system, self.parameters, self.attractors, self.settings, len(integrands)
        )

    @once
    def _solution(self) -> Solution:
        save_at, count, onward = self.save_at, len(self.save_at.integrands), None
        system = prepare(self._watching.with_accumulators(save_at.integrands))
        z = system.coordinates(np.c_[self.initial, np.zeros((len(self.initial), count))])
        if save_at.whole:
            to_come = self._there[:, : len(save_at.conditions)].copy()
            for k, condition in enumerate(save_at.conditions):
                to_come[self._endless(condition), k] = 1.0
            onward = functools.partial(approach, self.attractors, to_come)
        given = system, self.parameters, z, self.settings, self.equations.start
        return solve(
            *given,
            save_at.times,
            save_at.windows,
            accumulators=count,
            means=save_at.means,
            onward=onward,
        )

    def _endless(self, formula: Expr) -> Mask:
        """The runs in which the formula holds a tally that never stops."""
        used = np.isin(self.equations.states, list(names_in(formula)))
        return np.any(np.isinf(self.attractors.mean[:, used]), axis=1)

    @property
    def _there(self) -> Floats:
        """The highest values on the attractor: of the conditions, the peaks and the integrands."""
        if not (self.save_at.conditions or self.save_at.peaks or self.save_at.on_attractor):
            return np.empty((len(self.initial), 0))
        return self._attractor[0].high[:, self.n + len(self.save_at.on_attractor) :]

    def _summary(self, window: Span | None) -> tuple[WindowStatistics, Ints]:
        summary = self._solution.windows[self.save_at.windows.index(window) if window else -1]
        fate = np.where(np.isnan(summary.last[:, 0]), self._solution.fate, 0)
        return summary, fate if window else np.where(
            self.attractors.fate > Fate.IRREGULAR, self.attractors.fate, fate
        )

    def _sizes(self, z: Floats) -> Floats:
        return np.where(
            self._solution.logged[:, : self.n], np.exp(z[..., : self.n]), z[..., : self.n]
        )

    def _times(self, times: Floats, window: Span | None) -> Floats:
        """Without the instants by which the clock moves on as it passes a window's edge."""
        for edge in window or [self.equations.start]:
            times = np.where(np.abs(times - edge) <= INSTANTS * abs(edge) + TINY, edge, times)
        return times

    def sizes_at(self, times: Sequence[float]) -> tuple[Floats, Ints]:
        """Both by time and run."""
        z = self._solution.z[np.searchsorted(self.save_at.times, times)]
        return self._sizes(z), np.where(np.isnan(z[..., 0]), self._solution.fate, 0)

    def state_at(self, i: int, times: Floats, log: bool) -> Found:
        """One state's sizes or their logarithms, by time and run."""
        z, logged = (
            self._solution.z[np.searchsorted(self.save_at.times, times), :, i],
            self._solution.logged[:, i],
        )
        other = np.log(np.maximum(z, 0)) if log else np.exp(z)
        return np.where(logged == log, z, other), np.where(np.isnan(z[-1]), self._solution.fate, 0)

    def log_lows(self, window: Span) -> Found:
        summary, fate = self._summary(window)
        return self._solution.log_sizes(summary.low)[:, : self.n], fate

    def lows(self, window: Span) -> Found:
        summary, fate = self._summary(window)
        return self._sizes(summary.low), fate

    def means(self, window: Span) -> Found:
        summary, fate = self._summary(window)
        return summary.integral[:, : self.n] / (window[1] - window[0]), fate

    def peaks(self, window: Span | None) -> Found:
        summary, fate = self._summary(window)
        high = self._sizes(summary.high)
        return high if window else np.maximum(
            high, self.attractors.sizes(self.attractors.high)
        ), fate

    def peak_times(self, window: Span | None) -> Found:
        """NaN for a peak that the run only nears, or that its attractor has again and again."""
        summary, fate = self._summary(window)
        high, t_max = self._sizes(summary.high), self._times(summary.t_max[:, : self.n], window)
        if not window:
            alone = _above(high, self.attractors.sizes(self.attractors.high), TIES_WITH_ATTRACTOR)
            return np.where(alone, t_max, np.nan), fate
        # A size that levels off is still rising at the end, long after the steps can show it.
        level = _above(high, self._sizes(summary.first)) & ~_above(high, self._sizes(summary.last))
        return np.where(level & (not self.equations.events), window[1], t_max), fate

    def integral(self, formula: Expr, window: Span) -> Found:
        summary, fate = self._summary(window)
        return summary.integral[:, self.n + self.save_at.integrands.index(formula)], fate

    def peak(self, formula: Expr, window: Span | None) -> Found:
        summary, fate = self._summary(window)
        k = len(self.save_at.conditions) + self.save_at.peaks.index(formula)
        high = summary.high[:, self.n + len(self.save_at.integrands) + k]
        if window:
            return high, fate
        return np.maximum(high, self._there[:, k]), np.where(
            self._endless(formula), Fate.DIVERGED, fate
        )

    def first_time(self, condition: Expr, window: Span | None) -> Found:
        """Infinite if it never comes."""
        summary, fate = self._summary(window)
        k = self.n + len(self.save_at.integrands) + self.save_at.conditions.index(condition)
        met, times = summary.high[:, k], self._times(summary.t_max[:, k], window)
        return np.where(met == 1, times, np.inf + met), np.where(met == 1, 0, fate)

    def mean_on_attractor(self, formula: Expr) -> Found:
        (summary, span), k = self._attractor, self.save_at.on_attractor.index(formula)
        highest = self._there[:, len(self.save_at.conditions) + len(self.save_at.peaks) + k]
        fate = np.where(self.attractors.fate > Fate.IRREGULAR, self.attractors.fate, 0)
        fate = np.where((fate == 0) & np.isnan(summary.last[:, 0]), Fate.STALLED, fate)
        mean = np.where(span > 0, summary.integral[:, self.n + k] / span, highest)
        wrong = ~self._lap_agrees
        if formula.is_Symbol and formula.name in self.equations.states:
            mean = self.attractors.mean[:, self.equations.states.index(formula.name)]
        elif (on_cycle := self.attractors.fate == Fate.CYCLE).any():
            above_peak = mean - highest > AGREEMENT[Fate.CYCLE] * np.abs(highest)
            wrong = wrong | (on_cycle & above_peak)
        fate = np.where(wrong & (fate == 0), Fate.INCONSISTENT, fate)
        return mean, np.where(self._endless(formula), Fate.DIVERGED, fate)

    @once
    def _lap_agrees(self) -> Mask:
        """Whether the passage that gave the formulas' means gives the states' own means again."""
        (summary, span), attractors = self._attractor, self.attractors
        again = summary.integral[:, : self.n] / span[:, None]
        amplitude = np.where(attractors.logged, 0.0, attractors.high - attractors.low)
        part = np.where(
            attractors.fate == Fate.IRREGULAR, AGREEMENT[Fate.IRREGULAR], AGREEMENT[Fate.CYCLE]
        )
        differs = np.abs(again - attractors.mean) > part[:, None] * (
            np.abs(attractors.mean) + amplitude
        )
        return ~np.any(differs & (attractors.high > attractors.low), axis=1)


def _above(a: Floats, b: Floats, ties: float = 1) -> np.ndarray:
    return a > b + ties * TIE * np.abs(a)
