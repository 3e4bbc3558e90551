"""Models in Python: a right-hand side, or a plain function from parameters to results."""

import contextlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from sympy import Expr

from omnisa.equations import algebra
from omnisa.models.declaration import Declaration
from omnisa.models.kinds.base import Kind, Rates
from omnisa.models.parameters import random_rows
from omnisa.models.python.calling_convention import detect_convention
from omnisa.models.python.calls import Called, Calls
from omnisa.models.python.compile import TracedRates, compile_rhs, raise_own_error
from omnisa.models.python.rhs import RightHandSide
from omnisa.models.python.signatures import CONTAINER_ERRORS, Signature, read_signature
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError


class PythonRates(Kind):
    """A model with a Python `rhs`, which is traced into expressions if possible, else called."""

    def __init__(self, model: Declaration, until: float | None) -> None:
        super().__init__(model)
        self.span = model.start, model.start if until is None else until

    def validate(self) -> None:
        _ = self.events, self.rhs

    @cached_property
    def rhs(self) -> RightHandSide:
        """The user's function, with its calling convention detected."""
        model = self.model
        assert model.rhs
        series = {name: series.expression for name, series in model.series.items()}
        counts_errors, rows = model.on_error == "count", random_rows(model.parameters)
        rhs = RightHandSide(model.rhs, model.layout_of_states, model.layout, series, counts_errors)
        for row in rows if counts_errors else ():
            with contextlib.suppress(Exception):
                detect_convention(rhs, model.start, self.typical_sizes, row)
                return rhs
        detect_convention(rhs, model.start, self.typical_sizes, rows[0])
        return rhs

    @cached_property
    def _traced(self) -> TracedRates:
        return compile_rhs(self.rhs, self.span, self.typical_sizes, self.model.parameters)

    @property
    def rates(self) -> Rates:
        return self._traced.rates

    @property
    def rate_expressions(self) -> Sequence[Expr]:
        return tuple(self.rhs.series.values())

    @property
    def names_used(self) -> set[str]:
        return self.rhs.passed if callable(self.rates) else algebra.names_in(*self.rates)

    @property
    def signature(self) -> Signature:
        return self.rhs.signature._replace(passed=self.rhs.passed)

    @property
    def notice(self) -> str:
        return self._traced.notice

    @property
    def integer_parameters(self) -> Sequence[str]:
        return list(self.rhs.layout.whole)

    def raise_own_error(self, initial: Floats, parameters: Floats) -> None:
        if self._traced.can_raise:
            raise_own_error(self.rhs, self.span, initial, parameters)


class PythonFunction(Kind):
    """A model without states, whose `function` maps parameters to named numbers."""

    def _call(self, inputs: Floats, counts_errors: bool) -> Called:
        model = self.model
        assert model.function
        return Calls(model.function, model.vectorised, counts_errors).of_rows(model.layout, inputs)

    @cached_property
    def returns(self) -> list[str]:
        """The columns returned at the defaults, or else at the first random row that works."""
        for row in random_rows(self.model.parameters):
            if names := list(self._call(row[None], self.model.on_error == "count").columns):
                return names
        return list(self._call(row[None], counts_errors=False).columns)

    def call(self, inputs: Floats) -> Called:
        called = self._call(inputs, self.model.on_error == "count")
        missing = np.full(len(inputs), np.nan)
        if extra := called.columns.keys() - {*self.returns, "y"}:
            raise InputError(
                f"{self.model.name} returns {min(extra)!r} in some runs, but not at the middle of "
                "the ranges. Return the same names and times in every run, with None or NaN for a "
                "missing value."
            )
        return called._replace(columns={n: called.columns.get(n, missing) for n in self.returns})

    @property
    def names_used(self) -> set[str]:
        return self.signature.passed

    @property
    def signature(self) -> Signature:
        model = self.model
        assert model.function
        signature = read_signature(model.function, model.layout)
        if len(signature.forms) > 1 and len(signature.passed) < len(model.parameters):
            rows = random_rows(model.parameters)
            args, kwargs = signature.forms[0](rows[:1] if model.vectorised else rows[0])
            try:
                model.function(*args, **kwargs)
            except CONTAINER_ERRORS:  # its one argument is a container, named like a parameter
                return signature._replace(passed=set(model.parameters))
            except Exception:  # the runs will raise and report it
                return signature
        return signature
