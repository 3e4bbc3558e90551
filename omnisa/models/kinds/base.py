"""What all kinds of model share: their names, their initial sizes and their events."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.ode import Equations, Event, RateFunction
from omnisa.models import formula
from omnisa.models.declaration import Declaration
from omnisa.models.parameters import corners
from omnisa.models.python.calls import Called
from omnisa.models.python.signatures import Signature
from omnisa.models.states import initial_formulas, initial_sizes
from omnisa.util.arrays import Floats
from omnisa.util.errors import at

Rates = Sequence[Expr] | RateFunction


class Kind:
    """A model's behaviour. The defaults are those of a model with no rates and no Python code."""

    def __init__(self, model: Declaration) -> None:
        self.model = model

    def validate(self) -> None:
        """Raise an `InputError` for any mistake that shows without solving."""

    @property
    def rates(self) -> Rates:
        return ()

    @property
    def timed_formulas(self) -> Sequence[Expr]:
        """The formulas through which the rates may read a series."""
        return ()

    @property
    def names_used(self) -> set[str]:
        """The names that reach the rates or the function."""
        return algebra.names_in(*self.timed_formulas)

    @property
    def signature(self) -> Signature | None:
        """How the model's Python function takes its arguments, if it has one."""
        return None

    @property
    def notice(self) -> str:
        """The reason why a Python right-hand side is not compiled; "" otherwise."""
        return ""

    @property
    def counts(self) -> Sequence[str]:
        """The parameters that a right-hand side uses as counts, which no row may change."""
        return ()

    def raise_own_error(self, initial: Floats, parameters: Floats) -> None:
        """For a run that has stalled: raise the exception that the user's code would raise."""

    @cached_property
    def returns(self) -> list[str]:
        """The names of the results of a plain function, such as `N@10`."""
        return []

    @property
    def returned_names(self) -> list[str]:
        """The names of those results, with one name for each series."""
        return list(dict.fromkeys(name.rpartition("@")[0] or name for name in self.returns))

    def call(self, inputs: Floats) -> Called:
        """The results of a plain function for these rows of parameters."""
        return Called({}, {})

    @cached_property
    def vocabulary(self) -> dict[str, Expr]:
        """The expression for each name that a formula may hold."""
        model = self.model
        series = {name: series.expression for name, series in model.series.items()}
        names = [*model.parameters, *model.states, *self.returns]
        return formula.vocabulary(names, model.definitions, series)

    @cached_property
    def initial_formulas(self) -> dict[str, Expr]:
        states = self.model.states
        any_formula = any(isinstance(state.initial, str) for state in states.values())
        return initial_formulas(states, self.vocabulary if any_formula else {}, self.model.start)

    @cached_property
    def initial_sizes(self) -> dict[str, Floats]:
        """By state: its initial size at the defaults, and then at corners of the ranges."""
        return initial_sizes(self.model.states, self.initial_formulas, self.model.parameters)

    @cached_property
    def typical_sizes(self) -> Floats:
        """The initial sizes at the defaults; but the lowest, for a state that may start below 0."""
        return np.array([x.min() if x.min() < 0 else x[0] for x in self.initial_sizes.values()])

    @cached_property
    def events(self) -> tuple[Event, ...]:
        model = self.model
        events, trials = [], corners(model.parameters if model.events else {})
        for k, event in enumerate(model.events, 1):
            with at(f"events[{k}]"):
                events.append(event.read(self.vocabulary, tuple(model.states), model.start, trials))
        return tuple(events)

    def equations_with(self, rates: Rates) -> Equations:
        model = self.model
        defaults = tuple(parameter.default for parameter in model.parameters.values())
        counted = tuple(state.species for state in model.states.values())
        given = tuple(self.typical_sizes.tolist()), defaults, counted, model.start, self.events
        return Equations(rates, tuple(model.states), tuple(model.parameters), *given)
