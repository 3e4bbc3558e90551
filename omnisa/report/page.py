"""The HTML page, in one file, and its figures as files of their own."""

import base64
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from omnisa.analysis.findings import Finding
from omnisa.analysis.species import species_of
from omnisa.execution.record import Record
from omnisa.report import (
    checks,
    grids,
    index_figures,
    paragraph,
    run_figures,
    sentences,
    web_figures,
)
from omnisa.report.style import svg
from omnisa.report.words import heading

MOST_FIGURES = 12
"""Of one kind. The tables always hold every output."""

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True
)
_templates.filters["embedded"] = lambda svg: (
    f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
)


class Drawing(NamedTuple):
    name: str
    about: str
    draw: Callable[[], Figure]
    wide: bool = False


@dataclass
class Section:
    key: str
    """Names its text in the template, and begins its figures' file names."""
    drawings: list[Drawing] = field(default_factory=list)
    tables: list[grids.Grid] = field(default_factory=list)


def _each(draw: Callable[[Finding], Figure], findings: Sequence[Finding]) -> list[Drawing]:
    return [
        Drawing(f"{f.subject.name}-{f.output}", heading(f), functools.partial(draw, f))
        for f in findings
    ]


def _comparisons(table: pd.DataFrame, headline: str) -> Section:
    section = Section("comparison")
    for (model, output), rows in (
        table.groupby(["model", "output"], sort=False) if len(table) else ()
    ):
        title, single = f"{output} in {model}", rows[rows["kind"] == "parameter"]
        index = headline if (single["index"] == headline).any() else rows["index"].iloc[0]
        leading = single[single["index"] == index].nlargest(index_figures.MOST_BARS, "estimate")
        shares = rows[(rows["kind"] != "parameter") & (rows["index"] == "share")]
        for name, part in (("parameters", leading), ("groups", shares)):
            if len(part):
                draw = functools.partial(index_figures.comparison, title, part)
                section.drawings.append(Drawing(f"{model}-{output}-{name}", title, draw))
        section.tables.append(grids.comparison(title, rows))
    return section


def _webs(findings: Sequence[Finding]) -> Section:
    modules = [f for f in findings if web_figures.is_module(f.subject)]
    large = [f for f in findings if not web_figures.is_module(f.subject)]
    # Without indices, a web shows only who survives, which is the same for all its outputs.
    large = [f for f in large if f.estimate or f.output == next(iter(f.subject.outputs))]
    drawings = _each(web_figures.module, [f for f in modules if len(f.index("level", "share"))])
    drawings += [drawing._replace(wide=True) for drawing in _each(web_figures.web, large)]
    firsts = {finding.subject.name: finding for finding in reversed(findings)}
    return Section("web", drawings, [grids.losses(f) for f in reversed(firsts.values())])


def _sections(findings: Sequence[Finding], comparison: pd.DataFrame) -> Iterator[Section]:
    steady = [finding for finding in findings if not finding.measure.series]
    ranked = [f for f in steady if not f.aside and len(f.ranking)]
    estimated = [finding for finding in ranked if finding.estimate]
    grouped = {k: [f for f in estimated if len(f.index(k, "share"))] for k in ("type", "level")}
    yield _webs([f for f in steady if not f.aside and species_of(f.subject)])
    yield Section("indices", _each(index_figures.bars, ranked), list(map(grids.ranking, ranked)))
    signed = [f for f in ranked if f.headline != "prcc" and len(f.index("parameter", "prcc"))]
    yield Section("tornado", _each(functools.partial(index_figures.bars, index="prcc"), signed))
    yield Section(
        "groups",
        [
            Drawing(
                kind, f"Shares by {kind}", functools.partial(index_figures.shares, some[:40], kind)
            )
            for kind, some in grouped.items()
            if some
        ],
        [
            grids.groups([f for f in estimated if kind in set(f.table["kind"])], kind)
            for kind in grouped
        ],
    )
    yield Section(
        "effects", _each(index_figures.effects, [f for f in estimated if f.headline == "mu_star"])
    )
    paired = [finding for finding in estimated if len(finding.index("pair", "S2"))]
    yield Section("pairs", _each(index_figures.pairs, paired), list(map(grids.pairs, paired)))
    yield Section(
        "time",
        [
            Drawing(
                f"{s[0].subject.name}-{s[0].measure.series}",
                heading(s[0], series=True),
                functools.partial(index_figures.over_time, s),
            )
            for s in sentences.in_series([f for f in findings if not f.aside])
            if any(finding.estimate for finding in s)
        ],
    )
    yield _comparisons(comparison, findings[0].method.headline)
    # A finding with gaps is followed by the one that stands in for it.
    holed = [(f, after) for f, after in pairwise(steady) if 0 < f.undefined < f.values.size]
    yield Section(
        "undefined",
        [_each(functools.partial(run_figures.gaps, indicator=after), [f])[0] for f, after in holed],
        [grids.reasons(findings)],
    )
    yield Section("check", tables=[grids.mismatches(findings)])
    yield Section("direction", _each(run_figures.main_effects, ranked))
    varying = [
        f
        for f in steady
        if f.reasons is not None and f.undefined < f.values.size and not f.constant
    ]
    tables = [grids.regimes(findings), grids.summary(findings)]
    yield Section("distribution", _each(run_figures.distribution, varying), tables)
    yield Section(
        "convergence",
        _each(index_figures.convergence, [f for f in estimated if len(f.history) > 1]),
    )


def render(
    record: Record, findings: Sequence[Finding], comparison: pd.DataFrame
) -> dict[str, bytes]:
    """The files of the report, by name."""
    files: dict[str, bytes] = {}
    sections = []
    for section in _sections(findings, comparison):
        figures = []
        for drawing in section.drawings[:MOST_FIGURES]:
            stem = re.sub(r"[^a-z0-9_-]+", "_", f"{section.key}-{drawing.name}".lower())[:90]
            while (name := f"figures/{stem}.svg") in files:
                stem += "_"
            files[name] = svg(drawing.draw())
            figures.append((drawing.about, files[name], drawing.wide))
        tables = [table for table in section.tables if table.rows]
        if figures or tables:
            sections.append((section.key, figures, tables, len(section.drawings) - len(figures)))
    page = _templates.get_template("report.html").render(
        record=record,
        method=record.subjects[0].method,
        runs=sum({f.subject.name: f.values.size for f in findings}.values()),
        conditional=any(finding.conditional for finding in findings),
        groups_only=any(finding.finest != "parameter" for finding in findings),
        answers=list(sentences.answers(findings, comparison)),
        sections=sections,
        models=[(subject, grids.ranges(subject)) for subject in record.subjects],
        agreement=checks.agreement(record.subjects),
        rarity=paragraph.rarity(findings),
        outdated=checks.outdated(record) if record.outdated else "",
        methods=paragraph.methods(record, findings),
    )
    return files | {"report.html": page.encode()}


def render_notebook(record: Record, findings: Sequence[Finding], comparison: pd.DataFrame) -> str:
    ranked = [finding for finding in findings if len(finding.ranking)]
    return _templates.get_template("notebook.html").render(
        record=record,
        answers=list(sentences.answers(findings, comparison))[:6],
        figure=svg(index_figures.overview(ranked)) if ranked else None,
        tables=[*map(grids.ranking, ranked[:1]), grids.summary(findings)],
    )
