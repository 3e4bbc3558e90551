"""Borgonovo's (2007) delta: how far a parameter moves the output's density."""

from typing import ClassVar

import numpy as np
import pandas as pd

from omnisa.arrays import Floats
from omnisa.methods.base import standardised
from omnisa.methods.given_data import GivenData, slices


class Delta(GivenData):
    title: ClassVar = "Borgonovo's delta"
    headline: ClassVar = "delta"

    name: str = "delta"

    def measure(self, x: Floats, y: Floats) -> Floats:
        from SALib.analyze.delta import calc_delta

        n = len(y)
        count = min(int(np.ceil(n ** (2 / (7 + np.tanh((1500 - n) / 500))))), 48)  # SALib's rule
        if np.unique(y, return_counts=True)[1].max() <= max(0.01 * n, 1) and n > 2 * count:
            y = standardised(y)
            grid, edges = np.linspace(y.min(), y.max(), 100), np.linspace(0, n, count + 1)
            # A discrete parameter has a slice for each value.
            cuts = (np.r_[0, np.bincount(slices(column, count)).cumsum()] for column in x.T)
            tied = (len(np.unique(column)) < n / 2 for column in x.T)
            given = zip(x.T, cuts, tied, strict=True)
            return np.array(
                [calc_delta(y, grid, c, own if few else edges) for c, own, few in given]
            )
        # An output that repeats values has no density, and SALib would skip its constant slices.
        classes = slices(y, 20) if len(np.unique(y)) > 20 else y
        tables = [pd.crosstab(slices(column, count), classes).to_numpy() / n for column in x.T]
        return np.array([np.abs(p - np.outer(p.sum(1), p.sum(0))).sum() / 2 for p in tables])

    def account(self) -> str:
        return (
            "Borgonovo's delta was estimated from one sample (Plischke et al. 2013), with SALib's "
            "kernel densities, or from counts where the output repeats values."
        )
