"""Figures that compare models, outputs, or a study and a reference."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from omnisa.analysis.comparison import reference_rows
from omnisa.analysis.findings import Finding
from omnisa.report.figures import style
from omnisa.report.figures.style import BLUE, COLOURS, GREY, INK, RED, framed, short, styled
from omnisa.report.text import omnivory
from omnisa.report.text.formatting import name_of
from omnisa.report.text.names import Names, legend_labels

MAX_PARTS = 6  # of one stacked bar; the smaller ones are merged
MAX_ROWS = 12
MIN_LABELLED_SHARE = 0.085  # a narrower part of a bar has no room for its number
ROW_HEIGHT = 0.46  # inches
_DARK = (BLUE, style.GREEN, RED)  # colours that need white text


def _stacked(axes: Axes, table: pd.DataFrame, colours: Sequence[str]) -> None:
    """Draw a stacked bar for each row, with a part for each column's share."""
    rows, ends = np.arange(len(table)), table.cumsum(axis=1)
    for name, colour in zip(table, colours, strict=False):
        share, end = table[name].to_numpy(), ends[name].to_numpy()
        style.bars(axes, rows, end - share, end, 0.46, color=colour, label=short(name, 24))
        ink = "white" if colour in _DARK else INK
        look = {"ha": "center", "va": "center_baseline", "color": ink, "size": style.SMALL_FONT}
        for y in np.flatnonzero(share > MIN_LABELLED_SHARE):
            axes.text(end[y] - share[y] / 2, y, f"{share[y]:.0%}", **look)
    style.label_rows(axes, rows - 0.3, [short(text, 58) for text in table.index])
    axes.set(xlim=(0, 1), ylim=(len(rows) - 0.7, -0.7))
    axes.set_axis_off()


def _in_panels(title: str, tables: Sequence[tuple[pd.DataFrame, Sequence[str]]]) -> Figure:
    """A panel of stacked bars for each pair of a table and its colours, below its legend."""
    widths = [max(len(short(name, 24)) for name in table) + 5 for table, _ in tables]
    columns = [max(int(12 * style.WIDTH // width), 1) for width in widths]
    keys = [0.15 + 0.23 * -(-t.shape[1] // n) for (t, _), n in zip(tables, columns, strict=True)]
    heights = [ROW_HEIGHT * len(table) for table, _ in tables]
    figure = framed(title, sum(keys) + sum(heights), left=0.05, below=0.05, above=-0.12, right=0.05)
    ratios = np.ravel([keys, heights], "F")
    grid = figure.add_gridspec(len(ratios), 1, height_ratios=ratios, hspace=0)
    for k, (table, colours) in enumerate(tables):
        _stacked(axes := figure.add_subplot(grid[2 * k + 1]), table, colours)
        tight = {"borderaxespad": 0, "borderpad": 0.1, "handlelength": 1, "handletextpad": 0.4}
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1.01), ncols=columns[k], **tight)
    return figure


def _shares(findings: Sequence[Finding], kind: str) -> tuple[pd.DataFrame, list[str]]:
    """The largest shares by finding (rows) and factor (columns), and the columns' colours."""
    rows = [finding.index(kind, "share")["estimate"] for finding in findings]
    table = pd.DataFrame(rows, legend_labels(findings)).fillna(0).clip(lower=0)
    named = table.drop(columns="unassigned", errors="ignore")
    kept = named.loc[:, named.columns.isin(named.max().nlargest(MAX_PARTS).index)]
    kept = kept.sort_index(axis=1, key=lambda x: x.astype(int)) if kind == "level" else kept
    rest = table.drop(columns=kept.columns).sum(axis=1)
    kept = kept.rename(columns=lambda name: Names(findings[0]).factor(kind, name))
    kept = kept.T.groupby(level=0, sort=False).sum().T
    colours = [*COLOURS[: kept.shape[1]], GREY]
    other = "no one level" if kind == "level" and named.shape[1] <= MAX_PARTS else "the others"
    return (kept.assign(**{other: rest}) if rest.any() else kept), colours


@styled
def shares(findings: Sequence[Finding], kinds: Sequence[str]) -> Figure:
    findings, names = findings[:MAX_ROWS], Names(findings[0])
    title = f"Shares of {name_of(findings[0].headline)}, by {' and by '.join(kinds)}"
    of = f", for {names.output}" if len({finding.output for finding in findings}) == 1 else ""
    return _in_panels(title + of, [_shares(findings, kind) for kind in kinds])


@styled
def effects_of_omnivory(findings: Sequence[Finding]) -> Figure:
    rows, several = {}, len({finding.subject.name for finding in findings}) > 1
    for names in map(Names, findings[:MAX_ROWS]):
        verbs, place = omnivory.VERBS[names.finding.spec.family], f" in {names.model}"
        found = omnivory.effects(names.finding)
        row = {verb: found.get(k, 0.0) for k, verb in enumerate(verbs) if verb}
        rows[omnivory.affected(names) + (place if several else "")] = row
    table = pd.DataFrame(rows).T.fillna(0)
    colours = [RED, BLUE, GREY, style.PINK, style.ORANGE, style.GREEN]
    return _in_panels("How often omnivory…", [(table, colours)])


@styled
def ranks(findings: Sequence[Finding], comparison: pd.DataFrame) -> Figure:
    """Each factor's rank in the reference against its rank in this study."""
    tables = [(f, rows) for f in findings if len(rows := reference_rows(f, comparison))][
        : len(COLOURS)
    ]
    below = 0.7 + style.LEGEND_ROW_HEIGHT * len(tables)
    figure = framed("Ranks here and in the reference", 3.3, left=0.65, below=below)
    axes, labels = figure.subplots(), legend_labels([finding for finding, _ in tables])
    for k, (_, rows) in enumerate(tables):
        ours, theirs = (rows[key].abs().rank(ascending=False) for key in ("estimate", "reference"))
        offset = 0.12 * (k - (len(tables) - 1) / 2)  # so that equal ranks do not hide each other
        label = short(labels[k], style.MAX_LABEL)
        axes.plot(ours + offset, theirs, style.MARKERS[k], markersize=4.5, label=label)
    axes.axline((1, 1), slope=1, zorder=0, **style.DIAGONAL)
    axes.locator_params(integer=True, nbins=6)
    axes.set(xlabel="rank in this study", ylabel="rank in the reference")
    style.legend(axes, 1)
    return figure


@styled
def widths(findings: Sequence[Finding]) -> Figure:
    """The width of each finding's widest interval against the number of runs."""
    findings = findings[: len(COLOURS)]
    below = 0.7 + style.LEGEND_ROW_HEIGHT * (1 + len(findings))
    figure = framed("The widest interval", 2.4, left=0.8, below=below)
    axes = figure.subplots()
    for finding, text, marker in zip(
        findings, legend_labels(findings), style.MARKERS, strict=False
    ):
        spans = [past.width for past in finding.history.values()]
        label = short(text, style.MAX_LABEL)
        axes.plot(list(finding.history), spans, marker=marker, markersize=3.5, label=label)
    axes.axhline(findings[0].target, label="the target", **style.THRESHOLD)
    axes.set(xlabel="runs", ylabel="width")
    style.log_axis(axes.xaxis)
    style.log_axis(axes.yaxis)
    style.legend(axes, 1)
    return figure


@styled
def beside_reference(finding: Finding, table: pd.DataFrame, span: tuple[float, float]) -> Figure:
    """Dot plot of rows of comparison.csv, for one index of one model, within the limits `span`."""
    figure = style.canvas((names := Names(finding)).heading(), 1.8 + 0.22 * len(table))
    axes, y = figure.subplots(), np.arange(len(table))
    if "replay" in table:
        for key, width, label in (("uncentred", 1, "replay, not centred"), ("replay", 7, "replay")):
            low, high = table[f"{key}_low"], table[f"{key}_high"]
            axes.hlines(y, low, high, color=GREY, linewidth=width, label=label)
    axes.hlines(y, table["low"], table["high"], color=BLUE)
    axes.plot(table["estimate"], y, "o", color=BLUE, markersize=5, label="this study")
    if table["reference"].notna().any():
        axes.plot(table["reference"], y, "D", color=RED, markersize=4.5, label="reference")
    axes.set_yticks(y, [short(text) for text in map(names.factor, table["kind"], table["factor"])])
    axes.set(xlim=span, ylim=(len(y) - 0.4, -0.6), xlabel=name_of(table["index"].iloc[0]))
    axes.axvline(0, color=INK, linewidth=0.6)
    style.legend(axes)
    return figure
