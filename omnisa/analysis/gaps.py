"""Limits for an output that lacks a value in a few runs, which hold whatever those were."""

import numpy as np

from omnisa.analysis.intervals import Margins
from omnisa.methods.base import Blocks, Factors, Method
from omnisa.methods.spans import Span
from omnisa.util.arrays import Floats, Mask
from omnisa.util.quiet import no_warnings


def with_stand_ins(y: Floats) -> Floats:
    """For the estimates, such a run stands at the median of its block, or else of all."""
    if not (rows := np.isnan(y).any(axis=1)).any():
        return y
    with no_warnings():  # of a block without any value
        medians = np.nan_to_num(np.nanmedian(y[rows], axis=1), nan=np.nanmedian(y))
    y = y.copy()
    y[rows] = np.where(np.isnan(y[rows]), medians[:, None], y[rows])
    return y


def margins(
    method: Method, factors: Factors, blocks: Blocks, lacking: Mask
) -> tuple[Margins, Margins] | None:
    """How far below and above the indices would go, with any values within the observed range."""
    y = blocks.y
    spans = Span(np.where(lacking, y.min(), y), np.where(lacking, y.max(), y))
    if not (extremes := method.extremes(factors, blocks, spans)):
        return None
    usual = method.extremes(factors, blocks, Span(y, y))
    below = {key: np.maximum(usual[key].low - span.low, 0) for key, span in extremes.items()}
    above = {key: np.maximum(span.high - usual[key].high, 0) for key, span in extremes.items()}
    return (below, above) if all(np.isfinite(x).all() for x in above.values()) else None
