"""Regional analysis (Spear and Hornberger 1980): which values lead to which outputs."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from omnisa.files.schema import Whole
from omnisa.methods.given_data import GivenData, distribution_functions, slices
from omnisa.util.arrays import Floats, Mask


class Regional(GivenData):
    title: ClassVar = "Regional analysis"
    headline: ClassVar = "regional"

    name: str = "regional"
    slices: Whole = Field(10, ge=2, le=100)

    def measure(self, x: Floats, y: Floats) -> Floats:
        labels, distances = slices(y, self.slices), []
        for column in x.T:
            order = np.argsort(column)
            inside, totals = distribution_functions(column[order], labels[order])
            outside = totals - inside
            differences = inside / inside[:, -1:] - outside / outside[:, -1:]
            # The Cramér-von Mises statistic, without its factor that grows with the sample.
            squares = (differences**2).mean(axis=0)
            distances.append(np.sqrt(np.average(squares, weights=np.diff(totals, prepend=0))))
        return np.array(distances)

    def missing_value_bound(self, x: Floats, missing: Mask) -> float:
        # All these runs may leave one slice for another, which moves each edge in between.
        return 2 * self.slices * missing.mean()

    def account(self) -> str:
        return (
            f"Regional analysis (Spear and Hornberger 1980) cut the output into {self.slices} "
            "slices. The index is the root mean square distance between a parameter's "
            "distribution functions inside and outside a slice. Its lower limit allows for the "
            "distance that chance gives to a dummy parameter."
        )
