"""How far the unsettled runs could move the indices, by the errors of those that were followed."""

import numpy as np
import pandas as pd

from omnisa.analysis.intervals import Margins
from omnisa.analysis.missing import margins_within
from omnisa.methods.base import Blocks, Factors, Method
from omnisa.methods.bounds import Bounds
from omnisa.methods.given_data import GivenData
from omnisa.util.arrays import Floats, Ints, Mask


def ranks(y: Floats) -> Floats:
    return pd.Series(y.ravel()).rank().to_numpy().reshape(y.shape) / y.size


def typical_error(so_far: Floats, ended: Floats, followed: Ints) -> float:
    """The root mean square of the changes in the `followed` runs.

    A run that turns out to have no value is off by the whole range, as a missing value may be.
    """
    if not len(followed := followed[~np.isnan(so_far[followed])]):
        return 0.0
    span = np.nanmax(so_far) - np.nanmin(so_far) or 1.0
    changes = ended[followed] - so_far[followed]
    return float(np.sqrt(np.mean(np.where(np.isfinite(changes), changes, span) ** 2)))


def unsettled_margins(
    method: Method, factors: Factors, blocks: Blocks, unsettled: Mask, error: float, of_ranks: float
) -> tuple[Margins, Margins]:
    """How far each index could fall and rise, if every unsettled run were off by `error`.

    `of_ranks` is that error in the output's ranks, which run from 0 to 1.
    """
    y = blocks.y
    bounds = Bounds(y - error * unsettled, y + error * unsettled)
    # The bounds of a method for given data are for unknown values, however small the error.
    if not isinstance(method, GivenData) and (
        found := margins_within(method, factors, blocks, bounds)
    ):
        return found
    # Otherwise, the change in the variance: the runs' share times (1 + error/sd)² - 1.
    relative = max(error / y.std(), of_ranks / ranks(y).std())
    indices = method.estimator_for(factors, blocks).statistic(slice(None))
    reach = unsettled.mean() * relative * (2 + relative) * method.scale(indices)
    margins = {key: np.full(len(values), reach) for key, values in indices.items()}
    return margins, margins
