"""The event functions of a model: its events, its breakpoints, and what outputs record."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import sympy
from sympy import Expr

from omnisa.dynamics.structure.breaks import next_break_in
from omnisa.dynamics.structure.logs import InLogs
from omnisa.dynamics.structure.program import Constants
from omnisa.dynamics.structure.symbols import BESIDE_TIME, coordinate, in_solver_names
from omnisa.equations import algebra
from omnisa.equations.algebra import NEVER, TIME, Less, Where, minimum
from omnisa.equations.ode import Equations, Event


class Signal(IntEnum):
    """The kinds of event function. A signal is an expression that is followed along each step."""

    DUE = 0  # the next time of a timed event, which fires as this changes
    TRIGGER = 1  # an event fires as this rises above 0
    CONDITION = 2  # the first time at which this is above 0 is recorded
    PEAK = 3  # the maximum of this is recorded, with its time
    BREAK = 4  # the next breakpoint, or timed event


@dataclass(frozen=True)
class EventFunctions:
    """A model's signals and jumps, in the solver's coordinates, ready to be compiled."""

    signals: tuple[Expr, ...]  # one for each event, condition and peak, and last the breakpoint
    kinds: tuple[Signal, ...]
    jumps: tuple[Expr, ...]  # each coordinate after the event whose index is `BESIDE_TIME`
    constants: tuple[Expr, ...]  # functions of the parameters, computed once for each run


def _next_time(event: Event) -> Expr:
    """An expression for the first time after `TIME` at which a timed event fires."""
    if event.every is not None:
        (first,) = event.at
        passed = algebra.Floor((TIME - first) / event.every) + 1
        return first + event.every * algebra.maximum(passed, 0)
    listed = [time for time in event.at if time.is_Number and len(event.at) > 1]
    fixed, others = np.unique(list(map(float, listed))), set(event.at) - set(listed)
    times = [Where(Less(TIME, time), time, NEVER) for time in event.at if time in others]
    tables = [algebra.Lookup(fixed, np.r_[fixed, NEVER], TIME)] if len(fixed) else []
    return minimum(*times, *tables)


def _by_event(cases: Sequence[tuple[int, Expr]], otherwise: Expr) -> Expr:
    """Select a case by the event's index, in a binary tree: a long chain would be too deep."""
    if len(cases) > 1:
        half = len(cases) // 2
        halves = _by_event(cases[:half], otherwise), _by_event(cases[half:], otherwise)
        return Where(Less(BESIDE_TIME, sympy.Integer(cases[half][0])), *halves)
    for k, new in cases:
        return Where(algebra.Equal(BESIDE_TIME, sympy.Integer(k)), new, otherwise)
    return otherwise


def write_event_functions(equations: Equations, logged: Sequence[bool]) -> EventFunctions:
    renamed, in_logs = in_solver_names(equations), InLogs(logged, underflow_safe=True)
    signals = [
        (_next_time(event), Signal.DUE) if event.when is None else (event.when, Signal.TRIGGER)
        for event in equations.events
    ]
    signals += [(condition, Signal.CONDITION) for condition in equations.conditions]
    signals += [(peak, Signal.PEAK) for peak in equations.peaks]
    expressions = [renamed(signal) for signal, _ in signals]
    kinds = [kind for _, kind in signals]
    due = [time for time, kind in zip(expressions, kinds, strict=True) if kind == Signal.DUE]
    expressions.append(minimum(next_break_in(equations), *due))

    cases: list[list[tuple[int, Expr]]] = [[] for _ in logged]
    for k, event in enumerate(equations.events):
        for i, size in event.changes:
            cases[i].append((k, (in_logs.log_of if logged[i] else in_logs.plain)(renamed(size))))
    jumps = [_by_event(own, coordinate(i)) for i, own in enumerate(cases)]
    constants = Constants(len(logged))
    return EventFunctions(
        tuple(constants.hoist(in_logs.plain(signal)) for signal in expressions),
        (*kinds, Signal.BREAK),
        tuple(map(constants.hoist, jumps)),
        tuple(constants.found),
    )
