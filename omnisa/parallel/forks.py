"""Copies of this process. They start at once, and unlike threads need not share Python's lock."""

import contextlib
import functools
import os
import queue
import signal
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from multiprocessing.connection import Connection, Pipe
from typing import NoReturn

from omnisa.parallel.pools import Compute, Done, Pool
from omnisa.util.interrupts import end_with
from omnisa.util.quiet import no_warnings


def can_fork() -> bool:
    """A copy would inherit the locks that other threads hold, and macOS's libraries forbid it."""
    return sys.platform == "linux" and threading.active_count() == 1


def _serve(computes: Sequence[Compute], line: Connection, parent: int) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        end_with(parent)
        while True:
            k, start, stop = line.recv()
            line.send(computes[k](start, stop))
    finally:
        os._exit(0)


class Forks(Pool):
    """A chunk that a copy cannot deliver is computed here, where its error has a traceback."""

    def __init__(self, count: int, computes: Sequence[Compute]) -> None:
        super().__init__(count)
        self.computes, self.children = list(computes), list[int]()
        self.idle: queue.SimpleQueue[Connection] = queue.SimpleQueue()
        self.closed, parent = False, os.getpid()
        for _ in range(count):
            ours, theirs = Pipe()
            # There may be no room for a copy. The warning is of BLAS's threads, which are safe.
            with contextlib.suppress(OSError), no_warnings():
                self.children.append(os.fork() or _serve(computes, theirs, parent))
            theirs.close()
            self.idle.put(ours)

    def _relay(self, k: int, start: int, stop: int) -> object:
        line = self.idle.get()
        try:
            line.send((k, start, stop))
            return line.recv()
        except (EOFError, OSError):
            return None if self.closed else self.computes[k](start, stop)
        finally:
            self.idle.put(line)

    def submit(self, compute: Compute, start: int, stop: int) -> Future[Done]:
        relay = functools.partial(self._relay, self.computes.index(compute))
        return super().submit(relay, start, stop)

    def close(self, abruptly: bool) -> None:
        self.closed = True
        for child in self.children:
            with contextlib.suppress(OSError):  # the program may collect its children itself
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
        super().close(abruptly)
