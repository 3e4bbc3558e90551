"""A joblib backend of forked processes, which start at once and do not share the GIL."""

import contextlib
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing import Pipe, current_process
from typing import Any, NoReturn

import joblib

from omnisa.util.interrupts import end_with
from omnisa.util.quiet import no_warnings

FORKS = "omnisa-forks"
PROGRESS_THREAD = "omnisa-progress"  # asleep while the forks are made
# With loky's two, which are idle between calls.
HARMLESS_THREADS = (PROGRESS_THREAD, "ExecutorManagerThread", "QueueFeederThread")


def can_fork() -> bool:
    """Whether forks are safe: they inherit other threads' locks, and macOS's libraries break."""
    alone = sum(thread.name not in HARMLESS_THREADS for thread in threading.enumerate()) == 1
    return sys.platform == "linux" and alone and not current_process().daemon


def _serve(pipe: Any, parent: int) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        end_with(parent)
        while True:
            pipe.send(pipe.recv()())
    finally:
        os._exit(0)


class Forks(joblib.ParallelBackendBase):
    """Forks that last for one `Parallel`. What a fork cannot deliver is computed in the parent."""

    supports_retrieve_callback = True

    def effective_n_jobs(self, n_jobs: int) -> int:
        return n_jobs

    def configure(self, n_jobs: int, **_: Any) -> int:
        self.idle: Any = queue.SimpleQueue()  # of pipes to forks; None once they have been ended
        self.children, parent = list[int](), os.getpid()
        for ours, theirs in (Pipe() for _ in range(n_jobs)):
            # There may be no room for a fork. The warning is of BLAS's threads, which are safe.
            with theirs, contextlib.suppress(OSError), no_warnings():
                self.children.append(os.fork() or _serve(theirs, parent))
            self.idle.put(ours)
        self.relays = ThreadPoolExecutor(n_jobs)
        return n_jobs

    def _relay(self, idle: Any, batch: Callable[[], Any]) -> Any:
        pipe = idle.get()
        try:
            pipe.send(batch)
            return pipe.recv()
        except (EOFError, OSError):
            return batch() if self.idle else None
        finally:
            idle.put(pipe)

    def submit(self, func: Callable[[], Any], callback: Callable[[Any], None]) -> Future[Any]:
        (future := self.relays.submit(self._relay, self.idle, func)).add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        return future.result()

    def terminate(self) -> None:
        self.idle = None
        for child in self.children:
            with contextlib.suppress(OSError):  # the program may collect its children itself
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
        self.relays.shutdown(wait=False)


joblib.register_parallel_backend(FORKS, Forks)
