"""How one run's formulas depend on the time, so that no step passes over a pulse or a season."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.algebra import TIME, Floor, Lookup, Remainder
from omnisa.equations.ode import Equations
from omnisa.util.arrays import Floats

MIN_STEPS_PER_WAVE = 200  # a threshold or a high power can make a wave into brief pulses


class _Phase(NamedTuple):
    """The argument of a function of the time alone, with its first two derivatives."""

    function: Expr
    value: Expr
    slope: Expr
    curvature: Expr


def all_formulas(equations: Equations) -> list[Expr]:
    """The rates, if they are written out, and the conditions and changes of the events."""
    rates = equations.rates if isinstance(equations.rates, tuple) else ()
    triggers = (event.when for event in equations.events if event.when is not None)
    changes = (size for event in equations.events for _, size in event.changes)
    return [*rates, *triggers, *changes]


@functools.lru_cache(maxsize=16)
def _phases(formulas: tuple[Expr, ...], states: tuple[str, ...]) -> list[_Phase]:
    timed, sized, phases = {TIME}, set(map(sympy.Symbol, states)), []
    for node in algebra.nodes_in(formulas):
        for known in (timed, sized):
            if known.intersection(node.args):
                known.add(node)
        if node not in timed or node in sized or isinstance(node, algebra.Where):
            continue
        if isinstance(node, Remainder):
            value = node.args[0] / node.args[1]
        elif isinstance(node, algebra.Comparison | algebra.Maximum):
            value = node.args[0] - node.args[1]
        elif node.is_Function or node.is_Pow:
            value = node.args[0]
        else:
            continue
        slope = value.diff(TIME)
        phases.append(_Phase(node, value, slope, slope.diff(TIME)))
    return phases


def _next_level(function: Expr, value: float, slope: float) -> float:
    """The argument at which the function next jumps or bends; for a smooth one, its centre."""
    if isinstance(function, Floor | Remainder):
        return np.floor(value) + (slope > 0)
    if isinstance(function, Lookup):
        ahead = function.edges[(function.edges - value) * slope > 0]
        return ahead[0 if slope > 0 else -1] if len(ahead) else np.nan
    return 0.0


class RunForcing:
    """One run's breakpoints and periods, in its equations and in the outputs' `formulas`."""

    def __init__(self, equations: Equations, parameters: Floats, formulas: Sequence[Expr]) -> None:
        self.equations = equations
        self.parameters = dict(zip(equations.parameters, parameters, strict=True))
        self.phases = _phases((*all_formulas(equations), *formulas), equations.states)

    def _lines(self, t: float) -> Iterator[tuple[_Phase, float, float]]:
        """The phases that move at a steady speed at this time, with their values and speeds."""
        formulas = [formula for phase in self.phases for formula in phase[1:]]
        numbers = np.reshape(algebra.evaluate_all(formulas, self.parameters | {"t": t}), (-1, 3))
        for phase, (value, slope, curvature) in zip(self.phases, numbers, strict=True):
            if slope and not curvature:
                yield phase, value, slope

    def _periods(self, *kinds: type) -> list[float]:
        """The periods of these kinds of function, if one turn raised their argument by 1."""
        lines = self._lines(self.equations.start)
        return [1 / abs(slope) for phase, _, slope in lines if isinstance(phase.function, kinds)]

    def _numbers(self, formulas: Sequence[Expr]) -> list[float]:
        return list(map(float, algebra.evaluate_all(formulas, self.parameters)))

    def next_break(self, t: float) -> float:
        """The first time after t at which a formula jumps, bends, or is at a pulse's centre."""
        waits = (
            (_next_level(phase.function, value, slope) - value) / slope
            for phase, value, slope in (self._lines(t) if self.phases else ())
        )
        return t + min((wait for wait in waits if wait > 0), default=np.inf)

    @property
    def max_step(self) -> float:
        fastest = min(self._periods(sympy.sin, sympy.cos), default=np.inf)
        return 2 * np.pi * fastest / MIN_STEPS_PER_WAVE

    @property
    def period(self) -> float:
        """The longest period of the waves, the calendars and the events; 0 if there is none."""
        waves = [2 * np.pi * turn for turn in self._periods(sympy.sin, sympy.cos)]
        events = self._numbers([e.every for e in self.equations.events if e.every is not None])
        return max([0.0, *waves, *self._periods(Floor, Remainder), *events])

    @property
    def last_switch(self) -> float:
        """The time of the last change that happens only once."""
        start = self.equations.start
        times = self._numbers([time for event in self.equations.events for time in event.at])
        for phase, value, slope in self._lines(start):
            if not phase.value.has(algebra.Step, Remainder):
                levels = phase.function.edges if isinstance(phase.function, Lookup) else [0.0]
                times += [start + (level - value) / slope for level in levels]
        return max([start, *filter(np.isfinite, times)])

    @property
    def autonomous(self) -> bool:
        """Whether the time plays no part in the equations themselves."""
        rates, events = self.equations.rates, self.equations.events
        timed = (callable(rates) and rates.timed) or any(event.at for event in events)
        return not timed and TIME.name not in algebra.names_in(*all_formulas(self.equations))
