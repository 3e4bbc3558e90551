"""Figures of sensitivity indices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from omnisa.analysis.findings import Finding
from omnisa.report.figures import style
from omnisa.report.figures.style import BLUE, GREY, INK, ORANGE, canvas, framed, short, styled
from omnisa.report.text.formatting import name_of
from omnisa.report.text.names import Names
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError

MAX_BARS = 20
MAX_DESCRIBED_BARS = 8  # a bar with a description above it takes more room
SECOND_INDEX = {"ST": "S1", "delta": "S1", "S1_full": "ST_independent"}  # drawn beside the first
MAX_LINEAR_RANGE = 1000  # sizes that span a larger factor get a log axis


def _is_described(finding: Finding) -> bool:
    """Whether the parameters have descriptions, so that each bar gets its label above it."""
    varied = finding.subject.varied.values()
    return finding.finest == "parameter" and any(given.description for given in varied)


def _shown(finding: Finding, index: str) -> pd.DataFrame:
    """The rows that get a bar, by falling size of the index."""
    ranking = finding.ranking
    if index != finding.headline:
        ranking = finding.index(finding.finest, index).sort_values("estimate", key=abs)[::-1]
        ranking = ranking.assign(detectable=ranking["low"] * ranking["high"] > 0)
    return ranking.head(MAX_DESCRIBED_BARS if _is_described(finding) else MAX_BARS)


def _labels(finding: Finding, ranking: pd.DataFrame, index: str) -> list[str]:
    names, labels = Names(finding), []
    for name, detectable in ranking["detectable"].items():
        text = names.factor(finding.finest, str(name))
        if _is_described(finding) and (meaning := names.meaning(str(name))) != text:
            text = f"{text}: {meaning}" if meaning else text
        bent = " (not monotone)" if index == "prcc" and name in finding.not_monotone else ""
        text = short(text, 56 - len(bent) if _is_described(finding) else 24)
        labels.append(f"{'' if detectable else '° '}{text}{bent}")
    return labels


def _bars(finding: Finding, axes: Axes, index: str) -> None:
    """Draw an index as bars with intervals. For PRCC, the signed bars make a tornado plot."""
    ranking, described = _shown(finding, index), _is_described(finding)
    series = [(name_of(index), ranking, BLUE)]
    if len(second := finding.index(finding.finest, SECOND_INDEX.get(index, ""))):
        series.append((name_of(SECOND_INDEX[index]), second.reindex(ranking.index), ORANGE))
    rows, height = np.arange(len(ranking)), (0.44 if described else 0.76) / len(series)
    for k, (name, table, colour) in enumerate(series):
        y, x = rows + (k - (len(series) - 1) / 2) * height, table["estimate"].to_numpy()
        sides = [("raises it", x >= 0, BLUE), ("lowers it", x < 0, ORANGE)]
        for text, some, shade in sides if index == "prcc" else [(name, ~np.isnan(x), colour)]:
            if some.any():
                style.bars(axes, y[some], 0, x[some], height, color=shade, label=text)
        axes.hlines(y, table["low"], table["high"], color=INK, linewidth=1)
    if finding.noise_floor > 0 and index == finding.headline:
        axes.axvline(finding.noise_floor, label="noise floor", **style.THRESHOLD)
    if index == "prcc":
        axes.set_xlim(-1.03, 1.03)
    labels = _labels(finding, ranking, index)
    if described:
        style.label_rows(axes, rows - 0.27, labels)
    else:
        axes.set_yticks(rows, labels)
        axes.tick_params(axis="y", length=0)
        axes.axvline(0, color=INK, linewidth=0.6)
    hidden = len(finding.ranking) - len(ranking)
    unit = {"mu_star": "output per whole range", "prcc": "PRCC"}.get(index, "index")
    axes.set_xlabel(f"{unit} ({hidden} smaller not shown)" if hidden else unit)
    axes.set_ylim(len(rows) - 0.55, -0.75 if described else -0.6)
    axes.locator_params(axis="x", nbins=5)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")


def _height(finding: Finding) -> float:
    rows = len(_shown(finding, finding.headline))
    return 0.1 + rows * (0.42 if _is_described(finding) else 0.23)


def _common_limits(findings: Sequence[Finding], index: str) -> tuple[float, float]:
    """Axis limits that hold 0 and this index of all the findings, with its intervals."""
    indices = index, SECOND_INDEX.get(index, "")
    tables = [finding.index(finding.finest, name) for finding in findings for name in indices]
    values = np.concatenate([table.to_numpy().ravel() for table in tables])
    low, high = (extreme(values[np.isfinite(values)], initial=0) for extreme in (np.min, np.max))
    return low - 0.01 * (high - low), high + 0.04 * (high - low) or 1.0


@styled
def bars(finding: Finding, peers: Sequence[Finding] = (), index: str = "") -> Figure:
    """Bar chart of an index, by default the headline one, on the same scale as its `peers`."""
    index = index or finding.headline
    longest = max(map(len, _labels(finding, _shown(finding, index), index)))
    left = 0.2 if _is_described(finding) else min(0.25 + style.LETTER_WIDTH * longest, 3.0)
    figure = framed(Names(finding).heading(), _height(finding), left=left, below=0.9)
    _bars(finding, axes := figure.subplots(), index)
    if index != "prcc":
        # An effect in the output's units can be compared only within one output.
        alike = [f for f in peers if index != "mu_star" or f.output == finding.output]
        alike = [f for f in alike if f.headline == finding.headline]
        axes.set_xlim(_common_limits([finding, *alike], index))
    style.legend(axes)
    return figure


@styled
def overview(findings: Sequence[Finding]) -> Figure:
    """Bar charts of the first few findings, in one figure."""
    if not (ranked := [finding for finding in findings if len(finding.ranking)][:6]):
        raise InputError("there are no indices to draw. The summary says why.")
    columns = min(len(ranked), 3)
    rows, height = -(-len(ranked) // columns), 1.2 + max(map(_height, ranked))
    figure = style.Picture((style.WIDTH * columns, rows * height), layout="constrained")
    for k, finding in enumerate(ranked):
        _bars(finding, axes := figure.add_subplot(rows, columns, k + 1), finding.headline)
        axes.set_title(style.wrapped(Names(finding).heading(), 44, 2), weight="bold")
        axes.legend(loc="lower right")
    return figure


def _heatmap(title: str, table: pd.DataFrame, top: float, clear: Any = True) -> Figure:
    """Cells that are not `clear` of 0 get no colour, and their numbers stand in brackets."""
    table = table.rename(index=short, columns=lambda text: short(text, 16))
    width = max(style.WIDTH, 1.6 + 0.45 * table.shape[1])
    turned = max(map(len, table.columns)) * style.LETTER_WIDTH * table.shape[1] > width - 1.7
    figure = canvas(title, 1.0 + 0.6 * turned + 0.36 * len(table), width)
    numbers = table.map(lambda value: f"{value:z.2f}".replace("0.", "."))
    clear = np.broadcast_to(clear, table.shape) | table.isna()
    numbers, table = numbers.where(clear, "(" + numbers + ")"), table.where(clear, 0.0)
    cells = {"annot": numbers, "fmt": "", "annot_kws": {"size": style.SMALL_FONT}, "linewidths": 1}
    colours = {"cmap": style.BLUES, "vmin": 0, "vmax": top, "cbar": False}
    axes = sns.heatmap(table, ax=figure.subplots(), **cells, **colours, **style.NO_TICKS)
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if turned else {}
    axes.set_xticks(np.arange(table.shape[1]) + 0.5, table.columns, **slant)
    axes.set_yticks(np.arange(len(table)) + 0.5, table.index, rotation=0)
    axes.tick_params(length=0)
    return figure


@styled
def pairs(finding: Finding) -> Figure:
    """Heat map of the second-order indices among the leading parameters."""
    leaders = list(finding.ranking.index[:10])
    labels = list(map((names := Names(finding)).parameter, leaders))

    def triangle(column: str) -> pd.DataFrame:
        s2 = finding.index("pair", "S2")[column]
        cells = [[s2.get(f"{a}:{b}", s2.get(f"{b}:{a}")) for b in leaders] for a in leaders]
        table = pd.DataFrame(cells, labels, labels, float)
        return table.where(np.tri(len(labels), k=-1, dtype=bool)).iloc[1:, :-1]

    top = max((estimates := triangle("estimate")).max().max(), 0.05)
    return _heatmap(f"S2: {names.heading()}", estimates, top, triangle("low") > 0)


def _name_points(axes: Axes, points: pd.DataFrame, reach: Floats) -> None:
    """Label points where there is room within the axis limits `reach`; close ones share a label."""
    places = points.to_numpy() / reach
    boxes: list[Bbox] = []
    nearest = (np.abs(places[:, None] - places).max(axis=2) < 0.025).argmax(axis=1)
    for k in np.unique(nearest):
        text = ", ".join(short(name, 22) for name in points.index[nearest == k][:3])
        (x, y), width = places[k], 0.024 * len(text)
        for side, left in ((1, x + 0.02), (-1, x - 0.02 - width)):
            box = Bbox.from_bounds(left, y - 0.028, width, 0.056)
            free = not box.count_overlaps(boxes) and not box.count_contains(places)
            if free and left > 0 and left + width < 1.02:
                where = {"textcoords": "offset points", "ha": "left" if side > 0 else "right"}
                backing = {"color": "white", "alpha": 0.8, "linewidth": 0, "pad": 0}
                point = x * reach[0], y * reach[1]
                axes.annotate(text, point, (6 * side, 0), va="center", bbox=backing, **where)
                boxes.append(box)
                break


@styled
def effects(finding: Finding, peers: Sequence[Finding] = ()) -> Figure:
    """Morris's plot of σ against μ*. Above the diagonal, curvature or interaction dominates."""
    figure = canvas(Names(finding).heading(), 3.6)
    axes, mu = figure.subplots(), finding.ranking
    sigma = finding.index("parameter", "sigma").reindex(mu.index)
    x, y = mu["estimate"], sigma["estimate"]
    axes.hlines(y, mu["low"], mu["high"], color=GREY, linewidth=1)
    axes.vlines(x, sigma["low"], sigma["high"], color=GREY, linewidth=1)
    axes.scatter(x, y, 30, BLUE, zorder=3)
    axes.axline((0, 0), slope=1, **style.DIAGONAL)
    alike = [finding, *(f for f in peers if f.output == finding.output)]
    right, top = (_common_limits(alike, index)[1] for index in ("mu_star", "sigma"))
    reach = np.array([1.1 * right, 1.05 * max(top, 0.2 * right)])
    _name_points(axes, pd.concat([x, y], axis=1).head(12).rename(Names(finding).parameter), reach)
    axes.set(xlim=(0, reach[0]), ylim=(-0.02 * reach[1], reach[1]))
    axes.set(xlabel="μ*: mean size of the effect", ylabel="σ: its spread")
    return figure


def _lines(axes: Axes, x: Sequence[float], tables: pd.DataFrame, finding: Finding) -> None:
    """Draw a line and a band for each factor. `tables` has the columns estimate, low and high."""
    for k, (factor, table) in enumerate(tables.groupby(level="factor", sort=False)):
        marker = style.MARKERS[k] if len(x) <= 25 else None
        label = short(Names(finding).factor(finding.finest, factor), 20)
        estimate, low, high = table[["estimate", "low", "high"]].to_numpy().T
        (line,) = axes.plot(x, estimate, marker=marker, markersize=3.5, label=label)
        axes.fill_between(x, low, high, color=line.get_color(), alpha=0.18, linewidth=0)


@styled
def convergence(finding: Finding) -> Figure:
    """The leading indices and their intervals against the number of runs."""
    figure = canvas(Names(finding).heading(), 3.3)
    axes, leaders = figure.subplots(), finding.ranking.index[:5]
    tables = [past.table.set_index("factor") for past in finding.history.values()]
    tables = [t[(t["kind"] == finding.finest) & (t["index"] == finding.headline)] for t in tables]
    _lines(axes, list(finding.history), pd.concat(t.loc[leaders] for t in tables), finding)
    style.log_axis(axes.xaxis)
    axes.set(xlabel="runs", ylabel=name_of(finding.headline))
    style.legend(axes, 5)
    return figure


def _band(axes: Axes, times: Sequence[float], series: Sequence[Finding]) -> None:
    """Draw the median and the central 90% of the runs at each time, and any observed data."""
    defined = [finding.values[~np.isnan(finding.values)] for finding in series]
    low, median, high = np.transpose(
        [np.quantile(y, [0.05, 0.5, 0.95]) if y.size else [np.nan] * 3 for y in defined]
    )
    axes.fill_between(times, low, high, color=GREY, alpha=0.5, linewidth=0, label="90% of runs")
    axes.plot(times, median, color=INK, label="median")
    if observed := series[0].subject.observed.get(series[0].spec.state or ""):
        look = {"color": style.RED, "markersize": 3.5, "linestyle": "none", "marker": "o"}
        axes.plot(*np.transpose(observed), label="observed", **look)
    if np.nanmin(low) > 0 and np.nanmax(high) > MAX_LINEAR_RANGE * np.nanmin(median):
        style.log_axis(axes.yaxis)
    axes.set(ylabel=style.wrapped(Names(series[0]).on_axis(series[0].spec.series or ""), 22, 2))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)


@styled
def over_time(series: Sequence[Finding]) -> Figure:
    """An output at several times: its values above, and its leading indices below."""
    figure = canvas(Names(series[0]).heading(series=True), 5.4)
    (runs, axes), times = figure.subplots(2, sharex=True), [f.spec.time or 0.0 for f in series]
    _band(runs, times, series)
    known = [finding for finding in series if finding.estimate]
    peaks = pd.concat([finding.ranking["estimate"].abs() for finding in known], axis=1).max(axis=1)
    # In the model's order, so that a factor keeps its colour from one state's figure to the next.
    declared = known[0].index(known[0].finest, known[0].headline).index
    leaders = declared[declared.isin(peaks.nlargest(6).index)]
    tables = [f.index(known[0].finest, known[0].headline).reindex(leaders) for f in series]
    _lines(axes, times, pd.concat(tables), known[0])
    lacking = [finding for finding in series if not finding.estimate]
    for text, marker, constant in (("no variance", "x", True), ("undefined", "+", False)):
        if when := [f.spec.time or 0.0 for f in lacking if f.constant == constant]:
            axes.plot(when, np.zeros(len(when)), marker, color=INK, label=text)
    if known[0].headline == "prcc":
        axes.axhline(0, color=INK, linewidth=0.6)
        axes.set_ylim(-1.05, 1.05)
    axes.set(xlabel="time", ylabel=name_of(known[0].headline))
    style.legend(axes)
    return figure
