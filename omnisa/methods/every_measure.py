"""PRCC, S1, delta and PAWN together, for runs that were made to no design of omnisa's."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omnisa.files.schema import Whole
from omnisa.methods.base import Blocks, ByIndex, Estimator, Factors
from omnisa.methods.bounds import Bounds, square_of_projection
from omnisa.methods.delta import Delta
from omnisa.methods.first_order import first_order, slice_count
from omnisa.methods.given_data import GivenData, slices
from omnisa.methods.pawn import Pawn
from omnisa.methods.prcc import Prcc
from omnisa.util.arrays import Floats, Ints

MANY_VALUES = 32  # a column with more distinct values repeats none by chance in adjacent rows
MIN_GAP_RATIO = 50  # of the mean to the least gap between values; above it, no repeat is by chance


def clusters(x: Floats) -> Ints:
    """A cluster label for each row. Rows that share values, as in a Saltelli block, share one."""
    rows = np.arange(len(x))
    _, firsts, places = np.unique(x, axis=0, return_index=True, return_inverse=True)
    relatives = [firsts[places.ravel()]]
    for column in x.T:
        values, firsts, places = np.unique(column, return_index=True, return_inverse=True)
        if len(values) > MANY_VALUES:
            continuous = np.diff(values).min() * MIN_GAP_RATIO * len(values) < np.ptp(values)
            adjacent = rows - np.r_[False, column[1:] == column[:-1]]
            relatives.append(firsts[places] if continuous else adjacent)
    edges = np.tile(rows, len(relatives)), np.concatenate(relatives)
    graph = sparse.coo_array((np.ones(len(edges[0])), edges), (len(x), len(x)))
    count, labels = connected_components(graph, directed=False)
    return labels if count >= MANY_VALUES else rows


class EveryMeasure(GivenData):
    title: ClassVar = "PRCC, S1, delta and PAWN"
    headline: ClassVar = "delta"
    sample_unit: ClassVar = "points"
    usual_precision: ClassVar = 0.1

    name: str = "given_data"
    replicates: Whole = Field(16, ge=8, le=1024)

    def fewest_blocks(self, factors: Factors) -> int:
        return max(2 * self.replicates, Prcc().fewest_blocks(factors))

    def measure(self, x: Floats, y: Floats) -> Floats:
        return Delta().measure(x, y)

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        # At random, since a table may be sorted or follow a grid.
        cluster = clusters(x := blocks.points[:, 0])
        groups = np.random.default_rng(0).permutation(cluster.max() + 1)[cluster] % self.replicates
        blocks = replace(blocks, replicate_ids=groups)
        parts = [kind().estimator_for(factors, blocks) for kind in (Prcc, Delta, Pawn)]
        parts.insert(1, first_order(x, blocks.standardised[:, 0], groups))
        return Estimator(
            lambda rows: {k: x for part in parts for k, x in part.statistic(rows).items()},
            groups,
            below={k: x for part in parts for k, x in part.below.items()},
            above={k: x for part in parts for k, x in part.above.items()},
        )

    def index_bounds(self, factors: Factors, blocks: Blocks, y: Bounds) -> ByIndex:
        found: ByIndex = {}
        for kind in (Prcc, Delta, Pawn):
            found |= kind().index_bounds(factors, blocks, y)
        z, bounds = blocks.standardised[:, 0], blocks.standardise(y)[:, 0]
        labels = [slices(column, slice_count(len(z))) for column in blocks.points[:, 0].T]
        means = np.array([(np.bincount(own, z) / np.bincount(own))[own] for own in labels])
        explained = square_of_projection(means, z, bounds).mean(1)
        return found | {("parameter", "S1"): explained / ((bounds**2).mean() - bounds.mean() ** 2)}

    def account_of_intervals(self) -> str:
        return f"a jackknife over {self.replicates} random parts of the runs (Student's t)"

    def account(self) -> str:
        return (
            "PRCC is the partial correlation of the ranks (Marino et al. 2008). S1 is the variance "
            "of the output's means in slices of a parameter, freed of noise by taking products "
            f"across parts of the runs. {Delta().account()} {Pawn().account()}"
        )
