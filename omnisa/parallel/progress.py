"""Progress while chunks run: a bar or lines in the log, and a notice if the runs are slow."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from omnisa.equations.solver_settings import StepLimit
from omnisa.parallel.forks import PROGRESS_THREAD
from omnisa.util import effort
from omnisa.util.errors import log

TICK_SECONDS = 0.5  # between looks at the work
LINE_SECONDS = 30.0  # between lines, where there is no terminal to draw a bar on
NOTICE_SECONDS = 4.0  # of solving, before its pace is judged; a first chunk should take less
SLOW_SECONDS = 60.0  # a longer wait gets a notice
TIME_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60}


def duration(seconds: float) -> str:
    name, unit = next(((n, u) for n, u in TIME_UNITS.items() if seconds >= 2 * u), ("seconds", 1))
    return f"{max(seconds / unit, 2):,.0f} {name}"


@dataclass
class Pace:
    """How far some runs have got. Times are in seconds since they began."""

    total: int  # runs
    limit: StepLimit | None
    done: int = 0
    steps: float = 0.0  # as far as they are seen: those of this process and its forks
    stepping: float = 0.0  # the time in which steps were taken, which leaves out compiling
    first: tuple[float, int] = (0.0, 0)  # the time and `done` as the first chunk ended
    seconds_per_run: float = 0.0  # since then

    def finished(self, runs: int, now: float) -> None:
        self.done += runs
        if self.done == runs:
            self.first = now, runs
        elif now - self.first[0] > TICK_SECONDS:  # chunks that end together show no pace
            self.seconds_per_run = (now - self.first[0]) / (self.done - self.first[1])

    def stepped(self, steps: float, seconds: float) -> None:
        self.steps, self.stepping = self.steps + steps, self.stepping + seconds * (steps > 0)

    @property
    def seconds_left(self) -> float:
        return self.seconds_per_run * (self.total - self.done)

    def status(self, now: float) -> str:
        steps = f" and {self.steps:,.0f} steps" if self.steps else ""
        left = f"; about {duration(self.seconds_left)} left" if self.seconds_left else ""
        return f"{self.done:,} of {self.total:,} runs{steps} in {duration(now)}{left}"

    def notice(self, now: float, begun: int) -> str:
        """What to say if the runs are slow; else "". `begun` runs have been handed out."""
        limit = self.limit
        bound = f" `{limit.setting}` under [solver] bounds the steps of each run." if limit else ""
        if self.seconds_left > SLOW_SECONDS and now - self.first[0] >= NOTICE_SECONDS:
            return f"The runs will take about {duration(self.seconds_left)} more.{bound}"
        if self.done or not limit or self.stepping < NOTICE_SECONDS:
            return ""
        least = now * self.total / begun
        most = now * self.total * limit.steps / self.steps
        worst = f", or {duration(most)} if each takes {limit.steps:,}" if most > least else ""
        return (
            f"The runs are slow: the first have taken {self.steps / begun:,.0f} steps each so far. "
            f"Expect at least {duration(least)} in all{worst}.{bound}"
        )


class Meter:
    """Shows the `pace` of some runs. `begun` counts those that have been handed out."""

    def __init__(self, pace: Pace, begun: Callable[[], int]) -> None:
        self.pace, self.begun, self.noticed = pace, begun, False
        self.began, self.ticked, self.next_line = time.monotonic(), 0.0, LINE_SECONDS
        self.odometer, console = effort.odometer(), Console(stderr=True)
        self.drawn = console.is_terminal or console.is_jupyter
        columns = BarColumn(), TextColumn("{task.description}")
        self.bar = Progress(*columns, console=console, transient=True, auto_refresh=False)
        self.task = self.bar.add_task(f"{pace.total:,} runs", total=pace.total)

    def finished(self, runs: int) -> None:
        self.pace.finished(runs, time.monotonic() - self.began)

    def tick(self, now: float) -> None:
        pace, odometer = self.pace, effort.odometer()
        pace.stepped(max(odometer - self.odometer, 0), now - self.ticked)
        self.odometer, self.ticked = odometer, now
        if not self.noticed and (notice := pace.notice(now, self.begun())):
            self.noticed = True
            self.bar.update(self.task, visible=False, refresh=self.drawn)
            log.warning(notice)
        status = pace.status(now)
        if self.drawn:
            self.bar.update(
                self.task, completed=pace.done, description=status, visible=True, refresh=True
            )
        elif now >= self.next_line:
            self.next_line = now + LINE_SECONDS
            log.info(status)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Tick on a thread, since the calling one is busy or waits for as long as a chunk takes."""
        stop = threading.Event()

        def keep_ticking() -> None:
            while not stop.wait(TICK_SECONDS):
                self.tick(time.monotonic() - self.began)

        thread = threading.Thread(target=keep_ticking, name=PROGRESS_THREAD, daemon=True)
        with self.bar if self.drawn else contextlib.nullcontext():
            thread.start()
            try:
                yield
            finally:
                stop.set()
                thread.join()
