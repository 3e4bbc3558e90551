"""`Kind`: the interface of all kinds of model, and the parsing that they share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.ode import Equations, Event, RateFunction
from omnisa.models import formula
from omnisa.models.declaration import Declaration
from omnisa.models.parameters import corner_values
from omnisa.models.python.calls import Called
from omnisa.models.python.signatures import Signature
from omnisa.models.states import initial_formulas, initial_sizes
from omnisa.util.arrays import Floats
from omnisa.util.errors import at

Rates = Sequence[Expr] | RateFunction


class Kind:
    """The behaviour of one form of model. The defaults suit one with no rates or Python code."""

    def __init__(self, model: Declaration) -> None:
        self.model = model

    def validate(self) -> None:
        """Raise an `InputError` for any mistake that shows without solving."""

    @property
    def rates(self) -> Rates:
        """The right-hand side: an expression for each state, or a function if it has none."""
        return ()

    @property
    def rate_expressions(self) -> Sequence[Expr]:
        """The expressions that the rates are known to evaluate, without tracing any Python.

        They are the rate formulas, or the series that a Python right-hand side receives.
        """
        return ()

    @property
    def names_used(self) -> set[str]:
        """The names of the parameters and states that the rates or the function read."""
        return algebra.names_in(*self.rate_expressions)

    @property
    def signature(self) -> Signature | None:
        """How the model's Python function takes its arguments, if it has one."""
        return None

    @property
    def notice(self) -> str:
        """A message that says why a Python right-hand side is not compiled, or ""."""
        return ""

    @property
    def integer_parameters(self) -> Sequence[str]:
        """The parameters that a right-hand side needs as integers, which must not vary."""
        return ()

    def raise_own_error(self, initial: Floats, parameters: Floats) -> None:
        """Repeat a failed compiled run in Python, so that the user's exception is raised."""

    @cached_property
    def returns(self) -> list[str]:
        """The columns that a `function` returns. A series has one for each time, as `N@10`."""
        return []

    @property
    def returned_names(self) -> list[str]:
        """The names in `returns` without their times: `N` for `N@10` and `N@20`."""
        return list(dict.fromkeys(name.rpartition("@")[0] or name for name in self.returns))

    def call(self, inputs: Floats) -> Called:
        """The results of a `function` for `inputs` of shape (runs, parameters)."""
        return Called({}, {})

    @cached_property
    def vocabulary(self) -> dict[str, Expr]:
        """The expression for each name that a formula may use."""
        model = self.model
        series = {name: series.expression for name, series in model.series.items()}
        names = [*model.parameters, *model.states, *self.returns]
        return formula.vocabulary(names, model.definitions, series)

    @cached_property
    def initial_formulas(self) -> dict[str, Expr]:
        """The parsed initial sizes of the states that give theirs as a formula."""
        states = self.model.states
        any_formula = any(isinstance(state.initial, str) for state in states.values())
        return initial_formulas(states, self.vocabulary if any_formula else {}, self.model.start)

    @cached_property
    def initial_sizes(self) -> dict[str, Floats]:
        """Each state's initial size at the default parameters, then at corners of the ranges."""
        return initial_sizes(self.model.states, self.initial_formulas, self.model.parameters)

    @cached_property
    def typical_sizes(self) -> Floats:
        """The default initial sizes; for a state that may start below 0, its lowest one."""
        return np.array([x.min() if x.min() < 0 else x[0] for x in self.initial_sizes.values()])

    @cached_property
    def events(self) -> tuple[Event, ...]:
        model, states, events = self.model, tuple(self.model.states), []
        samples = corner_values(model.parameters if model.events else {})
        for k, event in enumerate(model.events, 1):
            with at(f"events[{k}]"):
                events.append(event.read(self.vocabulary, states, model.start, samples))
        return tuple(events)

    def equations_with(self, rates: Rates) -> Equations:
        model = self.model
        defaults = tuple(parameter.default for parameter in model.parameters.values())
        counted = tuple(state.species for state in model.states.values())
        names = tuple(model.states), tuple(model.parameters)
        initial = tuple(self.typical_sizes.tolist())
        return Equations(rates, *names, initial, defaults, counted, model.start, self.events)
