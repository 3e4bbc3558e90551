"""The parameter values of the current call of a user's code, in a file that outlives a crash."""

import functools
import marshal
import mmap
import os
from collections.abc import Sequence
from pathlib import Path

VARIABLE = "OMNISA_CRASH_LOGS"  # names the folder of the logs; the supervising process sets it
MAX_BYTES = 2**20  # enough for two rows of the most parameters that a model may have

Rows = list[list[float]]


class CrashLog:
    """One process's memory-mapped log: a byte that is 1 during a call, and the call's values."""

    def __init__(self, folder: str) -> None:
        with Path(folder, str(os.getpid())).open("w+b") as file:
            file.truncate(MAX_BYTES)
            self.memory = mmap.mmap(file.fileno(), MAX_BYTES)

    def begin(self, names: Sequence[str], rows: Rows) -> None:
        entry = b"\1" + marshal.dumps((list(names), rows))
        if len(entry) <= MAX_BYTES:
            self.memory[: len(entry)] = entry

    def end(self) -> None:
        self.memory[0] = 0


_crash_log = functools.lru_cache(maxsize=1)(CrashLog)


def current() -> CrashLog | None:
    """The log of this process, if another process supervises it."""
    return _crash_log(folder) if (folder := os.environ.get(VARIABLE)) else None


def in_words(names: Sequence[str], rows: Rows) -> str:
    """The parameter values of one run, or their ranges over several, for a message."""
    spans = ((min(column), max(column)) for column in zip(*rows, strict=True))
    return ", ".join(
        f"{name}={low!r}" if low == high else f"{name} from {low:g} to {high:g}"
        for name, (low, high) in zip(names, spans, strict=True)
    )


def open_calls(folder: str) -> list[str]:
    """The parameter values, in words, of each logged call that has not returned."""
    entries = (path.read_bytes() for path in Path(folder).iterdir())
    return [in_words(*marshal.loads(entry[1:])) for entry in entries if entry[:1] == b"\1"]


def crash_report(values: str) -> str:
    return (
        f"the model's code crashed, or ended its process, with {values}. The runs so far are "
        "stored. Mend it or narrow the ranges, and run the same command again."
    )
