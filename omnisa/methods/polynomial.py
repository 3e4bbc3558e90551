"""A sparse polynomial that follows an output over the unit cube.

Its terms are products of orthonormal Legendre polynomials, so the square of each coefficient is a
part of its variance. It is grown greedily, and fitted in single precision: any polynomial will do
as a control variate, and a better one only does better.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from omnisa.util.arrays import Floats, Ints, Mask

DEGREE = 12
MOST_INPUTS = 64
"""Of more than these, it takes those with the plainest effects."""
ROWS_PER_TERM, ROWS_TO_CHOOSE, ROWS_TO_FIT = 16, 24, 64
"""The fewest rows for each term, which is many since the rows of a block are much alike; and the
most that are used to choose the terms, and to fit them."""
LEAST_SCORE, COST_OF_DEGREE = 4.0, 4.0
"""A term that only noise supports scores 1 on average. High degrees must score more, by this times
the logarithm of the degree."""
FEWEST_PARENTS, FEWEST_ADDED = 60, 10
LEAST_GAIN, COST_OF_A_TERM = 0.02, 3
"""Growth stops when the residual falls by less than this, once each term has cost so many rows."""
RIDGE = 1e-6
"""Ten times the rounding of single precision."""
PIECE = 2048
"""Rows at a time, so that the terms' values stay in the processor's cache."""

Term = tuple[int, int]
"""The place of an earlier term, and the row of `legendre` that it is multiplied by."""


def legendre(unit: Floats, kind: Any) -> Floats:
    """Each input's polynomials of the degrees from 1 on, with a column for each point."""
    x = (2 * unit.T - 1).astype(kind)
    table = np.ones((len(x), DEGREE + 1, x.shape[1]), kind)
    table[:, 1] = x
    for k in range(1, DEGREE):
        table[:, k + 1] = ((2 * k + 1) * x * table[:, k] - k * table[:, k - 1]) / (k + 1)
    norms = np.sqrt(2 * np.arange(1, DEGREE + 1) + 1).astype(kind)
    return (table[:, 1:] * norms[:, None]).reshape(-1, x.shape[1])


def _multiply_out(values: Any, singles: Floats, terms: list[Term], first: int = 1) -> Floats:
    for place in range(first, len(terms)):
        parent, single = terms[place]
        np.multiply(values[parent], singles[single], out=values[place])
    return values


def _values(terms: list[Term], unit: Floats, kind: Any) -> Floats:
    values = np.empty((len(terms), len(unit)), kind)
    values[0] = 1
    return _multiply_out(values, legendre(unit, kind), terms)


@dataclass(frozen=True)
class Polynomial:
    inputs: Ints
    terms: list[Term]
    """The first is the constant."""
    coefficients: Floats

    def values(self, unit: Floats) -> Floats:
        """By term and point."""
        return _values(self.terms, unit[:, self.inputs], float)

    def holds(self, count: int) -> Mask:
        """By term: which of this many inputs it has."""
        held = np.zeros((len(self.terms), count), bool)
        for row, (parent, single) in zip(held[1:], self.terms[1:], strict=True):
            row[:] = held[parent]
            row[self.inputs[single // DEGREE]] = True
        return held


def _solve(gram: Floats, moments: Floats) -> Floats:
    ridged = gram + RIDGE * gram[0, 0] * np.eye(len(gram))
    try:
        lower = np.linalg.cholesky(ridged)  # NumPy's, since SciPy's holds Python's lock
        return linalg.cho_solve((lower.T, False), moments, check_finite=False)
    except linalg.LinAlgError:  # too few distinct points for these terms
        return np.linalg.lstsq(ridged, moments, rcond=RIDGE)[0]


class _Growth:
    def __init__(self, unit: Floats, y: Floats, most: int) -> None:
        self.singles, self.y, self.most = legendre(unit, np.float32), y.astype(np.float32), most
        self.values, self.gram = np.ones((most, len(y)), np.float32), np.zeros((most, most))
        self.moments, self.fitted = np.zeros(most), 0
        self.terms: list[Term] = [(0, 0)]
        self.factors: list[frozenset[int]] = [frozenset()]
        self.known: set[frozenset[int]] = set()

    def add(self, parent: int, single: int) -> None:
        if (factors := self.factors[parent] | {single}) not in self.known:
            self.known.add(factors)
            self.factors.append(factors)
            self.terms.append((parent, single))

    def fit(self) -> tuple[Floats, Floats]:
        """The coefficients and the residual."""
        old, count = self.fitted, len(self.terms)
        values = _multiply_out(self.values, self.singles, self.terms, max(old, 1))[:count]
        self.gram[:old, old:count] = cross = values[:old] @ values[old:].T
        self.gram[old:count, :count] = np.c_[cross.T, values[old:] @ values[old:].T]
        self.moments[old:count], self.fitted = values[old:] @ self.y, count
        coefficients = _solve(self.gram[:count, :count], self.moments[:count])
        return coefficients, self.y - coefficients.astype(np.float32) @ values

    def grow(self, coefficients: Floats, residual: Floats, squares: float) -> None:
        """A candidate is a large term times a polynomial of an input that it lacks."""
        count = len(self.terms)
        largest = np.argsort(-np.abs(coefficients))[: max(FEWEST_PARENTS, count // 3)]
        parents = np.union1d(largest, [0])
        scores = ((self.values[parents] * residual) @ self.singles.T) ** 2 / squares
        scores = scores.reshape(len(parents), -1, DEGREE)
        scores -= COST_OF_DEGREE * np.log(np.arange(1, DEGREE + 1))
        for row, parent in zip(scores, parents, strict=True):
            row[[single // DEGREE for single in self.factors[parent]]] = 0
        good = np.flatnonzero(scores > LEAST_SCORE)
        wanted = min(count + max(FEWEST_ADDED, 2 * count // 3), self.most)
        for place in good[np.argsort(-scores.ravel()[good], kind="stable")].tolist():
            if len(self.terms) >= wanted:
                break
            row, single = divmod(place, len(self.singles))
            self.add(int(parents[row]), single)


def _grown(unit: Floats, y: Floats, most: int) -> tuple[_Growth, int]:
    """And how many of its terms are worth keeping."""
    growth, least, best = _Growth(unit, y, most), np.inf, 1
    for j in range(unit.shape[1] if 2 * unit.shape[1] < most else 0):
        growth.add(0, j * DEGREE)
    while len(growth.terms) > growth.fitted:
        coefficients, residual = growth.fit()
        squares = float(residual @ residual) + float(np.finfo(np.float32).tiny)
        score = squares / (1 - COST_OF_A_TERM * len(growth.terms) / len(y)) ** 2
        if not score < (1 - LEAST_GAIN) * least:
            break
        least, best = score, len(growth.terms)
        if len(growth.terms) < most:
            growth.grow(coefficients, residual, squares)
    return growth, best


def _plainest(unit: Floats, y: Floats, usable: Mask) -> Ints:
    inputs = np.flatnonzero(usable)
    if len(inputs) <= MOST_INPUTS:
        return inputs
    x, y = 2 * unit[:, inputs] - 1, y - y.mean()
    explained = 3 * (y @ x) ** 2 + 5 * (y @ (1.5 * x**2 - 0.5)) ** 2
    return np.sort(inputs[np.argsort(-explained)[:MOST_INPUTS]])


def rows_wanted(most: int) -> int:
    return ROWS_TO_FIT * most


def fit(unit: Floats, y: Floats, usable: Mask, most: int) -> Polynomial:
    """With at most so many terms, in the usable inputs. The output has a variance near 1."""
    few, most = ROWS_TO_CHOOSE * most, min(most, len(y) // ROWS_PER_TERM)
    inputs = _plainest(unit[:few], y[:few], usable)
    if most < 2 or not len(inputs):
        return Polynomial(np.arange(1), [(0, 0)], np.zeros(1))
    growth, count = _grown(unit[:few, inputs], y[:few], most)
    terms, gram, moments = growth.terms[:count], growth.gram[:count, :count], growth.moments[:count]
    for start in range(few, len(y), PIECE):
        values = _values(terms, unit[start : start + PIECE, inputs], np.float32)
        gram += values @ values.T
        moments += values @ y[start : start + PIECE].astype(np.float32)
    return Polynomial(inputs, terms, _solve(gram, moments))
