"""Saltelli's estimator of 2002 on random points, as in R's `sobol2002`: to replay old studies."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from omnisa.files.schema import Whole
from omnisa.methods.base import Design, Factors, Indices, Method
from omnisa.util.arrays import Floats


class Sobol2002(Method):
    title: ClassVar = "Sobol' indices (2002 estimator)"
    headline: ClassVar = "ST"

    name: str = "sobol2002"
    replicates: Whole = Field(1, ge=1, le=1)
    centre: bool = True  # R does not, which biases the indices of an output with a large mean

    def identity(self) -> dict[str, Any]:
        return {"name": self.name}

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        count = len(factors)
        random = np.random.Generator(np.random.PCG64([seed, 2002]).advance(start * 2 * count))
        pattern = np.vstack([np.zeros(count), np.eye(count), np.ones(count)]).astype(np.int8)
        return Design(random.random((stop - start, 2, count)), pattern)

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        y = terms - terms.mean() if self.centre else terms
        n, a, b, c = len(y), y[:, 0], y[:, -1], y[:, 1:-1]
        variance = a.var(ddof=1)
        return {
            ("parameter", "S1"): (b @ c / (n - 1) - a @ b / n) / variance,
            ("parameter", "ST"): 1 - (a @ c / (n - 1) - a.mean() ** 2) / variance,
        }

    def account(self) -> str:
        return "Sobol' indices were estimated from random points by the method of Saltelli (2002)."
