"""The indices of one output of one model, from the runs that have a value."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from omnisa.analysis.intervals import COLUMNS, IndexTable, Margins, Resampler
from omnisa.analysis.missing import imputed, margins
from omnisa.analysis.unsettled import likely_errors, ranks, unsettled_margins
from omnisa.methods import prcc
from omnisa.methods.base import Blocks, Design, Method
from omnisa.methods.bounds import Bounds
from omnisa.methods.pawn import Pawn
from omnisa.store.manifest import Mismatch, OutputSpec, Subject
from omnisa.store.sample import Sample
from omnisa.util.arrays import Floats, Ints
from omnisa.util.caching import once
from omnisa.util.failures import Failure, has_code

CONDITIONAL = "pawn_conditional"  # the index that ranks where an output is only partly defined
MIN_CONDITIONAL_RUNS = 200  # with a value, for that index
MIN_COMPLETE_BLOCKS = 16  # for indices with `drop_blocks`
ZERO_TOLERANCE = 1e-12  # relative to the largest index; a lower limit below it is 0
MAX_CONSTANT_ULPS = 64  # the round-off in the range of a constant output
MAX_CONSTANT_ERRORS = 10  # the solver's part of that range, in multiples of its error
_NO_INDEX = pd.DataFrame(columns=COLUMNS[3:], index=pd.Index([], name="factor"), dtype=float)


@dataclass
class IndexEstimates:
    """One output's runs, and the indices that follow from them, each computed on first use."""

    subject: Subject
    sample: Sample
    seed: int
    unit: Callable[[], Design]  # draws the design in the unit cube
    output: str
    spec: OutputSpec
    values: Floats  # (blocks, rows); NaN where the output is undefined
    reasons: pd.Categorical | None = None
    mismatches: Sequence[Mismatch] = ()
    checked_by_scipy: int = 0
    ends: Floats = field(default_factory=lambda: np.empty(0))  # of the subject's followed runs
    auxiliary: bool = False  # whether it only explains the few missing values of another output

    @property
    def method(self) -> Method:
        return self.subject.method

    @once
    def undefined(self) -> int:
        return int(np.isnan(self.values).sum())

    @once
    def counts(self) -> dict[str, int]:
        """How many runs are undefined for each reason, the commonest first."""
        counts = pd.Series(self.reasons, dtype="category").value_counts()
        return dict(sorted(counts[counts > 0].items(), key=lambda item: (-item[1], item[0])))

    @property
    def is_imputed(self) -> bool:
        """Whether so few values are missing that they are imputed, and the limits widened."""
        few = 0 < self.undefined < self.method.most_missing * self.values.size
        return few and not self.method.drop_blocks

    @once
    def blocks(self) -> Ints:
        """The blocks that the indices rest on: all, none, or with `drop_blocks` the complete."""
        if not self.undefined or self.is_imputed:
            return np.arange(len(self.values))
        whole = np.flatnonzero(~np.isnan(self.values).any(axis=1))
        return whole if self.method.drop_blocks and len(whole) >= MIN_COMPLETE_BLOCKS else whole[:0]

    @once
    def constant(self) -> bool:
        """Whether the defined values differ by no more than round-off and the solver's error."""
        y = self.values[~np.isnan(self.values)]
        round_off = MAX_CONSTANT_ULPS * np.finfo(float).eps * np.abs(y).max(initial=0)
        return bool(y.size and np.ptp(y) <= round_off + MAX_CONSTANT_ERRORS * self.spec.noise)

    def _transformed(self, y: Floats) -> Floats:
        if self.spec.transform == "rank":
            return ranks(y)
        return np.log(y) if self.spec.transform == "log" else y

    def _errors(self, transform: Callable[[Floats], Floats]) -> Floats:
        """The unsettled runs' errors in the transformed output, (blocks, rows)."""
        followed, ended = np.array(self.subject.followed.runs) - 1, self.values.flatten()
        ended[followed] = self.ends
        given = transform(self.values.ravel()), transform(ended), followed, self.sample.unsettled
        return likely_errors(*given).reshape(self.values.shape)[self.blocks]

    def _unsettled_margins(self) -> tuple[Margins, Margins]:
        if not len(self.ends):
            return {}, {}
        errors = self._errors(self._transformed), self._errors(ranks)
        return unsettled_margins(self.method, self.subject.factors, self.analysed, *errors)

    @once
    def plain(self) -> tuple[Floats, Floats, Ints]:
        """The runs that make a plain random sample: their inputs, outputs and numbers."""
        rows = self.method.plain_rows(self.subject.factors)
        places = np.arange(self.values.size).reshape(self.values.shape)[:, rows].ravel()
        x = self.sample.design.rows(rows)
        return x.reshape(-1, x.shape[2]), self.values.ravel()[places], places

    @once
    def analysed(self) -> Blocks:
        """The runs as the estimator gets them: with missing values imputed, and transformed."""
        points, places = self.sample.design.points, self.blocks
        whole = len(places) == len(points)
        y = self._transformed(imputed(self.values if whole else self.values[places]))
        replicate_ids, outputs = places % self.method.replicates, len(self.subject.outputs)
        return Blocks(
            points if whole else points[places], y, places, replicate_ids, self.unit, outputs
        )

    @once
    def _resampler(self) -> Resampler | None:
        if not len(self.blocks) or self.constant or not np.ptp(self.analysed.y):
            return None
        method, factors, blocks = self.method, self.subject.factors, self.analysed
        missing = np.isnan(self.values)
        with np.errstate(all="ignore"):
            widening = margins(method, factors, blocks, missing) if self.is_imputed else ({}, {})
            if widening is None:
                return None
            estimator = method.estimator_for(factors, blocks)
            unsettled, noise = self._unsettled_margins(), self.spec.randomness
        return Resampler(method, factors, estimator, self.seed, noise, widening, unsettled)

    def _estimate(self, count: int | None = None) -> IndexTable | None:
        found = self._resampler and self._resampler.estimate(count)
        return found if found and np.isfinite(found.table["estimate"]).all() else None

    @once
    def estimate(self) -> IndexTable | None:
        return self._estimate()

    @once
    def history(self) -> dict[int, IndexTable]:
        """The estimates from the first half, quarter... of the sample, by number of runs."""
        counts = [len(self.blocks) >> k for k in (4, 3, 2, 1)] if self.estimate else []
        fewest = self.method.fewest_blocks(self.subject.factors)
        found = {n: self._estimate(n) for n in counts if n >= fewest}
        found[len(self.blocks)] = self.estimate
        return {n * self.values.shape[1]: one for n, one in found.items() if one}

    @once
    def conditional(self) -> tuple[pd.DataFrame, float] | None:
        """The parameters' PAWN indices where the output is defined, and their noise floor."""
        if self.estimate or self.constant or not self.undefined or self.bracketed:
            return None
        x, y, places = self.plain
        if (defined := ~np.isnan(y)).sum() < MIN_CONDITIONAL_RUNS or not np.ptp(y[defined]):
            return None
        replicates = self.method.replicates if self.method.replicates > 1 else Pawn().replicates
        pawn = Pawn(replicates=replicates, confidence=self.method.confidence)
        factors, places = self.subject.factors, places[defined] // self.values.shape[1]
        blocks = Blocks(x[defined, None], y[defined, None], places, places % replicates, self.unit)
        estimator = pawn.estimator_for(factors, blocks)
        table = Resampler(pawn, factors, estimator, self.seed).estimate().table
        table = table[table["index"] == pawn.headline].assign(index=CONDITIONAL)
        return table, pawn.noise_floor(y[defined])

    @once
    def not_monotone(self) -> list[str]:
        """The parameters whose effect is not monotone, if the method gives PRCC."""
        if not len(self.index("parameter", "prcc")):
            return []
        x, y, _ = self.plain
        bent = prcc.not_monotone(x[~np.isnan(y)], y[~np.isnan(y)])
        return list(itertools.compress(self.subject.factors.names, bent))

    @property
    def bracketed(self) -> bool:
        """Whether all missing values are undecided runs, to be counted once as 0 and once as 1."""
        return bool(self.counts) and all(has_code(why, Failure.UNDECIDED) for why in self.counts)

    @property
    def table(self) -> pd.DataFrame:
        if self.estimate:
            return self.estimate.table
        return self.conditional[0] if self.conditional else pd.DataFrame(columns=COLUMNS)

    @property
    def headline(self) -> str:
        return self.method.headline if self.estimate else CONDITIONAL

    @once
    def noise_floor(self) -> float:
        if self.estimate:
            return self.method.noise_floor(self.analysed.y)
        return self.conditional[1] if self.conditional else np.nan

    @once
    def _indices(self) -> dict[Any, pd.DataFrame]:
        table = self.table.set_index("factor")
        keys = [table[key].to_numpy() for key in ("kind", "index")]
        return dict(iter(table[COLUMNS[3:]].astype(float).groupby(keys)))

    def index(self, kind: str, index: str) -> pd.DataFrame:
        """The estimates and limits of one index, by factor."""
        return self._indices.get((kind, index), _NO_INDEX)

    @property
    def finest(self) -> str:
        """The finest kind of factor that has indices."""
        return self.method.kinds(self.subject.factors)[0] if self.estimate else "parameter"

    @once
    def ranking(self) -> pd.DataFrame:
        """The finest factors in order, with the ranks that their intervals allow."""
        signed = self.headline == "prcc"
        key, ranked = abs if signed else None, self.index(self.finest, self.headline)
        ranked = ranked.sort_values("estimate", ascending=False, kind="stable", key=key)
        limits = Bounds(ranked["low"].to_numpy(), ranked["high"].to_numpy())
        low, high = astuple(abs(limits) if signed else limits)
        above_noise = ranked["estimate"].abs() > self.noise_floor
        # A parameter can explain nothing alone, and still be needed beside the others.
        needed = self.index(self.finest, "ST_independent")["low"].reindex(ranked.index) > 0
        return ranked.assign(
            rank=np.arange(1, len(ranked) + 1),
            rank_low=1 + (low > high[:, None]).sum(axis=1),
            rank_high=len(ranked) - (high < low[:, None]).sum(axis=1),
            detectable=needed | (above_noise & (low > ZERO_TOLERANCE * high.max(initial=0))),
        )
