"""Dask, on clusters that the tests start on this machine."""

import os
import subprocess
import sys
import threading
import time

import joblib
import pytest
from helpers import OMNISA, model

import omnisa
from omnisa.parallel.dispatch import Work, Workers

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

LOCAL = {"n_workers": 0, "host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
MODEL = """
import time, beside
def f(a, b):
    time.sleep(0.01)
    return a + beside.product(a, b)
"""


def test_a_cluster_that_loses_a_worker_gives_the_local_results_or_reports_the_crash(tmp_path):
    (home := tmp_path / "home").mkdir()
    (home / "m.py").write_text(MODEL)
    (home / "beside.py").write_text("def product(a, b): return a * b")
    (home / "s.toml").write_text(
        'model = "m.py:f"\nparameters = { a = [0, 1], b = [0, 1] }\nmethod.samples = 192'
    )
    with distributed.LocalCluster(**LOCAL) as cluster, distributed.Client(cluster) as client:
        address = cluster.scheduler_address
        line = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
        line += ["--no-nanny", "--no-dashboard", "--nthreads", "1"]
        workers = [subprocess.Popen(line, cwd=tmp_path) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=60)
            with subprocess.Popen(
                [*OMNISA, "run", "s.toml", "--out", "far", "--scheduler", address], cwd=home
            ) as run:
                while len(list(home.glob("far/store/*/*.npz"))) < 3 and run.poll() is None:
                    time.sleep(0.05)
                assert any(client.processing().values())
                workers[0].kill()
                assert run.wait(120) == 0
            more = {"series": {"w": {"table": {"t": [0, 9], "w": [1, 2]}, "repeat": 10}}}
            more["events"] = [{"every": 5, "set": {"N": "N*(1 - h)"}}]
            stock = model({"N": "r*w*N*(1 - N)"}, more=more, r=[0.5, 1], h=[0.1, 0.5])
            outputs = ["size", {"name": "misfit", "data": {"t": [3, 12], "N": [1, 0.8]}}]
            compiled = {"model": stock, "outputs": outputs, "method": {"samples": 256}}
            assert (
                omnisa.run(compiled, scheduler=address).runs().equals(omnisa.run(compiled).runs())
            )
            cluster.scheduler.allowed_failures = 0
            crashing = {"model": lambda a: a if os.getpid() == here else os._exit(1)}
            crashing["parameters"], here = {"a": [0, 1]}, os.getpid()
            with pytest.raises(omnisa.RunError, match=r"crashed.* with a="):
                omnisa.run(crashing, samples=16, scheduler=address)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    (home / "m.py").write_text(MODEL.replace("0.01", "0"))
    assert omnisa.load(home / "far").runs().equals(omnisa.run(home / "s.toml").runs())


@pytest.fixture
def cluster():
    """Its workers are threads of this process."""
    options = LOCAL | {"processes": False, "protocol": "tcp://", "threads_per_worker": 1}
    with distributed.LocalCluster(**options) as started:
        yield started


def workers_used(workers, chunks):
    def compute(start, stop):
        time.sleep(0.05)
        return distributed.get_worker().address

    work = Work(compute, [range(chunks)], 1, 1, True, together=range(1))
    return (address for _, _, address in workers.results([work]))


def test_workers_that_join_late_are_waited_for_and_all_used(cluster, caplog):
    threading.Timer(0.7, cluster.scale, [1]).start()
    used = workers_used(Workers(scheduler=cluster.scheduler_address), 400)
    seen = {next(used)}  # one thread is a cluster too
    assert "no workers yet" in caplog.text
    cluster.scale(4)
    assert any(seen.add(address) or len(seen) == 4 for address in used)
    used.close()


def test_the_users_own_dask_backend_is_used(cluster):
    cluster.scale(2)
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        with joblib.parallel_config("dask"):
            assert set(workers_used(Workers(), 4)) <= set(client.nthreads())


def test_a_worker_with_another_omnisa_is_refused(cluster, monkeypatch):
    cluster.scale(1)
    workers = Workers(scheduler=cluster.scheduler_address)
    with monkeypatch.context() as patch, pytest.raises(omnisa.RunError, match=r"tcp.* no omnisa"):
        patch.setattr("omnisa.parallel.cluster.ASK_IDENTITY", "__import__('no_such_omnisa')")
        next(workers_used(workers, 2))
    # A worker that joins during a call gets chunks before it can be asked.
    monkeypatch.setattr(
        "omnisa.parallel.dispatch.identity", lambda: threading.current_thread().name
    )
    with pytest.raises(omnisa.RunError, match=r"a worker has \S*Dask"):
        next(workers_used(workers, 2))
