"""Parts of the variance with a polynomial as a control variate.

The output is f = g + r, where g is a polynomial with the coefficients c. Any part of the variance
of f is then that of r, and the sum of c² + 2cb over the terms that belong to it, where b is the
mean of the term times r. That holds for any g, as long as the means are taken on runs that had no
part in making it. So each fold of the scrambles is analysed with a g made from the others.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import Field

from omnisa.files.schema import Whole
from omnisa.methods import polynomial
from omnisa.methods.base import Blocks, Design, Factors, Method
from omnisa.util.arrays import Floats, Mask

FOLDS = 4
MOST_TERMS, FEWEST_TERMS, FULL_EFFORT = 500, 40, 2
"""Up to `FULL_EFFORT` outputs of a model get the most. With more, the terms fall as the root of
their number, so that a hundred outputs take about as long as five."""
UNMET_RUNS = 5.0
"""Each limit moves out by this over the number of runs, for a corner that none of them has met."""


def terms_allowed(outputs: int) -> int:
    return max(int(MOST_TERMS * min(FULL_EFFORT / outputs, 1) ** 0.5), FEWEST_TERMS)


class Controlled(Method):
    """A method whose estimator can take a control variate."""

    estimator: Literal["polynomial", "plain"] = "polynomial"
    most_terms: Whole | None = Field(None, ge=2, le=4 * MOST_TERMS)
    """The most that the polynomial may have. The time of the fit goes as their cube."""

    def identity(self) -> dict[str, object]:
        return {k: x for k, x in super().identity().items() if k not in ("estimator", "most_terms")}

    def suited_to(self, factors: Factors) -> Method:
        """The polynomials need independent inputs, all of their ranges, and runs to hold out. Where
        an input is unbounded, their intervals are too narrow."""
        unsafe = any(factors.unbounded) or factors.correlations
        if unsafe or self.drop_blocks or self.replicates < FOLDS:
            return self.model_copy(update={"estimator": "plain"})
        return self

    def account_of_control(self) -> str:
        if self.estimator == "plain":
            return ""
        return (
            " A sparse Legendre polynomial in the parameters' quantiles served as a control "
            f"variate (up to {self.most_terms or MOST_TERMS} terms of degree at most "
            f"{polynomial.DEGREE} in each, chosen greedily and fitted by least squares). "
            "Its own parts of the variance were "
            "taken exactly, and the estimator was applied to the residual. It was cross-fitted: "
            f"each of {FOLDS} folds of the replicates was analysed with a polynomial chosen and "
            "fitted on the others, so a poor fit costs precision but adds no bias."
        )


def residuals(
    blocks: Blocks,
    y: Floats,
    weights: Floats,
    usable: Mask,
    members: Callable[[Mask], Floats],
    most: int | None,
) -> tuple[Floats, Floats]:
    """The residual of each run; and for each block, the polynomial's share in each part.

    The `weights` are those of a block's rows in a mean. From the inputs that each term holds,
    `members` gives how much it counts towards each part. `most` limits the terms.
    """
    (points, pattern), count = blocks.unit, blocks.points.shape[2]
    most = most or terms_allowed(blocks.outputs)
    fold, size = blocks.scrambles % FOLDS, y.shape[1]
    rest, own = np.empty(y.shape), np.empty((len(y), len(members(np.zeros((1, count), bool)))))

    def rows(some: np.ndarray) -> Floats:
        return Design(points[some], pattern).rows().reshape(-1, count)

    for k in range(FOLDS):
        others = np.flatnonzero(fold != k)[: 1 + polynomial.rows_wanted(most) // size]
        g = polynomial.fit(rows(others), y[others].ravel(), usable, most)
        c, held_out = g.coefficients, np.flatnonzero(fold == k)
        counts = members(g.holds(count)) * c
        for some in np.array_split(held_out, 1 + len(held_out) * size // polynomial.PIECE):
            if len(some):
                values = g.values(rows(some))
                rest[some] = y[some] - (c @ values).reshape(-1, size)
                b = np.einsum("tbr,br->tb", values.reshape(len(c), -1, size), rest[some] * weights)
                own[some] = (counts @ (c[:, None] + 2 * b)).T
    return rest, own
