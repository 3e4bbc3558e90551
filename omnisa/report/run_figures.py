"""Figures of the runs themselves."""

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from omnisa.analysis.findings import Finding
from omnisa.methods.given_data import slices
from omnisa.report import style
from omnisa.report.style import BLUE, COLOURS, GREY, canvas, short, styled, two_lines
from omnisa.report.words import heading, percent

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
