"""Where chunks are computed side by side: on threads, on processes or on a Dask cluster."""

import contextlib
import functools
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from joblib.externals import loky

from omnisa.parallel.pickling import pack, unpack
from omnisa.store.fingerprint import own_code
from omnisa.util import crash_log
from omnisa.util.errors import InputError, RunError, log

Compute = Callable[[int, int], Any]
IDLE_SECONDS = 300
"""Processes take seconds to start, so they wait this long for the next study."""
_ONE_THREAD_EACH = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Done(NamedTuple):
    result: Any
    seconds: float


def timed(compute: Compute, start: int, stop: int) -> Done:
    began = time.perf_counter()
    return Done(compute(start, stop), time.perf_counter() - began)


class Pool:
    """Threads. They are daemons, so that Ctrl-C need not wait for a chunk to end."""

    def __init__(self, count: int) -> None:
        self.count, self.threads = count, list[threading.Thread]()

    @property
    def size(self) -> int:
        """How many chunks it can work on now."""
        return self.count

    def submit(self, compute: Compute, start: int, stop: int) -> Future[Done]:
        future: Future[Done] = Future()

        def work() -> None:
            try:
                future.set_result(timed(compute, start, stop))
            except BaseException as error:
                future.set_exception(error)

        self.threads = [*filter(threading.Thread.is_alive, self.threads)]
        self.threads.append(threading.Thread(target=work, daemon=True))
        self.threads[-1].start()
        return future

    def result(self, future: Future[Done], compute: Compute, start: int, stop: int) -> Done:
        return future.result()

    def close(self, abruptly: bool) -> None:
        for thread in () if abruptly else self.threads:
            thread.join()


def _in_process(packed: bytes, start: int, stop: int, folder: Path, notes: str) -> Done:
    """A process outlives its study, and the next may be in another folder."""
    os.chdir(folder)
    os.environ[crash_log.VARIABLE] = notes
    return timed(unpack(packed), start, stop)


@functools.lru_cache(maxsize=1)
def _executor(count: int) -> Any:
    limits = {name: os.environ.get(name, "1") for name in _ONE_THREAD_EACH}
    return loky.ProcessPoolExecutor(count, timeout=IDLE_SECONDS, env=limits)


class Processes(Pool):
    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.packed, self.executor = functools.cache(pack), _executor(count)

    def submit(self, compute: Compute, start: int, stop: int) -> Future[Done]:
        future: Future[Done] = Future()
        try:
            return self.executor.submit(
                _in_process, self.packed(compute), start, stop, Path.cwd(), ""
            )
        except (BrokenExecutor, RuntimeError):  # it has crashed, or another thread has stopped it
            future.set_exception(BrokenExecutor())
            return future

    def result(self, future: Future[Done], compute: Compute, start: int, stop: int) -> Done:
        """One crash takes all the processes with it. Each chunk that was lost is tried alone."""
        with contextlib.suppress(BrokenExecutor):
            return future.result()
        if self.executor is _executor(self.count):
            _executor.cache_clear()
        self.executor = _executor(self.count)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as notes:
            given = self.packed(compute), start, stop, Path.cwd(), notes
            try:
                return self.executor.submit(_in_process, *given).result()
            except BrokenExecutor as error:
                if calls := crash_log.open_calls(notes):
                    raise RunError(crash_log.crash_report(calls[0])) from None
                cause = str(error.__cause__ or "it may have run out of memory").strip().splitlines()
                raise RunError(f"a worker stopped twice ({cause[-1]}). Try --jobs 1.") from None

    def close(self, abruptly: bool) -> None:
        if abruptly:
            _executor.cache_clear()
            self.executor.shutdown(wait=False, kill_workers=True)


@functools.cache
def identity() -> str:
    python = "{}.{}".format(*sys.version_info)
    return f"omnisa {metadata.version('omnisa')} (code {own_code()[:8]}) on Python {python}"


class Cluster(Pool):
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                '--scheduler needs Dask. Install omnisa with the extra "dask".'
            ) from None
        try:
            self.client = Client(address, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(f"no Dask scheduler answers at {address}: {error}") from None
        self.packed = functools.cache(pack)
        self.checked: set[str] = set()
        self.sent: dict[Future[Done], Any] = {}
        if not self.client.nthreads():
            log.warning(f"The scheduler at {address} has no workers yet. Waiting for one.")

    @property
    def size(self) -> int:
        """Workers may come and go. Each is checked before it gets any work."""
        threads = self.client.nthreads()
        if new := list(threads.keys() - self.checked):
            # As text, which a worker can read whatever it has installed.
            asking = "__import__('omnisa.parallel.pools', fromlist='*').identity()"
            for worker, found in self.client.run(
                eval, asking, {}, workers=new, on_error="return"
            ).items():
                if isinstance(found, OSError):  # it has gone again
                    continue
                if found != identity():
                    has = found if isinstance(found, str) else "no omnisa, or an older one"
                    raise RunError(
                        f"the worker {worker} has {has}, but this is {identity()}. Install the "
                        "same on both, and run the same command again."
                    )
                self.checked.add(worker)
        return sum(count for worker, count in threads.items() if worker in self.checked)

    def submit(self, compute: Compute, start: int, stop: int) -> Future[Done]:
        future: Future[Done] = Future()
        given = self.packed(compute), start, stop, identity()
        self.sent[future] = sent = self.client.submit(_on_cluster, *given, pure=False)
        sent.add_done_callback(lambda _: future.set_result(Done(None, 0)))
        return future

    def result(self, future: Future[Done], compute: Compute, start: int, stop: int) -> Done:
        from distributed import KilledWorker

        try:
            return self.sent.pop(future).result()
        except KilledWorker:
            log.warning("A chunk has ended several workers. It is tried here, to find out why.")
            with closing(Processes(1)) as here:
                return here.result(here.submit(compute, start, stop), compute, start, stop)

    def close(self, abruptly: bool) -> None:
        self.client.close()


def _on_cluster(packed: bytes, start: int, stop: int, wanted: str) -> Done:
    """The scheduler may hand a chunk to a worker that has only just joined."""
    if identity() != wanted:
        raise RunError(
            f"a worker has {identity()}, but this is {wanted}. Install the same on both."
        )
    return timed(unpack(packed), start, stop)


@contextlib.contextmanager
def closing(pool: Pool) -> Iterator[Pool]:
    try:
        yield pool
    except BaseException:
        pool.close(abruptly=True)
        raise
    pool.close(abruptly=False)
