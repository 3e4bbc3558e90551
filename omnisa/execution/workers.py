"""Work in chunks, through joblib: on threads, on processes or on a Dask cluster."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import joblib
from rich import progress
from rich.console import Console

from omnisa.errors import InputError, RunError
from omnisa.execution.packing import pack, unpack

_SECONDS = 1.5
"""A chunk should take about this long: little is lost with it, and its overhead is small."""
_OVERHEADS, _MOST_SECONDS = 4, 8.0
"""Where even the quickest chunk is slow, a few slow runs may set its time, and a smaller one would
save none. Chunks then take this many times the quickest, up to a limit."""
_MOST_RUNS, _MOST_NUMBERS = 2**17, 2**22


@dataclass
class Work:
    compute: Callable[[int, int], Any]
    """The result for the blocks from start to stop, whatever the cuts between chunks."""
    gaps: Sequence[range]
    runs: int
    """In one block."""
    inputs: int
    compiled: bool
    size: float = field(init=False)
    quickest: float = field(init=False, default=math.inf)

    def __post_init__(self) -> None:
        self.size = (4096 if self.compiled else 8) / self.runs

    def cut(self, workers: int) -> Iterator[tuple[int, int]]:
        for gap in self.gaps:
            start, made = gap.start, 0
            while left := gap.stop - start:
                most = min(_MOST_RUNS, _MOST_NUMBERS / self.inputs) / self.runs
                count = math.ceil(left / max(min(self.size, most), 1))
                # As many chunks for each worker, so that they finish together.
                size = math.ceil(left / (count + -(made + count) % workers))
                yield start, start + size
                start, made = start + size, made + 1

    def took(self, blocks: int, seconds: float) -> None:
        self.quickest = min(self.quickest, seconds)
        wanted = max(_SECONDS, min(_OVERHEADS * self.quickest, _MOST_SECONDS))
        self.size = min(blocks * wanted / (seconds + 1e-6), 32 * blocks)


class Done(NamedTuple):
    work: int
    start: int
    stop: int
    result: Any
    seconds: float


def _do(compute: Any, index: int, start: int, stop: int) -> Done:
    compute = unpack(compute) if isinstance(compute, bytes) else compute
    began = time.perf_counter()
    return Done(index, start, stop, compute(start, stop), time.perf_counter() - began)


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[int]:
    """Send joblib's work to a Dask scheduler. Yields how many threads it has."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Install omnisa with the extra "dask".') from None
    try:
        client = Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler answers at {address}: {error}") from None
    with client, joblib.parallel_config("dask", wait_for_workers_timeout=3600):
        yield max(sum(client.nthreads().values()), 2)


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None
    """None for every core."""
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and not (self.jobs == -1 or 1 <= self.jobs <= 4096):
            raise InputError(f"jobs is {self.jobs}. Give a count from 1, or -1 for every core.")

    def _results(self, works: Sequence[Work]) -> Iterator[Done]:
        threads = all(work.compiled for work in works) and not self.scheduler
        with contextlib.ExitStack() as stack:
            if self.scheduler:
                count = stack.enter_context(_cluster(self.scheduler))
            else:
                count = self.jobs if self.jobs and self.jobs > 0 else joblib.cpu_count()
                stack.enter_context(joblib.parallel_config("threading" if threads else "loky"))

            def here(index: int, start: int, stop: int) -> Done:
                return noted(_do(works[index].compute, index, start, stop))

            def noted(done: Done) -> Done:
                works[done.work].took(done.stop - done.start, done.seconds)
                return done

            tasks = ((k, *cut) for k, work in enumerate(works) for cut in work.cut(count))
            # Processes take seconds to start, so brief work is better done here.
            wait = 3 * (self.jobs is None and not threads and not self.scheduler)
            deadline = time.monotonic() + wait
            for task in tasks:
                if count > 1 and time.monotonic() >= deadline:
                    break
                yield here(*task)
            else:
                return
            parallel = joblib.Parallel(
                count, return_as="generator_unordered", batch_size=1, pre_dispatch="n_jobs"
            )
            rest = itertools.chain([task], tasks)
            if threads:  # joblib cuts the next chunk before it hands over the last
                yield from parallel(joblib.delayed(here)(*task) for task in rest)
            else:
                packed = [pack(work.compute) for work in works]
                sent = (joblib.delayed(_do)(packed[k], k, *cut) for k, *cut in rest)
                yield from map(noted, parallel(sent))

    def in_order(self, works: Sequence[Work]) -> list[list[Any]]:
        """For each work, the results of its chunks."""
        done: list[dict[int, Any]] = [{} for _ in works]
        if any(gap for work in works for gap in work.gaps):
            for index, start, result in self.results(works):
                done[index][start] = result
        return [[parts[start] for start in sorted(parts)] for parts in done]

    def results(self, works: Sequence[Work]) -> Iterator[tuple[int, int, Any]]:
        """Each chunk as it ends: the index of its work, its first block, and its result."""
        console = Console(stderr=True)
        columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TextColumn("runs")
        shown = console.is_terminal or console.is_jupyter
        bar = progress.Progress(
            *columns,
            progress.TimeRemainingColumn(),
            console=console,
            transient=True,
            disable=not shown,
        )
        task = bar.add_task(
            "", total=sum(work.runs * len(gap) for work in works for gap in work.gaps)
        )
        with bar if shown else contextlib.nullcontext():
            for index, start, stop, result, _ in self._results(works):
                bar.advance(task, works[index].runs * (stop - start))
                yield index, start, result
