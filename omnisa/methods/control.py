"""Partial variances with a polynomial chaos expansion as a cross-fitted control variate.

Write the output as f = g + r, where g is an orthonormal expansion with the coefficients c. A
partial variance of f is that of the residual r, plus the sum of c² + 2cb over the terms that belong
to it, where b is the mean of the term times r. That holds for any g, as long as the means come from
runs that had no part in the fit. So each fold of the replicates gets a g fitted to the other folds.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import Field

from omnisa.files.schema import Whole
from omnisa.methods import polynomial
from omnisa.methods.base import Blocks, Design, Factors, Method
from omnisa.util.arrays import Floats, Ints, Mask

FOLDS = 4  # of the replicates, for cross-fitting
MAX_TERMS = 500  # of the polynomial, by default
MIN_TERMS = 40  # allowed however many outputs there are
FULL_EFFORT_OUTPUTS = 2  # with more outputs, each gets fewer terms
MARGIN_RUNS = 5.0  # each limit widens by this over the number of runs, for events not sampled


def terms_allowed(outputs: int) -> int:
    """The default limit on the terms. It falls so that 100 outputs take about as long as five."""
    return max(int(MAX_TERMS * min(FULL_EFFORT_OUTPUTS / outputs, 1) ** 0.5), MIN_TERMS)


class ControlVariateMethod(Method):
    """A method whose estimator can take a control variate."""

    estimator: Literal["polynomial", "plain"] = "polynomial"
    most_terms: Whole | None = Field(None, ge=2, le=4 * MAX_TERMS)  # the fit takes cubic time

    def identity(self) -> dict[str, object]:
        return {k: x for k, x in super().identity().items() if k not in ("estimator", "most_terms")}

    def suited_to(self, factors: Factors) -> Method:
        """The method, with the plain estimator where the control variate is unsafe.

        It needs independent inputs, whole ranges and replicates to hold out. With an unbounded
        input its intervals would be too narrow.
        """
        unsafe = any(factors.unbounded) or factors.correlations
        if unsafe or self.drop_blocks or self.replicates < FOLDS:
            return self.model_copy(update={"estimator": "plain"})
        return self

    def account_of_control(self) -> str:
        if self.estimator == "plain":
            return ""
        return (
            " A sparse Legendre polynomial in the parameters' quantiles served as a control "
            f"variate (up to {self.most_terms or MAX_TERMS} terms of degree at most "
            f"{polynomial.DEGREE} in each, chosen greedily and fitted by least squares). "
            "Its own parts of the variance were "
            "taken exactly, and the estimator was applied to the residual. It was cross-fitted: "
            f"each of {FOLDS} folds of the replicates was analysed with a polynomial chosen and "
            "fitted on the others, so a poor fit costs precision but adds no bias."
        )

    def residuals(
        self, blocks: Blocks, weights: Floats, usable: Mask, members: Callable[[Mask], Floats]
    ) -> tuple[Floats, Floats]:
        """The standardised residuals, (blocks, rows); and g's share, (blocks, partial variances).

        `weights` weigh a block's rows in a mean, and `usable` marks the inputs that g may have.
        `members` maps a mask (terms, inputs) to the terms' weights, (partial variances, terms).
        """
        (points, pattern), y, count = blocks.unit, blocks.standardised, blocks.points.shape[2]
        limit = self.most_terms or terms_allowed(blocks.outputs)
        fold, size, residual = blocks.replicate_ids % FOLDS, y.shape[1], np.empty(y.shape)
        shares = np.empty((len(y), len(members(np.zeros((1, count), bool)))))

        def rows(chosen: Ints) -> Floats:
            return Design(points[chosen], pattern).rows().reshape(-1, count)

        for k in range(FOLDS):
            others = np.flatnonzero(fold != k)[: 1 + polynomial.FIT_ROWS_PER_TERM * limit // size]
            g = polynomial.fit(rows(others), y[others].ravel(), usable, limit)
            c, held_out = g.coefficients, np.flatnonzero(fold == k)
            counts = members(g.dependence(count)) * c
            batches = np.array_split(held_out, 1 + len(held_out) * size // polynomial.BATCH_ROWS)
            for batch in filter(len, batches):
                values = g.values(rows(batch))
                residual[batch] = r = y[batch] - (c @ values).reshape(-1, size)
                b = np.einsum("tbr,br->tb", values.reshape(len(c), -1, size), r * weights)
                shares[batch] = (counts @ (c[:, None] + 2 * b)).T
        return residual, shares
