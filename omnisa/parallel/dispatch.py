"""`Work` is cut into chunks by time, and `Workers` feeds them to `joblib.Parallel`."""

import contextlib
import math
import os
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import joblib
from joblib.parallel import LokyBackend, get_active_backend

from omnisa.equations.solver_settings import StepLimit
from omnisa.parallel.cluster import connect, elastic, identity
from omnisa.parallel.forks import FORKS, Forks, can_fork
from omnisa.parallel.pickling import pack, unpack
from omnisa.parallel.progress import Meter, Pace
from omnisa.util import crash_log
from omnisa.util.errors import InputError, RunError
from omnisa.util.interrupts import cancellable, end_with
from omnisa.util.quiet import no_warnings

TARGET_SECONDS = 1.5  # of a chunk: little is lost with it, and its overhead is small
TARGET_OVER_QUICKEST = 15  # if more: where a few slow runs set the time, small chunks save none
MAX_TARGET_SECONDS = 8.0  # bounds that multiple of the quickest chunk's time
MAX_CHUNK_RUNS = 2**17
MAX_CHUNK_VALUES = 2**22  # runs times inputs
MAX_GROWTH = 64  # from one chunk to the next: the first few runs may be quicker than most
MAX_SERIAL_SECONDS = 3.0  # loky takes seconds to start, so shorter work is better done without it
MIN_RUNS_PER_FORK = 1024  # for fewer, threads do
MAX_CONCURRENT_TASKS = 4  # in `each`: a task of the analysis holds several copies of an output
MAX_EXIT_SECONDS = 1.0  # for joblib's idle threads to end: they would rule out the next forks
MAX_PENDING = 4  # chunks for each job that are cut but not back, whose times are still unknown

T = TypeVar("T")
Chunk = tuple[int, int, int]  # the index of its work, its first block, and the one after its last


@dataclass
class Work:
    """Blocks of runs that are still to be computed, and the size of their next chunk."""

    compute: Callable[[int, int], Any]  # of blocks start to stop; must not depend on the cuts
    gaps: Sequence[range]  # the blocks that have not been handed out
    runs: int  # in one block
    inputs: int  # of one run
    compiled: bool  # whether `compute` releases the GIL and calls no user's code
    together: range = range(1, MAX_CHUNK_RUNS)  # how many runs are best solved in one chunk
    limit: StepLimit | None = None  # of one run, if it is solved in steps
    size: float = field(init=False, default=0.0)  # blocks that would take the target time
    quickest: float = field(init=False, default=math.inf)  # seconds of the quickest chunk
    made: int = field(init=False, default=0)  # chunks cut so far

    @property
    def left(self) -> int:
        """The number of runs that are still to be handed out."""
        return self.runs * sum(map(len, self.gaps))

    @property
    def wanted(self) -> float:
        """The blocks of the next chunk, if its gap is long enough."""
        most = min(self.together.stop, MAX_CHUNK_RUNS, MAX_CHUNK_VALUES / self.inputs) / self.runs
        return max(min(max(self.size, self.together.start / self.runs), most), 1)

    def cut(self, workers: int, last: bool = True) -> tuple[int, int]:
        """Take the next chunk from the gaps; its start and stop. `last` if no other work waits."""
        gap = self.gaps[0]
        count = math.ceil(len(gap) / self.wanted)
        # As many chunks for each worker, so that they finish together. A few runs take as long
        # as half of them would, so those stay whole while there is something else to do.
        if (last and len(self.gaps) == 1) or len(gap) * self.runs > self.together.start:
            count += -(self.made + count) % workers
        size = math.ceil(len(gap) / count)
        self.gaps, self.made = list(filter(None, [gap[size:], *self.gaps[1:]])), self.made + 1
        return gap.start, gap.start + size

    def took(self, blocks: int, seconds: float) -> None:
        """Size the next chunk by the time of one that has finished."""
        if 2 * blocks < self.wanted and seconds < TARGET_SECONDS:
            return  # it filled a short gap, and says nothing of a whole chunk's time
        self.quickest = min(self.quickest, seconds)
        target = max(TARGET_SECONDS, min(TARGET_OVER_QUICKEST * self.quickest, MAX_TARGET_SECONDS))
        self.size = min(blocks * target / (seconds + 1e-6), MAX_GROWTH * blocks)


class ChunkResult(NamedTuple):
    chunk: Chunk
    value: Any = None
    seconds: float = 0.0
    error: BaseException | None = None  # not raised: joblib would drop the finished results
    traceback: str = ""  # of an error in another process, which loses its own when it is pickled
    lost: bool = False  # whether it killed the workers of a cluster


def _next_chunk(works: Sequence[Work], workers: int) -> Chunk | None:
    waiting = [k for k, work in enumerate(works) if any(work.gaps)]
    return (waiting[0], *works[waiting[0]].cut(workers, len(waiting) == 1)) if waiting else None


def _timed(compute: Callable[[int, int], Any], chunk: Chunk) -> ChunkResult:
    began = time.perf_counter()
    return ChunkResult(chunk, compute(*chunk[1:]), time.perf_counter() - began)


def _record_time(works: Sequence[Work], result: ChunkResult) -> ChunkResult:
    index, start, stop = result.chunk
    if result.seconds:
        works[index].took(stop - start, result.seconds)
    return result


# The works under way, each list with its flag to cancel. Forks inherit these, and get only a key.
_under_way: dict[int, tuple[Sequence[Work], threading.Event]] = {}


def _in_memory(key: int, pid: int, chunk: Chunk) -> ChunkResult:
    """The task of a thread of the process `pid`, or of a fork of that process."""
    try:
        works, cancelled = _under_way[key]
        with cancellable(cancelled):
            return _timed(works[chunk[0]].compute, chunk)
    except BaseException as error:
        if os.getpid() != pid:
            raise  # the fork ends, and its parent meets the error again, with a traceback
        return ChunkResult(chunk, error=error)


def _on_loky(packed: bytes, folder: Path, crash_logs: str, chunk: Chunk) -> ChunkResult:
    """The task of a loky worker, which outlives its study: the next may be in another folder."""
    os.chdir(folder)
    os.environ[crash_log.VARIABLE] = crash_logs
    return _from_bytes(packed, None, chunk)


def _from_bytes(packed: bytes, wanted: str | None, chunk: Chunk) -> ChunkResult:
    """The task of any other process. It may have only just joined, with another omnisa."""
    if wanted and identity() != wanted:
        mismatch = f"a worker has {identity()}, but this is {wanted}."
        raise RunError(f"{mismatch} Install the same on both.")
    try:
        return _timed(unpack(packed), chunk)
    except BaseException as error:
        return ChunkResult(chunk, error=error, traceback=traceback.format_exc())


def _task(work: Work, key: int, backend: Any) -> Callable[[Chunk], ChunkResult]:
    if isinstance(backend, Forks) or getattr(backend, "supports_sharedmem", False):
        return partial(_in_memory, key, os.getpid())
    if isinstance(backend, LokyBackend):
        return partial(_on_loky, pack(work.compute), Path.cwd(), "")
    return partial(_from_bytes, pack(work.compute), identity())


def _backend(name: str, works: Sequence[Work], **options: Any) -> Any:
    """A new backend that records times on arrival, since joblib cuts chunks before it yields."""
    threads = 1 if name == "loky" else None  # of BLAS, in each worker
    with joblib.parallel_config(name, inner_max_num_threads=threads, **options) as config:
        get = (backend := config["backend"]).retrieve_result_callback
    backend.retrieve_result_callback = lambda out: [_record_time(works, one) for one in get(out)]
    return backend


def _parallel(backend: Any, jobs: int, **options: Any) -> Any:
    if isinstance(backend, LokyBackend) and "initializer" not in backend.backend_kwargs:
        options |= {"initializer": end_with, "initargs": (os.getpid(),)}
    return joblib.Parallel(jobs, backend, batch_size=1, pre_dispatch="n_jobs", **options)


def _retry_alone(works: Sequence[Work], chunk: Chunk) -> ChunkResult:
    """Compute a lost chunk on loky with a crash log, to name the values if it crashes again."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        task = joblib.delayed(_on_loky)(pack(works[chunk[0]].compute), Path.cwd(), folder, chunk)
        try:
            return _parallel(_backend("loky", works), 2)([task])[0]  # 1 would mean this process
        except BrokenExecutor as error:
            if calls := crash_log.open_calls(folder):
                raise RunError(crash_log.crash_report(calls[0])) from None
            cause = str(error.__cause__ or "it may have run out of memory").strip().splitlines()
            raise RunError(f"a worker stopped twice ({cause[-1]}). Try --jobs 1.") from None


def _drive(works: Sequence[Work], backend: Any, jobs: int) -> Iterator[ChunkResult]:
    """Compute chunks on one `Parallel`, until the works end, the pool breaks or a cluster grows."""
    jobs, feeding, pending = backend.effective_n_jobs(jobs), True, set[Chunk]()
    tasks = {k: _task(work, id(works), backend) for k, work in enumerate(works) if work.left}
    streams = backend.supports_retrieve_callback and backend.supports_return_generator
    # loky's processes are shared, so an error in another thread's study stops them too.
    crash = RuntimeError if isinstance(backend, LokyBackend) else BrokenExecutor

    def feed() -> Iterator[Any]:
        while feeding and len(pending) < MAX_PENDING * jobs and (chunk := _next_chunk(works, jobs)):
            pending.add(chunk)
            yield joblib.delayed(tasks[chunk[0]])(chunk)

    parallel = _parallel(backend, jobs, return_as="generator_unordered" if streams else "list")
    with parallel, contextlib.suppress(crash):
        while feeding and any(work.left for work in works):
            results = parallel(feed())
            if not streams:  # errors go last, so that the other chunks are kept
                results = (r for r in sorted(results, key=lambda r: r.error is not None))
            try:
                for result in results:
                    pending.remove(result.chunk)
                    yield _retry_alone(works, result.chunk) if result.lost else result
                    feeding = backend.effective_n_jobs(jobs) <= jobs
            finally:
                with no_warnings():  # of the tasks that are cancelled
                    results.close()
    yield from (_retry_alone(works, chunk) for chunk in sorted(pending))


def _serial(works: Sequence[Work], seconds: float = math.inf) -> Iterator[ChunkResult]:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and (chunk := _next_chunk(works, 1)):
        yield _timed(works[chunk[0]].compute, chunk)


def _compute(works: Sequence[Work], backend: Any, jobs: int) -> Iterator[ChunkResult]:
    """Each chunk as it ends. An error is raised after the chunks that ended before it."""
    with no_warnings():  # of a daemon process, which may have no children
        serial = backend.effective_n_jobs(jobs) == 1
    could_fork, cancelled = can_fork(), threading.Event()
    _under_way[id(works)] = works, cancelled
    try:
        while any(work.left for work in works):
            for result in _serial(works) if serial else _drive(works, backend, jobs):
                if result.error and result.traceback:
                    raise result.error from Exception(f"in a worker:\n{result.traceback}")
                if result.error is not None:
                    raise result.error
                yield result
    finally:
        cancelled.set()
        del _under_way[id(works)]
    deadline = time.monotonic() + MAX_EXIT_SECONDS
    while could_fork and not can_fork() and time.monotonic() < deadline:
        time.sleep(0.001)


def _users_config() -> tuple[Any, int | None]:
    """The backend and n_jobs of an enclosing `joblib.parallel_config`; None for one not set."""
    with joblib.parallel_config() as config:
        backend, jobs = config["backend"], config["n_jobs"]
    backend = backend if isinstance(backend, joblib.ParallelBackendBase) else None
    nested = backend and backend.nesting_level  # within a task of joblib's, the cores are taken
    return backend, int(jobs) if isinstance(jobs, Integral) else 1 if nested else None


@dataclass(frozen=True)
class Workers:
    """Where work is done: on a Dask cluster, on the user's joblib backend, or on local cores."""

    jobs: int | None = None  # None for the n_jobs of `joblib.parallel_config`, or else every core
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and not (self.jobs == -1 or 1 <= self.jobs <= 4096):
            raise InputError(f"jobs is {self.jobs}. Give a count from 1, or -1 for every core.")

    @classmethod
    def if_configured(cls) -> "Workers":
        """The workers of an enclosing `joblib.parallel_config`; without one, this process."""
        return cls(None if any(_users_config()) else 1)

    @property
    def cores(self) -> int:
        jobs = self.jobs or _users_config()[1] or -1
        return jobs if jobs > 0 else max(joblib.cpu_count() + 1 + jobs, 1)

    def each(self, tasks: Sequence[Callable[[], T]], in_place: bool = False) -> list[T]:
        """The values of the tasks, computed side by side on this machine.

        Tasks that leave their work `in_place` get threads, and should mostly be array work. Others
        need be neither picklable nor thread-safe: they get forks, or are computed one by one.
        """
        jobs = min(self.cores, MAX_CONCURRENT_TASKS, len(tasks))
        if jobs < 2 or not (in_place or (not _users_config()[0] and can_fork())):
            return [task() for task in tasks]
        works = [Work(partial(lambda f, *_: f(), task), [range(1)], 1, 1, True) for task in tasks]
        threads = get_active_backend(prefer="threads", require="sharedmem")[0]
        results = _compute(works, threads if in_place else _backend(FORKS, works), jobs)
        return [result.value for result in sorted(results, key=lambda result: result.chunk)]

    def _results(self, works: Sequence[Work]) -> Iterator[ChunkResult]:
        (backend, users_jobs), runs = _users_config(), sum(work.left for work in works)
        if self.scheduler and runs:
            with contextlib.closing(connect(self.scheduler)) as client:
                dask = _backend("dask", works, client=client)
                yield from _compute(works, elastic(dask, partial(ChunkResult, lost=True)), -1)
        elif backend:
            yield from _compute(works, backend, self.jobs or users_jobs or -1)
        elif all(work.compiled for work in works):
            name = FORKS if runs >= MIN_RUNS_PER_FORK * self.cores and can_fork() else "threading"
            yield from _compute(works, _backend(name, works), self.cores)
        else:
            yield from _serial(works, 0 if self.jobs or users_jobs else MAX_SERIAL_SECONDS)
            yield from _compute(works, _backend("loky", works), self.cores)

    def in_order(self, works: Sequence[Work]) -> list[list[Any]]:
        """For each work, the values of its chunks, in the order of their blocks."""
        done = sorted(self.results(works), key=lambda result: result[:2])
        return [[value for index, _, value in done if index == k] for k in range(len(works))]

    def results(self, works: Sequence[Work]) -> Iterator[tuple[int, int, Any]]:
        """Each chunk as it ends: the index of its work, its first block, and its value."""
        total = sum(work.left for work in works)
        limit = max(filter(None, (work.limit for work in works)), default=None)
        meter = Meter(Pace(total, limit), lambda: total - sum(work.left for work in works))
        with meter.running():
            for result in self._results(works):
                index, start, stop = _record_time(works, result).chunk
                meter.finished(works[index].runs * (stop - start))
                yield index, start, result.value
