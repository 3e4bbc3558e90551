"""The theme and the layout that all figures share. The user's settings are left alone."""

import contextlib
import io
import textwrap
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import seaborn as sns
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from omnisa.util.quiet import no_warnings

# Seaborn's palette for colour-blind readers, in the order of Okabe and Ito's, which it follows.
COLOURS = [sns.color_palette("colorblind").as_hex()[k] for k in (0, 1, 2, 4, 9, 3, 7, 8)]
BLUE, ORANGE, GREEN, PINK, _, RED = COLOURS[:6]
GREY = "#B4BAC0"
INK = "#22282E"
BLUES = sns.color_palette("Blues", as_cmap=True)
MARKERS = "osD^vP*X"
WIDTH = 4.6  # inches; the text stays legible when the figure is as narrow as a phone
SMALL_FONT = 10  # points; the least size of text
LETTER_WIDTH = 0.083  # inches, roughly
LINE_HEIGHT = 0.19  # inches
LEGEND_ROW_HEIGHT = 0.22  # inches
TITLE_LETTERS_PER_INCH = 10.2
MAX_LABEL = 46  # letters in a label that has the figure's width to itself
THRESHOLD = {"color": INK, "linestyle": ":", "linewidth": 1}
DIAGONAL = {"color": GREY, "linestyle": "--", "linewidth": 1}
# For sns.heatmap, which would make a renderer only to measure its own tick labels.
NO_TICKS = {"xticklabels": False, "yticklabels": False}
_NOT_OF_STYLE = ("backend", "backend_fallback", "interactive", "toolbar")
_lock = threading.RLock()  # matplotlib has one set of settings for all threads

# Matplotlib's own defaults, so that none of the user's settings has a part in a report.
_STYLE = {key: x for key, x in mpl.rcParamsDefault.items() if key not in _NOT_OF_STYLE}
_STYLE |= sns.axes_style("ticks") | sns.plotting_context("paper")
_STYLE |= {
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
    **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize"), 10.5),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize"), SMALL_FONT),
    **dict.fromkeys(("legend.fontsize", "legend.title_fontsize"), SMALL_FONT),
    # Matplotlib ships the first font, so the layout is the same on every machine.
    "font.sans-serif": ["DejaVu Sans", "Verdana", "sans-serif"],
    "lines.linewidth": 1.5,
    "lines.markersize": 6,
    "patch.force_edgecolor": False,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#6B737B",
    "axes.prop_cycle": mpl.cycler(color=COLOURS),
    "axes.formatter.limits": (-3, 5),
    "grid.color": "#E6E9EC",
    "legend.frameon": False,
    "legend.markerscale": 1.4,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.2,
    "text.parse_math": False,  # users' names stay text, even with a $ in them
    "svg.fonttype": "none",
    "svg.hashsalt": "omnisa",
}


class Picture(Figure):
    """A figure that shows itself in Jupyter, without pyplot."""

    def _repr_svg_(self) -> str:
        return svg(self).decode()

    def draw(self, renderer: Any) -> None:
        """Draw in the theme: matplotlib makes the ticks only at this point."""
        with _styled():
            super().draw(renderer)


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    # Matplotlib warns of missing glyphs, but SVG keeps text as text for the reader's fonts.
    with _lock, mpl.rc_context(_STYLE), no_warnings():
        yield


styled = _styled()  # decorates a function that makes a figure, so that it runs in the theme


def canvas(title: str, height: float, width: float = WIDTH) -> Figure:
    """A titled figure with constrained layout. Sizes are in inches."""
    figure = Picture((width, height), layout="constrained")
    title = wrapped(title, int(TITLE_LETTERS_PER_INCH * width), 2)
    figure.suptitle(title, x=0.01, ha="left", fontsize=11, weight="bold")
    return figure


def framed(
    title: str, height: float, *, left: float, below: float, above: float = 0, right: float = 0.15
) -> Figure:
    """A titled figure with a set plot height and margins in inches: twice as fast as `canvas`."""
    title = wrapped(title, int(TITLE_LETTERS_PER_INCH * WIDTH), 2)
    above += 0.18 + LINE_HEIGHT * (1 + title.count("\n"))
    total = below + height + above
    figure = Picture((WIDTH, total))
    figure.subplots_adjust(left / WIDTH, below / total, 1 - right / WIDTH, 1 - above / total)
    figure.text(0.01, 1 - 0.05 / total, title, va="top", fontsize=11, weight="bold")
    return figure


def short(text: object, limit: int = 26) -> str:
    """Cut a label's middle to fit `limit` letters."""
    text = "".join(filter(str.isprintable, str(text)))
    text = text if len(text) <= limit else f"{text[: limit // 2]}…{text[-(limit // 2 - 1) :]}"
    # Matplotlib leaves a label that starts with _ out of a legend.
    return f"\u200b{text}" if text.startswith("_") else text


def wrapped(text: str, limit: int, max_lines: int) -> str:
    """Break a label into at most `max_lines` lines of `limit` letters."""
    lines = textwrap.wrap(short(text, 2 * limit * max_lines), limit) or [""]
    lines[max_lines - 1 :] = [short(" ".join(lines[max_lines - 1 :]), limit)]
    return "\n".join(lines).strip()


def legend(axes: Axes, columns: int = 4, handles: Sequence[Artist] = ()) -> None:
    """Put the legend below the plot, where it hides no data, in as many columns as fit."""
    figure, handles = axes.figure, handles or axes.get_legend_handles_labels()[0]
    if labels := [handle.get_label() for handle in handles]:
        fitting = int(10.8 * figure.get_figwidth() // (max(map(len, labels)) + 6))
        place = "outside lower center" if figure.get_layout_engine() else "lower center"
        figure.legend(handles, labels, loc=place, ncols=max(min(columns, fitting), 1))


def bars(axes: Axes, y: Any, left: Any, right: Any, height: float, **look: Any) -> None:
    """Draw horizontal bars as one collection, which is far faster than a patch for each."""
    y, left, right = np.broadcast_arrays(y, left, right)
    low, high = y - height / 2, y + height / 2
    corners = np.transpose([(left, low), (right, low), (right, high), (left, high)], (2, 0, 1))
    axes.add_collection(PolyCollection(corners, **{"linewidth": 0} | look))
    axes.autoscale_view()


def label_rows(axes: Axes, heights: Any, labels: Sequence[str]) -> None:
    """Write each row's label above it, inside the plot, where it has the whole width."""
    axes.set_yticks([])
    for y, text in zip(heights, labels, strict=True):
        axes.text(0.005, y, text, transform=axes.get_yaxis_transform(), size=SMALL_FONT)


def log_axis(axis: Any) -> None:
    """Make an axis logarithmic, with plain labels: the usual ones need mathematical text."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_formatter(lambda value, _: f"{value:,.0f}" if 1 <= value < 1e8 else f"{value:g}")
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(mpl.ticker.NullFormatter())
    if high < 300 * low:
        axis.set_major_locator(mpl.ticker.LogLocator(subs=(1, 2, 5) if high < 60 * low else (1, 3)))
    axis.set_minor_locator(mpl.ticker.NullLocator())


def svg(figure: Figure) -> bytes:
    """Render a figure as SVG, with the same bytes each time."""
    buffer = io.BytesIO()
    with _styled():
        # Laid out once here; saving would otherwise draw the whole figure twice.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(buffer, format="svg", dpi=160, metadata=no_metadata)
    return buffer.getvalue()
