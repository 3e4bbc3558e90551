"""The choice of a solver. Each is a `Solver`, and the equations decide which one serves."""

from omnisa.dynamics.solvers.base import Solver
from omnisa.dynamics.solvers.batched import BatchSolver
from omnisa.dynamics.solvers.lsoda import LsodaSolver
from omnisa.dynamics.solvers.web import WebSolver
from omnisa.equations.ode import Equations
from omnisa.equations.solver_settings import Settings

SOLVERS: tuple[type[Solver], ...] = WebSolver, LsodaSolver, BatchSolver  # the specialised first


def solver_for(equations: Equations, settings: Settings) -> Solver:
    """The first solver that suits these equations."""
    kind = next(kind for kind in SOLVERS if kind.suits(equations, settings))
    return kind(equations, settings)
