"""Dependent parameters: a Gaussian copula, with the correlations of their normal scores."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError, some, unknown

Correlation = tuple[str, str, float]
MIN_EIGENVALUE = 1e-9  # below this, one parameter is a function of the others
MIN_TAIL = 2.0**-53  # a probability that keeps quantiles finite


def matrix_of(names: Sequence[str], correlations: Sequence[Correlation]) -> Floats:
    matrix = np.eye(len(names))
    for a, b, value in correlations:
        matrix[names.index(a), names.index(b)] = matrix[names.index(b), names.index(a)] = value
    return matrix


def _is_positive_definite(matrix: Floats, places: Sequence[int]) -> bool:
    return bool(np.linalg.eigvalsh(matrix[np.ix_(places, places)])[0] > MIN_EIGENVALUE)


def check(names: Sequence[str], correlations: Sequence[Correlation]) -> None:
    """Refuse unknown names, repeated pairs, and a matrix that is not positive definite."""
    stated = set()
    for a, b, value in correlations:
        for name in {a, b} - set(names):
            raise unknown("varied parameter", name, names)
        if a == b or frozenset((a, b)) in stated:
            raise InputError(f"{a} with {b} stands twice, or is one parameter. Remove it.")
        if not -1 < value < 1:
            raise InputError(
                f"{a} with {b} is {value:g}. Give a number between -1 and 1; if one parameter "
                "fixes the other, write that into the model."
            )
        stated.add(frozenset((a, b)))
    matrix = matrix_of(names, correlations)
    places = [j for j, name in enumerate(names) if any(name in pair for pair in stated)]
    if not places or _is_positive_definite(matrix, places):
        return
    # Name a minimal set of parameters whose matrix is not positive definite.
    for j in places.copy():
        if not _is_positive_definite(matrix, fewer := [k for k in places if k != j]):
            places = fewer
    pairs = [
        f"{names[j]} with {names[k]} ({matrix[j, k]:g}"
        + (")" if frozenset((names[j], names[k])) in stated else ", as it is not given)")
        for j, k in itertools.combinations(places, 2)
    ]
    raise InputError(
        f"no parameters can have these correlations all at once: {some(pairs, 15)}. Weaken some, "
        "or give those that the others imply."
    )


def scores(unit: Floats, matrix: Floats) -> Floats:
    """Correlated normal scores, from independent points of the unit cube."""
    return np.einsum("...k,jk->...j", special.ndtri(unit), np.linalg.cholesky(matrix))


def to_unit(z: Floats) -> Floats:
    return special.ndtr(z).clip(MIN_TAIL, 1 - MIN_TAIL)


def conditional_draw(a: Floats, b: Floats, matrix: Floats, kept: Sequence[int]) -> Floats:
    """Normal scores, (points, inputs): a's in the kept columns, and conditional draws elsewhere.

    `b` is an independent sample. Its residual from the regression on the kept columns is the draw.
    """
    kept = list(kept)
    slopes = np.linalg.solve(matrix[np.ix_(kept, kept)], matrix[kept])
    z = b + np.einsum("nk,kj->nj", (a - b)[:, kept], slopes)
    z[:, kept] = a[:, kept]
    return z


def conditional_path(a: Floats, b: Floats, matrix: Floats, order: np.ndarray) -> Floats:
    """Scores from a to b, (blocks, rows, inputs). Each row redraws one more input of `order`."""
    last_first, blocks = order[:, ::-1], np.arange(len(a))[:, None]
    factor = np.linalg.cholesky(matrix[last_first[..., None], last_first[:, None]])
    changes = np.linalg.solve(factor, (b - a)[blocks, last_first, None])
    # A triangular factor leaves the scores that are still kept unchanged, to the last bit.
    moves = np.cumsum((factor.swapaxes(1, 2) * changes)[:, ::-1], axis=1)
    moves = np.take_along_axis(moves, last_first.argsort(axis=1)[:, None], axis=2)
    return a[:, None] + np.concatenate([np.zeros_like(moves[:, :1]), moves], axis=1)
