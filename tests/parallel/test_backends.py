"""All parallel work goes through joblib, on omnisa's choice of backend or on the user's."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from helpers import study

import omnisa
from omnisa.parallel.dispatch import Work, Workers
from omnisa.util import effort
from omnisa.util.interrupts import cancellable

posix = pytest.mark.skipif(os.name != "posix", reason="forks, or sends POSIX signals")


class Recording(joblib.ParallelBackendBase):
    """A user's backend: threads, of which joblib is not told that they share memory."""

    supports_retrieve_callback = True

    def __init__(self, seen, **options):
        super().__init__(**options)
        self.seen = seen

    def effective_n_jobs(self, n_jobs):
        return n_jobs if n_jobs > 0 else 7

    def configure(self, n_jobs, **_):
        self.jobs, self.pool = n_jobs, ThreadPoolExecutor(n_jobs)
        return n_jobs

    def submit(self, func, callback=None):
        self.seen.append(self.jobs)
        (future := self.pool.submit(func)).add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future):
        return future.result()

    def terminate(self):
        self.pool.shutdown()


joblib.register_parallel_backend("recording", Recording)


def work(compute, blocks=2, compiled=False):
    return Work(compute, [range(blocks)], 1, 1, compiled)


def values(workers, *given, **options):
    return workers.in_order([work(*given, **options)])[0]


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("jobs", "n_jobs", "used"), [(None, 3, 3), (2, 3, 2), (None, None, 7)])
def test_the_users_backend_gets_every_chunk(compiled, jobs, n_jobs, used):
    with joblib.parallel_config("recording", n_jobs=n_jobs, seen=(seen := [])):
        parts = values(Workers(jobs), range, 5000, compiled)
    assert [block for part in parts for block in part] == list(range(5000))
    assert seen == [used] * len(parts)


def test_evaluate_uses_the_users_backend_unless_it_is_given_one_job():
    for options, expected in (({}, {2}), ({"jobs": 1}, set())):
        with joblib.parallel_config("recording", n_jobs=2, seen=(seen := [])):
            omnisa.evaluate(lambda k: k, {"k": range(50)}, **options)
        assert set(seen) == expected


def test_the_users_n_jobs_holds_without_a_backend():
    with joblib.parallel_config(n_jobs=1):
        threads = values(Workers(), lambda *_: threading.get_ident(), compiled=True)
    assert set(threads) == {threading.get_ident()}


def test_work_in_place_stays_in_this_process():
    threads = []
    with joblib.parallel_config("loky", n_jobs=2):
        Workers().each([lambda: threads.append(threading.get_ident())] * 2, in_place=True)
    assert len(threads) == 2 and threading.get_ident() not in threads


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "recording"])
def test_results_do_not_depend_on_the_backend(backend):
    given, seen = study(lambda x1, x2, x3: x1 + x2 * x3, method={"samples": 64}), []
    options = {"seen": seen} if backend == "recording" else {}
    with joblib.parallel_config(backend, n_jobs=2, **options):
        result = omnisa.run(given)
    assert result.runs().equals(omnisa.run(given, jobs=1).runs())
    assert bool(seen) == (backend == "recording")


def test_chunks_grow_from_the_second_round():
    sizes = values(Workers(2), lambda start, stop: stop - start, 1000, compiled=True)
    assert sizes[:2] == [1, 1] and min(sizes[2:-2]) > 1


def test_short_python_work_starts_no_process():
    assert set(values(Workers(), lambda *_: os.getpid())) == {os.getpid()}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", pytest.param("multiprocessing", marks=posix)])
def test_finished_chunks_are_kept_when_another_raises(backend):
    def compute(start, stop):
        time.sleep(0.1 * (start == 0))
        return 1 / start

    kept = []
    with joblib.parallel_config(backend), pytest.raises(ZeroDivisionError):
        for _, start, _ in Workers(3).results([work(compute, 3)]):
            kept.append(start)
            time.sleep(0.15)  # the error arrives while a finished chunk is waiting
    assert sorted(kept) == [1, 2]


@posix
@pytest.mark.parametrize("stop", [KeyboardInterrupt, ZeroDivisionError])
def test_no_thread_computes_on_after_ctrl_c_or_an_error(stop):
    both_run, ended, main = threading.Barrier(2), threading.Event(), threading.main_thread()
    if threading.current_thread() is not main:
        pytest.skip("only the main thread gets signals")

    def compute(start, _):
        both_run.wait(10)
        if start == 0:
            return signal.pthread_kill(main.ident, signal.SIGINT) if interrupt else 1 / 0
        try:
            for _ in range(2000):
                time.sleep(0.01)
                effort.spend(1)
        finally:
            ended.set()

    interrupt, began = stop is KeyboardInterrupt, time.monotonic()
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(stop):
            values(Workers(2), compute, compiled=True)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert ended.wait(10) and time.monotonic() - began < 10


@pytest.mark.slow
def test_the_compiled_solver_and_a_users_function_can_be_cancelled():
    for given, outputs in (("sbpred3", ["size"]), (lambda k: k, ())):
        with cancellable(flag := threading.Event()), pytest.raises(KeyboardInterrupt):
            flag.set()
            omnisa.evaluate(given, {"k": [20.0]}, outputs)


@pytest.mark.slow
def test_loky_workers_are_reused_follow_the_folder_and_have_one_blas_thread(tmp_path, monkeypatch):
    def compute(start, stop):
        return os.getcwd(), os.environ["OMP_NUM_THREADS"]  # noqa: PTH109

    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    children = []
    for name in "ab":
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        assert set(values(Workers(2), compute)) == {(str(tmp_path / name), "1")}
        children.append({child.pid for child in multiprocessing.active_children()})
    assert children[0] == children[1] != set()


@pytest.mark.slow
def test_chunks_that_a_passing_crash_loses_are_computed_again(tmp_path):
    def compute(start, stop):
        if start == 1 and not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            os._exit(1)
        return range(start, stop)

    parts = values(Workers(2), compute, 500)
    assert [block for part in parts for block in part] == list(range(500))
    assert (tmp_path / "crashed").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_study_in_a_daemon_process_runs_there():
    """The workers of a `multiprocessing.Pool` may have no children."""
    script = (
        "import os, omnisa\n"
        "given = {'model': lambda a: os.getpid(), 'parameters': {'a': [0, 1]}}\n"
        "assert set(omnisa.run(given, samples=16, jobs=2).runs()['y']) == {os.getpid()}\n"
    )
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply_async(exec, (script, {})).get(60)
