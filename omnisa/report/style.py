"""The look that all figures share."""

import contextlib
import functools
import io
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import matplotlib as mpl
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from omnisa.quiet import no_warnings

P = ParamSpec("P")

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7F7F7F", "#F0E442"]
BLUE, ORANGE, GREY, INK = COLOURS[0], COLOURS[1], "#B4BAC0", "#22282E"
MARKERS = "osD^vP*X"
WIDTH = 4.6
"""In inches: the text is still legible when the figure is as narrow as a phone."""
_NOT_OF_STYLE = ("backend", "backend_fallback", "interactive", "toolbar")
_lock = threading.RLock()
"""Matplotlib has one set of settings for all threads."""

# Matplotlib's own defaults, so that none of the user's settings has a part in a report.
_STYLE: dict[Any, Any] = {
    key: x for key, x in mpl.rcParamsDefault.items() if key not in _NOT_OF_STYLE
}
_STYLE |= sns.axes_style("ticks") | {
    "font.sans-serif": ["DejaVu Sans", "Verdana", "sans-serif"],
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#6B737B",
    "axes.prop_cycle": mpl.cycler(color=COLOURS),
    "axes.formatter.limits": (-3, 5),
    "grid.color": "#E6E9EC",
    "legend.frameon": False,
    "legend.fontsize": 8.5,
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
        """Its ticks are made only now, and must not take the user's settings either."""
        with _styled():
            super().draw(renderer)


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    # It warns of missing glyphs. But the text stays text, and the reader's fonts will have them.
    with _lock, mpl.rc_context(_STYLE), no_warnings():
        yield


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    @functools.wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with _styled():
            return draw(*args, **kwargs)

    return in_style


def canvas(title: str, height: float = 3.0, width: float = WIDTH) -> Figure:
    figure = Picture((width, height), layout="constrained")
    figure.suptitle(
        two_lines(title, int(11 * width)), x=0.01, ha="left", fontsize=10, weight="bold"
    )
    return figure


def short(text: object, limit: int = 26) -> str:
    """A label that fits. Matplotlib would leave one that starts with _ out of a legend."""
    text = "".join(filter(str.isprintable, str(text)))
    text = text if len(text) <= limit else f"{text[: limit // 2]}…{text[-(limit // 2 - 1) :]}"
    return f"\u200b{text}" if text.startswith("_") else text


def two_lines(text: str, limit: int) -> str:
    """A label that fits, broken at a space or an underscore if that saves cutting it."""
    breaks = [k for k, mark in enumerate(text) if mark in " _"]
    if len(text) <= limit or not breaks:
        return short(text, limit)
    k = min(breaks, key=lambda k: max(k, len(text) - k, limit) - (text[k] == " ") / 2)
    return f"{short(text[:k], limit)}\n{short(text[k:].lstrip(), limit)}"


def legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Below the plot, where it hides no data."""
    handles, labels = axes.get_legend_handles_labels()
    if labels:
        fitting = int(12.5 * figure.get_figwidth() // (max(map(len, labels)) + 6))
        figure.legend(
            handles, labels, loc="outside lower center", ncols=max(min(columns, fitting), 1)
        )


def log_axis(axis: Any) -> None:
    """Plain labels, since the usual ones are mathematical text."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    axis.set_major_formatter(lambda value, _: f"{value:,.0f}" if 1 <= value < 1e8 else f"{value:g}")
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(mpl.ticker.NullFormatter())
    if high < 300 * low:
        axis.set_major_locator(mpl.ticker.LogLocator(subs=(1, 2, 5) if high < 60 * low else (1, 3)))
    axis.set_minor_locator(mpl.ticker.NullLocator())


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with _styled():
        # Laid out once here; saving would otherwise draw the whole figure twice.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(
            buffer,
            format="svg",
            dpi=160,
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    return buffer.getvalue()
