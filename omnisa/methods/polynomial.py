"""A sparse polynomial chaos expansion of an output over the unit cube.

Its terms are products of orthonormal Legendre polynomials, so each squared coefficient is a part of
its variance. They are chosen by forward selection, and fitted by least squares in single precision:
any polynomial is a valid control variate, and a worse one only costs precision.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from omnisa.util.arrays import Floats, Ints, Mask

DEGREE = 12  # the highest in any one input
MAX_INPUTS = 64  # of more, those with the largest linear and quadratic effects are taken
MIN_ROWS_PER_TERM = 16  # many, since the rows of a block are much alike
SELECTION_ROWS_PER_TERM = 24  # at most, to choose the terms
FIT_ROWS_PER_TERM = 64  # at most, to fit their coefficients
MIN_SCORE = 4.0  # of a candidate term; one that only noise supports scores 1 on average
DEGREE_PENALTY = 4.0  # taken off a score, times the logarithm of the degree
MIN_PARENTS = 60  # terms that candidates are built on, in one round
MIN_NEW_TERMS = 10  # allowed in one round
MIN_GAIN = 0.02  # relative fall of the generalised cross-validation score, for another round
DEGREES_OF_FREEDOM = 3  # that each term costs in that score
RIDGE = 1e-6  # relative; ten times the round-off of single precision
BATCH_ROWS = 2048  # so that the terms' values stay in the processor's cache

Term = tuple[int, int]  # an earlier term's position, and the row of `legendre` that multiplies it


def legendre(unit: Floats, dtype: Any) -> Floats:
    """Orthonormal Legendre polynomials from degree 1 up, as (inputs × degrees, points)."""
    x = (2 * unit.T - 1).astype(dtype, order="C")
    table, before, latest = np.empty((len(x), DEGREE, x.shape[1]), dtype), np.ones_like(x), x
    for k, norm in enumerate(np.sqrt(2 * np.arange(1, DEGREE + 1) + 1).astype(dtype)):
        if k:  # Bonnet's recursion
            before, latest = latest, ((2 * k + 1) * x * latest - k * before) / (k + 1)
        np.multiply(latest, norm, out=table[:, k])
    return table.reshape(-1, x.shape[1])


def _multiply_out(values: Any, singles: Floats, terms: list[Term], first: int = 1) -> Floats:
    for place in range(first, len(terms)):
        parent, single = terms[place]
        np.multiply(values[parent], singles[single], out=values[place])
    return values


def _values(terms: list[Term], unit: Floats, dtype: Any) -> Floats:
    values = np.empty((len(terms), len(unit)), dtype)
    values[0] = 1
    return _multiply_out(values, legendre(unit, dtype), terms)


@dataclass(frozen=True)
class Polynomial:
    inputs: Ints
    terms: list[Term]  # the first is the constant
    coefficients: Floats

    def values(self, unit: Floats) -> Floats:
        """The terms' values, (terms, points), at points of the unit cube."""
        return _values(self.terms, unit[:, self.inputs], float)

    def dependence(self, count: int) -> Mask:
        """A mask, (terms, inputs), of which of `count` inputs each term depends on."""
        held = np.zeros((len(self.terms), count), bool)
        for row, (parent, single) in zip(held[1:], self.terms[1:], strict=True):
            row[:] = held[parent]
            row[self.inputs[single // DEGREE]] = True
        return held


def _solve(gram: Floats, moments: Floats) -> Floats:
    ridged = gram + RIDGE * gram[0, 0] * np.eye(len(gram))
    try:
        lower = np.linalg.cholesky(ridged)  # NumPy's, since SciPy's holds the GIL
        return linalg.cho_solve((lower.T, False), moments, check_finite=False)
    except linalg.LinAlgError:  # too few distinct points for these terms
        return np.linalg.lstsq(ridged, moments, rcond=RIDGE)[0]


class _ForwardSelection:
    def __init__(self, unit: Floats, y: Floats, limit: int) -> None:
        self.singles, self.y, self.limit = legendre(unit, np.float32), y.astype(np.float32), limit
        self.values, self.gram = np.ones((limit, len(y)), np.float32), np.zeros((limit, limit))
        self.moments, self.fitted = np.zeros(limit), 0
        self.terms: list[Term] = [(0, 0)]
        self.factors: list[frozenset[int]] = [frozenset()]
        self.known: set[frozenset[int]] = set()

    def add(self, parent: int, single: int) -> None:
        if (factors := self.factors[parent] | {single}) not in self.known:
            self.known.add(factors)
            self.factors.append(factors)
            self.terms.append((parent, single))

    def fit(self) -> tuple[Floats, Floats]:
        """The least-squares coefficients of the terms so far, and the residual."""
        old, count = self.fitted, len(self.terms)
        values = _multiply_out(self.values, self.singles, self.terms, max(old, 1))[:count]
        self.gram[:old, old:count] = cross = values[:old] @ values[old:].T
        self.gram[old:count, :count] = np.c_[cross.T, values[old:] @ values[old:].T]
        self.moments[old:count], self.fitted = values[old:] @ self.y, count
        coefficients = _solve(self.gram[:count, :count], self.moments[:count])
        return coefficients, self.y - coefficients.astype(np.float32) @ values

    def grow(self, coefficients: Floats, residual: Floats, squares: float) -> None:
        """Add the best candidates: each is a large term times a polynomial of another input."""
        count = len(self.terms)
        largest = np.argsort(-np.abs(coefficients))[: max(MIN_PARENTS, count // 3)]
        parents = np.union1d(largest, [0])
        scores = ((self.values[parents] * residual) @ self.singles.T) ** 2 / squares
        scores = scores.reshape(len(parents), -1, DEGREE)
        scores -= DEGREE_PENALTY * np.log(np.arange(1, DEGREE + 1))
        for row, parent in zip(scores, parents, strict=True):
            row[[single // DEGREE for single in self.factors[parent]]] = 0
        good = np.flatnonzero(scores > MIN_SCORE)
        wanted = min(count + max(MIN_NEW_TERMS, 2 * count // 3), self.limit)
        for place in good[np.argsort(-scores.ravel()[good], kind="stable")].tolist():
            if len(self.terms) >= wanted:
                break
            row, single = divmod(place, len(self.singles))
            self.add(int(parents[row]), single)


def _select_terms(unit: Floats, y: Floats, limit: int) -> tuple[_ForwardSelection, int]:
    """Terms, added while the score improves; and how many of the first are worth keeping."""
    basis, lowest, best = _ForwardSelection(unit, y, limit), np.inf, 1
    for j in range(unit.shape[1] if 2 * unit.shape[1] < limit else 0):
        basis.add(0, j * DEGREE)
    while len(basis.terms) > basis.fitted:
        coefficients, residual = basis.fit()
        squares = float(residual @ residual) + float(np.finfo(np.float32).tiny)
        score = squares / (1 - DEGREES_OF_FREEDOM * len(basis.terms) / len(y)) ** 2
        if not score < (1 - MIN_GAIN) * lowest:
            break
        lowest, best = score, len(basis.terms)
        if len(basis.terms) < limit:
            basis.grow(coefficients, residual, squares)
    return basis, best


def _screen_inputs(unit: Floats, y: Floats, usable: Mask) -> Ints:
    inputs = np.flatnonzero(usable)
    if len(inputs) <= MAX_INPUTS:
        return inputs
    x, y = 2 * unit[:, inputs] - 1, y - y.mean()
    explained = 3 * (y @ x) ** 2 + 5 * (y @ (1.5 * x**2 - 0.5)) ** 2
    return np.sort(inputs[np.argsort(-explained)[:MAX_INPUTS]])


def fit(unit: Floats, y: Floats, usable: Mask, limit: int) -> Polynomial:
    """An expansion of y, of variance near 1, with up to `limit` terms in the usable inputs."""
    selecting, limit = SELECTION_ROWS_PER_TERM * limit, min(limit, len(y) // MIN_ROWS_PER_TERM)
    inputs = _screen_inputs(unit[:selecting], y[:selecting], usable)
    if limit < 2 or not len(inputs):
        return Polynomial(np.arange(1), [(0, 0)], np.zeros(1))
    basis, count = _select_terms(unit[:selecting, inputs], y[:selecting], limit)
    terms, gram, moments = basis.terms[:count], basis.gram[:count, :count], basis.moments[:count]
    for start in range(selecting, len(y), BATCH_ROWS):
        values = _values(terms, unit[start : start + BATCH_ROWS, inputs], np.float32)
        gram += values @ values.T
        moments += values @ y[start : start + BATCH_ROWS].astype(np.float32)
    return Polynomial(inputs, terms, _solve(gram, moments))
