"""No lost work, and no mixed work."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import OMNISA, ROOT, command, study

import omnisa
from omnisa.parallel import dispatch
from omnisa.store.fingerprint import fingerprint, own_code
from omnisa.store.manifest import FORMAT

SLOW = """
import os, time
def f(a, b):
    time.sleep(0.01 if os.path.exists("stall") else 0.002 * os.path.exists("slowly"))
    with open("calls", "a") as file:
        file.write(".")
    if os.path.exists("stall") and os.path.getsize("calls") > 600:
        time.sleep(60)
    return a + a * b
"""


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)


@pytest.fixture
def slow(tmp_path, monkeypatch):
    (tmp_path / "m.py").write_text(SLOW)
    (tmp_path / "s.toml").write_text(
        'model = "m.py:f"\nparameters = { a = [0, 1], b = [0, 1] }\nmethod.samples = 256'
    )
    monkeypatch.chdir(tmp_path)
    return tmp_path


def tables(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


@pytest.mark.slow
def test_results_depend_on_neither_jobs_nor_chunks(monkeypatch):
    given = {"model": "sbomn3", "outputs": ["shannon", "kappa"], "method": {"samples": 256}}
    first = omnisa.run(given, jobs=1)
    monkeypatch.setattr(dispatch, "MAX_CHUNK_RUNS", 333)
    second = omnisa.run(given, jobs=2)
    pd.testing.assert_frame_equal(first.runs(), second.runs(), check_exact=True)
    pd.testing.assert_frame_equal(first.indices, second.indices, check_exact=True)
    assert not first.indices.equals(omnisa.run(given, seed=1).indices)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_an_interrupted_study_goes_on_where_it_stopped_and_leaves_no_worker(slow, stop):
    for name in ("stall", "calls"):
        (slow / name).touch()
    line = [*OMNISA, "run", "s.toml", "--out", "a", "--jobs", "2"]
    # A process started in the background may inherit an ignored SIGINT.
    with subprocess.Popen(
        line,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while (slow / "calls").stat().st_size <= 600 and process.poll() is None:
            time.sleep(0.02)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(getattr(signal, stop))
        # The pipe stays open as long as any worker lives.
        assert b"Traceback" not in process.communicate(timeout=20)[1] and len(workers) > 2
    with pytest.raises(omnisa.InputError, match="lacks"):
        omnisa.load("a")
    for name in ("stall", "calls"):
        (slow / name).unlink()
    chunks = [path.stem.split("-") for path in slow.glob("a/store/*/*-*.npz")]
    stored = 4 * sum(int(end) - int(start) for start, end in chunks)
    omnisa.run("s.toml", out="a", jobs=1)
    # Some stored runs are made again, to see that they still hold.
    assert stored and (slow / "calls").stat().st_size < 1024 - stored + 40
    omnisa.run("s.toml", out="b", jobs=1)
    assert tables(slow / "a") == tables(slow / "b")


def test_more_samples_reuse_runs_and_a_report_needs_no_model(slow, shell):
    omnisa.run("s.toml", out="a", samples=16, jobs=1)
    (slow / "calls").unlink()
    omnisa.run("s.toml", out="a", samples=32, jobs=1)
    # Some stored runs are made again, to see that they still hold.
    assert (slow / "calls").stat().st_size < 16 * 4 + 30
    before = tables(slow / "a")
    for name in ("m.py", "s.toml", "a/indices.csv"):
        (slow / name).unlink()
    assert shell("report", "a").code == 0
    assert tables(slow / "a") == before
    runs = omnisa.load("a").runs()
    np.testing.assert_array_equal(runs["y"], runs["a"] + runs["a"] * runs["b"])


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "MAX_CHUNK_RUNS", 500)

    def fsync(_):
        if len(list(tmp_path.glob("store/*/*.npz"))) == 4:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full, pytest.raises(OSError, match="No space"):
        full.setattr(os, "fsync", fsync)
        omnisa.run(study(), out=tmp_path)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("store/*/*.npz")}
    assert omnisa.run(study(), out=tmp_path).indices.equals(omnisa.run(study()).indices)
    assert len(kept) == 4 and all(path.stat().st_mtime_ns == when for path, when in kept.items())


@pytest.mark.parametrize("damage", [lambda b: b[:100], lambda b: b[:300] + b"12345678" + b[308:]])
def test_a_damaged_chunk_is_computed_again(tmp_path, caplog, damage):
    expected = omnisa.run(study(), out=tmp_path).indices
    chunk = max(tmp_path.glob("store/*/*.npz"), key=os.path.getsize)
    chunk.write_bytes(damage(chunk.read_bytes()))
    assert omnisa.run(study(), out=tmp_path).indices.equals(expected)
    assert "damaged" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"parameters": {"k": [10, 51]}},
        {"parameters": {"y1": 4}},
        {"solver": {"tolerance": 1e-9}},
        {"outputs": [{"name": "h", "formula": "y2"}]},
        {"method": {"samples": 16, "second_order": True}},
    ],
)
def test_a_changed_study_never_reuses_runs(tmp_path, change):
    given = {
        "model": "sbpred3",
        "outputs": [{"name": "h", "formula": "y1"}],
        "method": {"samples": 16},
    }
    omnisa.run(given, out=tmp_path)
    assert omnisa.run(given | change, out=tmp_path).runs().equals(omnisa.run(given | change).runs())
    assert len(list(tmp_path.glob("store/*/"))) == 2


def test_a_fingerprint_follows_a_function_into_its_helpers_and_globals():
    def digest(source):
        exec(source + "\ndef f(a): return helper(a)", names := {"np": np})
        return fingerprint(names["f"])

    source = "W = {'w': np.ones(2000)}\ndef helper(a): return a * W['w'][1000] * (a < 9)"
    assert digest(source) == digest("# a comment\n" + source)
    changed = [source.replace("9", "8"), source + "\nW['w'][1000] = 2", source.replace("<", ">")]
    assert len({digest(text) for text in (source, *changed)}) == 4


@pytest.mark.parametrize("name", ["indices.csv", "report.html", "store/notes.txt"])
def test_the_users_files_are_never_overwritten(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(omnisa.InputError, match="Move it"):
        omnisa.run(study(), out=tmp_path)
    assert (tmp_path / name).read_text() == "mine"
    assert not list(tmp_path.glob("store/*/*.npz"))


def test_only_omnisas_outdated_files_are_removed(tmp_path):
    omnisa.run(study(lambda x1: np.log(x1 + 3)), out=tmp_path)
    assert (tmp_path / "failed.csv").exists()
    (tmp_path / "figures").mkdir(exist_ok=True)
    (tmp_path / "figures/mine.svg").write_text("mine")
    omnisa.run(study(), out=tmp_path)
    assert not (tmp_path / "failed.csv").exists() and (tmp_path / "figures/mine.svg").exists()


@pytest.mark.slow
def test_two_runs_into_one_folder_take_turns(slow):
    (slow / "slowly").touch()
    line = [*OMNISA, "run", "s.toml", "--out", "a", "--jobs", "1", "--samples", "128"]
    with subprocess.Popen(line) as other:
        assert command(*line[3:]).returncode == other.wait() == 0
    assert (slow / "calls").stat().st_size < 512 + 50
    assert len(omnisa.load("a").runs()) == 512


@pytest.mark.slow
def test_a_change_in_the_solvers_code_never_reuses_runs(tmp_path):
    shutil.copytree(ROOT / "omnisa", tmp_path / "omnisa", ignore=shutil.ignore_patterns("*.pyc"))

    def digest():
        line = "from omnisa.store.fingerprint import own_code; print(own_code())"
        return subprocess.check_output(
            [sys.executable, "-c", line], cwd=tmp_path, text=True
        ).strip()

    assert digest() == own_code()
    with (tmp_path / "omnisa/dynamics/equilibria/trapping_region.py").open("a") as file:
        file.write("ROOM = 1.0")
    assert digest() != own_code()


def test_the_fingerprint_follows_that_code(tmp_path, monkeypatch):
    omnisa.run(study(), out=tmp_path)
    monkeypatch.setattr("omnisa.problem.plan.own_code", lambda: "corrected")
    omnisa.run(study(), out=tmp_path)
    assert len(list(tmp_path.glob("store/*/"))) == 2


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_store_of_any_format_opens_whole(tmp_path, caplog, number):
    fixture = ROOT / f"tests/fixtures/format-{number}"
    shutil.copytree(fixture / "store", tmp_path / "store")
    result = omnisa.load(tmp_path)
    result.save(tmp_path)
    for path in fixture.glob("*.csv"):
        expected = pd.read_csv(path)
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / path.name)[expected.columns], expected, atol=1e-9
        )
    for text in (caplog.text, (tmp_path / "report.html").read_text("utf-8")):
        assert ("solver has since been corrected" in text) == (number < 3)
    record = json.loads((tmp_path / "store/study.json").read_bytes())
    (tmp_path / "store/study.json").write_text(json.dumps(record | {"format": 99}))
    with pytest.raises(omnisa.InputError, match="Upgrade"):
        omnisa.load(tmp_path)
