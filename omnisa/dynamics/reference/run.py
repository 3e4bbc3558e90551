"""One run as the reference solver takes it, and its attractor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from omnisa.dynamics.reference.budget import Budget
from omnisa.dynamics.reference.events import RunEvents
from omnisa.dynamics.reference.forcing import RunForcing
from omnisa.dynamics.reference.limit import Limit, limit
from omnisa.dynamics.reference.path import Integration
from omnisa.dynamics.reference.rates import Rates
from omnisa.equations.ode import Equations
from omnisa.util.arrays import Floats

STEPS = 60_000  # after this many, a run without a trend is irregular; they take a few seconds
PATIENCE = 8  # a run that still has a trend gets this many times those steps


@dataclass(frozen=True)
class Run:
    """The equations, one row of inputs, and what the user has said about the forcing."""

    equations: Equations
    parameters: Floats
    initial: Floats
    max_step: float
    transient: float  # the time before which the run does not count as settled
    formulas: Sequence[Expr] = ()  # that outputs will read; the steps resolve their forcing too

    def path(self, budget: Budget) -> Integration:
        """An integrator at the run's start."""
        given = self.equations, self.parameters
        forcing = RunForcing(*given, self.formulas)
        rates, events = Rates(*given), RunEvents(*given)
        return Integration(rates, events, forcing, self.initial, self.max_step, budget)

    def limit(self) -> Limit:
        """The run's attractor. Raises `Ended` if SciPy cannot find it."""
        with np.errstate(all="ignore"):
            return limit(self.path(Budget(PATIENCE * STEPS)), self.transient, STEPS)
