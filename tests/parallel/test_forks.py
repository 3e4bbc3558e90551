"""Work on copies of the process."""

import os
import sys

import pytest

from omnisa.parallel.dispatch import Workers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def forking(monkeypatch):
    monkeypatch.setattr("omnisa.parallel.dispatch.can_fork", lambda: True)


def test_copies_do_the_work_and_then_end():
    (*workers,) = set(Workers(2).each([os.getpid] * 4))
    assert os.getpid() not in workers
    for worker in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)


def test_what_a_copy_cannot_deliver_is_done_here():
    here = os.getpid()
    assert Workers(2).each([lambda: os.getpid() == here or os._exit(9)] * 3) == [True] * 3
    with pytest.raises(ZeroDivisionError):
        Workers(2).each([lambda: 1 / 0] * 2)
