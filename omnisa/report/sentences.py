"""The answer in plain sentences, computed from the findings."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omnisa.analysis.findings import CONDITIONAL, Finding
from omnisa.analysis.tables import FAULTS
from omnisa.errors import some
from omnisa.execution.record import Record, Subject
from omnisa.methods.control import UNMET_RUNS
from omnisa.methods.copula import Correlation
from omnisa.report import checks

NAMES = {"mu_star": "μ*", "mu": "μ", "sigma": "σ", "delta": "δ", "pawn": "PAWN"}
NAMES |= {"shapley": "Shapley effect", "regional": "distance", CONDITIONAL: "conditional PAWN"}
NAMES |= {"prcc": "PRCC", "S1_full": "full S1", "ST_independent": "independent ST"}
_NEGLIGIBLE = 0.01


def name_of(index: str) -> str:
    return NAMES.get(index, index)


def percent(part: float) -> str:
    if 0 < part < 0.001 or 0.999 < part < 1:
        return "under 0.1%" if part < 0.5 else "over 99.9%"
    return f"{100 * part:.1f}%" if 0 < part < 0.1 or 0.99 < part < 1 else f"{100 * part:.0f}%"


def listed(words: Sequence[str]) -> str:
    if len(words) > 8:
        return some(words, 6)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def heading(finding: Finding, series: bool = False) -> str:
    output = finding.measure.series if series else finding.output
    if finding.measure.transform:
        output = f"{finding.measure.transform}({output})"
    return f"{output} in {finding.subject.name}"


def label(kind: str, factor: str) -> str:
    return f"level {factor}" if kind == "level" and factor != "unassigned" else factor


def _in_prose(kind: str, factor: str) -> str:
    return f"parameters of no one {kind}" if factor == "unassigned" else label(kind, factor)


def number(finding: Finding, value: float) -> str:
    """Parts of 1 to three decimals; effects in the output's units to three digits."""
    return f"{value:.3g}" if finding.headline == "mu_star" else f"{value:.3f}"


def _drivers(finding: Finding) -> str:
    ranking, index, kind = finding.ranking, name_of(finding.headline), finding.finest
    if not len(clear := ranking[ranking["detectable"]]):
        return f"No {kind}'s effect can yet be told from 0."
    tied = clear[(clear["rank_low"] == 1) | (clear.index == clear.index[0])]
    rest = clear.drop(tied.index).head(2)
    first, top = tied.index[0], tied.iloc[0]
    if len(tied) > 1:
        names = listed([label(kind, factor) for factor in tied.index])
        span = " to ".join(number(finding, x) for x in tied["estimate"].agg(["min", "max"]))
        lead = f"{names} matter most ({index} {span}), and their order is not settled"
    else:
        meaning = finding.subject.varied[first].description if kind == "parameter" else ""
        limits = f"{number(finding, top['low'])} to {number(finding, top['high'])}"
        lead = f"{label(kind, first)}{f', the {meaning},' if meaning else ''} matters most "
        lead += f"({index} {number(finding, top['estimate'])}, from {limits})"
    after = [f"{label(kind, f)} ({number(finding, v)})" for f, v in rest["estimate"].items()]
    among = f"Among the {kind}s, " * (kind != "parameter")
    return f"{among}{lead}{'; then ' * bool(after)}{listed(after)}."


def _values(finding: Finding) -> Iterator[str]:
    y = finding.values[~np.isnan(finding.values)]
    runs = "the runs that have a value" if finding.undefined else "the runs"
    if np.isin(y, (0, 1)).all():
        yield f"{finding.output} is 1 in {percent(y.mean())} of {runs}."
    else:
        quantiles = np.quantile(y, [0.05, 0.5, 0.95])
        # Enough digits to show a small spread around a large mean.
        texts = ([f"{value:.{digits}g}" for value in quantiles] for digits in range(3, 18))
        low, median, high = next(t for t in texts if len(set(t)) == len(set(quantiles)))
        yield f"In 90% of {runs}, {finding.output} is {low} to {high}; its median is {median}."


def _groups(finding: Finding) -> Iterator[str]:
    for kind in ("type", "level"):
        shares = finding.index(kind, "share")["estimate"].sort_values(ascending=False)
        if len(shares) > 1:
            parts = [
                f"{_in_prose(kind, group)} ({percent(share)})"
                for group, share in shares.head(3).items()
                if share > 0.005
            ]
            subject = "shares go to" if parts[1:] else "share goes to"
            yield f"By {kind}, the largest {subject} {listed(parts)}."


def _interaction(finding: Finding) -> Iterator[str]:
    for part, low, high in finding.index("all", "interaction").to_numpy():
        if low > 0:
            yield f"Interactions make {percent(part)} of the variance."
        elif high > 0:
            yield f"Interactions cannot be told from 0; they make at most {percent(min(high, 1))}."


def _fixable(finding: Finding) -> Iterator[str]:
    if finding.headline == "ST" and finding.finest == "parameter":
        # A group's total index is at most the sum of its members'.
        highs = finding.ranking["high"].drop(finding.subject.unreached)
        limits = finding.ranking.loc[highs.index, ["estimate", "low"]]
        if len(idle := highs.index[(limits == 0).all(axis=1)]):
            yield (
                f"{listed(list(idle))} can be fixed, if the model is right to ignore that: no run "
                "changed with it, not even in its last digit."
            )
        bounds = highs.drop(idle).abs().sort_values().cumsum()
        if len(free := bounds[bounds <= _NEGLIGIBLE]):
            cost = f"at most {percent(free.iloc[-1])}" if free.iloc[-1] > 1e-12 else "none"
            cost = cost.replace("at most under", "under")
            yield f"{listed(list(free.index))} can be fixed: that loses {cost} of the variance."
        elif not finding.measure.randomness and len(bounds) == len(finding.ranking):
            yield "No parameter can be fixed without losing over 1% of the variance."


def _gaps(finding: Finding) -> Iterator[str]:
    total, name = finding.values.size, finding.output
    reasons = [f"{reason} ({percent(n / total)})" for reason, n in finding.counts.items()]
    yield f"{name} has no value in {finding.undefined:,} of {total:,} runs: {listed(reasons)}."
    if finding.estimate and finding.has_few_gaps:
        low, high = np.nanmin(finding.values), np.nanmax(finding.values)
        yield (
            f"The limits are widened to hold for any values there from {low:.3g} to {high:.3g}, "
            "the range of the other runs, but not for values beyond it."
        )
    elif finding.estimate:
        dropped = len(finding.values) - len(finding.blocks)
        yield (
            f"{dropped:,} of {len(finding.values):,} blocks were dropped whole. So the indices "
            "describe only the part of the ranges where whole blocks have values, and there the "
            "parameters are no longer independent."
        )
    elif finding.bracketed and finding.undefined < total:
        wide = " Over 2% are undecided, so read both." * (finding.undefined > 0.02 * total)
        yield f"Its indices are bracketed by counting these runs as 0 and as 1.{wide}"
    elif finding.undefined < total:
        yield f"So it has no ordinary indices; those of {name}_defined say what decides this."


def _pairs(correlations: Sequence[Correlation]) -> str:
    return listed([f"{a} with {b} ({value:.2g})" for a, b, value in correlations])


def _noise(finding: Finding, share: float, error: float) -> str:
    said = (
        f"The function gives two answers for one input: {percent(min(share, 1))} of the variance "
        f"of {finding.output} is noise (standard error {percent(error)})."
    )
    if finding.headline == "ST":
        return f"{said} That has been taken out of the total indices and of the interactions."
    return f'{said} It counts here as an effect of the parameters; the method "sobol" takes it out.'


def cautions(finding: Finding) -> Iterator[str]:
    yield from checks.cautions(finding)
    if finding.measure.caution:
        yield finding.measure.caution
    if idle := finding.subject.unreached:
        yield f"The model makes no use of {listed(idle)}, so this study says nothing about that."
    if hidden := finding.measure.hidden:
        yield (
            f"Morris's grid hides the effect of {listed(hidden)}: steps between random points "
            'change the output far more than its own. Use other `levels`, or the method "sobol".'
        )
    for name in finding.not_monotone:
        yield f"The effect of {name} is not monotone, so its PRCC understates it."
    if finding.subject.given and (pairs := finding.subject.correlations):
        yield (
            f"The inputs are correlated in rank: {_pairs(pairs)}. So S1, δ and PAWN credit each "
            "with the effects of those that it goes with."
        )
    if finding.measure.randomness:
        yield _noise(finding, *finding.measure.randomness)
    moving = sum(finding.sample.regimes.get(regime, 0) for regime in ("cycle", "irregular"))
    if moving and finding.measure.caution_on_cycles:
        share = percent(moving / finding.values.size)
        yield f"{finding.measure.caution_on_cycles} Here {share} of the runs do not rest."
    if finding.undefined:
        yield from _gaps(finding)
    if finding.constant:
        value = np.nanmedian(finding.values)
        close = ", to within numerical error" * bool(
            np.nanmax(finding.values) > np.nanmin(finding.values)
        )
        yield f"{finding.output} is constant at {value:.6g}{close}, so it has no indices."
    if finding.carriers:
        yield (
            f"A few runs ({finding.carriers}) carry half the variance of {finding.output}, so its "
            'indices and intervals are fragile. Use more samples, or transform = "log" or "rank".'
        )
    if finding.too_rough:
        yield (
            f"{finding.output} moves in steps, so {finding.method.title} understates S1 and "
            'overstates ST, however many runs there are. Use the method "sobol".'
        )
    first, total = (finding.index(finding.finest, index) for index in ("S1", "ST"))
    if len(total) and len(odd := first.index[first["low"] > total["high"] + _NEGLIGIBLE]):
        yield f"S1 exceeds ST beyond their errors for {listed(list(odd))}. Use more samples."


def _convergence(finding: Finding) -> Iterator[str]:
    if finding.estimate and np.isfinite(width := finding.estimate.width):
        scale = " of the largest μ*" * (finding.headline == "mu_star")
        state = finding.verdict[0].upper() + finding.verdict[1:]
        spans = f"{width:.2g}{scale}; the target is {finding.target:g}"
        yield f"{state}. The widest interval spans {spans}."
        method = finding.method
        if method.needs_smoothness and width > finding.target and not finding.wants_more:
            yield 'More runs will not narrow it. Raise `harmonics`, or use the method "sobol".'
        if method.precision and finding.wants_more:
            yield f"The doubling stopped at max_samples = {method.max_samples:,}."
    elif finding.verdict.startswith("not converged"):
        yield "Not converged: too few runs differ from the rest. Use more samples."


def answer(finding: Finding) -> list[str]:
    """What drives the output; it goes with the cautions."""
    if finding.estimate:
        parts = _groups(finding), _interaction(finding), _fixable(finding), _convergence(finding)
        return [_drivers(finding), *_values(finding), *itertools.chain(*parts)]
    if finding.conditional:
        return [f"Conditional on its having a value: {_drivers(finding)}", *_values(finding)]
    return list(_convergence(finding))


def beside_reference(finding: Finding, comparison: pd.DataFrame) -> Iterator[str]:
    if "reference" not in comparison:
        return
    wanted = [finding.subject.name, finding.output, finding.finest, finding.headline]
    own = (comparison[["model", "output", "kind", "index"]] == wanted).all(axis=1)
    if len(rows := comparison[own].dropna(subset="reference").set_index("factor")):
        gaps = (rows["reference"] - rows["estimate"]).abs()
        factor = str(gaps.idxmax())
        theirs, ours = (number(finding, rows[key][factor]) for key in ("reference", "estimate"))
        yield (
            f"The reference's {name_of(finding.headline)} differs most for "
            f"{label(finding.finest, factor)}: it is {theirs} there, and {ours} here."
        )


def over_time(series: Sequence[Finding]) -> list[str]:
    """The leader at each time, and the times without indices."""
    leaders: list[tuple[str, float]] = []
    for finding in series:
        if finding.estimate and (not leaders or leaders[-1][0] != finding.ranking.index[0]):
            leaders.append((finding.ranking.index[0], finding.measure.time or 0.0))
    said = [f"The lead goes to {listed([f'{who} from t = {t:g}' for who, t in leaders])}."] * bool(
        leaders
    )
    states = {finding.verdict.split(":")[0]: None for finding in series}
    for state in states:
        times = [f"{f.measure.time:g}" for f in series if f.verdict.split(":")[0] == state]
        when = "every time" if len(times) == len(series) else f"t = {listed(times)}"
        said.append(f"{'No variance' if state == 'constant' else state.capitalize()} at {when}.")
    return said


def in_series(findings: Sequence[Finding]) -> list[list[Finding]]:
    """The findings of outputs with `times`, a list for each output."""
    series: dict[Any, list[Finding]] = {}
    for finding in findings:
        if finding.measure.series:
            series.setdefault((finding.subject.name, finding.measure.series), []).append(finding)
    return list(series.values())


class Answer(NamedTuple):
    title: str
    finding: Finding
    said: list[str]
    cautions: list[str]


def answers(findings: Sequence[Finding], comparison: pd.DataFrame) -> Iterator[Answer]:
    """One for each output, and one for each series."""
    findings = [finding for finding in findings if not finding.aside]
    for finding in findings:
        if not finding.measure.series:
            said = [*answer(finding), *beside_reference(finding, comparison)]
            yield Answer(heading(finding), finding, said, list(cautions(finding)))
    for series in in_series(findings):
        notes = dict.fromkeys(note for f in series if not f.constant for note in cautions(f))
        title = f"{heading(series[0], series=True)}, over time"
        yield Answer(title, series[0], over_time(series), list(notes)[:3])


def warnings(findings: Sequence[Finding]) -> Iterator[str]:
    """What must not wait until someone opens the report."""
    said = [
        f"{f.subject.name}: {' '.join(c)}"
        for f in findings
        if not (f.aside or (f.constant and f.measure.series)) and (c := list(cautions(f)))
    ]
    yield from said[:8]
    if len(said) > 8:
        yield f"{len(said) - 8} more outputs have such notes; see the summary."
    if any(reason.startswith(FAULTS) for finding in findings for reason in finding.counts):
        yield "The runs that went wrong are in the table `failed` (failed.csv), with their inputs."


def rarity(findings: Sequence[Finding]) -> str:
    """What the sample cannot rule out. Only its plain points are apart from one another."""
    if findings[0].headline == "mu_star":
        return "Morris's method sees only its grid, so whatever lies between its levels is missed."
    points = min(f.values[:, f.method.plain_rows(f.subject.factors)].size for f in findings)
    one_in = float(f"{points / -np.log(1 - findings[0].method.confidence):.2g}")
    return (
        f"No sample can rule out what it never met. An event that fills under 1 in {one_in:,.0f} "
        "of the ranges may have been missed, and could change the indices if it is extreme."
    )


def _sampling(subjects: Sequence[Subject]) -> str:
    if subjects[0].given:
        return "The runs were made beforehand, and were taken as a random sample of the inputs."
    if pairs := list(dict.fromkeys(one for subject in subjects for one in subject.correlations)):
        stated = "; ".join(f"{a} with {b}, {value:g}" for a, b, value in pairs)
        return (
            "The parameters were drawn from the distributions in the table, joined by a Gaussian "
            f"copula with these correlations of the normal scores: {stated}."
        )
    return "The parameters were drawn independently from the distributions in the table."


def methods(record: Record, findings: Sequence[Finding]) -> str:
    """A paragraph to paste into a paper."""
    method, versions = record.subjects[0].method, dict(record.versions)
    runs = {
        finding.subject.name: (finding.method.samples, finding.values.size) for finding in findings
    }
    sizes = [f"{name} ({n:,} {method.unit}, {count:,} runs)" for name, (n, count) in runs.items()]
    outputs = list(
        dict.fromkeys(m.series or name for s in record.subjects for name, m in s.outputs.items())
    )
    said = [
        f"We analysed the global sensitivity of {listed(outputs)} in {listed(sizes)} with omnisa "
        f"{versions.pop('omnisa')}, seed {record.seed}.",
        _sampling(record.subjects),
        *dict.fromkeys(subject.method.account() for subject in record.subjects),
        f"The {100 * method.confidence:g}% intervals come from {method.account_of_intervals()}.",
    ]
    if any(getattr(subject.method, "estimator", "") == "polynomial" for subject in record.subjects):
        said.append(
            f"Each limit was moved out by {UNMET_RUNS:g}/runs, and the upper one of a total index "
            "by the largest term of any one base point, for rare large residuals."
        )
    if any(subject.check.runs for subject in record.subjects) or any(
        f.sample.regimes for f in findings
    ):
        said.append(
            "Each run was integrated adaptively (Dormand-Prince, or Rosenbrock where stiff; "
            f"tolerance {record.subjects[0].solver.tolerance:g}), in log sizes for populations."
        )
    if any(finding.sample.regimes for finding in findings):
        said.append(
            "It was followed until it settled. Equilibria were refined by Newton's method and "
            "checked for stability; cycles were averaged over whole periods."
        )
    if any(subject.events for subject in record.subjects):
        said.append("Events were located within the steps, to the accuracy of the integration.")
    if agreement := checks.agreement(record.subjects):
        said.append(agreement)
    if any(finding.conditional for finding in findings):
        said.append(
            "For an output that is undefined in part of the ranges we analysed the indicator of "
            "its being defined, and ranked the parameters on the defined part by the PAWN index."
        )
    if any(finding.estimate and finding.has_few_gaps for finding in findings):
        said.append(
            f"Where under {100 * method.most_missing:g}% of the runs lacked a value, the estimates "
            "took each at the median of its block of the design, and the limits were widened by "
            "the most that any values within the observed range could change the indices."
        )
    if any(f.estimate and f.undefined and not f.has_few_gaps for f in findings):
        said.append("Blocks of the design that held an undefined run were dropped whole.")
    said.append(f"Software: {', '.join(f'{name} {number}' for name, number in versions.items())}.")
    if record.other_versions:
        said.append(
            f"Runs that were stored earlier were made with {listed(record.other_versions)}."
        )
    return " ".join(said)
