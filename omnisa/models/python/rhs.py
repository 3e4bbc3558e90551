"""A user's right-hand side, called with plain numbers."""

import contextlib
import copy
import dis
import inspect
import pickle
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.ode import Forgiven, ForOdeint
from omnisa.models.python.containers import Layout, named
from omnisa.models.python.functions import Function, name_of, noting
from omnisa.models.python.signatures import (
    arguments_of,
    first_that_works,
    read_signature,
)
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError

OneRun = Callable[[float, Floats], Any]
RUNS_KEPT = 256
"""The arguments of this many runs are kept ready."""


class Style(NamedTuple):
    """One way to call the function."""

    time_first: bool
    form: int
    named_states: bool


class RightHandSide:
    def __init__(
        self,
        rhs: Function,
        states: Layout,
        parameters: Layout,
        series: Mapping[str, Expr],
        counts_errors: bool,
    ) -> None:
        """It gets those of the series that it has arguments for, after the parameters."""
        self.rhs, self.states, self.counts_errors = rhs, states, counts_errors
        self.series = {a.name: series[a.name] for a in arguments_of(rhs) if a.name in series}
        self.names = [*parameters.names, *states.names, "t"]
        self.lay_out(replace(parameters, names=[*parameters.names, *self.series]))
        self.styles: list[Style] = []
        """Those that work, once `learning` has found them. The first is in use."""
        self.surest = Style(True, 0, True)
        self.writes = True
        """Whether it needs copies of its arguments."""

    def lay_out(self, layout: Layout) -> None:
        self.layout, self.signature = layout, read_signature(self.rhs, layout, skip=2)
        self._bound: dict[Style, dict[bytes, OneRun]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": {}}

    def with_constants(self, constants: Mapping[str, Any]) -> "RightHandSide":
        other = copy.copy(self)
        other.lay_out(replace(self.layout, constants=constants))
        return other

    def bind(self, style: Style, values: Any, function: Function | None = None) -> OneRun:
        """The function, for one run. What it writes into its arguments lasts for one call."""
        args, kwargs = self.signature.forms[style.form](values)
        rhs, states, constants = function or self.rhs, self.states, self.layout.constants.values()
        own = [
            isinstance(given, np.ndarray | dict) and not any(given is c for c in constants)
            for given in (*args, *kwargs.values())
        ]
        if style.named_states or kwargs or sum(own) > (len(args) == 1):

            def call(t: float, y: Floats) -> Any:
                y = named(y, states) if style.named_states else y.copy()
                more, keywords = self.signature.forms[style.form](values)
                return rhs(*((t, y) if style.time_first else (y, t)), *more, **keywords)

            return call
        # The usual cases, in which any more work would cost as much as a small model.
        if any(own):
            fresh = args[0].copy
            if style.time_first:
                return lambda t, y: rhs(t, y.copy(), fresh())
            return lambda t, y: rhs(y.copy(), t, fresh())
        if style.time_first:
            return lambda t, y: rhs(t, y.copy(), *args)
        return lambda t, y: rhs(y.copy(), t, *args)

    def rates_in(self, style: Style, t: Any, sizes: Floats, values: Floats) -> Floats:
        rates = np.array(self.bind(style, values)(t, sizes), float).ravel()
        if len(rates) != len(sizes):
            raise InputError(
                f"the function {name_of(self.rhs)} returns {len(rates)} rates for "
                f"{len(sizes)} states. Give one for each of {', '.join(self.states.names)}."
            )
        return rates

    def with_series(self, t: Floats, parameters: Floats) -> Floats:
        forcing = [algebra.evaluate(series, {"t": t}) for series in self.series.values()]
        return np.column_stack([parameters, *forcing]) if forcing else parameters

    def at(self, t: Any, sizes: Floats, values: Floats) -> Floats:
        """The values include the series'."""
        with noting(self.names, np.r_[values[: len(values) - len(self.series)], sizes, t or 0]):
            return first_that_works(
                self.styles, lambda style: self.rates_in(style, t, sizes, values)
            )

    def __call__(self, t: Floats, sizes: Floats, parameters: Floats, forgiven: Forgiven) -> Floats:
        """A row for each run."""
        rates, n, style = np.full(sizes.shape, np.nan), sizes.shape[1], self.styles[0]
        values = np.array(self.with_series(t, parameters), order="C")
        if len(self._bound.get(style, ())) > RUNS_KEPT:
            self._bound = {}
        bound = self._bound.setdefault(style, {})
        with noting(self.names[: parameters.shape[1]], parameters):
            for k, (time, y, p) in enumerate(zip(t.tolist(), sizes, values, strict=True)):
                try:
                    call = bound.get(key := p.tobytes()) or bound.setdefault(
                        key, self.bind(style, p)
                    )
                    found = call(time, y)
                    rates[k] = found if n > 1 and len(found) == n else np.reshape(found, n)
                except (Exception, SystemExit):  # again, to try other styles and name the values
                    with contextlib.suppress(*forgiven, *self._counted):
                        rates[k] = self.at(time, y, p)
        return rates

    @property
    def _counted(self) -> Forgiven:
        return (Exception,) if self.counts_errors else ()

    @contextlib.contextmanager
    def one_run(self, parameters: Floats) -> Iterator[ForOdeint]:
        style = self.styles[0]
        args, kwargs = self.signature.forms[style.form](parameters)
        plain = not (style.named_states or kwargs or self.writes)
        with noting(self.names[: len(parameters)], parameters):
            if plain:
                yield self.rhs, tuple(args), style.time_first
            else:
                yield self.bind(style, parameters), (), True

    def writes_at(self, t: float, sizes: Floats, values: Floats) -> bool:
        """Whether it changes the sizes or the parameters that it is given, or might."""
        style, y = self.styles[0], sizes.copy()
        args, kwargs = self.signature.forms[style.form](values)
        try:
            before = pickle.dumps((y, args))
            self.rhs(*((t, y) if style.time_first else (y, t)), *args, **kwargs)
            return pickle.dumps((y, args)) != before
        except Exception:
            return True

    @property
    def names_its_time(self) -> bool:
        """False only if its own code shows that it never reads that argument."""
        if not inspect.isfunction(self.rhs) or self.rhs.__code__.co_argcount < 2:
            return True
        code = self.rhs.__code__
        name = code.co_varnames[0 if self.styles[0].time_first else 1]
        read = {
            part for step in dis.get_instructions(code) for part in re.split(r"\W+", step.argrepr)
        }
        return not read.isdisjoint([name, "locals", "vars"])

    def ignores(self, style: Style, t: Any, sizes: Floats, values: Floats) -> bool:
        """Whether it has no use for its time. Trying some times could miss a pulse; but any use
        of it trips over None."""
        try:
            usual, without = (self.rates_in(style, time, sizes, values) for time in (t, None))
        except Exception:
            return False
        return np.array_equal(usual, without, equal_nan=True)

    @property
    def passed(self) -> set[str]:
        """The numbers that it gets. Any form but the first is a container of them all."""
        return set(self.layout.names) if self.surest.form else self.signature.passed
