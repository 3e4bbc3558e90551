"""Estimates with intervals, for any method."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from omnisa.arrays import Floats, Ints
from omnisa.methods.base import Factors, Indices, Method

COLUMNS = ["kind", "factor", "index", "estimate", "low", "high"]


def with_shares(indices: Indices, factors: Factors, headline: str, noise: float = 0.0) -> Indices:
    """Add each factor's part of the summed headline index, in which a negative one counts as 0."""
    added: Indices = {}
    for kind in ("parameter", *factors.groups):
        if ("parameter", headline) in indices:
            weights = indices["parameter", headline]
            # Shapley effects add up as they are.
            weights = weights if headline == "shapley" else np.maximum(weights, 0)
            parts = factors.summed(kind, weights)
        elif (kind, headline) in indices:
            parts = np.maximum(indices[kind, headline], 0)
        else:
            continue
        added[kind, "share"] = parts / parts.sum()
    if ("parameter", "S1") in indices:
        added["all", "interaction"] = 1 - noise - indices["parameter", "S1"].sum(keepdims=True)
    return indices | added


@dataclass(frozen=True)
class Estimate:
    indices: Indices
    table: pd.DataFrame
    width: float
    """Of the widest interval, as a part of the method's scale."""


def estimate(
    method: Method,
    factors: Factors,
    terms: Floats,
    blocks: Ints,
    seed: int,
    noise: tuple[float, float] | None = None,
) -> Estimate:
    """The indices from these blocks' terms.

    Points of one Sobol' sequence are not independent, so a bootstrap over them overstates the
    error severalfold. Whole scrambles are independent: leaving each out in turn gives the
    standard error, with Student's t.

    `noise` is a share of the variance, with its standard error. It is new in every run, and so has
    counted in full in each total index, and in the interactions.
    """
    share, error = noise or (0.0, 0.0)

    def statistic(rows: Ints | slice) -> Indices:
        found = method.indices(factors, terms[rows])
        found = {key: values - share if key[1] == "ST" else values for key, values in found.items()}
        return with_shares(found, factors, method.headline, share)

    def flat(indices: Indices) -> Floats:
        return np.concatenate(list(indices.values()))

    level, scrambles = 0.5 + method.confidence / 2, blocks % method.replicates
    with np.errstate(all="ignore"):
        indices = statistic(slice(None))
        if (count := len(present := np.unique(scrambles))) > 1:
            others = [flat(statistic(np.flatnonzero(scrambles != one))) for one in present]
            half = special.stdtrit(count - 1, level) * np.std(others, axis=0) * np.sqrt(count - 1)
        else:
            random, n = np.random.default_rng(seed), len(terms)
            others = [flat(statistic(random.integers(n, size=n))) for _ in range(method.resamples)]
            half = special.ndtri(level) * np.std(others, axis=0, ddof=1)
        keys = [(kind, label, index) for kind, index in indices for label in factors.labels(kind)]
        values = flat(indices)
        table = pd.DataFrame(keys, columns=COLUMNS[:3])
        noisy = table["index"].isin(["ST", "interaction"])
        half = np.hypot(half, np.where(noisy, special.ndtri(level) * error, 0.0))
        table = table.assign(estimate=values, low=values - half, high=values + half)
        scale = np.where(table["index"] == "share", 1.0, method.scale(indices))
        width = (2 * half / scale)[table["kind"] != "all"].max()
    return Estimate(indices, table, float(width))
