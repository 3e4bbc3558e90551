"""Confidence intervals for any method, by the jackknife or the bootstrap."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from omnisa.methods.base import Estimator, Factors, Indices, Method
from omnisa.util.arrays import Floats, Ints

COLUMNS = ["kind", "factor", "index", "estimate", "low", "high"]
SHARED = ("ST", "mu_star", "shapley", "delta", "pawn", "regional")  # the indices that have shares
_TOTALS = ("ST", "ST_independent")
Margins = Mapping[tuple[str, str], Floats]


def _weights(indices: Margins, factors: Factors, headline: str) -> Indices:
    """The headline index summed within each factor, by kind: the numerators of the shares."""
    kinds = ("parameter", *factors.groups) if headline in SHARED else ()
    if ("parameter", headline) in indices:
        return {(k, "share"): factors.summed(k, indices["parameter", headline]) for k in kinds}
    return {(k, "share"): indices[k, headline] for k in kinds if (k, headline) in indices}


def with_shares(indices: Indices, factors: Factors, headline: str, noise: float = 0.0) -> Indices:
    """Add each factor's part of the summed headline index, in which a negative one counts as 0."""
    floor = -np.inf if headline == "shapley" else 0  # Shapley effects add up as they are
    counted = {key: np.maximum(x, floor) for key, x in indices.items()}
    added = {key: x / x.sum() for key, x in _weights(counted, factors, headline).items()}
    if headline == "ST" and ("parameter", "S1") in indices:
        added["all", "interaction"] = 1 - noise - indices["parameter", "S1"].sum(keepdims=True)
    return indices | added


def _propagate(indices: Indices, factors: Factors, headline: str, *margins: Margins) -> Floats:
    """The margins below and above, (2, all indices), propagated to shares and interaction."""
    down, up = ({k: np.zeros(len(x)) + m.get(k, 0) for k, x in indices.items()} for m in margins)
    positive = {key: np.maximum(x, 0) for key, x in indices.items()}
    nominal = _weights(positive, factors, headline)
    lows = _weights({k: np.maximum(x - down[k], 0) for k, x in positive.items()}, factors, headline)
    highs = _weights({k: x + up[k] for k, x in positive.items()}, factors, headline)
    for key, weights in nominal.items():
        share, low, high = weights / weights.sum(), lows[key], highs[key]
        down[key] = np.fmax(share - low / (low + highs[key].sum() - high), 0)
        up[key] = np.fmax(high / (high + lows[key].sum() - low) - share, 0)
    if (key := ("all", "interaction")) in indices:
        down[key], up[key] = (m["parameter", "S1"].sum(keepdims=True) for m in (up, down))
    return np.array([np.concatenate(list(side.values())) for side in (down, up)])


@dataclass(frozen=True)
class IndexTable:
    """Indices and limits, in a table of `COLUMNS`, with the widths that decide convergence."""

    table: pd.DataFrame
    width: float  # of the widest interval, relative to the method's scale
    irreducible: float  # the largest part of a width that no number of runs removes
    reducible: float  # the largest part of a width that more runs reduce
    unsettled: float  # the largest part of a width that is for unsettled runs; it is irreducible


@dataclass(frozen=True)
class Resampler:
    """An estimator with its confidence intervals, widened for bias, noise and missing values."""

    method: Method
    factors: Factors
    estimator: Estimator
    seed: int
    # A stochastic model's share of the variance that is noise, and its standard error. Noise is new
    # in every run, so it counts in full in each total index and in the interaction.
    noise: tuple[float, float] | None = None
    missing: tuple[Margins, Margins] = ({}, {})  # the margins below and above, for missing values
    unsettled: tuple[Margins, Margins] = ({}, {})  # and those for unsettled runs

    def _completed(self, found: Indices) -> Indices:
        """The indices without the share of noise, and with the shares and the interaction."""
        share = self.noise[0] if self.noise else 0.0
        found = {key: x - share if key[1] in _TOTALS else x for key, x in found.items()}
        return with_shares(found, self.factors, self.method.headline, share)

    def _flat(self, rows: Ints) -> Floats:
        return np.concatenate(list(self._completed(self.estimator.statistic(rows)).values()))

    def _half_widths(self, count: int, level: float) -> Floats:
        """The half-widths from the first blocks: a jackknife over groups, or else a bootstrap.

        The points of one Sobol' sequence are not independent, so a bootstrap overstates the error
        severalfold. Whole replicates are independent, and give a standard error for Student's t.
        """
        groups = self.estimator.groups[:count]
        if (size := len(present := np.unique(groups))) > 1:
            others = [self._flat(np.flatnonzero(groups != one)) for one in present]
            return special.stdtrit(size - 1, level) * np.std(others, axis=0) * np.sqrt(size - 1)
        random = np.random.default_rng(self.seed)
        draws = (random.integers(count, size=count) for _ in range(self.method.resamples))
        return special.ndtri(level) * np.std(list(map(self._flat, draws)), axis=0, ddof=1)

    def _with_half_widths(self, count: int | None, level: float) -> tuple[Indices, Floats]:
        """All the indices, and the half-widths of their sampling errors in one flat array."""
        estimator, rows = self.estimator, slice(count)
        half = self._half_widths(count or len(estimator.groups), level)
        if not estimator.external:
            return self._completed(estimator.statistic(rows)), half
        values, given = estimator.external(rows, self.seed)
        indices = self._completed(values)
        own = np.split(half, np.cumsum([len(x) for x in indices.values()])[:-1])
        return indices, np.concatenate(list(map(given.get, indices, own)))

    def estimate(self, count: int | None = None) -> IndexTable:
        """The indices and limits from all blocks, or from the first `count`."""
        factors, estimator, level = self.factors, self.estimator, 0.5 + self.method.confidence / 2
        with np.errstate(all="ignore"):
            indices, half = self._with_half_widths(count, level)
            keys = [(k, label, index) for k, index in indices for label in factors.labels(k)]
            table = pd.DataFrame(keys, columns=COLUMNS[:3])
            noisy = table["index"].isin([*_TOTALS, "interaction"]).to_numpy()
            of_noise = special.ndtri(level) * self.noise[1] * noisy if self.noise else 0.0
            half = np.hypot(half, of_noise)
            given = indices, factors, self.method.headline
            bias = _propagate(*given, estimator.below, estimator.above)
            unsettled = _propagate(*given, *self.unsettled)
            unknown = _propagate(*given, *self.missing) + unsettled
            values, (down, up) = np.concatenate(list(indices.values())), half + bias + unknown
            bound = np.where(table["index"] == "prcc", 1.0, np.inf)
            low, high = np.maximum(values - down, -bound), np.minimum(values + up, bound)
            scale = np.where(table["index"] == "share", 1.0, self.method.scale(indices))
            # Distances do not add up to a whole, so their shares need not meet the target.
            judged = (table["kind"] != "all") & ((table["index"] != "share") | self.method.adds_up)
            irreducible = (unknown + bias if estimator.irreducible else unknown).sum(axis=0)
            parts = down + up, irreducible, down + up - irreducible, unsettled.sum(axis=0)
            widths = [float((part / scale)[judged].max()) for part in parts]
        return IndexTable(table.assign(estimate=values, low=low, high=high), *widths)
