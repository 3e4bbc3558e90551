"""A batch of runs of one model. It solves each thing once, for all the outputs that need it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import numpy as np
from sympy import Expr

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.settle import settle
from omnisa.dynamics.fates import REASONS, Fate
from omnisa.dynamics.measures.improper_integral import improper_integral
from omnisa.dynamics.measures.linearisation import Linearisation
from omnisa.dynamics.systems.prepare import prepare
from omnisa.dynamics.systems.system import System
from omnisa.ensemble.save_at import SaveAt
from omnisa.ensemble.trajectories import Trajectories
from omnisa.equations.algebra import names_in
from omnisa.equations.ode import Equations
from omnisa.models.model import Model
from omnisa.models.python.calls import Called
from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.caching import once
from omnisa.util.errors import InputError

T = TypeVar("T")
Reasons = dict[str, Mask]
"""Why values are missing, and in which runs. Where several apply, the first one counts."""


def failures(fate: Ints) -> Reasons:
    return {reason: fate == which for which, reason in REASONS.items()}


class Ensemble:
    def __init__(
        self,
        model: Model,
        inputs: Floats,
        save_at: SaveAt | None = None,
        equations: Equations | None = None,
    ) -> None:
        """The inputs have a row for each run, and a column for each of `model.inputs`."""
        self.model, self.inputs, self._equations = model, inputs, equations
        self.save_at = save_at or SaveAt()
        self.parameters, self.initial = np.hsplit(inputs, [len(model.parameters)])
        self._shared: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self.inputs)

    def shared(self, compute: Callable[..., T], *options: Any) -> T:
        """`compute(runs, *options)`, which is called only once."""
        if (compute, options) not in self._shared:
            self._shared[compute, options] = compute(self, *options)
        return self._shared[compute, options]

    def only(self, rows: Ints) -> Self:
        return type(self)(self.model, self.inputs[rows], equations=self._equations)

    def with_values(self, values: Mapping[str, float]) -> Self:
        inputs = self.inputs.copy()
        for name, value in values.items():
            inputs[:, list(self.model.inputs).index(name)] = value
        return type(self)(self.model, inputs, equations=self._equations)

    def with_death(self, state: int, rate: float) -> Self:
        return type(self)(
            self.model, self.inputs, equations=self.model.equations.with_death(state, rate)
        )

    @once
    def without_omnivory(self) -> Self:
        return self.with_values(self.model.without_omnivory)

    @once
    def system(self) -> System:
        return prepare(self._equations or self.model.equations)

    @once
    def start(self) -> Floats:
        return self.system.coordinates(self.initial)

    @once
    def attractors(self) -> Attractors:
        self.model.check_until(np.inf)
        if self.system.forcing.unknown and not self.model.solver.transient:
            raise InputError(
                f"{self.model.name} depends on t in a way that does not show when a run has "
                "settled. Under [solver], set `transient` to a time after which the forcing is "
                "steady or periodic, and `max_step` below its briefest event; or ask for `times` "
                "or a `window`."
            )
        return settle(self.system, self.parameters, self.start, self.model.solver)

    @property
    def settled(self) -> bool:
        """Whether any output has needed the runs' endings."""
        return "attractors" in vars(self)

    @once
    def failures(self) -> Reasons:
        return failures(self.attractors.fate)

    def failures_of(self, states: Mask | int) -> Reasons:
        """Those, and the runs in which one of these states is a tally that never stops."""
        endless = np.isinf(self.attractors.mean[:, states]).reshape(len(self), -1).any(axis=1)
        return failures(np.where(endless, Fate.DIVERGED, self.attractors.fate))

    @once
    def linearisation(self) -> Linearisation:
        return Linearisation(self.system, self.parameters, self.initial)

    def trajectories(self, save_at: SaveAt) -> Trajectories:
        """What is wanted here is found in one pass with all that was wanted from the outset."""
        return self.shared(Ensemble._trajectories, self.save_at | save_at)

    def _trajectories(self, save_at: SaveAt) -> Trajectories:
        given = self.system.equations, (self.parameters, self.initial), self.model.solver
        return Trajectories(
            *given, save_at, functools.partial(self.shared, Ensemble._attractors_of)
        )

    def _attractors_of(self, equations: Equations) -> Attractors:
        if equations == self.system.equations:
            return self.attractors
        return Ensemble(self.model, self.inputs, equations=equations).attractors

    def totals_of(self, formula: Expr) -> tuple[Floats, Ints]:
        """The formula, added up from the start until each run has settled; and the runs' fates."""
        equations = self.system.equations.with_accumulators([formula])
        more = Ensemble(self.model, np.c_[self.inputs, np.zeros(len(self))], equations=equations)
        if names_in(formula) & set(np.compress(self.system.left_out, self.system.equations.states)):
            given = more.system, more.parameters, more.start, self.model.solver
            return improper_integral(*given, self.attractors)
        return more.attractors.mean[:, -1], more.attractors.fate

    @once
    def _called(self) -> Called:
        return self.model.call(self.inputs)

    @property
    def raised(self) -> Reasons:
        """The runs in which a model that is a function raised an exception."""
        return self._called.failures

    @once
    def returned(self) -> dict[str, Floats]:
        """The results of such a model."""
        model, results, missing = self.model, self._called.columns, np.full(len(self), np.nan)
        if extra := results.keys() - {*model.returns, "y"}:
            raise InputError(
                f"{model.name} returns {min(extra)!r} in some runs, but not at the middle of the "
                "ranges. Return the same names and times in every run, with None or NaN for a "
                "missing value."
            )
        return {name: results.get(name, missing) for name in model.returns}
