"""A model's equations, as the solver takes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import sympy
from sympy import Expr

from omnisa.arrays import Floats

RateFunction = Callable[[float, Floats, Floats], Floats]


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

    def with_death(self, state: int, rate: float) -> Self:
        """The same equations, with an extra death rate for one state."""
        rates, extra = self.rates, rate * (np.arange(len(self.states)) == state)
        if callable(rates):
            return replace(self, rates=lambda t, x, p: rates(t, x, p) - extra * x)
        dying = rates[state] - rate * sympy.Symbol(self.states[state])
        return replace(self, rates=(*rates[:state], dying, *rates[state + 1 :]))
