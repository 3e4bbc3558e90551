"""The solver for bioenergetic food webs: one run at a time, vectorised across its species.

The general solver takes what is rare in a web: the peaks of formulas, first times, formulas that
jump or read the time, and the way to the attractor as a whole.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
import sympy
from sympy import Expr

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.settle import Verifier
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.solve import Solution, WindowStatistics
from omnisa.dynamics.solvers.base import Destination
from omnisa.dynamics.solvers.batched import BatchSolver
from omnisa.dynamics.webs import path
from omnisa.dynamics.webs.averages import PARTS
from omnisa.dynamics.webs.ending import Ending
from omnisa.dynamics.webs.layout import ABSENT, CAPACITY, SUPPLY, Layout
from omnisa.dynamics.webs.recording import Integrands, Window, record
from omnisa.dynamics.webs.run import Run
from omnisa.dynamics.webs.search import Search
from omnisa.equations import algebra
from omnisa.equations.ode import BioenergeticRates, Equations
from omnisa.equations.save_at import SaveAt
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints
from omnisa.util.caching import once

MIN_RUNS = 128  # fewer would spend much of their time on the formulas of the constants
MAX_JACOBIAN_ENTRIES = 2**24  # in one call; outputs such as `resilience` hold a few such arrays
EMPTY_SUPPLY = 1e-14  # of its capacity: where a supply starts instead of 0, which has no logarithm
NOT_SMOOTH = algebra.Step, algebra.Where, algebra.Maximum, algebra.Absolute, algebra.Remainder


def _thresholds(equations: Equations) -> Floats | None:
    """The size at which each species is removed, or 0; None if an event does anything else."""
    thresholds = np.zeros(len(equations.states))
    for event in equations.events:
        (i, new), *others = event.changes
        if event.when is None or others or not new.is_zero or thresholds[i]:
            return None
        threshold, rest = event.when.as_coeff_Add()
        if (rest + sympy.Symbol(equations.states[i])).is_zero is not True or not threshold > 0:
            return None
        thresholds[i] = threshold
    return thresholds


def _are_smooth(formulas: Sequence[Expr]) -> bool:
    """Whether the steps, which follow the sizes alone, resolve these formulas too."""
    return not any(formula.has(algebra.TIME, *NOT_SMOOTH) for formula in formulas)


class WebSolver(BatchSolver):
    description: ClassVar = (
        "in log sizes, by the implicit NDF formulas, or by the method of Dormand and Prince where "
        "a run oscillates and is not stiff"
    )

    @classmethod
    def suits(cls, equations: Equations, settings: Settings) -> bool:
        web, thresholds = equations.rates, _thresholds(equations)
        if not isinstance(web, BioenergeticRates) or thresholds is None:
            return False
        watches = equations.conditions or equations.peaks
        limited = settings.max_step < Settings().max_step  # such steps never reach the horizon
        return not (watches or limited or thresholds[list(web.supplies)].any())

    @property
    def batch_sizes(self) -> range:
        most = max(MAX_JACOBIAN_ENTRIES // self.system.n**2, 2)
        return range(min(MIN_RUNS, most // 2), most)

    @once
    def _layout(self) -> Layout:
        assert isinstance(self.equations.rates, BioenergeticRates)
        return Layout(self.equations.rates)

    def _runs(self, parameters: Floats, z: Floats) -> Iterator[Run]:
        """A run from each row of log sizes. Each is valid until the next is made."""
        layout, thresholds = self._layout, _thresholds(self.equations)
        assert thresholds is not None
        limits, counted = layout.arranged(np.array([thresholds, self.system.counted]), 0.0)
        starts, limits = layout.arranged(np.maximum(z, ABSENT), ABSENT), np.log(limits)
        for constants, start in zip(self.system.constants(parameters), starts, strict=True):
            table = (filled := layout.filled(constants)).table
            if (empty := (table[SUPPLY] > 0) & (start == ABSENT)).any():
                start[empty] = np.log(EMPTY_SUPPLY * table[CAPACITY, empty])
            yield Run(filled, self.equations.start, start, limits, counted)

    def _attractors(self, endings: Sequence[Ending]) -> Attractors:
        attractors = Attractors.blank(self.system, len(endings))
        attractors.scale[:] = 1.0
        for name, values in zip(Ending._fields, zip(*endings, strict=True), strict=False):
            field = getattr(attractors, name)
            table = np.empty((len(endings), len(endings[0].last))) if field.ndim > 1 else field
            for row, value in enumerate(values):
                table[row] = value
            field[:] = self._layout.by_species(table) if field.ndim > 1 else table
        return attractors

    def _search(
        self, parameters: Floats, z: Floats, settings: Settings, verifier: Verifier
    ) -> tuple[Attractors, Ints]:
        """The runs' attractors; and by run, the `Fate` that says why it has none that holds, or 0."""

        def holds(row: int, ending: Ending) -> bool:
            return not verifier.faults(parameters[[row]], self._attractors([ending]))[0]

        budget = self.settings.steps_until_unsettled
        attractors = self._attractors(
            [
                Search(run, settings, budget, functools.partial(holds, row)).ending()
                for row, run in enumerate(self._runs(parameters, z))
            ]
        )
        failed = np.isin(attractors.fate, [Fate.STALLED, Fate.UNSTABLE_EQUILIBRIUM])
        faults = np.where(failed, attractors.fate, 0)
        rows = np.flatnonzero(attractors.fate == Fate.EQUILIBRIUM)
        faults[rows] = verifier.faults(parameters[rows], attractors.only(rows))
        return attractors, faults

    @np.errstate(all="ignore")
    def settle(self, parameters: Floats, initial: Floats) -> Attractors:
        z, verifier = np.log(initial), Verifier(self.system, self.settings)
        attractors, faults = self._search(parameters, z, self.settings, verifier)
        if len(rows := np.flatnonzero(faults)):
            again, left = self._search(
                parameters[rows], z[rows], self.settings.plainest(), verifier
            )
            attractors.adopt(rows, again)
            faults[rows] = np.where(again.fate == Fate.OUT_OF_STEPS, faults[rows], left)
            attractors.fail(faults > 0, faults[faults > 0])
        return attractors

    def _integrands(self, formulas: Sequence[Expr], parameters: Floats) -> Integrands | None:
        equations, used = self.equations, algebra.names_in(*formulas)
        given = dict(zip(equations.parameters, parameters, strict=True))
        states = [
            (i, x) for i, x in zip(self._layout.columns, equations.states, strict=True) if x in used
        ]

        def values(t: Floats, z: Floats) -> Floats:
            found = algebra.evaluate_all(formulas, given | {x: np.exp(z[:, i]) for i, x in states})
            return np.array([np.broadcast_to(one, t.shape) for one in found])

        return values if formulas else None

    def _blank(self, runs: int, integrands: int, peaks: int) -> WindowStatistics:
        first, last, low, integral = np.full((4, runs, self.system.n + integrands), np.nan)
        high, t_max = np.full((2, runs, self.system.n + integrands + peaks), np.nan)
        return WindowStatistics(first, last, low, high, t_max, integral)

    def _put(self, found: WindowStatistics, row: int, window: Window) -> None:
        n = self.system.n
        table = self._layout.by_species(window.statistics.table)
        found.first[row, :n], found.last[row, :n] = table[path.FIRST], table[path.LAST]
        found.low[row, :n], found.high[row, :n] = table[path.LOW], table[path.HIGH]
        found.t_max[row, :n] = table[path.PEAK_TIME]
        found.integral[row, :n], found.integral[row, n:] = (
            table[path.SIZE_INTEGRAL],
            window.integrals,
        )

    @np.errstate(all="ignore")
    def solve(
        self, parameters: Floats, initial: Floats, save_at: SaveAt, ends: Destination | None
    ) -> Solution:
        formulas, n, count = save_at.integrands, self.system.n, len(initial)
        if ends or save_at.conditions or save_at.peaks or not _are_smooth(formulas):
            return super().solve(parameters, initial, save_at, ends)
        times, z = np.array(save_at.times), np.log(initial)
        logged = np.tile(np.arange(n + len(formulas)) < n, (count, 1))
        windows = [self._blank(count, len(formulas), 0) for _ in save_at.windows]
        found = Solution(
            np.zeros(count, np.int8), logged, np.zeros((len(times), *logged.shape)), windows
        )
        for row, run in enumerate(self._runs(parameters, z)):
            samples = np.full((len(times), len(run.z)), np.nan)
            given = samples, times, save_at.windows, self._integrands(formulas, parameters[row])
            found.fate[row], passed = record(run, self.settings, *given)
            found.z[:, row, :n] = self._layout.by_species(samples)
            for span, window in passed.items():
                self._put(windows[save_at.windows.index(span)], row, window)
        # An empty supply has been given a trace.
        found.z[times == self.equations.start, :, :n] = z
        for (begin, _), statistics in zip(save_at.windows, windows, strict=True):
            statistics.low[:, :n][(z == -np.inf) & (begin == self.equations.start)] = -np.inf
        return found

    def simulate(
        self, parameters: Floats, initial: Floats, times: Floats, arrivals: Floats
    ) -> tuple[Floats, int]:
        if np.any(arrivals != self.equations.start) or times[0] != self.equations.start:
            return super().simulate(parameters, initial, times, arrivals)
        found = self.solve(parameters, initial, SaveAt(tuple(times)), None)
        return found.sizes(found.z)[:, 0], int(found.fate[0])

    @np.errstate(all="ignore")
    def circuit(
        self, parameters: Floats, attractors: Attractors, save_at: SaveAt
    ) -> tuple[WindowStatistics, Floats]:
        formulas, n = save_at.on_attractor, self.system.n
        if save_at.conditions or save_at.peaks or not _are_smooth(formulas):
            return super().circuit(parameters, attractors, save_at)
        found = self._blank(len(parameters), len(formulas), len(formulas))
        spans = attractors.span * np.where(attractors.fate > Fate.CYCLE, PARTS, 1)
        rows = np.flatnonzero(attractors.fate <= Fate.IRREGULAR)
        for row, run in zip(rows, self._runs(parameters[rows], attractors.z[rows]), strict=True):
            span, integrands = (
                (run.t, run.t + spans[row]),
                self._integrands(formulas, parameters[row]),
            )
            at_rest = integrands(np.zeros(1), run.z[None])[:, 0] if integrands else 0.0
            found.high[row, n + len(formulas) :] = np.inf if spans[row] else at_rest
            _, passed = record(
                run, self.settings, np.empty((0, len(run.z))), np.empty(0), [span], integrands
            )
            if passed:
                self._put(found, row, passed[span])
        return found, spans
