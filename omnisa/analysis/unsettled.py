"""How far the unsettled runs could move the indices, by the errors of those that were followed."""

import numpy as np
import pandas as pd

from omnisa.analysis.intervals import Margins
from omnisa.analysis.missing import margins_within
from omnisa.methods.base import Blocks, Factors, Method
from omnisa.methods.bounds import Bounds
from omnisa.methods.given_data import GivenData
from omnisa.util.arrays import Floats, Ints, Mask

UNSEEN_ERROR = 2.0  # in standard deviations; five in six pairs of unrelated runs differ by less


def ranks(y: Floats) -> Floats:
    return pd.Series(y.ravel()).rank().to_numpy().reshape(y.shape) / y.size


def likely_errors(so_far: Floats, ended: Floats, followed: Ints, unsettled: Mask) -> Floats:
    """By run, the size of its error. The followed runs have theirs, and lend them to the others.

    A run that turns out to have no value is off by the whole range, as a missing value may be.
    """
    span = np.nanmax(so_far) - np.nanmin(so_far)
    errors = np.zeros(len(so_far))
    errors[followed] = np.nan_to_num(np.abs(ended - so_far)[followed], nan=span, posinf=span)
    others = np.setdiff1d(np.flatnonzero(unsettled), followed)
    # After m runs, the next has an error larger than all of theirs with a chance of 1 in m + 1.
    unseen = max(min(UNSEEN_ERROR * np.nanstd(so_far), span), errors.max())
    errors[others] = np.resize(np.r_[unseen, errors[followed]], len(others))
    return np.where(np.isnan(so_far), 0.0, errors)


def unsettled_margins(
    method: Method, factors: Factors, blocks: Blocks, errors: Floats, of_ranks: Floats
) -> tuple[Margins, Margins]:
    """How far each index could fall and rise, for errors of these sizes and of any signs.

    `of_ranks` are the errors in the output's ranks. Both are (blocks, rows).
    """
    y = blocks.y
    bounds = Bounds(y - errors, y + errors)
    # The bounds of a method for given data are for unknown values, however small the errors.
    if not isinstance(method, GivenData) and (
        found := margins_within(method, factors, blocks, bounds)
    ):
        return found
    # Otherwise, the relative change in the variance, if each error moved a typical value outwards.
    relative = np.maximum(errors / y.std(), of_ranks / ranks(y).std())
    indices = method.estimator_for(factors, blocks).statistic(slice(None))
    reach = np.mean((1 + relative) ** 2 - 1) * method.scale(indices)
    margins = {key: np.full(len(values), reach) for key, values in indices.items()}
    return margins, margins
