"""The report as one HTML file, with its figures also as files of their own."""

import base64
import functools
import re
from collections.abc import Sequence

import jinja2
import pandas as pd

from omnisa.analysis.findings import Finding
from omnisa.parallel.dispatch import Workers
from omnisa.report import mathml, tables
from omnisa.report.figures import index_figures
from omnisa.report.figures.style import svg
from omnisa.report.sections import Drawing, sections
from omnisa.report.text import methods_paragraph, sentences, solver_checks, symbols
from omnisa.report.text.names import capital
from omnisa.report.text.overview import overview
from omnisa.store.manifest import Manifest

MOST_FIGURES = 12  # in one section; the tables always hold every output
MAX_NOTEBOOK_ANSWERS = 6
MAX_FILE_NAME = 90  # characters; Windows allows 260 for the whole path

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True
)
_templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
_templates.filters["printed"] = symbols.with_printed_numbers
_templates.globals |= {"equation": mathml.equation, "capital": capital, "typeset": symbols.typeset}


def _drawn(drawing: Drawing) -> bytes:
    return svg(drawing.draw())


def render(
    manifest: Manifest, findings: Sequence[Finding], comparison: pd.DataFrame, workers: Workers
) -> dict[str, bytes]:
    """Return the report's files by their paths in the folder. The workers draw the figures."""
    planned = list(sections(findings, comparison))
    drawings = [drawing for section in planned for drawing in section.drawings[:MOST_FIGURES]]
    images = iter(workers.each([functools.partial(_drawn, drawing) for drawing in drawings]))
    files: dict[str, bytes] = {}
    parts = []
    for section in planned:
        figures = []
        for drawing in section.drawings[:MOST_FIGURES]:
            stem = re.sub(r"[^a-z0-9_-]+", "_", f"{section.key}-{drawing.name}".lower())
            stem = stem[:MAX_FILE_NAME]
            while (name := f"figures/{stem}.svg") in files:
                stem += "_"
            files[name] = next(images)
            figures.append((drawing.about, files[name], drawing.wide))
        filled = [table for table in section.tables if table.rows]
        if figures or filled:
            parts.append((section.key, figures, filled, len(section.drawings) - len(figures)))
    page = _templates.get_template("report.html").render(
        manifest=manifest,
        method=manifest.subjects[0].method,
        runs=sum({f.subject.name: f.values.size for f in findings}.values()),
        conditional=any(finding.conditional for finding in findings),
        grouped=any(len(f.index(kind, "ST")) for f in findings for kind in ("type", "level")),
        groups_only=any(finding.finest != "parameter" for finding in findings),
        answers=list(sentences.answers(findings, comparison)),
        overview=overview(findings, comparison),
        opening=[figure for key, figures, _, _ in parts if key == "answer" for figure in figures],
        sections=[part for part in parts if part[0] != "answer"],
        models=[(subject, tables.ranges(subject)) for subject in manifest.subjects],
        agreement=solver_checks.agreement(manifest.subjects),
        rarity=methods_paragraph.rare_event_limit(findings),
        outdated=solver_checks.outdated(manifest) if manifest.outdated else "",
        methods=methods_paragraph.methods(manifest, findings),
    )
    return files | {"report.html": page.encode()}


def render_notebook(
    manifest: Manifest, findings: Sequence[Finding], comparison: pd.DataFrame
) -> str:
    """Return the short report that Jupyter shows, as HTML."""
    ranked = [finding for finding in findings if len(finding.ranking)]
    return _templates.get_template("notebook.html").render(
        manifest=manifest,
        overview=overview(findings, comparison),
        answers=list(sentences.answers(findings, comparison))[:MAX_NOTEBOOK_ANSWERS],
        figure=svg(index_figures.overview(ranked)) if ranked else None,
        tables=[*map(tables.ranking, ranked[:1]), tables.summary(findings)],
    )
