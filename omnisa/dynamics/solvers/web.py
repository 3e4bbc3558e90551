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
from omnisa.dynamics.solvers.base import Destination, Found
from omnisa.dynamics.solvers.batched import MAX_JACOBIAN_ENTRIES, BatchSolver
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
EMPTY_SUPPLY = 1e-14  # of its capacity: where a supply starts instead of 0, which has no logarithm
WORTH_A_RETRY = Fate.STALLED, Fate.UNSTABLE_EQUILIBRIUM, Fate.BEYOND_PRECISION
NUDGE = 1e-3  # in log size; a formula's mean that is less than its effect may be a 0, as of N - 1
TAIL_AGES = 4  # an integral over all time goes on to this many times the age at which a run settled
MAX_TAIL = 1e-7  # of that integral: the part after that age, if it has converged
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
        signed = min(equations.initial) < 0
        return not (watches or limited or signed or thresholds[list(web.supplies)].any())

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

    def _search(self, parameters: Floats, z: Floats, settings: Settings) -> tuple[Attractors, Ints]:
        """The runs' attractors; and by run, the `Fate` that says why its verdict fails, or 0."""
        verifier, budget = Verifier(self.system, self.settings), self.settings.steps_until_unsettled

        def holds(row: int, ending: Ending) -> bool:
            return not verifier.faults(parameters[[row]], self._attractors([ending]))[0]

        searches = (
            Search(run, settings, budget, functools.partial(holds, row))
            for row, run in enumerate(self._runs(parameters, z))
        )
        attractors = self._attractors([search.ending() for search in searches])
        faults = np.where(np.isin(attractors.fate, WORTH_A_RETRY), attractors.fate, 0)
        rows = np.flatnonzero(attractors.fate == Fate.EQUILIBRIUM)
        faults[rows] = verifier.faults(parameters[rows], attractors.only(rows))
        return attractors, faults

    @np.errstate(all="ignore")
    def settle(self, parameters: Floats, initial: Floats) -> Attractors:
        z = np.log(initial)
        attractors, faults = self._search(parameters, z, self.settings)
        if len(rows := np.flatnonzero(faults)):
            again, left = self._search(parameters[rows], z[rows], self.settings.plainest())
            attractors.adopt(rows, again)
            faults[rows] = np.where(again.fate == Fate.OUT_OF_STEPS, faults[rows], left)
            attractors.fail(faults > 0, faults[faults > 0])
        return attractors

    def _integrands(self, formulas: Sequence[Expr], parameters: Floats) -> Integrands:
        given = dict(zip(self.equations.parameters, parameters, strict=True))
        columns = dict(zip(self.equations.states, self._layout.columns, strict=True))
        used = algebra.names_in(*formulas) & columns.keys()

        def values(z: Floats) -> Floats:
            sizes = {name: np.exp(z[:, columns[name]]) for name in used}
            found = algebra.evaluate_all(formulas, given | sizes)
            return np.reshape([np.broadcast_to(one, len(z)) for one in found], (-1, len(z)))

        return values

    def _blank(self, runs: int, integrands: int, peaks: int = 0) -> WindowStatistics:
        first, last, low, integral = np.full((4, runs, self.system.n + integrands), np.nan)
        high, t_max = np.full((2, runs, self.system.n + integrands + peaks), np.nan)
        return WindowStatistics(first, last, low, high, t_max, integral)

    def _put(self, found: WindowStatistics, row: int, window: Window) -> None:
        n, table = self.system.n, self._layout.by_species(window.statistics.table)
        found.first[row, :n], found.last[row, :n] = table[path.FIRST], table[path.LAST]
        found.low[row, :n], found.high[row, :n] = table[path.LOW], table[path.HIGH]
        found.t_max[row, :n] = table[path.PEAK_TIME]
        found.integral[row, :n] = table[path.SIZE_INTEGRAL]
        found.integral[row, n:] = window.integrals

    @np.errstate(all="ignore")
    def solve(
        self, parameters: Floats, initial: Floats, save_at: SaveAt, ends: Destination | None
    ) -> Solution:
        times, spans, formulas = save_at.times, save_at.windows, save_at.integrands
        if ends or save_at.conditions or save_at.peaks or not _are_smooth(formulas):
            return super().solve(parameters, initial, save_at, ends)
        (count, n), z, start = initial.shape, np.log(initial), self.equations.start
        logged = np.tile(np.arange(n + len(formulas)) < n, (count, 1))
        fate, samples = np.zeros(count, np.int8), np.zeros((len(times), *logged.shape))
        windows = [self._blank(count, len(formulas)) for _ in spans]
        for row, run in enumerate(self._runs(parameters, z)):
            integrands = self._integrands(formulas, parameters[row]) if formulas else None
            found = record(run, self.settings, times, spans, integrands)
            fate[row], samples[:, row, :n] = found.fate, self._layout.by_species(found.z)
            for span, window in found.windows.items():
                self._put(windows[spans.index(span)], row, window)
        # An empty supply has started with a trace.
        samples[np.equal(times, start), :, :n] = z
        for (begin, _), statistics in zip(spans, windows, strict=True):
            statistics.low[:, :n][(z == -np.inf) & (begin == start)] = -np.inf
        return Solution(fate, logged, samples, windows)

    def simulate(
        self, parameters: Floats, initial: Floats, times: Floats, arrivals: Floats
    ) -> tuple[Floats, int]:
        if np.any(np.r_[arrivals, times[0]] != self.equations.start):
            return super().simulate(parameters, initial, times, arrivals)
        found = self.solve(parameters, initial, SaveAt(tuple(times)), None)
        return found.sizes(found.z)[:, 0], int(found.fate[0])

    @np.errstate(all="ignore")
    def circuit(
        self, parameters: Floats, attractors: Attractors, save_at: SaveAt
    ) -> tuple[WindowStatistics, Floats]:
        formulas = save_at.on_attractor
        if save_at.conditions or save_at.peaks or not _are_smooth(formulas):
            return super().circuit(parameters, attractors, save_at)
        found = self._blank(len(parameters), len(formulas), len(formulas))
        highs = found.high[:, self.system.n + len(formulas) :]  # known only for a run at rest
        spans = attractors.span * np.where(attractors.fate > Fate.CYCLE, PARTS, 1)
        rows = np.flatnonzero(attractors.fate <= Fate.IRREGULAR).tolist()
        for row, run in zip(rows, self._runs(parameters[rows], attractors.z[rows]), strict=True):
            integrands, run.t = self._integrands(formulas, parameters[row]), 0.0
            highs[row] = np.inf if spans[row] else integrands(run.z[None])[:, 0]
            recording = record(run, self.settings, (), [(0.0, spans[row])], integrands)
            for window in recording.windows.values():
                self._put(found, row, window)
        return found, spans

    def prefers_quadrature(self, integrand: Expr) -> bool:
        return _are_smooth([integrand])

    @np.errstate(all="ignore")
    def improper_integral(
        self, parameters: Floats, initial: Floats, attractors: Attractors, integrand: Expr
    ) -> Found:
        """It diverges if the formula has a mean on the attractor. If that is 0, it is followed."""
        fate = np.where(attractors.fate > Fate.IRREGULAR, attractors.fate, 0)
        values, unclear, start = np.full(len(fate), np.nan), fate == 0, self.equations.start
        circuit, spans = self.circuit(parameters, attractors, SaveAt(on_attractor=(integrand,)))
        means = np.where(spans > 0, circuit.integral[:, -1] / spans, circuit.high[:, -1])
        points = self._layout.arranged(attractors.z, ABSENT)
        nudges = np.outer([0, NUDGE], np.linspace(1, 2, points.shape[1]))
        for row, run in enumerate(self._runs(parameters, np.log(initial))):
            integrands = self._integrands([integrand], parameters[row])
            if abs(means[row]) > np.ptp(integrands(points[row] + nudges)):
                values[row], unclear[row] = np.inf * means[row], False
            elif means[row] == 0:
                ends = start + (attractors.t[row] - start) * np.array([1, TAIL_AGES])
                found = record(run, self.settings, (), [(start, end) for end in ends], integrands)
                if not found.fate:
                    early, late = (np.sum(window.integrals) for window in found.windows.values())
                    values[row], unclear[row] = late, not abs(late - early) <= MAX_TAIL * abs(late)
        if len(rows := np.flatnonzero(unclear)):
            given = parameters[rows], initial[rows], attractors.only(rows), integrand
            values[rows], fate[rows] = super().improper_integral(*given)
        return values, fate
