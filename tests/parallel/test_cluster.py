import subprocess
import sys
import time

import pytest
from helpers import OMNISA, model

import omnisa

distributed = pytest.importorskip("distributed")

MODEL = """
import time, beside
def f(a, b):
    time.sleep(0.01)
    return a + beside.product(a, b)
"""


def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path):
    (home := tmp_path / "home").mkdir()
    (home / "m.py").write_text(MODEL)
    (home / "beside.py").write_text("def product(a, b): return a * b")
    (home / "s.toml").write_text(
        'model = "m.py:f"\nparameters = { a = [0, 1], b = [0, 1] }\nmethod.samples = 192'
    )
    options = {"n_workers": 0, "host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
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
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    (home / "m.py").write_text(MODEL.replace("0.01", "0"))
    assert omnisa.load(home / "far").runs().equals(omnisa.run(home / "s.toml").runs())
