"""A model's equations, as the solver takes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import sympy
from sympy import Expr

from omnisa.algebra import NEVER, TIME, Less, Maximum, evaluate
from omnisa.arrays import Floats

RateFunction = Callable[[float, Floats, Floats], Floats]


@dataclass(frozen=True)
class _WithTallies:
    rates: RateFunction
    names: tuple[str, ...]
    n: int
    integrands: tuple[Expr, ...]

    def __call__(self, t: float, x: Floats, p: Floats) -> Floats:
        values = dict(zip(self.names, [*x[: self.n], *p], strict=True)) | {TIME.name: t}
        more = [evaluate(integrand, values) for integrand in self.integrands]
        return np.r_[self.rates(t, x[: self.n], p), more]


@dataclass(frozen=True)
class Event:
    """A jump in the sizes: at given times, periodically, or as a condition turns true."""

    changes: tuple[tuple[int, Expr], ...]
    """The place of each state that it sets, and the new size."""
    at: tuple[Expr, ...] = ()
    every: Expr | None = None
    """The period; `at` then holds the first time."""
    when: Expr | None = None
    """Above 0 where the condition is true."""


@dataclass(frozen=True)
class Equations:
    """The rates of the states, as expressions or as a function `(t, sizes, parameters)`."""

    rates: tuple[Expr, ...] | RateFunction
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    initial: tuple[float, ...]
    """Typical initial sizes; negative for a state that may start below 0."""
    defaults: tuple[float, ...]
    counted: tuple[bool, ...]
    """The states that make up the total size."""
    start: float = 0.0
    events: tuple[Event, ...] = ()
    conditions: tuple[Expr, ...] = ()
    """The solver notes the first time at which each of these is above 0..."""
    peaks: tuple[Expr, ...] = ()
    """...and the highest value of each of these."""

    def with_tallies(self, integrands: Sequence[Expr]) -> Self:
        """The same equations, and a plain state that adds up each of the formulas."""
        if not integrands:
            return self
        n, rates = len(self.states), self.rates
        if callable(rates):
            rates = _WithTallies(rates, (*self.states, *self.parameters), n, tuple(integrands))
        else:
            rates = (*rates, *integrands)
        return replace(
            self,
            rates=rates,
            states=(*self.states, *(f"tally {k}" for k in range(len(integrands)))),
            initial=self.initial + (-1.0,) * len(integrands),
            counted=self.counted + (False,) * len(integrands),
        )

    def with_death(self, state: int, rate: float) -> Self:
        """The same equations, with an extra death rate for one state."""
        rates, extra = self.rates, rate * (np.arange(len(self.states)) == state)
        if callable(rates):
            return replace(self, rates=lambda t, x, p: rates(t, x, p) - extra * x)
        dying = rates[state] - rate * sympy.Symbol(self.states[state])
        return replace(self, rates=(*rates[:state], dying, *rates[state + 1 :]))


def _comparisons(margin: Expr) -> list[Expr]:
    """Those that a condition was made of, as its `and`, `or` and `not` became maxima and signs."""
    offset, rest = margin.as_coeff_Add()
    sign, inner = rest.as_coeff_Mul()
    if isinstance(inner, Maximum) and abs(sign) == 1 and abs(offset) < 1 / NEVER:
        return [found for part in inner.args for found in _comparisons(part)]
    return [Less(0, margin)]


def formulas_of(equations: Equations) -> list[Expr]:
    """All that the solver evaluates along a run, beside the rates."""
    changes = [size for event in equations.events for _, size in event.changes]
    triggers = [event.when for event in equations.events if event.when is not None]
    tests = [test for margin in (*triggers, *equations.conditions) for test in _comparisons(margin)]
    return [*changes, *tests, *equations.peaks]
