"""One run, as the checks ask about it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from omnisa.dynamics.reference.budget import Budget
from omnisa.dynamics.reference.events import Events
from omnisa.dynamics.reference.forcing import Forcing
from omnisa.dynamics.reference.limit import Limit, limit
from omnisa.dynamics.reference.path import Path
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
    transient: float
    """The time before which the run does not count as settled."""
    formulas: Sequence[Expr] = ()
    """Those that will be read along the path. The steps follow their seasons too."""

    def path(self, budget: Budget) -> Path:
        """The run at its start."""
        given = self.equations, self.parameters
        forcing = Forcing(*given, self.formulas)
        return Path(Rates(*given), Events(*given), forcing, self.initial, self.max_step, budget)

    def limit(self) -> Limit:
        """Where the run ends up. Raises `Ended` if SciPy cannot say."""
        with np.errstate(all="ignore"):
            return limit(self.path(Budget(PATIENCE * STEPS)), self.transient, STEPS)
