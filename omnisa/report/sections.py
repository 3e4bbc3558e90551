"""Which figures and tables a report has, and in what order."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from omnisa.analysis.comparison import reference_rows
from omnisa.analysis.findings import Finding
from omnisa.analysis.species import species_of
from omnisa.report import tables
from omnisa.report.figures import comparison_figures, index_figures, run_figures, web_figures
from omnisa.report.tables import TextTable
from omnisa.report.text import overview, sentences
from omnisa.report.text.names import Names

MAX_CONVERGENCE_FIGURES = 2  # with more outputs, one figure shows how they all converge


class Drawing(NamedTuple):
    """A figure that is planned but not yet drawn, so that a worker can draw it."""

    name: str
    about: str  # the alternative text of its image
    draw: Callable[[], Figure]
    wide: bool = False


@dataclass
class Section:
    key: str  # names its text in the template, and begins its figures' file names
    drawings: list[Drawing] = field(default_factory=list)
    tables: list[TextTable] = field(default_factory=list)


def _drawing(finding: Finding, draw: Callable[..., Figure], *more: object) -> Drawing:
    """Plan the figure `draw(finding, *more)`."""
    name, about = f"{finding.subject.name}-{finding.output}", Names(finding).heading()
    return Drawing(name, about, functools.partial(draw, finding, *more))


def _on_one_scale(
    draw: Callable[..., Figure], findings: Sequence[Finding], *more: object
) -> list[Drawing]:
    return [_drawing(finding, draw, findings, *more) for finding in findings]


def _opening(findings: Sequence[Finding], comparison: pd.DataFrame) -> Section:
    """The section with the figure that stands beside the overview."""
    if any(
        len(reference_rows(finding, comparison)) > sentences.MAX_LEADERS for finding in findings
    ):
        draw = functools.partial(comparison_figures.ranks, findings, comparison)
        return Section("answer", [Drawing("ranks", "Ranks here and in the reference", draw)])
    if ratios := overview.on_omnivory(findings):
        draw = functools.partial(comparison_figures.effects_of_omnivory, ratios)
        return Section("answer", [Drawing("omnivory", "What omnivory does", draw)])
    for group in overview.compared(findings):
        kinds = overview.kinds_in_common(group)
        if kinds := [kind for kind in kinds if all(len(f.index(kind, "share")) for f in group)]:
            draw = functools.partial(comparison_figures.shares, group, kinds)
            return Section("answer", [Drawing("shares", "The shares, compared", draw)])
    return Section("answer")


def _webs(findings: Sequence[Finding]) -> Section:
    modules = [f for f in findings if web_figures.is_module(f.subject)]
    large = [f for f in findings if not web_figures.is_module(f.subject)]
    # Without indices, a web shows only who survives, which is the same for all its outputs.
    firsts = [f for f in large if f.output == next(iter(f.subject.outputs))]
    large = [f for f in large if f.estimate or f.output == next(iter(f.subject.outputs))]
    drawings = [_drawing(f, web_figures.module) for f in modules if len(f.index("level", "share"))]
    drawings += [_drawing(f, web_figures.web)._replace(wide=True) for f in large]
    return Section("web", drawings, list(map(tables.losses, firsts)))


def _groups(findings: Sequence[Finding], shown: bool) -> Section:
    """The section on types and levels. `shown` means that the opening figure has their shares."""
    section = Section("groups")
    for kind in ("type", "level"):
        if (some := [f for f in findings if len(f.index(kind, "share"))]) and not shown:
            draw = functools.partial(comparison_figures.shares, some, [kind])
            section.drawings.append(Drawing(kind, f"Shares by {kind}", draw))
        grouped = [f for f in findings if kind in set(f.table["kind"])]
        section.tables.append(tables.groups(grouped, kind))
    return section


def _over_time(findings: Sequence[Finding]) -> Section:
    section = Section("time")
    for series in sentences.in_series([f for f in findings if not f.auxiliary]):
        if any(finding.estimate for finding in series):
            first, draw = series[0], functools.partial(index_figures.over_time, series)
            name = f"{first.subject.name}-{first.spec.series}"
            section.drawings.append(Drawing(name, Names(first).heading(series=True), draw))
    return section


def _common_limits(table: pd.DataFrame) -> tuple[float, float]:
    limits = table.filter(regex="^(reference|(replay_|uncentred_)?(low|high))$")
    low, high = min(limits.min(axis=None), 0), limits.max(axis=None)
    return low - 0.03 * (high - low), high + 0.03 * (high - low)


def _comparisons(findings: Sequence[Finding], table: pd.DataFrame) -> Section:
    section = Section("comparison")
    for finding in findings if len(table) else ():
        rows = table[(table["model"] == finding.subject.name) & (table["output"] == finding.output)]
        if not len(rows):
            continue
        ranked = (rows["index"] == finding.headline) & (rows["kind"] == "parameter")
        index = finding.headline if ranked.any() else rows["index"].iloc[0]
        single, shares = (table[(table["index"] == key)] for key in (index, "share"))
        parts = {
            "parameters": single[single["kind"] == "parameter"],
            "groups": shares[shares["kind"] != "parameter"],
        }
        for name, everyone in parts.items():
            if len(own := everyone[everyone.index.isin(rows.index)]):
                if name == "parameters":
                    own = own.nlargest(index_figures.MAX_BARS, "estimate")
                limits = _common_limits(everyone)
                drawing = _drawing(finding, comparison_figures.beside_reference, own, limits)
                section.drawings.append(drawing._replace(name=f"{drawing.name}-{name}"))
        section.tables.append(tables.comparison(Names(finding), rows))
    section.drawings.sort(key=lambda drawing: drawing.name.endswith("groups"))
    return section


def _distributions(findings: Sequence[Finding]) -> list[Drawing]:
    by_output: dict[str, list[Finding]] = {}
    for f in findings:
        if f.reasons is not None and f.undefined < f.values.size and not f.constant:
            by_output.setdefault(f.output, []).append(f)
    return [
        Drawing(output, Names(some[0]).output, functools.partial(run_figures.distribution, some))
        for output, some in by_output.items()
    ]


def _convergence(findings: Sequence[Finding]) -> list[Drawing]:
    if len(growing := [f for f in findings if len(f.history) > 1]) <= MAX_CONVERGENCE_FIGURES:
        return [_drawing(finding, index_figures.convergence) for finding in growing]
    draw = functools.partial(comparison_figures.widths, growing)
    return [Drawing("widths", "The widest interval", draw)]


def sections(findings: Sequence[Finding], comparison: pd.DataFrame) -> Iterator[Section]:
    """Plan every section in order. The page leaves out those that are empty."""
    steady = [finding for finding in findings if not finding.spec.series]
    shown = [finding for finding in steady if not finding.auxiliary]
    ranked = [finding for finding in shown if len(finding.ranking)]
    estimated = [finding for finding in ranked if finding.estimate]
    yield (opening := _opening(shown, comparison))
    yield _comparisons(findings, comparison)
    yield _webs([finding for finding in shown if species_of(finding.subject)])
    rankings = list(map(tables.ranking, ranked))
    yield Section("indices", _on_one_scale(index_figures.bars, ranked), rankings)
    signed = [f for f in ranked if f.headline != "prcc" and len(f.index("parameter", "prcc"))]
    yield Section("tornado", _on_one_scale(index_figures.bars, signed, "prcc"))
    yield Section("direction", _on_one_scale(run_figures.main_effects, ranked))
    groups = overview.compared(shown) if [d.name for d in opening.drawings] == ["shares"] else []
    by_groups = len(groups) == 1 and overview.kinds_in_common(groups[0]) == ["type", "level"]
    yield _groups(estimated, by_groups)
    screened = [finding for finding in estimated if finding.headline == "mu_star"]
    yield Section("effects", _on_one_scale(index_figures.effects, screened))
    paired = [finding for finding in estimated if len(finding.index("pair", "S2"))]
    heatmaps = [_drawing(finding, index_figures.pairs) for finding in paired]
    yield Section("pairs", heatmaps, list(map(tables.pairs, paired)))
    yield _over_time(findings)
    scatter_plots = [
        _drawing(finding, run_figures.missing_values, indicator)
        for finding, indicator in itertools.pairwise(steady)  # its indicator follows a finding
        if 0 < finding.undefined < finding.values.size
    ]
    yield Section("undefined", scatter_plots, [tables.reasons(findings)])
    yield Section("check", tables=[tables.mismatches(findings)])
    summaries = [tables.regimes(findings), tables.summary(findings)]
    yield Section("distribution", _distributions(steady), summaries)
    yield Section("convergence", _convergence(estimated))
