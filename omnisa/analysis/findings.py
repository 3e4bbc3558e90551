"""The verdict on one output: whether its indices can be trusted, or why it has none."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from omnisa.analysis.estimated import IndexEstimates
from omnisa.store.manifest import Mismatch, OutputSpec, Subject
from omnisa.store.sample import Sample
from omnisa.util.caching import once
from omnisa.util.errors import InputError, some

RUNS_PER_OUTLIER = 1000  # up to one run in so many counts as "a few"
MIN_RUNS_FOR_OUTLIERS = 100  # among fewer, any two may stand out
MAX_STEP_VALUES = 32  # an output with no more distinct values is a step function


class Finding(IndexEstimates):
    """One output's indices, with the diagnosis of their convergence and their faults."""

    @once
    def dominant_runs(self) -> int:
        """The number of runs that make half of the variance, if they are few; else 0."""
        if not len(self.blocks) or self.constant or self.analysed.y.size <= MIN_RUNS_FOR_OUTLIERS:
            return 0
        y = self.analysed.y.ravel()
        y = np.abs(y - y.mean())
        few = max(len(y) // RUNS_PER_OUTLIER, 2)
        largest = np.sort(np.partition(y, len(y) - few)[-few:])[::-1] / (y.max() or 1)
        over_half = np.cumsum(largest**2) > np.sum((y / (y.max() or 1)) ** 2) / 2
        return int(over_half.argmax()) + 1 if over_half.any() else 0

    @once
    def violates_smoothness(self) -> bool:
        """Whether the output is a step function, while the method takes it to be smooth."""
        at_risk = self.method.needs_smoothness and self.estimate
        return bool(at_risk and len(np.unique(self.values)) <= MAX_STEP_VALUES)

    @property
    def target(self) -> float:
        return self.method.precision or self.method.usual_precision

    @property
    def _reducible_width(self) -> float:
        assert self.estimate
        return self.estimate.reducible if self.estimate.width > self.target else 0.0

    @property
    def _reducible_target(self) -> float:
        """The target less the irreducible width, unless that is too large to be worth chasing."""
        assert self.estimate
        irreducible = self.estimate.irreducible
        return self.target - irreducible if irreducible < self.target / 2 else self.target

    @property
    def wants_more(self) -> bool:
        """Whether more runs are needed: the intervals are too wide, or outliers dominate."""
        if self.estimate:
            return not self._reducible_width <= self._reducible_target
        return bool(self.dominant_runs)

    @property
    def runs_needed(self) -> float:
        """About how many more runs the target takes, if errors fall as 1/sqrt(runs)."""
        if not self.estimate or not np.isfinite(self.estimate.width):
            return np.nan
        more = self.values.size * ((self._reducible_width / self._reducible_target) ** 2 - 1)
        return float(f"{max(more, 1):.2g}") if self.wants_more else 0.0

    @property
    def disagreements(self) -> list[Mismatch]:
        return [one for one in self.mismatches if not one.hangs_on_rounding]

    @property
    def needs_budget(self) -> bool:
        """Whether following the unsettled runs to their end could change the answer."""
        if self.estimate:
            return self.estimate.width > self.target and self.estimate.unsettled >= self.target / 2
        if not (self.constant and len(self.ends)):
            return False
        so_far = self.values.ravel()[np.array(self.subject.followed.runs) - 1]
        ended = replace(self, values=np.r_[self.ends, np.nanmedian(self.values)])
        return not ended.constant or bool((np.isnan(self.ends) > np.isnan(so_far)).any())

    @property
    def verdict(self) -> str:
        if count := len(self.disagreements):
            return f"doubtful: {count:,} of {self.subject.check.runs:,} runs solved again disagree"
        if self.spec.caution:
            return "doubtful: the function takes one number for a series"
        if self.needs_budget:
            return "doubtful: unsettled runs could change this; raise `budget` under [solver]"
        if self.undefined == self.values.size:
            return "undefined"
        if self.undefined and (not len(self.blocks) or (self.is_imputed and not self.estimate)):
            return "bracketed" if self.bracketed else "partly undefined"
        if self.constant:
            return "constant"
        if np.isnan(self.runs_needed):
            return "not converged: too few runs differ from the rest"
        if self.violates_smoothness:
            return "doubtful: the method needs a smooth output"
        if self.spec.hidden:
            return f"doubtful: the grid hides the effect of {some(self.spec.hidden, 3)}"
        if self.is_imputed:
            lack = "run that lacks" if self.undefined == 1 else "runs that lack"
            state = self._state if self._state != "converged" else "bounded"
            joint = ";" if ":" in state else ":"
            return f"{state}{joint} limits widened for {self.undefined:,} {lack} a value"
        return self._state

    @property
    def _state(self) -> str:
        if self.wants_more:
            return f"not converged: about {self.runs_needed:,.0f} more runs"
        if self.dominant_runs:
            return "doubtful: a few runs carry the variance"
        if self.headline == "prcc" and self.not_monotone:
            return f"doubtful: not monotone in {some(self.not_monotone, 3)}"
        if self.estimate and self.estimate.width > self.target and not self.is_imputed:
            return "doubtful: the method's bias is wider than the target"
        return "converged"


def _mismatches(subject: Subject, output: str) -> list[Mismatch]:
    """The most telling mismatch of each run whose output or regime differed when solved again."""
    found = [one for one in subject.check.mismatches if one.output in (output, "regime")]
    found.sort(key=lambda one: (not one.hangs_on_rounding, one.output == output, one.solved_by))
    return sorted({one.run: one for one in found}.values(), key=lambda one: one.run)


def find(subject: Subject, sample: Sample, seed: int) -> Iterator[Finding]:
    """A finding for each output, followed by those of its indicators if values are missing."""
    shape = len(sample.design.points), len(sample.design.pattern)
    draw = functools.partial(subject.method.design, subject.factors, seed, 0, shape[0])
    unit = functools.cache(draw)
    for name, spec in subject.outputs.items():
        values = sample.table[name].to_numpy().reshape(shape)
        reasons = sample.table[f"{name}_reason"].array
        if spec.transform == "log" and (missing := values <= 0).any():
            values = np.where(missing, np.nan, values)
            reasons = reasons.add_categories("no_logarithm")
            reasons[missing.ravel()] = "no_logarithm"
        checked = _mismatches(subject, name), subject.check.by_scipy(name)
        ends = np.array(subject.followed.ends.get(name, []), float)
        finding = Finding(subject, sample, seed, unit, name, spec, values, reasons, *checked, ends)
        yield finding
        if 0 < finding.undefined < values.size:
            yield from _indicators(finding)


def _indicators(finding: Finding) -> Iterator[Finding]:
    """Findings of 0/1 outputs: the undecided runs as 0 and as 1, or else where there is a value."""
    name, spec = finding.output, finding.spec
    derived = functools.partial(replace, finding, auxiliary=finding.is_imputed, reasons=None)
    if finding.bracketed:
        for k in (0, 1):
            counted = OutputSpec(meaning=f"{name}, with each undecided run counted as {k}")
            values, ends = (np.nan_to_num(y, nan=k) for y in (finding.values, finding.ends))
            yield derived(output=f"{name}_undecided_as_{k}", spec=counted, values=values, ends=ends)
    elif f"{name}_defined" in finding.subject.outputs:
        raise InputError(f"{name} has gaps, so it needs the name {name}_defined. Rename that.")
    else:
        meaning = f"1 where {name} has a value, and 0 elsewhere"
        series = spec.series and f"{spec.series}_defined"
        indicator = OutputSpec(meaning=meaning, series=series, time=spec.time)
        values, ends = (np.isfinite(y) * 1.0 for y in (finding.values, finding.ends))
        yield derived(output=f"{name}_defined", spec=indicator, values=values, ends=ends)
