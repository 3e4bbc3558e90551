"""A user's right-hand side, wrapped so that it can be called with plain arrays."""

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
from omnisa.models.python.functions import Function, name_of, reporting_inputs
from omnisa.models.python.signatures import arguments_of, first_that_works, read_signature
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError

OneRun = Callable[[float, Floats], Any]
MAX_BOUND_RUNS = 256  # runs whose bound functions are cached


class CallingConvention(NamedTuple):
    """The order and the containers in which a right-hand side takes its arguments."""

    time_first: bool
    form: int  # index into `Signature.forms`, which pass the parameters
    named_states: bool  # whether the states come as a `NamedArray`, which is slower


class RightHandSide:
    """A user's function `rhs`, with the layouts and calling conventions needed to call it.

    It receives the series that it has arguments for, after the parameters. In the methods, `values`
    is a row of parameters followed by the values of those series.
    """

    def __init__(
        self,
        rhs: Function,
        states: Layout,
        parameters: Layout,
        series: Mapping[str, Expr],
        counts_errors: bool,
    ) -> None:
        self.rhs, self.states, self.counts_errors = rhs, states, counts_errors
        self.series = {a.name: series[a.name] for a in arguments_of(rhs) if a.name in series}
        self.names = [*parameters.names, *states.names, "t"]
        self.set_layout(replace(parameters, names=[*parameters.names, *self.series]))
        # `detect_convention` sets the next two.
        self.conventions: list[CallingConvention] = []  # all that work; the first is in use
        self.most_general = CallingConvention(True, 0, True)  # the one that tracing tries first
        self.mutates_arguments = True  # if so, it must be given copies

    def set_layout(self, layout: Layout) -> None:
        self.layout, self.signature = layout, read_signature(self.rhs, layout, skip=2)
        self._bound: dict[CallingConvention, dict[bytes, OneRun]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": {}}

    def with_constants(self, constants: Mapping[str, Any]) -> "RightHandSide":
        other = copy.copy(self)
        other.set_layout(replace(self.layout, constants=constants))
        return other

    def bind(
        self, convention: CallingConvention, values: Any, function: Function | None = None
    ) -> OneRun:
        """The function `f(t, y)` of one run. Writes to its arguments last for only one call."""
        args, kwargs = self.signature.forms[convention.form](values)
        rhs, states, constants = function or self.rhs, self.states, self.layout.constants.values()
        mutable = [
            isinstance(given, np.ndarray | dict) and not any(given is c for c in constants)
            for given in (*args, *kwargs.values())
        ]
        if convention.named_states or kwargs or sum(mutable) > (len(args) == 1):

            def call(t: float, y: Floats) -> Any:
                y = named(y, states) if convention.named_states else y.copy()
                more, keywords = self.signature.forms[convention.form](values)
                return rhs(*((t, y) if convention.time_first else (y, t)), *more, **keywords)

            return call
        # Fast paths for the usual cases: the wrapper above costs as much as a small model.
        if any(mutable):
            fresh = args[0].copy
            if convention.time_first:
                return lambda t, y: rhs(t, y.copy(), fresh())
            return lambda t, y: rhs(y.copy(), t, fresh())
        if convention.time_first:
            return lambda t, y: rhs(t, y.copy(), *args)
        return lambda t, y: rhs(y.copy(), t, *args)

    def rates_by(self, convention: CallingConvention, t: Any, y: Floats, values: Floats) -> Floats:
        rates = np.array(self.bind(convention, values)(t, y), float).ravel()
        if len(rates) != len(y):
            raise InputError(
                f"the function {name_of(self.rhs)} returns {len(rates)} rates for "
                f"{len(y)} states. Give one for each of {', '.join(self.states.names)}."
            )
        return rates

    def with_series(self, t: Floats, parameters: Floats) -> Floats:
        """Append a column for each series, at the times `t`, to the rows of parameters."""
        forcing = [algebra.evaluate(series, {"t": t}) for series in self.series.values()]
        return np.column_stack([parameters, *forcing]) if forcing else parameters

    def at(self, t: Any, sizes: Floats, values: Floats) -> Floats:
        """The rates at one point, by the first convention that works."""
        parameters = values[: len(values) - len(self.series)]
        with reporting_inputs(self.names, np.r_[parameters, sizes, t or 0]):
            return first_that_works(self.conventions, lambda c: self.rates_by(c, t, sizes, values))

    def __call__(self, t: Floats, sizes: Floats, parameters: Floats, forgiven: Forgiven) -> Floats:
        """The rates, of shape (runs, states). A run that raises a `forgiven` error gets NaN."""
        rates, n, convention = np.full(sizes.shape, np.nan), sizes.shape[1], self.conventions[0]
        values = np.array(self.with_series(t, parameters), order="C")
        if len(self._bound.get(convention, ())) > MAX_BOUND_RUNS:
            self._bound = {}
        bound = self._bound.setdefault(convention, {})
        counted = (Exception,) if self.counts_errors else ()
        with reporting_inputs(self.names[: parameters.shape[1]], parameters):
            for k, (time, y, p) in enumerate(zip(t.tolist(), sizes, values, strict=True)):
                try:
                    if (key := p.tobytes()) not in bound:
                        bound[key] = self.bind(convention, p)
                    found = bound[key](time, y)
                    rates[k] = found if n > 1 and len(found) == n else np.reshape(found, n)
                except (Exception, SystemExit):  # retry in all conventions, reporting the inputs
                    with contextlib.suppress(*forgiven, *counted):
                        rates[k] = self.at(time, y, p)
        return rates

    @contextlib.contextmanager
    def one_run(self, parameters: Floats) -> Iterator[ForOdeint]:
        """The `func`, `args` and `tfirst` with which odeint can integrate one run."""
        convention = self.conventions[0]
        args, kwargs = self.signature.forms[convention.form](parameters)
        plain = not (convention.named_states or kwargs or self.mutates_arguments)
        with reporting_inputs(self.names[: len(parameters)], parameters):
            if plain:
                yield self.rhs, tuple(args), convention.time_first
            else:
                yield self.bind(convention, parameters), (), True

    def mutates_at(self, t: float, sizes: Floats, values: Floats) -> bool:
        """Whether the function changes the sizes or parameters that it is given, or might."""
        convention, y = self.conventions[0], sizes.copy()
        args, kwargs = self.signature.forms[convention.form](values)
        try:
            before = pickle.dumps((y, args))
            self.rhs(*((t, y) if convention.time_first else (y, t)), *args, **kwargs)
            return pickle.dumps((y, args)) != before
        except Exception:
            return True

    @property
    def reads_time(self) -> bool:
        """Whether the function may read its time argument, judging by its bytecode."""
        if not inspect.isfunction(self.rhs) or self.rhs.__code__.co_argcount < 2:
            return True
        code = self.rhs.__code__
        name = code.co_varnames[0 if self.conventions[0].time_first else 1]
        operands = " ".join(step.argrepr for step in dis.get_instructions(code))
        read = set(re.split(r"\W+", operands))
        return not read.isdisjoint([name, "locals", "vars"])

    def is_autonomous(self, convention: CallingConvention, t: Any, *point: Floats) -> bool:
        """Whether the rates are the same with None for the time. Trial times could miss a pulse."""
        try:
            with_time, without = (self.rates_by(convention, x, *point) for x in (t, None))
        except Exception:
            return False
        return np.array_equal(with_time, without, equal_nan=True)

    @property
    def passed(self) -> set[str]:
        """The names of the numbers that reach the function. Any form but the first passes all."""
        return set(self.layout.names) if self.most_general.form else self.signature.passed
