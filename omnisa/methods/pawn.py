"""PAWN (Pianosi and Wagener 2018): how far a parameter moves the output's distribution."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from omnisa.files.schema import Whole
from omnisa.methods.given_data import GivenData, distribution_functions, slices
from omnisa.util.arrays import Floats, Mask


class Pawn(GivenData):
    title: ClassVar = "PAWN"
    headline: ClassVar = "pawn"

    name: str = "pawn"
    slices: Whole = Field(10, ge=2, le=100)

    def measure(self, x: Floats, y: Floats) -> Floats:
        order, medians = np.argsort(y), []
        for column in x.T:
            counts, totals = distribution_functions(y[order], slices(column, self.slices)[order])
            distances = np.abs(counts / counts[:, -1:] - totals / len(y)).max(axis=1)
            medians.append(np.median(distances))
        return np.array(medians)

    def missing_value_bound(self, x: Floats, missing: Mask) -> Floats:
        parts = (slices(column, self.slices) for column in x.T)
        worst = [(np.bincount(part, missing) / np.bincount(part)).max() for part in parts]
        return np.array(worst) + missing.mean()

    def account(self) -> str:
        return (
            "The PAWN index (Pianosi and Wagener 2018) is the median, over "
            f"{self.slices} slices of a parameter, of the Kolmogorov-Smirnov distance between the "
            "output's distribution in the slice and in the whole sample. Its lower limit allows "
            "for the distance that chance gives to a dummy parameter."
        )
