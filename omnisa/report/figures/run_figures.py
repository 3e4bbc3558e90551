"""Figures of the runs: main effects, distributions, and where values are missing."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from omnisa.analysis.direction import main_effect, sole_parameter
from omnisa.analysis.findings import Finding
from omnisa.report.figures import style
from omnisa.report.figures.style import BLUE, COLOURS, GREY, canvas, framed, short, styled, wrapped
from omnisa.report.text.formatting import percent
from omnisa.report.text.names import Names, capital, legend_labels
from omnisa.util.arrays import Floats

MAX_EFFECT_PANELS = 3
MAX_TICKS = 5
MAX_BINS = 50
Z_95 = 1.96  # standard errors to each side of a 95% interval
MAX_BAR_VALUES = 12  # an output with no more distinct values gets a bar for each
MIN_STEP = 1e-6  # of an output's range; values that lie closer count as continuous
MAX_DOTS = 4000  # runs in the subsample of a scatter plot
MAX_RARE_MISSING = 400  # up to so many runs without a value are all drawn


def _leaders(finding: Finding, count: int) -> list[int]:
    """The input columns of the leading parameters; by rank correlation if none has indices."""
    names = finding.subject.factors.names
    ranked = [name for factor in finding.ranking.index if (name := sole_parameter(finding, factor))]
    if ranked:
        return [names.index(name) for name in ranked[:count]]
    x, y, _ = finding.plain
    with np.errstate(invalid="ignore"):  # a constant output has no correlations
        ranks = pd.DataFrame(x).rank().corrwith(pd.Series(y).rank())
    return list(ranks.abs().fillna(0).nlargest(count).index)


def _two_ticks(values: Floats) -> Floats:
    """Two round ticks near the ends of sorted values. A narrow panel has room for no more."""
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(values[0], values[-1])
    inside = ticks[(ticks >= values[0]) & (ticks <= values[-1])]
    return inside[[0, -1]] if len(inside) else values[:1]


def _range_of_means(finding: Finding) -> list[float]:
    effects = [main_effect(finding, j) for j in _leaders(finding, MAX_EFFECT_PANELS)]
    ends = np.concatenate(
        [e.mean + side * Z_95 * np.nan_to_num(e.error) for e in effects for side in (-1, 1)]
    )
    return [ends.min(), ends.max()]


@styled
def main_effects(finding: Finding, peers: Sequence[Finding] = ()) -> Figure:
    """The mean output against each leading parameter, on the same scale as the `peers`."""
    names, leaders = Names(finding), _leaders(finding, MAX_EFFECT_PANELS)
    varied = [finding.subject.factors.names[j] for j in leaders]
    labels = [wrapped(names.explained(name), 51 // len(varied), 4) for name in varied]
    title = names.heading() + (", where defined" if finding.undefined else "")
    below = 0.4 + 0.17 * max(text.count("\n") + 1 for text in labels)
    figure = framed(title, 1.6, left=0.7, below=below, above=0.08)
    panels = figure.subplots(1, len(leaders), squeeze=False, gridspec_kw={"wspace": 0.24})[0]
    ends = [_range_of_means(f) for f in peers or [finding] if f.output == finding.output]
    low, high = np.min(ends), np.max(ends)
    margin = 0.05 * (high - low) or 1.0
    for axes, j, name, text in zip(panels, leaders, varied, labels, strict=True):
        middle, mean, error = main_effect(finding, j)
        axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
        axes.set_xticks(_two_ticks(middle))
        if name in finding.subject.factors.discrete:
            axes.errorbar(middle, mean, Z_95 * error, fmt="o", color=BLUE, markersize=4)
            axes.margins(x=0.15)
            if len(middle) <= MAX_TICKS:
                axes.set_xticks(middle, [f"{value:.3g}" for value in middle])
        else:
            band = mean - Z_95 * error, mean + Z_95 * error
            axes.fill_between(middle, *band, color=BLUE, alpha=0.2, linewidth=0)
            axes.plot(middle, mean, color=BLUE)
        axes.axhline(np.nanmean(finding.plain[1]), color=GREY, linewidth=0.8, zorder=0)
        axes.set_xlabel(text, size=style.SMALL_FONT)
        axes.set_ylim(low - margin, high + margin)
        if axes is not panels[0]:
            axes.set_yticks([])
    return figure


def bin_edges(values: Floats) -> Floats:
    """Bin edges for sorted, distinct values. On a lattice, each bin spans equally many points."""
    span = values[-1] - values[0]
    step = max(np.diff(values).min(), MIN_STEP * span)
    places = round(span / step) + 1
    in_a_bin = math.ceil(places / MAX_BINS)
    edges = values[0] + step * (in_a_bin * np.arange(math.ceil(places / in_a_bin) + 1) - 0.5)
    return np.r_[edges[:-1], max(edges[-1], values[-1])]


def _histograms(axes: Axes, findings: Sequence[Finding]) -> None:
    """Draw each finding's values in percent of all its runs, with the same bins for all."""
    ys = [finding.values[~np.isnan(finding.values)] for finding in findings]
    values = np.unique(np.concatenate(ys))
    if len(values) <= MAX_BAR_VALUES:
        # The bars stand at 0, 1, 2..., however far apart their values are.
        ys = [values.searchsorted(y).astype(float) for y in ys]
        edges = np.arange(len(values) + 1) - 0.5
        look = {"multiple": "dodge", "shrink": 0.7, "alpha": 1, "linewidth": 0}
        marked = np.arange(len(values))[:: 1 + len(values) // (MAX_TICKS + 2)]
        axes.set_xticks(marked, [f"{value:.3g}" for value in values[marked]])
    else:
        edges = bin_edges(values)
        # The outline keeps a bin with few runs visible.
        look = {"element": "step", "alpha": 0.3 / len(ys) if ys[1:] else 1, "linewidth": 1}
        axes.locator_params(axis="x", nbins=5)
    # Seaborn is slow on many values, so it gets one for each bin, weighted by the bin's share.
    counts = np.array([np.histogram(y, edges)[0] for y in ys])
    weights = (100 * counts / [[finding.values.size] for finding in findings]).ravel()
    x, model = (grid.ravel() for grid in np.meshgrid(edges[:-1], range(len(ys))))
    look |= {"hue": model, "palette": COLOURS[: len(ys)], "legend": False}
    sns.histplot(x=x, weights=weights, bins=list(edges), ax=axes, **look)


@styled
def distribution(findings: Sequence[Finding]) -> Figure:
    """Histograms of one output, one for each model."""
    names, findings = Names(findings[0]), findings[: len(COLOURS)]
    several = len(findings) > 1
    title = capital(names.output) if several else names.heading()
    legend_height = 0.15 + style.LEGEND_ROW_HEIGHT * len(findings) if several else 0
    figure = framed(title, 1.9, left=0.7, below=0.55 + legend_height)
    _histograms(axes := figure.subplots(), findings)
    axes.locator_params(axis="y", nbins=4)
    axes.set(xlabel=short(names.output, style.MAX_LABEL), ylabel="% of runs")
    if several:
        labels = [short(text, style.MAX_LABEL) for text in legend_labels(findings)]
        style.legend(axes, 1, [Patch(color=COLOURS[k], label=x) for k, x in enumerate(labels)])
    return figure


@styled
def missing_values(finding: Finding, indicator: Finding) -> Figure:
    """Scatter plot of the runs without a value, over the two parameters that lead `indicator`."""
    words = Names(finding)
    figure = canvas(words.heading(), 4.0 + style.LEGEND_ROW_HEIGHT * len(finding.counts))
    axes, names = figure.subplots(), finding.subject.factors.names
    leaders, total = _leaders(indicator, 2), finding.values.size
    # A subsample could miss rare missing values, so each of them is drawn.
    missing = np.flatnonzero(np.isnan(finding.values))
    runs = finding.plain[2][:MAX_DOTS]
    runs = np.union1d(runs, missing) if len(missing) <= MAX_RARE_MISSING else runs
    x = finding.sample.inputs(names, runs).to_numpy()[:, leaders].copy()
    random = np.random.default_rng(0)
    for column, j in zip(x.T, leaders, strict=True):
        # Jitter keeps the dots of a discrete parameter from hiding each other.
        if names[j] in finding.subject.factors.discrete:
            step = np.diff(np.unique(column)).min(initial=np.ptp(column))
            column += step * random.uniform(-0.25, 0.25, len(x))
    height = x[:, 1] if len(leaders) > 1 else random.random(len(x))
    reasons = np.asarray(pd.Categorical(finding.reasons)[runs], object)
    dots = {"linewidths": 0, "rasterized": True}
    own, text = pd.isna(reasons), f"defined ({percent(1 - finding.undefined / total)})"
    axes.scatter(x[own, 0], height[own], 7, color="#CFD4D9", label=text, **dots)
    for k, (reason, count) in enumerate(finding.counts.items()):
        text = f"{short(words.reason(reason).partition(';')[0], 44)} ({percent(count / total)})"
        own, look = reasons == reason, {"color": COLOURS[k % 6], "marker": style.MARKERS[k % 8]}
        area = 9 if own.sum() > 100 else 22
        axes.scatter(x[own, 0], height[own], area, label=text, **dots, **look)
    across, up = (wrapped(words.explained(names[j]), 36, 2) for j in (leaders[0], leaders[-1]))
    axes.set(xlabel=across, ylabel=up)
    if len(leaders) == 1:
        axes.set(yticks=[], ylabel="")
    style.legend(axes, 2)
    return figure
