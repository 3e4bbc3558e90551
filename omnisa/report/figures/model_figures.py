"""Figures of one trajectory, and of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox, BboxTransform

from omnisa.models.model import Model
from omnisa.report.figures import style
from omnisa.report.figures.style import COLOURS, INK, canvas, short, styled, wrapped
from omnisa.report.text.names import ModelNames, capital
from omnisa.util.arrays import Floats

_PALE = ["#F4D9A8", "#D9D9D9", "#E9C4DA", "#A6A6A6", "#F7F1A9", "#EBB592", "#737373", "#FFFFFF"]
_DASHES = ("-", "--", ":", "-.")
# A legend's place, clear of two lines of the axis's label.
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 5}
MAX_PANELS = 8
MAX_LEGEND_ENTRIES = 12
LEGEND_WIDTH = 48  # letters
SWATCH_WIDTH = 5  # letters, for the mark beside a legend's label
COLUMN_WIDTH = 22  # letters, for one of two columns in a map's legend
MAX_PEAK_RATIO = 30  # peaks that differ by a larger factor get a log axis
MIN_RELATIVE_SIZE = 1e-9  # a log axis ends here, or a lost species would flatten the others
CLIPPED_TAIL = 0.01  # share of the values cut from each end of a colour scale, against poles


def _title(model: Model, preset: str | None) -> str:
    name = capital(model.title) if model.title else model.name
    return f"{name}, preset {preset}" if preset else name


def _input_label(names: ModelNames, name: str) -> str:
    if name in names.states:
        return short(f"initial size of {names.state(name)}", 44)
    return wrapped(names.explained(name), 34, 2) if name in names.parameters else short(name)


@styled
def trajectory(model: Model, preset: str | None, path: pd.DataFrame) -> Figure:
    """The time series and phase portrait of one run. `path` has a column t, then the states."""
    figure, states = canvas(_title(model, preset), 3.6, 9), list(path.columns[1:])
    names = ModelNames(model.states, model.parameters)
    portrait = len(states) > 1 or not model.events  # a jump has no rate
    series = figure.add_subplot(1, 3, (1, 2 if portrait else 3))
    for k, state in enumerate(states):
        label = short(names.state(state), 18)
        series.plot(path["t"], path[state], _DASHES[k // len(COLOURS) % 4], label=label)
    sizes, peaks = path[states], path[states].max()
    if (sizes >= 0).all(axis=None) and peaks.max() > MAX_PEAK_RATIO * peaks[peaks > 0].min():
        lowest = max(sizes.where(sizes > 0).min().min(), MIN_RELATIVE_SIZE * peaks.max())
        series.set_ylim(lowest / 1.5, 1.5 * peaks.max())
        series.set_yscale("log", nonpositive="mask")
        style.log_axis(series.yaxis)
    series.set(xlabel="time", ylabel="size")
    if len(states) <= MAX_LEGEND_ENTRIES:
        style.legend(series, 6)
    if not portrait:
        return figure
    # The phase portrait: of the first and the last state, or of the only one and its rate.
    x, y, name = path[states[0]], path[states[-1]], names.state(states[-1])
    if len(states) == 1:
        y, name = pd.Series(np.gradient(x, path["t"])), f"rate of {name}"
    phase = figure.add_subplot(1, 3, 3)
    phase.plot(x, y, color=INK, linewidth=0.8)
    for row, face, text in ((0, "white", "start"), (-1, INK, "end")):
        phase.plot(x.iloc[row], y.iloc[row], "o", color=INK, markerfacecolor=face, label=text)
    phase.set(xlabel=short(names.state(states[0])), ylabel=short(name))
    phase.legend()
    return figure


def _categories(names: ModelNames, table: pd.DataFrame, output: str) -> pd.Series:
    """Each row's regime, or the reason why its output is missing, in words."""
    labels = table[output if output == "regime" else f"{output}_reason"].astype(object)
    return labels.map(names.reason, na_action="ignore")


def _curves(
    axes: Axes, names: ModelNames, table: pd.DataFrame, x: str, family: str, outputs: Sequence[str]
) -> None:
    """Draw outputs against one parameter, and shade the ranges of each regime or reason."""
    for k, output in enumerate(outputs):
        colour, state = COLOURS[k % 8], output[len(family) + 1 :]
        state = short(names.state(state)) if state else ""
        if output != "regime":
            # Dashes keep equal curves apart.
            line = {"color": colour, "linestyle": _DASHES[k % 4], "label": state}
            axes.plot(table[x], table[output], **line)
            alone = table[output].shift(1).isna() & table[output].shift(-1).isna()
            axes.plot(table[x][alone], table[output][alone], ".", color=colour)
        if f"min_{output}" in table:
            low, high = table[f"min_{output}"], table[f"max_{output}"]
            axes.fill_between(table[x], low, high, color=colour, alpha=0.2, linewidth=0)
    labels = pd.concat([_categories(names, table, output) for output in outputs], axis=1)
    labels = labels.iloc[:, 0].where(labels.notna().all(axis=1))
    kinds = sorted(labels.dropna().unique())
    edges = np.r_[table[x].iloc[0], table[x].rolling(2).mean()[1:], table[x].iloc[-1]]
    for kind, colour in zip(kinds, 2 * _PALE, strict=False):
        shade = {"color": colour, "linewidth": 0, "zorder": 0, "label": short(kind, 50)}
        band = np.repeat(edges, 2)[1:-1], 0, 1, np.repeat(labels == kind, 2)
        axes.fill_between(*band, transform=axes.get_xaxis_transform(), **shade)
    axes.set(xlabel=_input_label(names, x), ylabel=wrapped(names.on_axis(family), 24, 2))
    axes.locator_params(nbins=6)  # or the ticks change with the layout, and push the label out
    if outputs[0] == "regime":
        axes.set_yticks([])
    if (family not in outputs or kinds) and len(outputs) <= MAX_LEGEND_ENTRIES:
        longest = max(map(len, axes.get_legend_handles_labels()[1]), default=0)
        axes.legend(ncols=min(max(LEGEND_WIDTH // (longest + SWATCH_WIDTH), 1), 4), **_BELOW)


def _heatmap(axes: Axes, xs: Floats, ys: Floats, values: Floats, **look: Any) -> None:
    """Draw values of shape (ys, xs) on an evenly spaced grid, with axes in the grid's units."""
    first, last, counts = np.array([(xs[0], ys[0]), (xs[-1], ys[-1]), (len(xs), len(ys))])
    half_cell = (last - first) / (counts - 1) / 2
    extent = Bbox([first - half_cell, last + half_cell])
    # Seaborn counts in cells, and takes away the axes' scales and lines.
    to_units = BboxTransform(Bbox([(0, 0), counts]), extent) + axes.transData
    mesh = {"transform": to_units, "linecolor": "none", "rasterized": True}
    sns.heatmap(values, ax=axes, **mesh, **style.NO_TICKS, **look)
    axes.set(xscale="linear", yscale="linear", xlim=extent.intervalx, ylim=extent.intervaly)
    axes.spines[["left", "bottom"]].set_visible(True)


def _map(axes: Axes, names: ModelNames, table: pd.DataFrame, x: str, y: str, output: str) -> None:
    """Draw an output over two parameters. A cell without a value has its reason's colour."""
    xs, ys = table[x].unique(), table[y].unique()
    labels = _categories(names, table, output)
    if kinds := sorted(labels.dropna().unique()):
        colours = (2 * (COLOURS if output == "regime" else _PALE))[: len(kinds)]
        codes = labels.map(dict(zip(kinds, range(len(kinds)), strict=True))).to_numpy(float)
        scale = {"cmap": colours, "vmin": -0.5, "vmax": len(kinds) - 0.5, "cbar": False}
        _heatmap(axes, xs, ys, codes.reshape(len(xs), -1).T, **scale)
        columns = 2 if max(map(len, kinds)) < COLUMN_WIDTH else 1
        pairs = zip(kinds, colours, strict=False)
        patches = [Patch(facecolor=c, edgecolor="#999999", label=short(k, 60)) for k, c in pairs]
        axes.legend(handles=patches, ncols=columns, **_BELOW)
    if output != "regime" and table[output].notna().any():
        values = table[output].to_numpy().reshape(len(xs), -1).T
        low, high = np.nanquantile(values, [CLIPPED_TAIL, 1 - CLIPPED_TAIL])
        beyond = "both" if np.nanmin(values) < low or np.nanmax(values) > high else "neither"
        bar = {"label": short(names.on_axis(output), 36), "extend": beyond}
        _heatmap(axes, xs, ys, values, cmap="viridis", vmin=low, vmax=high, cbar_kws=bar)
        if low < 0 < high:
            colour_bar = axes.collections[-1].colorbar
            zero = axes.contour(xs, ys, values, [0], colors=style.RED, linewidths=1.5)
            colour_bar.add_lines(zero)
    axes.set(xlabel=_input_label(names, x), ylabel=_input_label(names, y))


@styled
def sweep(model: Model, preset: str | None, table: pd.DataFrame, varied: Sequence[str]) -> Figure:
    """A sweep as curves with their extremes along one parameter, or as maps over two."""
    outputs = [name for name in table if name == "regime" or f"{name}_reason" in table]
    extremes = {f"{end}_{name}" for name in outputs for end in ("min", "max")}
    outputs = [name for name in outputs if name not in extremes]
    # Along one parameter, the states of one output share a panel.
    families: dict[str, list[str]] = {}
    for name in outputs:
        stems = [name.removesuffix(f"_{state}") for state in model.states if len(varied) == 1]
        families.setdefault(min(stems, key=len, default=name), []).append(name)
    panels = list(families.items())[:MAX_PANELS]
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    height = (3.2 if len(varied) == 1 else 4.6) * rows + 0.3
    figure = canvas(_title(model, preset), height, 5.4 if columns == 1 else 9)
    names = ModelNames(model.states, model.parameters)
    for k, (family, panel) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, k + 1)
        if len(varied) == 1:
            _curves(axes, names, table, varied[0], family, panel)
        else:
            _map(axes, names, table, varied[0], varied[1], panel[0])
    return figure
