"""A model's equations, as the solver takes them."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import sympy
from sympy import Expr

from omnisa.equations.algebra import NEVER, TIME, Less, Maximum, evaluate_all
from omnisa.util.arrays import Floats

Forgiven = tuple[type[Exception], ...]  # exceptions that only mean that the rates have no value
ManyRuns = Callable[[Floats, Floats, Floats, Forgiven], Floats]  # times, sizes, parameters → rates
ForOdeint = tuple[Callable[..., Any], tuple[Any, ...], bool]  # odeint's `func`, `args`, `tfirst`


@dataclass(frozen=True)
class RateFunction:
    """Rates that only Python can give. Arrays have a row for each run."""

    rows: ManyRuns
    until: float  # the function must not be called at a later time
    timed: bool  # whether it may depend on the time
    # From one run's parameters to the function as SciPy takes it.
    one_run: Callable[[Floats], AbstractContextManager[ForOdeint]] | None = None

    def __call__(
        self, t: Floats, sizes: Floats, parameters: Floats, forgiven: Forgiven = ()
    ) -> Floats:
        # An overflow only means that a trial step went too far.
        return self.rows(np.minimum(t, self.until), sizes, parameters, (OverflowError, *forgiven))


@dataclass(frozen=True)
class _WithAccumulators:
    """The rates of a Python function of n states, followed by the values of some formulas."""

    rates: ManyRuns
    names: tuple[str, ...]
    n: int
    integrands: tuple[Expr, ...]

    def __call__(self, t: Floats, x: Floats, p: Floats, forgiven: Forgiven) -> Floats:
        values = dict(zip(self.names, [*x.T[: self.n], *p.T], strict=True)) | {TIME.name: t}
        more = [np.broadcast_to(one, t.shape) for one in evaluate_all(self.integrands, values)]
        return np.column_stack([self.rates(t, x[:, : self.n], p, forgiven), *more])


@dataclass(frozen=True)
class Event:
    """A jump in the sizes: at given times, periodically, or as a condition turns true."""

    changes: tuple[tuple[int, Expr], ...]  # the index of each state that it sets, and the new size
    at: tuple[Expr, ...] = ()
    every: Expr | None = None  # the period; `at` then holds the first time
    when: Expr | None = None  # above 0 where the condition is true


@dataclass(frozen=True)
class BioenergeticRates(Sequence[Expr]):
    """The rates of a food web, as a list of links. With w a link's weight and B a size:

        D_i = floor_i + interference_i B_i + satiation_i Σ_j w_ij bulk_j B_j**h
        dB_i/dt = own_i - metabolism_i B_i + gain_i B_i/D_i Σ_j w_ij worth_j B_j**h
                  - exposure_i B_i**h Σ_k w_ki harm_k B_k/D_k

    `own` is logistic growth for a producer, and `growth * (capacity - B)` for a supply. The same
    rates can be had as expressions, which are slow to make for a large web.
    """

    OF_EACH: ClassVar = (
        *("growth", "capacity", "metabolism", "floor", "interference", "satiation"),
        *("gain", "harm", "bulk", "worth", "exposure"),
    )

    links: tuple[tuple[int, int, float, bool], ...]  # consumer (sorted), resource, w, omnivorous
    producers: tuple[int, ...]
    supplies: tuple[int, ...]
    # Formulas of the parameters: h, alpha, the factor on omnivorous links, then `OF_EACH` in turn.
    constants: tuple[Expr, ...]
    written_out: Callable[[], tuple[Expr, ...]] = field(compare=False)

    @property
    def size(self) -> int:
        return len(self.constants) // len(self.OF_EACH)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, place: Any) -> Any:
        return self.written_out()[place]


@dataclass(frozen=True)
class Equations:
    """The rates of the states, as expressions or as a function."""

    rates: Sequence[Expr] | RateFunction
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    initial: tuple[float, ...]  # typical initial sizes; negative if a state may start below 0
    defaults: tuple[float, ...]  # of the parameters
    counted: tuple[bool, ...]  # by state: whether it is a species, and so part of the total size
    start: float = 0.0
    events: tuple[Event, ...] = ()
    conditions: tuple[Expr, ...] = ()  # the solver records the first time that each is above 0
    peaks: tuple[Expr, ...] = ()  # the solver records the highest value of each

    def with_accumulators(self, integrands: Sequence[Expr]) -> Self:
        """The same equations, with one more state for each formula: its integral, not logged."""
        if not integrands:
            return self
        n, rates = len(self.states), self.rates
        if callable(rates):
            rows = _WithAccumulators(
                rates.rows, (*self.states, *self.parameters), n, tuple(integrands)
            )
            timed = rates.timed or any(integrand.has(TIME) for integrand in integrands)
            rates = RateFunction(rows, rates.until, timed)
        else:
            rates = (*rates, *integrands)
        return replace(
            self,
            rates=rates,
            states=(*self.states, *(f"integral {k}" for k in range(len(integrands)))),
            initial=self.initial + (-1.0,) * len(integrands),
            counted=self.counted + (False,) * len(integrands),
        )

    def with_death(self, state: int, rate: float) -> Self:
        """The same equations, with an extra death rate for one state."""
        rates, extra = self.rates, rate * (np.arange(len(self.states)) == state)
        if callable(rates):

            def rows(t: Floats, x: Floats, p: Floats, forgiven: Forgiven) -> Floats:
                return rates.rows(t, x, p, forgiven) - extra * x

            return replace(self, rates=RateFunction(rows, rates.until, rates.timed))

        def dying() -> tuple[Expr, ...]:
            less = rates[state] - rate * sympy.Symbol(self.states[state])
            return *rates[:state], less, *rates[state + 1 :]

        if not isinstance(rates, BioenergeticRates):
            return replace(self, rates=dying())
        constants = list(rates.constants)
        constants[3 + BioenergeticRates.OF_EACH.index("metabolism") * len(rates) + state] += rate
        return replace(self, rates=replace(rates, constants=tuple(constants), written_out=dying))


def _comparisons(margin: Expr) -> list[Expr]:
    """The comparisons within a condition, whose `and`, `or` and `not` are maxima and signs."""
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
