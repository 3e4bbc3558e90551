"""The terminal, and tables for it."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def plain_console() -> Console:
    """A console that takes no text for markup, and wraps few lines in a pipe."""
    width = None if Console().is_terminal else 200
    return Console(markup=False, highlight=False, emoji=False, width=width)


def plain_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table
