"""Figures of the food web."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from omnisa.analysis import species
from omnisa.analysis.findings import Finding
from omnisa.report.figures import style
from omnisa.report.figures.style import BLUE, INK, ORANGE, canvas, framed, short, styled
from omnisa.report.text.formatting import name_of, percent
from omnisa.report.text.names import Names
from omnisa.store.manifest import Subject

Place = tuple[float, float]
MAX_MODULE_WIDTH = 3  # species on one level of a web that is drawn with arrows
MAX_ROW_SPECIES = 48  # a level with more is drawn in several rows
LINK_COLOUR = "#7C858E"
MIN_DOT_AREA = 36  # square points
MAX_DOT_AREA = 280  # square points


def _by_level(subject: Subject) -> dict[int, list[str]]:
    levels: dict[int, list[str]] = {}
    for name, state in species.species_of(subject).items():
        levels.setdefault(state.level or 0, []).append(name)
    return dict(sorted(levels.items()))


def is_module(subject: Subject) -> bool:
    """Whether the web is small enough for arrows."""
    return max(map(len, _by_level(subject).values())) <= MAX_MODULE_WIDTH


def _arrow(axes: Axes, start: Place, end: Place) -> None:
    colour, curvature = (LINK_COLOUR, 0) if abs(end[1] - start[1]) == 1 else (ORANGE, 0.55)
    look = {"arrowstyle": "-|>", "linewidth": 1.3, "mutation_scale": 10}
    bend = {"connectionstyle": f"arc3,rad={curvature}", "shrinkA": 12, "shrinkB": 12}
    axes.add_patch(FancyArrowPatch(start, end, color=colour, **look, **bend))


def _module(axes: Axes, names: Names, colours: np.ndarray) -> None:
    levels, places = _by_level(subject := names.finding.subject), {}
    for y, (row, colour) in enumerate(zip(levels.values(), colours, strict=True)):
        xs = (np.arange(len(row)) + 0.5) / len(row)
        axes.scatter(xs, [y] * len(row), 330, color=colour, edgecolor=INK, linewidth=0.6, zorder=3)
        beside = {"xytext": (-13, 0), "ha": "right", "va": "center"}
        where = beside if len(row) == 1 else {"xytext": (0, -17), "ha": "center", "va": "center"}
        for name, x in zip(row, xs, strict=True):
            places[name] = x, float(y)
            text = short(names.state(name), 10 if len(row) == 1 else 8)
            axes.annotate(text, (x, y), textcoords="offset points", size=style.SMALL_FONT, **where)
    for resource, consumer in subject.links:
        if resource != consumer and {resource, consumer} <= places.keys():
            _arrow(axes, places[resource], places[consumer])
    axes.set(xlim=(0, 1), ylim=(-0.5, len(levels) - 0.5), xticks=[])
    axes.set_yticks(range(len(levels)), [f"level {level}" for level in levels])
    axes.spines[:].set_visible(False)


@styled
def module(finding: Finding) -> Figure:
    """Diagram of a small web by trophic level, beside each level's share of the index."""
    levels, shares = list(_by_level(finding.subject)), finding.index("level", "share")
    tagged, rest = set(shares.index), shares["estimate"].get("unassigned")
    shares = shares.reindex(map(str, levels), fill_value=0.0)
    names, below = Names(finding), 0.75 if rest else 0.55
    figure = framed(names.heading(), 0.55 * len(levels), left=0.7, below=below)
    graph, bars = figure.subplots(1, 2, width_ratios=[1.1, 1], gridspec_kw={"wspace": 0.05})
    _module(graph, names, colours := style.BLUES(0.1 + shares["estimate"]))
    rows, (share, low, high) = range(len(levels)), 100 * shares.to_numpy().T
    style.bars(bars, rows, 0, share, 0.45, facecolors=colours, edgecolors=INK, linewidth=0.4)
    bars.hlines(rows, low, high, color=INK, linewidth=1)
    for y, level in enumerate(levels):
        text = f"{share[y]:.0f}%" if str(level) in tagged else "no parameter"
        end = np.fmax(high[y], share[y]), y
        bars.annotate(text, end, (4, 0), textcoords="offset points", va="center")
    note = f"\n{rest:.0%} has no one level" if rest else ""
    bars.set(xlabel=f"share of {name_of(finding.headline)} (%){note}", xlim=(0, 120))
    bars.set(xticks=[0, 50, 100], yticks=[], ylim=graph.get_ylim())
    graph.tick_params(length=0)
    return figure


def _layout(subject: Subject, survival: Mapping[str, float]) -> tuple[dict[str, Place], list[int]]:
    """Each species' (x, y), with the most often lost on the right; and each row's level."""
    places, rows = dict[str, Place](), list[int]()
    for level, names in _by_level(subject).items():
        names = sorted(names, key=lambda name: -survival.get(name, 0))
        for row in np.array_split(np.array(names), -(-len(names) // MAX_ROW_SPECIES)):
            places |= {str(x): ((k + 0.5) / len(row), float(len(rows))) for k, x in enumerate(row)}
            rows.append(level)
    return places, rows


def _links(axes: Axes, subject: Subject, places: Mapping[str, Place]) -> None:
    links = [link for link in subject.links if set(link) <= places.keys()]
    rises = [(subject.states[c].level or 0) - (subject.states[r].level or 0) for r, c in links]
    s, lines = np.linspace(0, 1, 9), []
    for (x0, y0), (x1, y1) in ((places[r], places[c]) for r, c in links):
        # Within a row, a straight link would run through the species between its ends.
        arch = np.c_[x0 + (x1 - x0) * s, y0 + np.sqrt(abs(x1 - x0)) * s * (1 - s)]
        lines.append(arch if y0 == y1 else np.array([(x0, y0), (x1, y1)]))
    colours = [LINK_COLOUR if rise == 1 else ORANGE for rise in rises]
    faint = float(np.clip(5 / np.sqrt(len(links) + 1), 0.1, 0.6))
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.5, alpha=faint))


def _areas(importance: pd.Series, largest: float) -> pd.Series:
    return MIN_DOT_AREA + (MAX_DOT_AREA - MIN_DOT_AREA) * importance.fillna(0).clip(0) / largest


def _size_legend(figure: Figure, largest: float, title: str) -> None:
    values = pd.Series([0, float(f"{largest / 4:.1g}"), float(f"{largest:.2g}")])
    look = {"marker": "o", "linestyle": "", "color": INK, "markerfacecolor": "white"}
    dots = [Line2D([], [], markersize=area**0.5, **look) for area in _areas(values, largest)]
    texts = [f"{value:.2g}" for value in values]
    place = {"loc": "outside upper right", "ncols": 3, "markerscale": 1, "handleheight": 2}
    figure.legend(dots, texts, title=title, **place)


@styled
def web(finding: Finding) -> Figure:
    """Diagram of a large web by trophic level: area shows importance, and colour survival."""
    subject, table = finding.subject, species.table(finding)
    places, rows = _layout(subject, table["survival"].to_dict() if "survival" in table else {})
    names = {name: short(subject.states[name].label or name, 28) for name in places}
    row_height = 0.62 + 0.055 * max(map(len, names.values()))
    figure = canvas(Names(finding).heading(), 0.9 + row_height * len(rows), 10.5)
    _links(axes := figure.subplots(), subject, places)
    largest = table["importance"].max()
    areas = _areas(table["importance"], largest if largest > 0 else 1.0)
    xs, ys = np.transpose([places[name] for name in table.index])
    look = {"edgecolors": INK, "linewidths": 0.6, "zorder": 3}
    if "survival" in table:
        ramp = {"cmap": "RdYlBu", "vmin": 0, "vmax": 100, "plotnonfinite": True}
        dots = axes.scatter(xs, ys, areas, 100 * table["survival"], **ramp, **look)
        bar = {"shrink": min(3 / figure.get_figheight(), 0.8), "pad": 0.01}
        figure.colorbar(dots, label="survives in % of the ranges", **bar)
    else:
        axes.scatter(xs, ys, areas, BLUE, **look)
    slant = {"rotation": 55, "rotation_mode": "anchor", "ha": "right", "va": "center", "size": 8.5}
    for name, text in names.items():
        gap = 2 + areas[name] ** 0.5 / 2
        offset = {"xytext": (-0.57 * gap, -0.82 * gap), "textcoords": "offset points"}
        axes.annotate(text, places[name], **offset, **slant).set_in_layout(False)
    if largest > 0:
        summed = f"summed {name_of(finding.headline)} of its own parameters"
        linear = "linear part of the variance from its own parameters"
        error = ((table["importance_high"] - table["importance_low"]) / 2).median()
        title = summed if finding.finest == "parameter" else linear
        _size_legend(figure, largest, f"{title}, typically ± {error:.1g}")
    elif finding.estimate and finding.finest != "parameter":
        axes.set_title("The species' importance needs more samples.", loc="right")
    shares = finding.index("level", "share")["estimate"]
    ticks = {}
    for level, some in itertools.groupby(range(len(rows)), rows.__getitem__):
        share = f"\nshare {percent(shares[str(level)])}" if str(level) in shares else ""
        ticks[float(np.mean(list(some)))] = f"level {level}{share}"
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set(xlim=(-0.07, 1), ylim=(0.35 / row_height - 1, len(rows) - 0.7), xticks=[])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure
