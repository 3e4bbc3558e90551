"""What one output of one model shows: its indices, or why it has none."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from omnisa.analysis.intervals import COLUMNS, Estimate, estimate
from omnisa.arrays import Floats, Ints
from omnisa.errors import InputError
from omnisa.execution.record import Measure, Mismatch, Subject
from omnisa.execution.sample import Sample
from omnisa.methods.base import Method
from omnisa.methods.pawn import Pawn

CONDITIONAL = "pawn_conditional"
_FEWEST_FOR_RANKING = 200


@dataclass
class Finding:
    subject: Subject
    sample: Sample
    seed: int
    output: str
    measure: Measure
    values: Floats
    """A row for each block; NaN where the output is undefined."""
    reasons: pd.Categorical | None = None
    mismatches: Sequence[Mismatch] = ()

    @property
    def method(self) -> Method:
        return self.subject.method

    @cached_property
    def undefined(self) -> int:
        return int(np.isnan(self.values).sum())

    @cached_property
    def counts(self) -> dict[str, int]:
        """How many runs are undefined for each reason, the commonest first."""
        counts = pd.Series(self.reasons, dtype="category").value_counts()
        return dict(sorted(counts[counts > 0].items(), key=lambda item: (-item[1], item[0])))

    @cached_property
    def blocks(self) -> Ints:
        """Those that the indices rest on: all, none, or the whole ones if the user says so."""
        whole = np.flatnonzero(~np.isnan(self.values).any(axis=1))
        usable = not self.undefined or (self.method.drop_blocks and len(whole) >= 16)
        return whole if usable else whole[:0]

    @cached_property
    def constant(self) -> bool:
        """Whether the defined values differ by no more than rounding and the solver's error."""
        y = self.values[~np.isnan(self.values)]
        rounding = 64 * np.finfo(float).eps * np.abs(y).max(initial=0)
        return bool(y.size and np.ptp(y) <= rounding + 10 * self.measure.noise)

    def _transformed(self, y: Floats) -> Floats:
        if self.measure.transform == "rank":
            return rankdata(y).reshape(y.shape) / y.size
        return np.log(y) if self.measure.transform == "log" else y

    @cached_property
    def plain(self) -> tuple[Floats, Floats, Ints]:
        """A plain sample of the ranges: its inputs, its outputs, and its places among the runs."""
        rows = self.method.plain_rows(self.subject.factors)
        places = np.arange(self.values.size).reshape(self.values.shape)[:, rows].ravel()
        x = self.sample.design.rows(rows)
        return x.reshape(-1, x.shape[2]), self.values.ravel()[places], places

    def _terms(self, blocks: Ints) -> Floats:
        y = self._transformed(self.values[blocks])
        with np.errstate(all="ignore"):
            return self.method.terms(self.sample.design.points[blocks], y)

    def _estimate(self, blocks: Ints) -> Estimate | None:
        if not len(blocks) or self.constant or not np.ptp(self.values[blocks]):
            return None
        found = estimate(
            self.method,
            self.subject.factors,
            self._terms(blocks),
            blocks,
            self.seed,
            self.measure.randomness,
        )
        return found if np.isfinite(found.table["estimate"]).all() else None

    @cached_property
    def estimate(self) -> Estimate | None:
        return self._estimate(self.blocks)

    @cached_property
    def history(self) -> dict[int, Estimate]:
        """By number of runs: the estimates from the first half, quarter... of the sample."""
        counts = [len(self.blocks) >> k for k in (4, 3, 2, 1)] if self.estimate else []
        fewest = max(self.method.replicates, 4)
        found = {n: self._estimate(self.blocks[:n]) for n in counts if n >= fewest}
        found[len(self.blocks)] = self.estimate
        return {n * self.values.shape[1]: some for n, some in found.items() if some}

    @cached_property
    def conditional(self) -> tuple[pd.DataFrame, float] | None:
        """The parameters' PAWN indices where the output is defined, and their noise floor."""
        if self.estimate or self.constant or not self.undefined or self.bracketed:
            return None
        x, y, places = self.plain
        if (defined := ~np.isnan(y)).sum() < _FEWEST_FOR_RANKING or not np.ptp(y[defined]):
            return None
        replicates = self.method.replicates if self.method.replicates > 1 else 8
        pawn = Pawn(replicates=replicates, confidence=self.method.confidence)
        terms, blocks = np.c_[x, y][defined], places[defined] // self.values.shape[1]
        table = estimate(pawn, self.subject.factors, terms, blocks, self.seed).table
        table = table[table["index"] == pawn.headline].assign(index=CONDITIONAL)
        return table, pawn.noise_floor(y[defined])

    @property
    def bracketed(self) -> bool:
        """Whether this is a verdict whose only gaps are undecided runs."""
        return bool(self.counts) and all(reason.startswith("undecided") for reason in self.counts)

    @property
    def table(self) -> pd.DataFrame:
        if self.estimate:
            return self.estimate.table
        return self.conditional[0] if self.conditional else pd.DataFrame(columns=COLUMNS)

    @property
    def headline(self) -> str:
        return self.method.headline if self.estimate else CONDITIONAL

    @cached_property
    def noise_floor(self) -> float:
        if self.estimate:
            return self.method.noise_floor(self._transformed(self.values[self.blocks]))
        return self.conditional[1] if self.conditional else np.nan

    def index(self, kind: str, index: str) -> pd.DataFrame:
        """The estimates and limits of one index, by factor."""
        table = self.table
        rows = table[(table["kind"] == kind) & (table["index"] == index)]
        return rows.set_index("factor")[COLUMNS[3:]].astype(float)

    @property
    def finest(self) -> str:
        """The finest kind of factor that has indices."""
        return self.method.kinds(self.subject.factors)[0] if self.estimate else "parameter"

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The finest factors in order, with the ranks that their intervals allow."""
        ranked = self.index(self.finest, self.headline)
        ranked = ranked.sort_values("estimate", ascending=False, kind="stable")
        low, high = ranked["low"].to_numpy(), ranked["high"].to_numpy()
        return ranked.assign(
            rank=np.arange(1, len(ranked) + 1),
            rank_low=1 + (low > high[:, None]).sum(axis=1),
            rank_high=len(ranked) - (high < low[:, None]).sum(axis=1),
            detectable=low > max(self.noise_floor, 1e-12 * high.max(initial=0)),
        )

    @cached_property
    def carriers(self) -> int:
        """If a few runs carry half the variance, how many they are; else 0."""
        if not len(self.blocks) or self.constant:
            return 0
        y = self._transformed(self.values[self.blocks]).ravel()
        y = np.abs(y - y.mean())
        few = max(len(y) // 1000, 2)
        largest = np.sort(np.partition(y, len(y) - few)[-few:])[::-1] / (y.max() or 1)
        carried = np.cumsum(largest**2) > np.sum((y / (y.max() or 1)) ** 2) / 2
        return int(carried.argmax()) + 1 if carried.any() and len(y) > 100 else 0

    @cached_property
    def too_rough(self) -> bool:
        """Whether the output moves in steps, while the method takes it to be smooth."""
        return bool(self.method.needs_smoothness and self.estimate) and (
            len(np.unique(self.values)) <= 32
        )

    @property
    def target(self) -> float:
        return self.method.precision or self.method.usual_precision

    @property
    def wants_more(self) -> bool:
        if self.estimate:
            return not self.estimate.width <= self.target
        return bool(self.carriers)

    @property
    def runs_needed(self) -> float:
        """About how many more runs the target takes, if errors fall as 1/sqrt(runs)."""
        if not self.estimate or not np.isfinite(self.estimate.width):
            return np.nan
        more = self.values.size * ((self.estimate.width / self.target) ** 2 - 1)
        return float(f"{max(more, 1):.2g}") if self.wants_more else 0.0

    @property
    def disagreements(self) -> list[Mismatch]:
        return [one for one in self.mismatches if not one.hangs_on_rounding]

    @property
    def verdict(self) -> str:
        if count := len(self.disagreements):
            return f"doubtful: {count:,} of {self.subject.check.runs:,} runs solved again disagree"
        if self.measure.caution:
            return "doubtful: the function takes one number for a series"
        if self.undefined == self.values.size:
            return "undefined"
        if self.undefined and not len(self.blocks):
            return "bracketed" if self.bracketed else "partly undefined"
        if self.constant:
            return "constant"
        if np.isnan(self.runs_needed):
            return "not converged: too few runs differ from the rest"
        if self.too_rough:
            return "doubtful: the method needs a smooth output"
        if self.wants_more:
            return f"not converged: about {self.runs_needed:,.0f} more runs"
        return "doubtful: a few runs carry the variance" if self.carriers else "converged"


def find(subject: Subject, sample: Sample, seed: int) -> Iterator[Finding]:
    """A finding for each output; and for one with gaps, those that stand in for it."""
    shape = len(sample.design.points), len(sample.design.pattern)
    for name, measure in subject.outputs.items():
        values = sample.table[name].to_numpy().reshape(shape)
        reasons = sample.table[f"{name}_reason"].array
        if measure.transform == "log" and (lacking := values <= 0).any():
            values, reasons = (
                np.where(lacking, np.nan, values),
                reasons.add_categories("no_logarithm"),
            )
            reasons[lacking.ravel()] = "no_logarithm"
        mismatches = [one for one in subject.check.mismatches if one.output == name]
        finding = Finding(subject, sample, seed, name, measure, values, reasons, mismatches)
        yield finding
        if 0 < finding.undefined < values.size:
            yield from _stand_ins(finding)


def _stand_ins(finding: Finding) -> Iterator[Finding]:
    name, measure = finding.output, finding.measure
    if finding.bracketed:
        for k in (0, 1):
            yield replace(
                finding,
                output=f"{name}_undecided_as_{k}",
                measure=Measure(meaning=f"{name}, with each undecided run counted as {k}"),
                values=np.nan_to_num(finding.values, nan=k),
                reasons=None,
            )
    elif f"{name}_defined" in finding.subject.outputs:
        raise InputError(f"{name} has gaps, so it needs the name {name}_defined. Rename that.")
    else:
        indicator = Measure(
            meaning=f"1 where {name} has a value, and 0 elsewhere",
            series=measure.series and f"{measure.series}_defined",
            time=measure.time,
        )
        defined = np.isfinite(finding.values) * 1.0
        yield replace(
            finding, output=f"{name}_defined", measure=indicator, values=defined, reasons=None
        )
