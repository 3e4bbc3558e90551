"""Figures of the runs themselves, and of the web."""

import matplotlib as mpl
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from omnisa.analysis.findings import Finding
from omnisa.methods.given_data import slices
from omnisa.report import style
from omnisa.report.style import BLUE, COLOURS, GREY, INK, ORANGE, canvas, short, styled, two_lines
from omnisa.report.words import heading, name_of, percent

MOST_TICKS = 5


def _leaders(finding: Finding, count: int) -> list[int]:
    """The places of the leading parameters; by rank correlation, if only groups have indices."""
    names = finding.subject.factors.names
    if finding.finest == "parameter" and len(finding.ranking):
        return [names.index(name) for name in finding.ranking.index[:count]]
    x, y, _ = finding.plain
    with np.errstate(invalid="ignore"):  # a constant output has no correlations
        ranks = pd.DataFrame(x).rank().corrwith(pd.Series(y).rank())
    return list(ranks.abs().fillna(0).nlargest(count).index)


@styled
def main_effects(finding: Finding) -> Figure:
    figure = canvas(heading(finding) + (", where defined" if finding.undefined else ""), 2.3)
    x, y, _ = finding.plain
    x, y, leaders = x[~np.isnan(y)], y[~np.isnan(y)], _leaders(finding, 3)
    panels = figure.subplots(1, len(leaders), sharey=True, squeeze=False)[0]
    for axes, j in zip(panels, leaders, strict=True):
        parts = slices(x[:, j], int(np.clip(len(y) // 100, 4, 16)))
        means = pd.DataFrame({"x": x[:, j], "y": y}).groupby(parts).agg(["mean", "sem"])
        middle, mean, error = means["x", "mean"], means["y", "mean"], 1.96 * means["y", "sem"]
        name = finding.subject.factors.names[j]
        axes.locator_params(axis="x", nbins=3, steps=[1, 2, 5, 10])
        if name in finding.subject.factors.discrete:
            axes.errorbar(middle, mean, error, fmt="o", color=BLUE, markersize=4)
            axes.margins(x=0.15)
            if len(middle) <= MOST_TICKS:
                axes.set_xticks(middle, [f"{value:.3g}" for value in middle])
        else:
            band = mean - error, mean + error
            axes.fill_between(middle, *band, color=BLUE, alpha=0.2, linewidth=0)
            axes.plot(middle, mean, color=BLUE)
        axes.axhline(y.mean(), color=GREY, linewidth=0.8, zorder=0)
        axes.set_xlabel(two_lines(name, 17))
    panels[0].set_ylabel(f"mean {short(finding.output)}" if len(finding.output) < 15 else "mean")
    return figure


@styled
def distribution(finding: Finding) -> Figure:
    figure = canvas(heading(finding), 2.3)
    axes, y = figure.subplots(), finding.values[~np.isnan(finding.values)]
    weights = 100 / finding.values.size
    if len(values := np.unique(y[:10_000])) <= 12 and len(values := np.unique(y)) <= 12:
        heights = [weights * (y == value).sum() for value in values]
        axes.bar(np.arange(len(values)), heights, 0.6, tick_label=[f"{v:.3g}" for v in values])
    else:
        counts, edges = np.histogram(y, np.linspace(y.min(), y.max(), 51))
        middles = (edges[1:] + edges[:-1]) / 2
        sns.histplot(
            x=middles,
            weights=weights * counts,
            bins=list(edges),
            element="step",
            color=BLUE,
            ax=axes,
        )
    axes.set(xlabel=short(finding.output, 50), ylabel="% of runs")
    return figure


@styled
def gaps(finding: Finding, indicator: Finding) -> Figure:
    """Where the undefined runs lie, in the two parameters that best explain them."""
    figure = canvas(heading(finding), 4.0)
    axes, names = figure.subplots(), finding.subject.factors.names
    leaders, total = _leaders(indicator, 2), finding.values.size
    # Rare gaps would be missed by a plain subsample, so each is drawn.
    missing = np.flatnonzero(np.isnan(finding.values))
    runs = finding.plain[2][:4000]
    runs = np.union1d(runs, missing) if len(missing) <= 400 else runs
    x = finding.sample.inputs(names, runs).to_numpy()[:, leaders].copy()
    random = np.random.default_rng(0)
    for column, j in zip(x.T, leaders, strict=True):
        # The dots of a discrete parameter are spread a little, so that they do not hide each other.
        if names[j] in finding.subject.factors.discrete:
            column += np.diff(np.unique(column)).min(initial=np.ptp(column)) * random.uniform(
                -0.25, 0.25, len(x)
            )
    height = x[:, 1] if len(leaders) > 1 else random.random(len(x))
    reasons = np.asarray(pd.Categorical(finding.reasons)[runs], object)
    dots = {"s": 7, "linewidths": 0, "rasterized": True}
    defined = pd.isna(reasons)
    axes.scatter(
        x[defined, 0],
        height[defined],
        color="#CFD4D9",
        label=f"defined ({percent(1 - finding.undefined / total)})",
        **dots,
    )
    for k, (reason, count) in enumerate(finding.counts.items()):
        own, text = reasons == reason, f"{short(reason, 44)} ({percent(count / total)})"
        look = {
            "color": COLOURS[k % 6],
            "marker": style.MARKERS[k % 8],
            "s": 9 if own.sum() > 100 else 22,
        }
        axes.scatter(x[own, 0], height[own], label=text, **dots | look)
    axes.set(xlabel=short(names[leaders[0]], 50), ylabel=short(names[leaders[-1]], 36))
    if len(leaders) == 1:
        axes.set(yticks=[], ylabel="")
    style.legend(figure, axes, 2)
    return figure


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float], dense: bool) -> None:
    skips = abs(end[1] - start[1]) != 1
    gap = 4 if dense else 12
    axes.add_patch(
        FancyArrowPatch(
            start,
            end,
            arrowstyle="-" if dense else "-|>",
            connectionstyle=f"arc3,rad={(0.1 if dense else 0.55) * skips}",
            color=ORANGE if skips else "#7C858E",
            alpha=0.45 if dense else 1,
            linewidth=0.5 if dense else 1.3,
            mutation_scale=10,
            shrinkA=gap,
            shrinkB=gap,
        )
    )


@styled
def web(finding: Finding) -> Figure:
    """The species by trophic level, beside each level's share."""
    subject, shares = finding.subject, finding.index("level", "share")
    states = {name: s for name, s in subject.states.items() if s.species and s.level is not None}
    levels = sorted({state.level or 0 for state in states.values()})
    tagged, rest = set(shares.index), shares["estimate"].get("unassigned")
    shares = shares.reindex(map(str, levels), fill_value=0.0)
    rows = [[name for name, state in states.items() if state.level == level] for level in levels]
    dense = max(map(len, rows)) > 3
    figure = canvas(heading(finding), 1.0 + (0.75 if dense else 0.5) * len(levels))
    graph, bars = figure.subplots(1, 2, sharey=True, width_ratios=[2.2 if dense else 1.2, 1])
    colours = mpl.colormaps["Blues"](
        0.15 + 0.7 * shares["estimate"] / max(shares["estimate"].max(), 1e-9)
    )
    places = {
        name: ((k + 0.5) / len(row), float(y))
        for y, row in enumerate(rows)
        for k, name in enumerate(row)
    }
    for resource, consumer in subject.links:
        _arrow(graph, places[resource], places[consumer], dense)
    for name, (x, y) in places.items():
        graph.scatter(
            x,
            y,
            50 if dense else 330,
            color=colours[int(y)],
            edgecolor=INK,
            linewidth=0.6,
            zorder=3,
        )
        if not dense:
            alone = len(rows[int(y)]) == 1
            text = short(states[name].label or name, 10 if alone else 8)
            where = (
                {"xytext": (-13, 0), "ha": "right"}
                if alone
                else {"xytext": (0, -16), "ha": "center"}
            )
            graph.annotate(text, (x, y), textcoords="offset points", va="center", size=8, **where)
    graph.set(xlim=(0, 1), ylim=(-0.5, len(levels) - 0.5), xticks=[])
    graph.set_yticks(range(len(levels)), [f"level {level}" for level in levels])
    graph.spines[:].set_visible(False)
    bars.barh(
        range(len(levels)),
        100 * shares["estimate"],
        0.45,
        color=colours,
        edgecolor=INK,
        linewidth=0.4,
    )
    bars.hlines(
        range(len(levels)), 100 * shares["low"], 100 * shares["high"], color=INK, linewidth=1
    )
    for y, (share, _, high) in enumerate(shares.to_numpy()):
        bars.annotate(
            f"{share:.0%}" if str(levels[y]) in tagged else "no parameter",
            (100 * np.fmax(high, share), y),
            (4, 0),
            textcoords="offset points",
            va="center",
        )
    bars.set(
        xlabel=f"share of {name_of(finding.headline)} (%)"
        + (f"\n{rest:.0%} has no one level" if rest else ""),
        xlim=(0, 130 * max(shares.max(axis=None), 0.1)),
    )
    for axes in (graph, bars):
        axes.tick_params(axis="y", length=0)
    return figure
