"""The answer in plain sentences, computed from the findings."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omnisa.analysis import species
from omnisa.analysis.comparison import reference_rows
from omnisa.analysis.direction import direction, sole_parameter
from omnisa.analysis.findings import Finding
from omnisa.report.text import omnivory
from omnisa.report.text.cautions import cautions
from omnisa.report.text.formatting import MAX_NEGLIGIBLE, label, listed, name_of, number, percent
from omnisa.report.text.names import Names, capital
from omnisa.util.failures import FAULTS, has_code

MAX_LEADERS = 3  # factors that a sentence names
MIN_SHARE = 0.005  # a group with a smaller share is not named
VARIANCE_TOLERANCE = 1e-12  # a smaller share of the variance is round-off
MAX_WARNINGS = 8


def in_prose(kind: str, factor: str) -> str:
    return f"parameters of no one {kind}" if factor == "unassigned" else label(kind, factor)


def _drivers(names: Names) -> str:
    finding = names.finding
    ranking, index, kind = finding.ranking, name_of(finding.headline), finding.finest
    if not len(clear := ranking[ranking["detectable"]]):
        return f"No {kind}'s effect can yet be told from 0."
    tied = clear[(clear["rank_low"] == 1) | (clear.index == clear.index[0])]
    rest = clear.drop(tied.index).head(MAX_LEADERS - 1)
    top = tied.iloc[0]
    who = listed([names.factor(kind, factor, len(tied) <= MAX_LEADERS) for factor in tied.index])
    if len(tied) > 1:
        span = " to ".join(number(finding, x) for x in tied["estimate"].agg(["min", "max"]))
        lead = f"{who} matter most ({index} {span}), and their order is not settled"
    else:
        limits = f"{number(finding, top['low'])} to {number(finding, top['high'])}"
        lead = f"{who} matters most ({index} {number(finding, top['estimate'])}, from {limits})"
    after = [f"{names.factor(kind, f)} ({number(finding, v)})" for f, v in rest["estimate"].items()]
    among = "" if kind == "parameter" else f"Among the {kind}s, "
    return f"{among}{lead}{'; then ' if after else ''}{listed(after)}."


def _directions(names: Names) -> Iterator[str]:
    finding, ranking = names.finding, names.finding.ranking
    clear = ranking.index[ranking["detectable"]]
    leaders = [sole_parameter(finding, factor) for factor in clear[:MAX_LEADERS]]
    said: list[str] = []
    for name in filter(None, leaders):
        if trend := direction(finding, name):
            what = "it" if said else names.output.replace("whether", "the chance that", 1)
            introduced = name == leaders[0] and finding.finest == "parameter"
            who = names.parameter(name) if introduced else names.explained(name)
            said.append(f"a higher {who} {trend} {what}")
    if said:
        yield f"A{'; '.join(said)[1:]}."
    elif finding.subject.correlations:
        yield "With correlated inputs, no direction is stated; the figures show how the mean moves."


def _values(names: Names) -> Iterator[str]:
    finding = names.finding
    y, output = finding.values[~np.isnan(finding.values)], names.output
    runs = "the runs that have a value" if finding.undefined else "the runs"
    if np.isin(y, (0, 1)).all():
        whether = output.startswith("whether ")
        holds = output.removeprefix("whether ") if whether else f"{output} is 1"
        holds = capital(holds) if finding.spec.family and names.for_readers else holds
        yield f"{holds} in {percent(y.mean())} of {runs}."
    else:
        quantiles = np.quantile(y, [0.05, 0.5, 0.95])
        # Enough digits to show a small spread around a large mean.
        texts = ([f"{value:.{digits}g}" for value in quantiles] for digits in range(3, 18))
        low, median, high = next(t for t in texts if len(set(t)) == len(set(quantiles)))
        yield f"In 90% of {runs}, {output} is {low} to {high}; its median is {median}."
    yield from omnivory.in_words(names)


def _groups(names: Names) -> Iterator[str]:
    finding = names.finding
    for kind in ("type", "level"):
        shares = finding.index(kind, "share")["estimate"].sort_values(ascending=False)
        if len(shares) > 1:
            largest = shares[shares > MIN_SHARE].head(3).items()
            parts = [f"{in_prose(kind, group)} ({percent(share)})" for group, share in largest]
            subject = "shares go to" if parts[1:] else "share goes to"
            yield f"By {kind}, the largest {subject} {listed(parts)}."


def _losses(names: Names) -> Iterator[str]:
    finding = names.finding
    subject, lost = finding.subject, species.most_often_lost(finding).head(3)
    if len(lost) and finding.output == next(iter(subject.outputs)):
        shares = (1 - lost["survival"]).items()
        named = [f"{names.state(str(x))} ({percent(share)})" for x, share in shares]
        yield (
            f"Most often lost, in these parts of the ranges: {listed(named)}. To survive, a "
            f"species {subject.surviving}."
        )


def _interaction(names: Names) -> Iterator[str]:
    finding = names.finding
    for part, low, high in finding.index("all", "interaction").to_numpy():
        if low > 0:
            yield f"Interactions make {percent(part)} of the variance."
        elif high > 0:
            yield f"Interactions cannot be told from 0; they make at most {percent(min(high, 1))}."


def _factor_fixing(names: Names) -> Iterator[str]:
    """Sentences on factor fixing: which parameters can be fixed, and the variance it loses."""
    finding = names.finding
    if finding.headline == "ST" and finding.finest == "parameter":
        # A group's total index is at most the sum of its members'.
        highs = finding.ranking["high"].drop(finding.subject.unreached)
        limits = finding.ranking.loc[highs.index, ["estimate", "low"]]
        if len(idle := highs.index[(limits == 0).all(axis=1)]):
            yield (
                f"{listed(list(map(names.parameter, idle)))} can be fixed, if the model is right "
                "to ignore that: no run changed with it, not even in its last digit."
            )
        bounds = highs.drop(idle).abs().sort_values().cumsum()
        if len(free := bounds[bounds <= MAX_NEGLIGIBLE]):
            lost = free.iloc[-1]
            cost = f"at most {percent(lost)}" if lost > VARIANCE_TOLERANCE else "none"
            cost = cost.replace("at most under", "under")
            who = listed(list(map(names.parameter, free.index)))
            yield f"{who} can be fixed: that loses {cost} of the variance."
        elif not finding.spec.randomness and len(bounds) == len(finding.ranking):
            yield "No parameter can be fixed without losing over 1% of the variance."


def _convergence(names: Names) -> Iterator[str]:
    finding = names.finding
    if finding.estimate and np.isfinite(width := finding.estimate.width):
        scale = " of the largest μ*" if finding.headline == "mu_star" else ""
        state = finding.verdict[0].upper() + finding.verdict[1:]
        spans = f"{width:.2g}{scale}; the target is {finding.target:g}"
        yield f"{state}. The widest interval spans {spans}."
        method = finding.method
        stuck = width > finding.target and not (finding.wants_more or finding.needs_budget)
        if method.needs_smoothness and stuck:
            yield 'More runs will not narrow it. Raise `harmonics`, or use the method "sobol".'
        if method.precision and finding.wants_more:
            yield f"The doubling stopped at max_samples = {method.max_samples:,}."
    elif finding.verdict.startswith("not converged"):
        yield "Not converged: too few runs differ from the rest. Use more samples."


def gist(names: Names) -> list[str]:
    """Sentences on which factors lead, and in which direction they act."""
    lead = "" if names.finding.estimate else "Conditional on its having a value: "
    return [lead + _drivers(names), *_directions(names)]


def answer(names: Names) -> list[str]:
    """All the sentences on what drives an output, apart from the cautions."""
    if names.finding.estimate:
        parts = _values, _groups, _losses, _interaction, _factor_fixing, _convergence
        return [*gist(names), *(sentence for say in parts for sentence in say(names))]
    if names.finding.conditional:
        return [*gist(names), *_values(names)]
    return list(_convergence(names))


def beside_reference(names: Names, comparison: pd.DataFrame) -> Iterator[str]:
    finding = names.finding
    if len(rows := reference_rows(finding, comparison)):
        differences = (rows["reference"] - rows["estimate"]).abs()
        factor = str(differences.idxmax())
        theirs, ours = (number(finding, rows[key][factor]) for key in ("reference", "estimate"))
        yield (
            f"The reference's {name_of(finding.headline)} differs most for "
            f"{names.factor(finding.finest, factor)}: it is {theirs} there, and {ours} here."
        )


def over_time(series: Sequence[Finding], for_readers: bool = False) -> list[str]:
    """Say which factor leads from which time on, and give the verdict at each time."""
    leaders: list[tuple[str, float]] = []
    for finding in series:
        if finding.estimate and (not leaders or leaders[-1][0] != finding.ranking.index[0]):
            leaders.append((finding.ranking.index[0], finding.spec.time or 0.0))
    kind = next((finding.finest for finding in series if finding.estimate), "")
    names = Names(series[0], for_readers)
    turns = listed([f"{names.factor(kind, who)} from t = {t:g}" for who, t in leaders])
    said = [f"The lead goes to {turns}."] if leaders else []
    for state in dict.fromkeys(finding.verdict.split(":")[0] for finding in series):
        times = [f"{f.spec.time:g}" for f in series if f.verdict.split(":")[0] == state]
        when = "every time" if len(times) == len(series) else f"t = {listed(times)}"
        said.append(f"{'No variance' if state == 'constant' else state.capitalize()} at {when}.")
    return said


def in_series(findings: Sequence[Finding]) -> list[list[Finding]]:
    """Group the findings of outputs with `times`, into a list for each model and output."""
    series: dict[Any, list[Finding]] = {}
    for finding in findings:
        if finding.spec.series:
            series.setdefault((finding.subject.name, finding.spec.series), []).append(finding)
    return list(series.values())


class Answer(NamedTuple):
    title: str
    finding: Finding
    said: list[str]  # sentences
    cautions: list[str]


def answers(
    findings: Sequence[Finding], comparison: pd.DataFrame, for_readers: bool = True
) -> Iterator[Answer]:
    """Yield an answer for each output, and one for each series of times."""
    findings = [finding for finding in findings if not finding.auxiliary]
    for names in (Names(f, for_readers) for f in findings if not f.spec.series):
        said = [*answer(names), *beside_reference(names, comparison)]
        yield Answer(names.heading(), names.finding, said, list(cautions(names)))
    for series in in_series(findings):
        varying = [Names(f, for_readers) for f in series if not f.constant]
        notes = dict.fromkeys(note for names in varying for note in cautions(names))
        title = f"{Names(series[0], for_readers).heading(series=True)}, over time"
        yield Answer(title, series[0], over_time(series, for_readers), list(notes)[:MAX_LEADERS])


def warnings(findings: Sequence[Finding]) -> Iterator[str]:
    """Yield the cautions for the log, which must not wait until someone opens the report."""
    shown = (f for f in findings if not (f.auxiliary or (f.constant and f.spec.series)))
    notes = ((f.subject.name, " ".join(cautions(Names(f, for_readers=False)))) for f in shown)
    said = list(dict.fromkeys(f"{model}: {note}" for model, note in notes if note))
    yield from said[:MAX_WARNINGS]
    if len(said) > MAX_WARNINGS:
        yield f"{len(said) - MAX_WARNINGS} more outputs have such notes; see the summary."
    if any(has_code(reason, FAULTS) for finding in findings for reason in finding.counts):
        yield "The runs that went wrong are in the table `failed` (failed.csv), with their inputs."
