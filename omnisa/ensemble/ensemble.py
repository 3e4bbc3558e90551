"""The ensemble: rows of inputs, and each result for them, solved once for all the outputs."""

import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import numpy as np
from sympy import Expr

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.measures.linearisation import Linearisation
from omnisa.dynamics.solvers import solver_for
from omnisa.dynamics.solvers.base import Found, Solver
from omnisa.dynamics.solvers.trajectories import Trajectories
from omnisa.dynamics.systems.system import System
from omnisa.equations.algebra import names_in
from omnisa.equations.ode import Equations
from omnisa.equations.save_at import SaveAt
from omnisa.models.model import Model
from omnisa.models.python.calls import Called
from omnisa.util.arrays import Floats, Ints
from omnisa.util.caching import once
from omnisa.util.errors import InputError

T = TypeVar("T")


class Ensemble:
    """Runs of one model. `inputs` has a row for each run, and a column for each of `model.inputs`.

    `save_at` is all that the outputs will ask of the trajectories. `equations` replace the model's.
    """

    def __init__(
        self,
        model: Model,
        inputs: Floats,
        save_at: SaveAt | None = None,
        equations: Equations | None = None,
    ) -> None:
        self.model, self.inputs, self._equations = model, inputs, equations
        self.save_at = save_at or SaveAt()
        self.parameters, self.initial = np.hsplit(inputs, [len(model.parameters)])
        self._shared: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self.inputs)

    def shared(self, compute: Callable[..., T], *options: Any) -> T:
        """The result of `compute(runs, *options)`, which is called only once."""
        if (compute, options) not in self._shared:
            self._shared[compute, options] = compute(self, *options)
        return self._shared[compute, options]

    def only(self, rows: Ints) -> Self:
        return type(self)(self.model, self.inputs[rows], equations=self._equations)

    def with_values(self, values: Mapping[str, float]) -> Self:
        """The same runs, with these inputs set in all of them."""
        inputs = self.inputs.copy()
        for name, value in values.items():
            inputs[:, list(self.model.inputs).index(name)] = value
        return type(self)(self.model, inputs, equations=self._equations)

    def with_equations(self, equations: Equations) -> Self:
        return type(self)(self.model, self.inputs, equations=equations)

    def with_accumulator(self, integrand: Expr) -> Self:
        """The same runs, with a last state that integrates the formula from 0."""
        equations = self.solver.equations.with_accumulators([integrand])
        return type(self)(self.model, np.c_[self.inputs, np.zeros(len(self))], equations=equations)

    @once
    def without_omnivory(self) -> Self:
        return self.with_values(self.model.without_omnivory)

    @once
    def solver(self) -> Solver:
        return solver_for(self._equations or self.model.equations, self.model.solver)

    @property
    def system(self) -> System:
        """The equations, with what has been read of their structure. Asking solves nothing."""
        return self.solver.system

    def check_long_run(self) -> None:
        """Raise an `InputError` if the runs cannot be followed to their attractors."""
        self.model.check_until(np.inf)
        if self.system.forcing.unknown and not self.model.solver.transient:
            raise InputError(
                f"{self.model.name} depends on t in a way that does not show when a run has "
                "settled. Under [solver], set `transient` to a time after which the forcing is "
                "steady or periodic, and `max_step` below its briefest event; or ask for `times` "
                "or a `window`."
            )

    @once
    def attractors(self) -> Attractors:
        self.check_long_run()
        return self.solver.settle(self.parameters, self.initial)

    @once
    def linearisation(self) -> Linearisation:
        return Linearisation(self.system, self.parameters, self.initial)

    def trajectories(self, save_at: SaveAt) -> Trajectories:
        """The trajectories with these records, from the integration that serves all the outputs."""
        return self.shared(Ensemble._trajectories, self.save_at | save_at)

    def _trajectories(self, save_at: SaveAt) -> Trajectories:
        # By a weak reference: a cycle would hold a chunk's arrays long after its end.
        settle = functools.partial(Ensemble.shared, weakref.proxy(self), Ensemble._attractors_of)
        return Trajectories(self.solver, self.parameters, self.initial, save_at, settle)

    def _attractors_of(self, equations: Equations) -> Attractors:
        same = equations == self.solver.equations
        return (self if same else self.with_equations(equations)).attractors

    def reads_accumulator(self, formula: Expr) -> bool:
        """Whether the formula holds a state that takes no part in the attractor."""
        accumulators = np.compress(self.system.left_out, self.solver.equations.states)
        return bool(names_in(formula) & set(accumulators))

    def integrates_along(self, formula: Expr) -> bool:
        """Whether `improper_integral` follows the runs to their attractors, and adds no state."""
        return self.reads_accumulator(formula) or self.solver.prefers_quadrature(formula)

    def improper_integral(self, integrand: Expr) -> Found:
        """The integral of the formula from the start, over all time."""
        if self.integrates_along(integrand):
            given = self.parameters, self.initial, self.attractors
            values, fate = self.solver.improper_integral(*given, integrand)
        else:
            ends = self.with_accumulator(integrand).attractors
            values, fate = ends.mean[:, -1], ends.fate
        return values, np.where(np.isinf(values), Fate.DIVERGED, fate)

    @once
    def called(self) -> Called:
        """For a model that is a plain function: its results by name, and the runs that raised."""
        return self.model.kind.call(self.inputs)
