"""What a solver must do. Parameters and initial sizes have a row for each run."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from sympy import Expr

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.integration.solve import Solution, WindowStatistics
from omnisa.dynamics.systems.audit import audit
from omnisa.dynamics.systems.prepare import prepare
from omnisa.equations.ode import Equations
from omnisa.equations.save_at import SaveAt
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints

Found = tuple[Floats, Ints]  # values by run; and the `Fate` that kept a run from its value, or 0


class Destination(NamedTuple):
    """What is known of the runs' ends, so that their transients are followed no further."""

    attractors: Attractors
    pending: Floats  # (runs, conditions): 1 where a condition may yet come true


class Solver(ABC):
    """Solves one system of equations. No run's result may depend on the other runs."""

    description: ClassVar[str]  # its method, as the report names it

    def __init__(self, equations: Equations, settings: Settings) -> None:
        self.equations, self.settings, self.system = equations, settings, prepare(equations)

    @classmethod
    @abstractmethod
    def suits(cls, equations: Equations, settings: Settings) -> bool:
        """Whether this solver should be the one for these equations."""

    @property
    @abstractmethod
    def batch_sizes(self) -> range:
        """The numbers of runs that it solves efficiently in one call."""

    def audit(self, parameters: Floats) -> None:
        """Raise a `RunError` unless the compiled rates are the plain ones, at these parameters."""
        audit(self.system, parameters)

    @abstractmethod
    def settle(self, parameters: Floats, initial: Floats) -> Attractors:
        """Find each run's attractor, and verify it in the plain equations."""

    @abstractmethod
    def solve(
        self, parameters: Floats, initial: Floats, save_at: SaveAt, ends: Destination | None
    ) -> Solution:
        """Integrate from the start, and record what `save_at` names.

        Records over the whole run need its attractor, in `ends`, to know when to stop.
        """

    @abstractmethod
    def circuit(
        self, parameters: Floats, attractors: Attractors, save_at: SaveAt
    ) -> tuple[WindowStatistics, Floats]:
        """The statistics of one passage round each attractor, and the time that it takes."""

    def prefers_quadrature(self, integrand: Expr) -> bool:
        """Whether `improper_integral` costs less than equations with one more state would."""
        return False

    @abstractmethod
    def improper_integral(
        self, parameters: Floats, initial: Floats, attractors: Attractors, integrand: Expr
    ) -> Found:
        """The integral over all time of a formula that reads an accumulator, or that it prefers."""

    @abstractmethod
    def simulate(
        self, parameters: Floats, initial: Floats, times: Floats, arrivals: Floats
    ) -> tuple[Floats, int]:
        """One run's sizes by time, NaN once it has failed; and its `Fate` if it did, or 0.

        Each state is absent until its time in `arrivals`, when it gains its initial size.
        """
