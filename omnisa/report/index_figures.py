"""Figures of the indices."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from omnisa.analysis.findings import Finding
from omnisa.arrays import Floats
from omnisa.errors import InputError
from omnisa.report import style
from omnisa.report.style import BLUE, GREY, INK, ORANGE, canvas, short, styled
from omnisa.report.words import heading, label, name_of

MOST_BARS = 20
BESIDE = {"ST": "S1", "delta": "S1", "S1_full": "ST_independent"}
WIDE_RANGE = 1000
"""Sizes that span more than this factor get a log axis."""


def _bars(finding: Finding, axes: Axes, index: str) -> None:
    """For PRCC this is the tornado plot, with each bar to the side of its sign."""
    ranking = finding.ranking.head(MOST_BARS)
    if index != finding.headline:
        ranking = finding.index(finding.finest, index).sort_values("estimate", key=abs)[::-1]
        ranking = ranking.assign(detectable=ranking["low"] * ranking["high"] > 0).head(MOST_BARS)
    series = [(name_of(index), ranking, BLUE)]
    if len(second := finding.index(finding.finest, BESIDE.get(index, ""))):
        series.append((name_of(BESIDE[index]), second.reindex(ranking.index), ORANGE))
    rows, height = np.arange(len(ranking)), 0.76 / len(series)
    for k, (name, table, colour) in enumerate(series):
        y, x = rows + (k - (len(series) - 1) / 2) * height, table["estimate"].to_numpy()
        sides = [("raises it", x >= 0, BLUE), ("lowers it", x < 0, ORANGE)]
        for text, some, shade in sides if index == "prcc" else [(name, x == x, colour)]:
            if some.any():
                axes.barh(y[some], x[some], height, color=shade, linewidth=0, label=text)
        axes.hlines(y, table["low"], table["high"], color=INK, linewidth=1)
    if finding.noise_floor > 0 and index == finding.headline:
        axes.axvline(
            finding.noise_floor, color=INK, linestyle=":", linewidth=1, label="noise floor"
        )
    names = [short(label(finding.finest, name)) for name in ranking.index]
    marks = np.where(ranking["detectable"], "", "° ")
    if index == "prcc":
        axes.set_xlim(-1.03, 1.03)
        bent = ranking.index.isin(finding.not_monotone)
        names = [
            f"{name} (not monotone)" if flag else name
            for name, flag in zip(names, bent, strict=True)
        ]
    axes.set_yticks(rows, [mark + name for mark, name in zip(marks, names, strict=True)])
    hidden = len(finding.ranking) - len(ranking)
    unit = {"mu_star": "output per whole range", "prcc": "PRCC"}.get(index, "index")
    axes.set(
        ylim=(len(rows) - 0.4, -0.6),
        xlabel=f"{unit}\n({hidden} smaller not shown)" if hidden else unit,
    )
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")
    axes.set_axisbelow(True)


def _height(findings: Sequence[Finding]) -> float:
    return 1.3 + 0.2 * min(max(len(finding.ranking) for finding in findings), MOST_BARS)


@styled
def bars(finding: Finding, index: str = "") -> Figure:
    figure = canvas(heading(finding), _height([finding]))
    _bars(finding, axes := figure.subplots(), index or finding.headline)
    style.legend(figure, axes)
    return figure


@styled
def overview(findings: Sequence[Finding]) -> Figure:
    if not (ranked := [finding for finding in findings if len(finding.ranking)][:6]):
        raise InputError("there are no indices to draw. The summary says why.")
    columns = min(len(ranked), 3)
    rows = -(-len(ranked) // columns)
    figure = style.Picture((4 * columns, rows * _height(ranked)), layout="constrained")
    for k, finding in enumerate(ranked):
        _bars(finding, axes := figure.add_subplot(rows, columns, k + 1), finding.headline)
        axes.set_title(short(heading(finding), 40))
        axes.legend(loc="lower right")
    return figure


def _heat(title: str, table: pd.DataFrame, decimals: str, top: float | None = None) -> Figure:
    table = table.rename(index=lambda text: short(text, 30), columns=lambda text: short(text, 16))
    width = max(style.WIDTH, 1.6 + 0.36 * table.shape[1])
    turned = max(map(len, table.columns)) * 0.085 * table.shape[1] > width - 1.7
    figure = canvas(title, 0.8 + 0.6 * turned + 0.32 * len(table), width)
    axes = figure.subplots()
    text = table.map(lambda value: format(value, f"z{decimals}").replace("0.", "."))
    ticks = {"xticklabels": False, "yticklabels": False}  # seaborn would draw it all to fit them
    look = {"cmap": "Blues", "cbar": False, "linewidths": 1, "annot_kws": {"size": 8}}
    sns.heatmap(table, vmin=0, vmax=top, annot=text, fmt="", ax=axes, **ticks, **look)
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if turned else {}
    axes.set_xticks(np.arange(table.shape[1]) + 0.5, table.columns, **slant)
    axes.set_yticks(np.arange(len(table)) + 0.5, table.index)
    axes.set(xlabel="", ylabel="")
    axes.tick_params(length=0)
    return figure


def row_names(findings: Sequence[Finding]) -> list[str]:
    """Whichever of model and output differs between the findings."""
    models, outputs = {f.subject.name for f in findings}, {f.output for f in findings}
    if len(models) == 1:
        return [finding.output for finding in findings]
    return [f.subject.name if len(outputs) == 1 else heading(f) for f in findings]


@styled
def shares(findings: Sequence[Finding], kind: str) -> Figure:
    rows = [finding.index(kind, "share")["estimate"] for finding in findings]
    table = pd.DataFrame(rows, row_names(findings)).rename(columns=lambda group: label(kind, group))
    return _heat(f"Shares of {name_of(findings[0].headline)}, by {kind}", table, ".0%")


@styled
def pairs(finding: Finding) -> Figure:
    leaders = list(finding.ranking.index[:10])
    s2 = finding.index("pair", "S2")["estimate"]
    cells = [[s2.get(f"{a}:{b}", s2.get(f"{b}:{a}")) for b in leaders] for a in leaders]
    table = pd.DataFrame(cells, leaders, leaders, float).where(
        np.tri(len(leaders), k=-1, dtype=bool)
    )
    return _heat(f"S2: {heading(finding)}", table.iloc[1:, :-1], ".2f", max(s2.max(), 0.05))


def _name_points(axes: Axes, points: pd.DataFrame, reach: Floats) -> None:
    """Points that touch share a label. Each label takes the first side that is free."""
    places = points.to_numpy() / reach
    boxes: list[Bbox] = []
    nearest = (np.abs(places[:, None] - places).max(axis=2) < 0.025).argmax(axis=1)
    for k in np.unique(nearest):
        text = ", ".join(short(name, 22) for name in points.index[nearest == k][:3])
        (x, y), width = places[k], 0.02 * len(text)
        for side, left in ((1, x + 0.02), (-1, x - 0.02 - width)):
            box = Bbox.from_bounds(left, y - 0.022, width, 0.044)
            free = not box.count_overlaps(boxes) and not box.count_contains(places)
            if free and left > 0 and left + width < 1.02:
                where = {"textcoords": "offset points", "ha": "left" if side > 0 else "right"}
                backing = {"color": "white", "alpha": 0.8, "linewidth": 0, "pad": 0}
                point = x * reach[0], y * reach[1]
                axes.annotate(text, point, (6 * side, 0), va="center", bbox=backing, **where)
                boxes.append(box)
                break


@styled
def effects(finding: Finding) -> Figure:
    """Morris's plane. Above the diagonal, an effect is mostly curvature or interaction."""
    figure = canvas(heading(finding), 3.6)
    axes, mu = figure.subplots(), finding.ranking
    sigma = finding.index("parameter", "sigma").reindex(mu.index)
    x, y = mu["estimate"], sigma["estimate"]
    axes.hlines(y, mu["low"], mu["high"], color=GREY, linewidth=1)
    axes.vlines(x, sigma["low"], sigma["high"], color=GREY, linewidth=1)
    sns.scatterplot(x=x, y=y, color=BLUE, ax=axes, zorder=3)
    axes.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
    reach = np.array([1.15 * mu["high"].max(), 1.1 * max(sigma["high"].max(), 0.2 * x.max())])
    _name_points(axes, pd.concat([x, y], axis=1).head(12), reach)
    axes.set(xlim=(0, reach[0]), ylim=(-0.02 * reach[1], reach[1]))
    axes.set(xlabel="μ*: mean size of the effect", ylabel="σ: its spread")
    return figure


def _lines(axes: Axes, x: Sequence[float], tables: pd.DataFrame, kind: str) -> None:
    """A line with a band for each factor. `tables` has the columns estimate, low and high."""
    for k, (factor, table) in enumerate(tables.groupby(level="factor", sort=False)):
        marker = style.MARKERS[k] if len(x) <= 25 else None
        (line,) = axes.plot(
            x,
            table["estimate"].to_numpy(),
            marker=marker,
            markersize=3.5,
            label=short(label(kind, factor), 20),
        )
        axes.fill_between(
            x, table["low"], table["high"], color=line.get_color(), alpha=0.18, linewidth=0
        )


@styled
def convergence(finding: Finding) -> Figure:
    figure = canvas(heading(finding), 2.9)
    axes, leaders = figure.subplots(), finding.ranking.index[:5]
    tables = [
        past.table[
            (past.table["kind"] == finding.finest) & (past.table["index"] == finding.headline)
        ]
        .set_index("factor")
        .loc[leaders]
        for past in finding.history.values()
    ]
    _lines(axes, list(finding.history), pd.concat(tables), finding.finest)
    style.log_axis(axes.xaxis)
    axes.set(xlabel="runs", ylabel=name_of(finding.headline))
    style.legend(figure, axes, 5)
    return figure


def _band(axes: Axes, times: Sequence[float], series: Sequence[Finding]) -> None:
    """The middle of the runs at each time, and what was observed."""
    defined = [finding.values[~np.isnan(finding.values)] for finding in series]
    low, median, high = np.transpose(
        [np.quantile(y, [0.05, 0.5, 0.95]) if y.size else [np.nan] * 3 for y in defined]
    )
    axes.fill_between(times, low, high, color=GREY, alpha=0.5, linewidth=0, label="90% of runs")
    axes.plot(times, median, color=INK, label="median")
    name = series[0].measure.series or ""
    if observed := series[0].subject.observed.get(series[0].measure.state or ""):
        look = {"color": style.COLOURS[5], "markersize": 3.5, "linestyle": "none", "marker": "o"}
        axes.plot(*np.transpose(observed), label="observed", **look)
    if np.nanmin(low) > 0 and np.nanmax(high) > WIDE_RANGE * np.nanmin(median):
        style.log_axis(axes.yaxis)
    axes.set(ylabel=short(name, 20))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)


@styled
def over_time(series: Sequence[Finding]) -> Figure:
    figure = canvas(heading(series[0], series=True), 5.0)
    (runs, axes), times = figure.subplots(2, sharex=True), [f.measure.time or 0.0 for f in series]
    _band(runs, times, series)
    known = [finding for finding in series if finding.estimate]
    peaks = pd.concat([finding.ranking["estimate"].abs() for finding in known], axis=1).max(axis=1)
    # In the model's order, so that a factor keeps its colour from one state's figure to the next.
    declared = known[0].index(known[0].finest, known[0].headline).index
    leaders = declared[declared.isin(peaks.nlargest(6).index)]
    tables = [f.index(known[0].finest, known[0].headline).reindex(leaders) for f in series]
    _lines(axes, times, pd.concat(tables), known[0].finest)
    for text, marker, constant in (("no variance", "x", True), ("undefined", "+", False)):
        if gaps := [
            f.measure.time or 0.0 for f in series if not f.estimate and f.constant == constant
        ]:
            axes.plot(gaps, np.zeros(len(gaps)), marker, color=INK, label=text)
    if known[0].headline == "prcc":
        axes.axhline(0, color=INK, linewidth=0.6)
        axes.set_ylim(-1.05, 1.05)
    axes.set(xlabel="time", ylabel=name_of(known[0].headline))
    style.legend(figure, axes)
    return figure


@styled
def comparison(title: str, table: pd.DataFrame) -> Figure:
    """Rows of comparison.csv, for one index of one model: parameters, or types and levels."""
    figure = canvas(title, 1.5 + 0.2 * len(table))
    axes, y = figure.subplots(), np.arange(len(table))
    if "replay" in table:
        axes.hlines(
            y,
            table["uncentred_low"],
            table["uncentred_high"],
            color=GREY,
            linewidth=1,
            label="replay, not centred",
        )
        axes.hlines(
            y, table["replay_low"], table["replay_high"], color=GREY, linewidth=7, label="replay"
        )
    axes.hlines(y, table["low"], table["high"], color=BLUE)
    axes.plot(table["estimate"], y, "o", color=BLUE, markersize=5, label="this study")
    if table["reference"].notna().any():
        axes.plot(
            table["reference"], y, "D", color=style.COLOURS[5], markersize=4.5, label="reference"
        )
    axes.set_yticks(
        y, [short(label(*pair)) for pair in zip(table["kind"], table["factor"], strict=True)]
    )
    axes.set(ylim=(len(y) - 0.4, -0.6), xlabel=name_of(table["index"].iloc[0]))
    axes.axvline(0, color=INK, linewidth=0.6)
    style.legend(figure, axes)
    return figure
