"""A few missing values: their imputation, and limits that hold whatever they were."""

import numpy as np

from omnisa.analysis.intervals import Margins
from omnisa.methods.base import Blocks, Factors, Method
from omnisa.methods.bounds import Bounds
from omnisa.util.arrays import Floats, Mask
from omnisa.util.quiet import no_warnings


def imputed(y: Floats) -> Floats:
    """The outputs, (blocks, rows), with each NaN at the median of its block, or else of all."""
    if not (rows := np.isnan(y).any(axis=1)).any():
        return y
    with no_warnings():  # of a block without any value
        medians = np.nan_to_num(np.nanmedian(y[rows], axis=1), nan=np.nanmedian(y))
    y = y.copy()
    y[rows] = np.where(np.isnan(y[rows]), medians[:, None], y[rows])
    return y


def margins(
    method: Method, factors: Factors, blocks: Blocks, missing: Mask
) -> tuple[Margins, Margins] | None:
    """How far each index could fall and rise, for missing values within the observed range."""
    y = blocks.y
    bounds = Bounds(np.where(missing, y.min(), y), np.where(missing, y.max(), y))
    return margins_within(method, factors, blocks, bounds)


def margins_within(
    method: Method, factors: Factors, blocks: Blocks, bounds: Bounds
) -> tuple[Margins, Margins] | None:
    """How far each index could fall and rise, as the outputs move within these bounds."""
    if not (index_bounds := method.index_bounds(factors, blocks, bounds)):
        return None
    nominal = method.index_bounds(factors, blocks, Bounds(blocks.y, blocks.y))
    below = {key: np.maximum(nominal[key].low - one.low, 0) for key, one in index_bounds.items()}
    above = {key: np.maximum(one.high - nominal[key].high, 0) for key, one in index_bounds.items()}
    return (below, above) if all(np.isfinite(x).all() for x in above.values()) else None
