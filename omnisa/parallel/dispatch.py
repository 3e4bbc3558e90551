"""Work in chunks, whose sizes follow from the time that they take."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass, field
from typing import Any, TypeVar

import joblib
from rich import progress
from rich.console import Console

from omnisa.parallel.forks import Forks, can_fork
from omnisa.parallel.pools import Cluster, Compute, Done, Pool, Processes, closing, timed
from omnisa.util.errors import InputError

T = TypeVar("T")
_SECONDS = 1.5
"""A chunk should take about this long: little is lost with it, and its overhead is small."""
_OVERHEADS, _MOST_SECONDS = 15, 8.0
"""Where even the quickest chunk is slow, a few slow runs may set its time, and a smaller one would
save none. Chunks then take this many times the quickest, up to a limit."""
_MOST_RUNS, _MOST_NUMBERS = 2**17, 2**22
_MOST_GROWTH = 64
"""From one chunk to the next: the first few runs may be quicker than most."""
_WORTH_PROCESSES = 3.0
"""They take seconds to start, so work that ends within this many is better done without them."""
_WORTH_FORKS = 1024
"""Runs for each core. For fewer, threads do."""
_MOST_AT_ONCE = 4
"""Tasks of the analysis. Each holds several copies of an output."""
_LOOK_AGAIN = 0.5
"""The seconds after which a cluster is asked whether it has grown."""


@dataclass
class Work:
    compute: Compute
    """The result for the blocks from start to stop, whatever the cuts between chunks."""
    gaps: Sequence[range]
    runs: int
    """In one block."""
    inputs: int
    compiled: bool
    together: range = range(1, _MOST_RUNS)
    """How many runs are best solved in one chunk."""
    size: float = field(init=False, default=0.0)
    quickest: float = field(init=False, default=math.inf)
    made: int = field(init=False, default=0)

    @property
    def left(self) -> int:
        """The runs that are still to be handed out."""
        return self.runs * sum(map(len, self.gaps))

    def cut(self, workers: int) -> tuple[int, int]:
        """Take the next chunk from the gaps."""
        gap, least = self.gaps[0], self.together.start / self.runs
        most = min(self.together.stop, _MOST_RUNS, _MOST_NUMBERS / self.inputs) / self.runs
        count = math.ceil(len(gap) / max(min(max(self.size, least), most), 1))
        # As many chunks for each worker, so that they finish together.
        size = math.ceil(len(gap) / (count + -(self.made + count) % workers))
        self.gaps, self.made = list(filter(None, [gap[size:], *self.gaps[1:]])), self.made + 1
        return gap.start, gap.start + size

    def took(self, blocks: int, seconds: float) -> None:
        self.quickest = min(self.quickest, seconds)
        wanted = max(_SECONDS, min(_OVERHEADS * self.quickest, _MOST_SECONDS))
        self.size = min(blocks * wanted / (seconds + 1e-6), _MOST_GROWTH * blocks)


Chunk = tuple[int, int, int]
"""The index of its work, its first block, and the block after its last."""


def _do(task: Callable[[], T], start: int, stop: int) -> T:
    return task()


def _next_chunk(works: Sequence[Work], workers: int) -> Chunk | None:
    return next(((k, *work.cut(workers)) for k, work in enumerate(works) if any(work.gaps)), None)


def _side_by_side(works: Sequence[Work], pool: Pool) -> Iterator[tuple[Chunk, Done]]:
    running: dict[futures.Future[Done], Chunk] = {}
    while running or any(any(work.gaps) for work in works):
        size = pool.size
        while len(running) < size and (chunk := _next_chunk(works, size)):
            running[pool.submit(works[chunk[0]].compute, *chunk[1:])] = chunk
        if not running:
            time.sleep(_LOOK_AGAIN)
        ended = futures.wait(running, _LOOK_AGAIN, futures.FIRST_COMPLETED).done
        # Those that have a result go first, so that they are kept if another has an error.
        for future in sorted(ended, key=lambda future: future.exception() is not None):
            k, start, stop = chunk = running.pop(future)
            yield chunk, pool.result(future, works[k].compute, start, stop)


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None
    """None for every core."""
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and not (self.jobs == -1 or 1 <= self.jobs <= 4096):
            raise InputError(f"jobs is {self.jobs}. Give a count from 1, or -1 for every core.")

    @property
    def cores(self) -> int:
        return self.jobs if self.jobs and self.jobs > 0 else joblib.cpu_count()

    def each(self, tasks: Sequence[Callable[[], T]], in_place: bool = False) -> list[T]:
        """What these return, worked out side by side on this machine.

        Tasks that leave their work `in_place` get threads, and should mostly be array work.
        """
        works = [Work(functools.partial(_do, task), [range(1)], 1, 1, True) for task in tasks]
        count = min(self.cores, _MOST_AT_ONCE, len(tasks))
        if count < 2 or not (in_place or can_fork()):
            return [task() for task in tasks]
        pool = Pool(count) if in_place else Forks(count, [work.compute for work in works])
        with closing(pool):
            found = {chunk[0]: done.result for chunk, done in _side_by_side(works, pool)}
        return [found[k] for k in range(len(tasks))]

    def _pool(self, works: Sequence[Work]) -> Pool:
        if self.scheduler:
            return Cluster(self.scheduler)
        if not all(work.compiled for work in works):
            return Processes(self.cores)
        if sum(work.left for work in works) >= _WORTH_FORKS * self.cores and can_fork():
            return Forks(self.cores, [work.compute for work in works])
        return Pool(self.cores)

    def _results(self, works: Sequence[Work]) -> Iterator[tuple[Chunk, Done]]:
        count, threads = self.cores, all(work.compiled for work in works)
        deadline = time.monotonic() + (0 if self.jobs or threads else _WORTH_PROCESSES)
        while not self.scheduler and (count == 1 or time.monotonic() < deadline):
            if not (chunk := _next_chunk(works, 1)):
                return
            yield chunk, timed(works[chunk[0]].compute, *chunk[1:])
        if any(any(work.gaps) for work in works):
            with closing(self._pool(works)) as pool:
                yield from _side_by_side(works, pool)

    def in_order(self, works: Sequence[Work]) -> list[list[Any]]:
        """For each work, the results of its chunks."""
        done: list[dict[int, Any]] = [{} for _ in works]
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
            auto_refresh=False,  # its thread would rule out forks
            disable=not shown,
        )
        task = bar.add_task("", total=sum(work.left for work in works))
        with bar if shown else contextlib.nullcontext():
            for (index, start, stop), done in self._results(works):
                works[index].took(stop - start, done.seconds)
                bar.update(task, advance=works[index].runs * (stop - start), refresh=shown)
                yield index, start, done.result
