"""A batch of runs of one model. It solves each thing once, for all the outputs that need it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.attractors.at_rest import AtRest
from omnisa.dynamics.attractors.ending import Ending
from omnisa.dynamics.attractors.tallies import settle
from omnisa.dynamics.fates import REASONS, Fate
from omnisa.dynamics.integration.course import Course, course
from omnisa.dynamics.systems.prepare import prepare
from omnisa.dynamics.systems.system import System
from omnisa.equations import Equations
from omnisa.errors import InputError
from omnisa.models.model import Model
from omnisa.models.python.functions import call_rows

T = TypeVar("T")
Reasons = dict[str, Mask]
"""Why values are missing, and in which runs. Where several apply, the first one counts."""


def failures(fate: Ints) -> Reasons:
    return {reason: fate == which for which, reason in REASONS.items()}


class _cached(cached_property[T]):
    """Without the lock of Python 3.11, which all instances share: threads would take turns."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return (
            self
            if instance is None
            else vars(instance).setdefault(self.attrname, self.func(instance))
        )


class Runs:
    def __init__(self, model: Model, inputs: Floats, equations: Equations | None = None) -> None:
        """The inputs have a row for each run, and a column for each of `model.inputs`."""
        self.model, self.inputs, self._equations = model, inputs, equations
        self.parameters, self.initial = np.hsplit(inputs, [len(model.parameters)])
        self._shared: dict[Any, Any] = {}
        self.courses: dict[tuple[Sequence[float], bool], Course] = {}

    def __len__(self) -> int:
        return len(self.inputs)

    def shared(self, compute: Callable[..., T], *options: Any) -> T:
        """`compute(runs, *options)`, which is called only once."""
        if (compute, options) not in self._shared:
            self._shared[compute, options] = compute(self, *options)
        return self._shared[compute, options]

    def only(self, rows: Ints) -> Self:
        return type(self)(self.model, self.inputs[rows], self._equations)

    def with_values(self, values: Mapping[str, float]) -> Self:
        inputs = self.inputs.copy()
        for name, value in values.items():
            inputs[:, list(self.model.inputs).index(name)] = value
        return type(self)(self.model, inputs, self._equations)

    def with_death(self, state: int, rate: float) -> Self:
        return type(self)(self.model, self.inputs, self.model.equations.with_death(state, rate))

    @_cached
    def without_omnivory(self) -> Self:
        return self.with_values(self.model.without_omnivory)

    @_cached
    def system(self) -> System:
        return prepare(self._equations or self.model.equations)

    @_cached
    def start(self) -> Floats:
        return self.system.coordinates(self.initial)

    @_cached
    def ending(self) -> Ending:
        if self.system.forcing.unknown and not self.model.solver.transient:
            raise InputError(
                f"{self.model.name} depends on t in a way that does not show when a run has "
                "settled. Under [solver], set `transient` to a time after which the forcing is "
                "steady or periodic, and `max_step` below its briefest event; or ask for `times`."
            )
        return settle(self.system, self.parameters, self.start, self.model.solver)

    @property
    def settled(self) -> bool:
        """Whether any output has needed the runs' endings."""
        return "ending" in vars(self)

    @_cached
    def failures(self) -> Reasons:
        return failures(self.ending.fate)

    def failures_of(self, states: Mask | int) -> Reasons:
        """Those, and the runs in which one of these states is a tally that never stops."""
        endless = np.isinf(self.ending.mean[:, states]).reshape(len(self), -1).any(axis=1)
        return failures(np.where(endless, Fate.DIVERGED, self.ending.fate))

    @_cached
    def at_rest(self) -> AtRest:
        return AtRest(self.system, self.parameters, self.initial)

    def course(self, times: Sequence[float], lowest: bool = False) -> Course:
        if (key := (tuple(times), lowest)) not in self.courses:
            given = self.system, self.parameters, self.start, self.model.solver
            self.courses[key] = course(*given, times, lowest=lowest)
        return self.courses[key]

    @_cached
    def returned(self) -> dict[str, Floats]:
        """The results of a model that is a function."""
        model, missing = self.model, np.full(len(self), np.nan)
        assert model.function
        results = call_rows(model.function, [list(model.parameters)], self.inputs, model.vectorised)
        if extra := results.keys() - {*model.returns, "y"}:
            raise InputError(
                f"{model.name} returns {min(extra)!r} in some runs, but not at the middle of the "
                "ranges. Return it in every run, as None where it has no value."
            )
        return {name: results.get(name, missing) for name in model.returns}
