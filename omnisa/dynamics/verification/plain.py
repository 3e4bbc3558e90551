"""A model's rates in plain floating point, by NumPy or by the user's own function.

Sizes have the states on their last axis and the runs on the one before. Any earlier axes hold
several points for each run. Times and parameters have a row for each run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, Symbol

from omnisa.equations import algebra
from omnisa.equations.ode import BioenergeticRates, Equations, RateFunction
from omnisa.util.arrays import Floats

DIFFERENCE_STEP = 3e-6  # relative; near the best for central differences, and wider than a ramp

Rounding = Callable[[Any], Any]


class RateTerms(NamedTuple):
    """Rates, with the magnitudes of the terms that they would have if multiplied out."""

    rates: Floats
    gross: Floats  # the sum of the magnitudes
    least: Floats  # the smallest magnitude that is not 0; infinite if all are


def _single(term: Floats) -> RateTerms:
    magnitude = np.abs(term)
    return RateTerms(term, magnitude, np.where(magnitude > 0, magnitude, np.inf))


def _combined(rates: Floats, parts: Sequence[RateTerms], product: bool) -> RateTerms:
    gross = functools.reduce(np.multiply if product else np.add, (x.gross for x in parts))
    least = functools.reduce(np.multiply if product else np.minimum, (x.least for x in parts))
    return RateTerms(rates, gross, least)


def _expanded(value: Callable[[Expr], Any], known: dict[Expr, RateTerms], node: Expr) -> RateTerms:
    if node in known:
        return known[node]
    if node.is_Add or (node.is_Mul and any(factor.is_Add for factor in node.args)):
        parts = [_expanded(value, known, part) for part in node.args]
        return known.setdefault(node, _combined(value(node), parts, node.is_Mul))
    return known.setdefault(node, _single(value(node)))


def _side_by_side(columns: Sequence[Floats], shape: tuple[int, ...]) -> Floats:
    table = np.empty((shape[-1], *shape[:-1]))
    for row, column in zip(table, columns, strict=True):
        row[...] = column
    return np.moveaxis(table, 0, -1)


class PlainRates:
    """The rates of change of the sizes, at given times, sizes and parameters."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations

    def __call__(self, t: Floats, x: Floats, p: Floats, rounding: Rounding | None = None) -> Floats:
        """The rates. `rounding` is applied to intermediate results, to show how errors spread."""
        raise NotImplementedError

    def terms(self, t: Floats, x: Floats, p: Floats) -> RateTerms | None:
        """The rates with their terms; None for a Python function, whose terms cannot be seen."""
        return None

    def kept_by_events(self, t: Floats, x: Floats, p: Floats) -> Floats:
        """By run and state: the part of a change in its size that is left after all the events."""
        kept, value = np.ones(x.shape), self._evaluator(t, x, p)
        for i, new in (change for event in self.equations.events for change in event.changes):
            kept[:, i] *= np.abs(value(new.diff(Symbol(self.equations.states[i]))))
        return kept

    def _evaluator(
        self, t: Floats, x: Floats, p: Floats, rounding: Rounding | None = None
    ) -> Callable[[Expr], Any]:
        names = algebra.TIME.name, *self.equations.states, *self.equations.parameters
        columns = t, *np.moveaxis(x, -1, 0), *p.T
        return algebra.evaluator(dict(zip(names, columns, strict=True)), rounding)

    def slopes(self, t: Floats, x: Floats, p: Floats, unit: Floats) -> Floats:
        """By run, i and j: the change in rate i for a change of one `unit` in size j."""
        steps = DIFFERENCE_STEP * np.eye(x.shape[1])[:, None] * unit
        above, below = self(t, x + steps, p), self(t, x - steps, p)
        if np.isnan(change := above - below).any():  # as for the root of a size that is 0
            one_sided = 2 * np.where(np.isnan(below), above - self(t, x, p), self(t, x, p) - below)
            change = np.where(np.isnan(change), one_sided, change)
        return np.nan_to_num(change.transpose(1, 2, 0) / (2 * DIFFERENCE_STEP))


class _FormulaRates(PlainRates):
    def __init__(self, equations: Equations, formulas: Sequence[Expr]) -> None:
        super().__init__(equations)
        self.formulas = formulas

    def __call__(self, t: Floats, x: Floats, p: Floats, rounding: Rounding | None = None) -> Floats:
        return _side_by_side([*map(self._evaluator(t, x, p, rounding), self.formulas)], x.shape)

    def terms(self, t: Floats, x: Floats, p: Floats) -> RateTerms:
        expanded = functools.partial(_expanded, self._evaluator(t, x, p), {})
        by_field = zip(*map(expanded, self.formulas), strict=True)
        return RateTerms(*(_side_by_side(columns, x.shape) for columns in by_field))


class _WebRates(PlainRates):
    """The formula of `BioenergeticRates`, with matrices of weights by resource and consumer."""

    def __init__(self, equations: Equations, web: BioenergeticRates) -> None:
        super().__init__(equations)
        self.web, self.weights = web, np.zeros((2, web.size, web.size))
        for consumer, resource, weight, omnivorous in web.links:
            self.weights[int(omnivorous), resource, consumer] = weight
        self.producer = np.isin(np.arange(web.size), web.producers)
        self.supply = np.isin(np.arange(web.size), web.supplies)
        self._latest: tuple[Floats, Floats] | None = None

    def _constants(self, p: Floats) -> Floats:
        """By run, the web's constants. The latest are kept: they cost more than the rates."""
        if not (self._latest and np.array_equal(self._latest[0], p)):
            values = dict(zip(self.equations.parameters, p.T, strict=True))
            constants = algebra.evaluate_all(self.web.constants, values)
            self._latest = p.copy(), _side_by_side(constants, (len(p), len(constants)))
        return self._latest[1]

    def _flows(self, x: Floats, p: Floats) -> list[Floats]:
        h, alpha, omnivory, each = np.hsplit(self._constants(p), [1, 2, 3])
        of = dict(zip(self.web.OF_EACH, np.hsplit(each, len(self.web.OF_EACH)), strict=True))

        def over_links(amounts: Floats, weights: Floats) -> Floats:
            return amounts @ weights[0] + omnivory * (amounts @ weights[1])

        food = x**h
        fullness = of["satiation"] * over_links(of["bulk"] * food, self.weights)
        eats = self.weights.any(axis=(0, 1))
        effort = np.where(eats, x / (of["floor"] + of["interference"] * x + fullness), 0.0)
        rivals = (x * self.producer).sum(axis=-1, keepdims=True) - x
        crowding = np.where(self.producer, (x + alpha * rivals) / of["capacity"], self.supply)
        return [
            of["growth"] * (self.producer * x + self.supply * of["capacity"]),
            -of["growth"] * x * crowding,
            -of["metabolism"] * x,
            of["gain"] * effort * over_links(of["worth"] * food, self.weights),
            -of["exposure"] * food * over_links(of["harm"] * effort, self.weights.mT),
        ]

    def __call__(self, t: Floats, x: Floats, p: Floats, rounding: Rounding | None = None) -> Floats:
        flows = self._flows(x, p)
        return functools.reduce(np.add, map(rounding, flows) if rounding else flows)

    def terms(self, t: Floats, x: Floats, p: Floats) -> RateTerms:
        flows = self._flows(x, p)
        return _combined(functools.reduce(np.add, flows), [*map(_single, flows)], product=False)


class _FunctionRates(PlainRates):
    def __init__(self, equations: Equations, function: RateFunction) -> None:
        super().__init__(equations)
        self.function = function

    def __call__(self, t: Floats, x: Floats, p: Floats, rounding: Rounding | None = None) -> Floats:
        """NaN where the function refuses the sizes, which no run need have had."""
        rows = (rounding(x) if rounding else x).reshape(-1, x.shape[-1])
        points = int(np.prod(x.shape[:-2]))
        found = self.function(np.tile(t, points), rows, np.tile(p, (points, 1)), (Exception,))
        return found.reshape(x.shape)


def plain_rates(equations: Equations) -> PlainRates:
    if callable(equations.rates):
        return _FunctionRates(equations, equations.rates)
    if isinstance(equations.rates, BioenergeticRates):
        return _WebRates(equations, equations.rates)
    return _FormulaRates(equations, equations.rates)
