"""A note of the call into a user's code that is under way, in a file that outlives a crash."""

import functools
import marshal
import mmap
import os
from collections.abc import Sequence
from pathlib import Path

VARIABLE = "OMNISA_JOURNAL"
"""The folder of the notes. Whoever watches over this process sets it."""
SIZE = 2**20
"""Enough for two rows of the most parameters that a model may have."""

Rows = list[list[float]]


class CrashLog:
    """Its first byte says whether a call is open."""

    def __init__(self, folder: str) -> None:
        with Path(folder, str(os.getpid())).open("w+b") as file:
            file.truncate(SIZE)
            self.memory = mmap.mmap(file.fileno(), SIZE)

    def begin(self, names: Sequence[str], rows: Rows) -> None:
        note = b"\1" + marshal.dumps((list(names), rows))
        if len(note) <= SIZE:
            self.memory[: len(note)] = note

    def end(self) -> None:
        self.memory[0] = 0


_crash_log = functools.lru_cache(maxsize=1)(CrashLog)


def current() -> CrashLog | None:
    return _crash_log(folder) if (folder := os.environ.get(VARIABLE)) else None


def in_words(names: Sequence[str], rows: Rows) -> str:
    """The values of one run, or the spans of several."""
    spans = ((min(column), max(column)) for column in zip(*rows, strict=True))
    return ", ".join(
        f"{name}={low!r}" if low == high else f"{name} from {low:g} to {high:g}"
        for name, (low, high) in zip(names, spans, strict=True)
    )


def open_calls(folder: str) -> list[str]:
    """The values of each call that has not returned."""
    notes = (path.read_bytes() for path in Path(folder).iterdir())
    return [in_words(*marshal.loads(note[1:])) for note in notes if note[:1] == b"\1"]


def crash_report(values: str) -> str:
    return (
        f"the model's code crashed, or ended its process, with {values}. The runs so far are "
        "stored. Mend it or narrow the ranges, and run the same command again."
    )
