"""A user's right-hand side, called with plain numbers."""

import contextlib
import copy
import dis
import inspect
import itertools
import pickle
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from omnisa import algebra
from omnisa.arrays import Floats
from omnisa.equations import Forgiven, ForOdeint
from omnisa.errors import InputError
from omnisa.models.python import order
from omnisa.models.python.containers import Layout, named
from omnisa.models.python.functions import Function, name_of, noting
from omnisa.models.python.signatures import (
    MISFITS,
    arguments_of,
    can_be_plain,
    first_that_works,
    read_signature,
)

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
        self._lay_out(replace(parameters, names=[*parameters.names, *self.series]))
        self.styles: list[Style] = []
        """Those that work, once `learn` has found them. The first is in use."""
        self.surest = Style(True, 0, True)
        self.writes = True
        """Whether it needs copies of its arguments."""

    def _lay_out(self, layout: Layout) -> None:
        self.layout, self.signature = layout, read_signature(self.rhs, layout, skip=2)
        self._bound: dict[Style, dict[bytes, OneRun]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": {}}

    def with_constants(self, constants: Mapping[str, Any]) -> "RightHandSide":
        other = copy.copy(self)
        other._lay_out(replace(self.layout, constants=constants))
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

    def _rates(self, style: Style, t: Any, sizes: Floats, values: Floats) -> Floats:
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
            return first_that_works(self.styles, lambda style: self._rates(style, t, sizes, values))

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

    def _working(self, time_first: bool, point: tuple[Any, ...]) -> dict[Style, Floats]:
        """The styles that work at this point, with their rates. If none does, the error."""
        kinds = [True, False] if can_be_plain(self.states) else [True]
        forms = range(len(self.signature.forms))
        styles = [Style(time_first, *pair) for pair in itertools.product(forms, kinds)]
        found = {}

        def attempt(style: Style) -> None:
            found[style] = self._rates(style, *point)

        first_that_works(styles, attempt, Exception)
        for style in sorted(styles[1:]):
            with contextlib.suppress(Exception):
                attempt(style)
        return found

    def _with_counts(self, time_first: bool, point: tuple[Any, ...]) -> dict[Style, Floats]:
        """As `_working`. Parameters that only work as integers, as in `range(n)`, become such."""
        usual, values = self.layout, point[2]
        try:
            return self._working(time_first, point)
        except MISFITS as error:
            counts = {name for name, x in zip(usual.names, values, strict=True) if x.is_integer()}
            for spared in ["", *sorted(counts)]:
                self._lay_out(replace(usual, whole=counts - {spared}))
                try:
                    found, counts = self._working(time_first, point), counts - {spared}
                except Exception:
                    if not spared:
                        self._lay_out(usual)
                        raise error from None
            self._lay_out(replace(usual, whole=counts))
            return found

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
            usual, without = (self._rates(style, time, sizes, values) for time in (t, None))
        except Exception:
            return False
        return np.array_equal(usual, without, equal_nan=True)

    def _choose_order(self, working: Mapping[bool, Style], point: tuple[Any, ...]) -> bool:
        """Where it runs both ways, as it does with one state. No model ignores its states and
        uses only the time, unless its names say so."""
        leaning = order.leaning(self.rhs, self.states.places)
        autonomous = [first for first, style in working.items() if self.ignores(style, *point)]
        if len(autonomous) == 2:
            return True
        if len(autonomous) == 1 and (not leaning or (leaning > 0) == autonomous[0]):
            return autonomous[0]
        if abs(leaning) >= 2:
            return leaning > 0
        raise InputError(
            f"the function {name_of(self.rhs)} runs with the time first, as for solve_ivp, and "
            "with it second, as for odeint. Name that argument t."
        )

    def learn(self, start: float, sizes: Floats, parameters: Floats) -> None:
        """Find out how it is to be called. A mistake in the function shows here, as it is."""
        point = start, sizes, self.with_series(np.array([start]), parameters[None])[0]
        leaning, found = order.leaning(self.rhs, self.states.places), {}
        orders = [leaning >= 0] if abs(leaning) >= order.CERTAIN else [leaning >= 0, leaning < 0]

        def attempt(time_first: bool) -> None:
            found[time_first] = self._with_counts(time_first, point)

        with noting(self.names, np.r_[parameters, sizes, start]), np.errstate(all="ignore"):
            try:
                attempt(orders[0])
            except Exception as error:
                with contextlib.suppress(Exception):
                    attempt(orders[1])
                if not found:
                    raise error
            for other in set(orders) - found.keys():
                with contextlib.suppress(Exception):
                    found[other] = self._working(other, point)
            firsts = {time_first: next(iter(styles)) for time_first, styles in found.items()}
        rates = found[self._choose_order(firsts, point) if len(found) > 1 else next(iter(found))]
        self.surest, expected = next(iter(rates.items()))
        alike = [style for style in rates if np.array_equal(rates[style], expected, equal_nan=True)]
        self.styles = sorted(alike, key=lambda style: (style.named_states, -style.form))

    @property
    def passed(self) -> set[str]:
        """The numbers that it gets. Any form but the first is a container of them all."""
        return set(self.layout.names) if self.surest.form else self.signature.passed
