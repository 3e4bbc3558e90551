"""Events: jumps in the states, at given times or when a condition becomes true."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
import sympy
from pydantic import BeforeValidator, Field, model_validator
from sympy import Expr

from omnisa.equations import algebra, ode
from omnisa.files.schema import Schema
from omnisa.models import formula
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError, at, unknown

MAX_TIMES = 10_000


def _as_list(given: Any) -> Any:
    return given if given is None else np.atleast_1d(np.array(given, object)).tolist()


_Times = Annotated[list[str] | None, BeforeValidator(_as_list)]


class DeclaredEvent(Schema):
    """An event as a model file states it: new values in `set`, and `at`, `every` or `when`."""

    set: dict[str, str] = Field(min_length=1)
    at: _Times = Field(None, min_length=1, max_length=MAX_TIMES)
    every: str | None = None
    first: str | None = None
    when: str | None = None

    @model_validator(mode="after")
    def _one_cause(self) -> Self:
        given = [key for key in ("at", "every", "when") if getattr(self, key) is not None]
        if len(given) != 1:
            raise InputError(
                f"an event needs one of `at`, `every` and `when`, but has {len(given)}. Write "
                'at = [10, 20], every = 1 or when = "N > 500".'
            )
        if self.first is not None and self.every is None:
            raise InputError("`first` goes with `every`. For a single time, use `at`.")
        return self

    def __str__(self) -> str:
        cause = f"when {self.when}" if self.when else f"at t = {', '.join(self.at or ())}"
        if self.every:
            cause = f"every {self.every}" + (f", first at t = {self.first}" if self.first else "")
        return f"{cause}: " + ", ".join(f"{state} becomes {new}" for state, new in self.set.items())

    def read(
        self,
        names: Mapping[str, Expr],
        states: Sequence[str],
        start: float,
        samples: dict[str, Floats],
    ) -> ode.Event:
        """Parse the event, and check its times at `samples` of the parameters' ranges."""
        changes = []
        for state, text in self.set.items():
            if state not in states:
                with at("set"):
                    raise unknown("state", state, states)
            with at(f"set.{state}"):
                changes.append((states.index(state), formula.parse(text, names)))
        if self.when is not None:
            with at("when"):
                when = formula.parse_condition(self.when, names, states)
                if not algebra.names_in(when) & {*states, "t"}:
                    raise InputError(f"{self.when!r} never changes. Give a condition on a state.")
            return ode.Event(tuple(changes), when=when)

        def time(key: str, text: str, minimum: float, rule: str) -> Expr:
            with at(key):
                expression = formula.parse(text, names)
                if varying := algebra.names_in(expression) - samples.keys():
                    name = min(varying)
                    raise InputError(f"{text!r} holds {name}. Use parameters, or else `when`.")
                if not (lowest := algebra.evaluate(expression, samples).min()) >= minimum:
                    verb = "is" if expression.is_Number else f"is {text!r}, which can be"
                    raise InputError(f"this {verb} {lowest:g}, but must be {rule}.")
            return expression

        if self.every is None:
            rule = f"at or after the start, {start:g}"
            times = tuple(time("at", text, start, rule) for text in self.at or ())
            return ode.Event(tuple(changes), times)
        every = time("every", self.every, np.finfo(float).tiny, "above 0")
        if not self.first:
            return ode.Event(tuple(changes), (sympy.Float(start) + every,), every)
        return ode.Event(tuple(changes), (time("first", self.first, -np.inf, "a time"),), every)
