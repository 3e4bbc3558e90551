"""The answer in plain sentences, computed from the findings."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omnisa.analysis import species
from omnisa.analysis.findings import Finding
from omnisa.analysis.tables import FAULTS
from omnisa.report.cautions import cautions
from omnisa.report.words import NEGLIGIBLE, heading, label, listed, name_of, number, percent


def _in_prose(kind: str, factor: str) -> str:
    return f"parameters of no one {kind}" if factor == "unassigned" else label(kind, factor)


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
    return f"{among}{lead}{'; then ' if after else ''}{listed(after)}."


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


def _losses(finding: Finding) -> Iterator[str]:
    subject, lost = finding.subject, species.most_often_lost(finding).head(3)
    if len(lost) and finding.output == next(iter(subject.outputs)):
        shares = (1 - lost["survival"]).items()
        named = [f"{subject.states[str(x)].label or x} ({percent(share)})" for x, share in shares]
        yield f"Most often lost, in these parts of the ranges: {listed(named)}."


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
        if len(free := bounds[bounds <= NEGLIGIBLE]):
            cost = f"at most {percent(free.iloc[-1])}" if free.iloc[-1] > 1e-12 else "none"
            cost = cost.replace("at most under", "under")
            yield f"{listed(list(free.index))} can be fixed: that loses {cost} of the variance."
        elif not finding.measure.randomness and len(bounds) == len(finding.ranking):
            yield "No parameter can be fixed without losing over 1% of the variance."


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
        parts = (say(finding) for say in (_groups, _losses, _interaction, _fixable, _convergence))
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
    turns = listed([f"{who} from t = {t:g}" for who, t in leaders])
    said = [f"The lead goes to {turns}."] if leaders else []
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
    said = list(dict.fromkeys(said))
    yield from said[:8]
    if len(said) > 8:
        yield f"{len(said) - 8} more outputs have such notes; see the summary."
    if any(reason.startswith(FAULTS) for finding in findings for reason in finding.counts):
        yield "The runs that went wrong are in the table `failed` (failed.csv), with their inputs."
