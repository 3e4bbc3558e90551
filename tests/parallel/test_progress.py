"""No wait is silent, and a resumed study is cut like a fresh one. No test reads a real clock."""

import logging
import threading

import pytest
from helpers import model

import omnisa
from omnisa.equations.solver_settings import StepLimit
from omnisa.parallel import progress
from omnisa.parallel.dispatch import Work, Workers
from omnisa.parallel.forks import can_fork
from omnisa.parallel.progress import Meter, Pace
from omnisa.problem.plan import plan
from omnisa.util import effort

BUDGET = StepLimit(10_000, "budget")


def test_runs_that_crawl_get_a_notice_within_seconds(caplog):
    forced = model({"N": "r*N*(1 + 0.5*sin(w*t) - N)"}, r=[0.5, 1], w=1e6)
    outputs = [{"name": "size_N", "window": [0, 100]}]
    with effort.counting() as spent:
        _, (problem,) = plan(omnisa.Study(model=forced, outputs=outputs, method={"samples": 8}))
    assert spent.steps == 0
    meter = Meter(Pace(24, problem.step_limit), lambda: 24)
    for second in range(1, 6):
        effort.spend(2e6)
        meter.tick(second)
    (notice,) = caplog.messages
    assert "2 minutes if each takes 10,000,000" in notice and "`max_steps`" in notice


def test_compiling_is_not_taken_for_slow_runs(caplog):
    meter = Meter(pace := Pace(100_000, BUDGET), lambda: 256)
    effort.spend(5000)
    for second in range(1, 21):
        meter.tick(second)
    pace.finished(256, 20)
    pace.finished(20_000, 21)
    meter.tick(25)
    assert not caplog.messages


def test_a_long_study_says_how_long_and_writes_a_line_now_and_then(caplog):
    caplog.set_level(logging.INFO, "omnisa")
    meter = Meter(pace := Pace(600_000, BUDGET), lambda: pace.done)
    for second in range(1, 71):
        pace.finished(1000, second)
        meter.tick(second)
    notice, *lines = caplog.messages
    assert "about 10 minutes more" in notice and "`budget`" in notice
    assert lines[1:] == ["60,000 of 600,000 runs in 60 seconds; about 9 minutes left"]


@pytest.mark.parametrize("jobs", [1, 2])
def test_progress_moves_while_a_chunk_runs(jobs, monkeypatch, tmp_path):
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.001)
    monkeypatch.setattr(Pace, "stepped", lambda _, steps, __: steps and (tmp_path / "seen").touch())

    def compute(start, stop):
        for _ in range(10_000):
            if (tmp_path / "seen").exists():
                return True
            effort.spend(1)
            threading.Event().wait(0.001)
        return False

    could_fork = can_fork()
    assert all(Workers(jobs).in_order([Work(compute, [range(2)], 4096, 1, True)])[0])
    assert can_fork() == could_fork


def seconds_to_compute(gaps, workers):
    """The cost where a few slow runs set each chunk's time, so that small chunks waste it."""
    work, total = Work(None, gaps, 7, 6, True, range(256, 2**20)), 0.0
    while work.left:
        start, stop = work.cut(workers)
        seconds = 0.02 if stop - start < 4 else 1.2 + 0.003 * (stop - start)
        work.took(stop - start, seconds)
        total += seconds
    return total


@pytest.mark.parametrize("workers", [1, 2])
def test_a_short_gap_does_not_make_a_resumed_study_dearer(workers):
    fresh = seconds_to_compute([range(4096)], workers)
    assert seconds_to_compute([range(31, 32), range(37, 4096)], workers) < 1.01 * fresh
