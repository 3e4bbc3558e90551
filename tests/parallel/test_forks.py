"""Work on forks of the process."""

import os
import sys
import threading

import joblib
import pytest

from omnisa.parallel.dispatch import Work, Workers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def forking(monkeypatch):
    """Hide the threads of pytest and of earlier tests, which would rule out forks."""
    listed = threading.enumerate
    earlier = set(listed()) - {threading.current_thread()}
    monkeypatch.setattr(threading, "enumerate", lambda: [t for t in listed() if t not in earlier])


def pids(runs):
    work = Work(lambda start, stop: os.getpid(), [range(runs)], 1, 1, compiled=True)
    return set(Workers(2).in_order([work])[0])


def test_forks_inherit_their_tasks_through_joblib_and_then_end(monkeypatch):
    calls, call, unpicklable = [], joblib.Parallel.__call__, threading.Lock()
    monkeypatch.setattr(joblib.Parallel, "__call__", lambda *a: calls.append(a) or call(*a))
    workers = set(Workers(2).each([lambda: unpicklable and os.getpid()] * 4))
    assert calls and os.getpid() not in workers
    for worker in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)


def test_what_a_fork_cannot_deliver_is_done_here():
    here = os.getpid()
    assert Workers(2).each([lambda: os.getpid() == here or os._exit(9)] * 3) == [True] * 3
    assert len(Workers(2).each([threading.Lock] * 3)) == 3
    with pytest.raises(ZeroDivisionError) as caught:
        Workers(2).each([lambda: 1 / 0] * 2)
    assert caught.traceback[-1].name == "<lambda>"


def test_without_room_for_forks_the_work_is_done_here(monkeypatch):
    def fork():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", fork)
    assert pids(4096) == {os.getpid()}


@pytest.mark.slow
def test_no_call_leaves_a_thread_that_rules_out_forks():
    for _ in range(3):
        assert pids(100) == {os.getpid()}  # too little for forks
        assert os.getpid() not in pids(4096)
        assert os.getpid() not in Workers(2).each([os.getpid] * 2)
        assert Workers(2).each([os.getpid] * 2, in_place=True) == [os.getpid()] * 2
        assert os.getpid() not in pids(4096)


def test_another_thread_rules_out_forks():
    (other := threading.Timer(60, print)).start()
    try:
        assert pids(4096) == set(Workers(2).each([os.getpid] * 2)) == {os.getpid()}
    finally:
        other.cancel()
