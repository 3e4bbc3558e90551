"""After any edit, the runs are those of the code as it is."""

import io
import logging
import os
import re
import signal
import sys
import threading
import tokenize

import numpy as np
import pytest
from helpers import ROOT, one, study
from pytest import approx

import omnisa
from omnisa.parallel import dispatch
from omnisa.problem import plan
from omnisa.store import fingerprint
from omnisa.store.sample import Sample

FILES = {
    "m.py": (
        "import helper, lake.rates\nfrom lake.fish import Fish\n"
        "def f(a):\n    import late\n"
        "    k = helper.k() * lake.rates.K * Fish.size * Fish().growth() * late.K\n"
        "    return k * a * (float(open('data.txt').read()) if a > 0.7 else 1)\n"
        "def rhs(y, t, a):\n    return a * helper.k() * Fish.size - y\n"
    ),
    "helper.py": "import deeper\ndef k(): return deeper.K\n",
    "deeper.py": "K = 1\n",
    "late.py": "K = 1\n",
    "lake/__init__.py": "from . import rates\n",
    "lake/rates.py": "import lake\nK = 1\n",
    "lake/fish.py": "class Fish:\n    size = 1\n    def growth(self): return 1\n",
    "data.txt": "1",
    "f.toml": 'model = "m.py:f"\nparameters.a = [0, 1]\nmethod.samples = 16',
    "rhs.toml": (
        'model = { rhs = "m.py:rhs", states.x = 1, parameters.a = [1, 2] }\n'
        'outputs = ["size"]\nmethod.samples = 16'
    ),
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)
    for name, text in FILES.items():
        (path := tmp_path / "my-packages" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.chdir(tmp_path / "my-packages")
    return tmp_path / "my-packages"


def edit(path, old, new):
    """So that neither its size nor its time shows it."""
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.slow
def test_every_kind_of_edit_is_seen(project, caplog):
    caplog.set_level(logging.INFO, "omnisa")
    edits = [("deeper.py", "1"), ("lake/rates.py", "1"), ("lake/fish.py", "= 1")]
    edits += [("lake/fish.py", "return 1"), ("late.py", "1"), ("data.txt", "1")]
    omnisa.run("f.toml", out="out", jobs=1)
    for count, (name, old) in enumerate(edits, 1):
        edit(project / name, old, old.replace("1", "2"))
        runs = omnisa.run("f.toml", out="out", jobs=1).runs()
        assert (runs["y"] / runs["a"]).max() == approx(2**count)
    assert "reused" not in caplog.text
    edit(project / "data.txt", "2", "1")
    omnisa.run("f.toml", out="out", jobs=1)
    assert "of which 48 are reused" in caplog.text


@pytest.mark.slow
def test_traced_runs_are_reused_as_long_as_the_equations_are_the_same(project, caplog):
    caplog.set_level(logging.INFO, "omnisa")
    omnisa.run("rhs.toml", out="out")
    edit(project / "m.py", "a * helper.k()", "helper.k() * a")
    omnisa.run("rhs.toml", out="out")
    assert caplog.text.count("reused") == 1
    edit(project / "deeper.py", "1", "3")
    runs = omnisa.run("rhs.toml", out="out").runs()
    assert list(runs["size_x"]) == approx(list(3 * runs["a"]))


def test_workers_get_the_users_package_as_it_is_now(project):
    for k in (1, 2):
        edit(project / "lake/rates.py", "1", str(k))
        edit(project / "late.py", "1", str(k))
        runs = omnisa.run("f.toml", jobs=2).runs()
        assert list(runs["y"]) == approx(list(k * k * runs["a"]))


def test_two_studies_each_have_their_own_helper(tmp_path):
    for k in (1, 2):
        (folder := tmp_path / str(k)).mkdir()
        (folder / "helper.py").write_text(f"K = {k}")
        (folder / "m.py").write_text("import helper\ndef f(): return helper.K")
    models = [omnisa.load_model("m.py:f", tmp_path / k) for k in "12"]
    assert [one(model, ())["y"] for model in models] == [1, 2]


def test_a_global_that_changes_after_the_model_was_made():
    exec("K = 1\ndef f(t, y): return K - y", names := {})
    model = omnisa.Model(rhs=names["f"], states={"x": 0.5})
    assert one(model, "size")["size_x"] == approx(1)
    names["K"] = 2
    assert one(model, "size")["size_x"] == approx(2)
    assert omnisa.simulate(model, 50)["x"].iloc[-1] == approx(2)


def test_reused_runs_are_credited_to_their_own_versions(project, monkeypatch):
    with monkeypatch.context() as earlier:
        version = plan.metadata.version
        earlier.setattr(plan.metadata, "version", lambda n: "0.7" if n == "numpy" else version(n))
        omnisa.run("f.toml", out="out", jobs=1)
    for _ in range(2):
        omnisa.run("f.toml", out="out", jobs=1)
    assert "stored earlier were made with numpy 0.7." in (project / "out/report.html").read_text()


def test_a_lack_of_memory_costs_no_chunk(project, monkeypatch):
    omnisa.run(study(), out="out")
    chunks = sorted(project.glob("out/store/*/*"))

    def fail(_):
        raise MemoryError

    monkeypatch.setattr(Sample, "from_bytes", fail)
    with pytest.raises(MemoryError):
        omnisa.run(study(), out="out")
    assert sorted(project.glob("out/store/*/*")) == chunks


def test_chunks_follow_the_time_from_the_first_one():
    work = dispatch.Work(None, [range(10**6)], 8, 3, compiled=True, together=range(16, 2**17))
    assert work.cut(2) == (0, 2)
    work.took(2, 10.0)
    assert work.cut(2) == (2, 4)
    work.took(2, 0.1)
    assert 25 <= len(range(*work.cut(2))) <= 30


def test_a_study_that_cannot_fit_into_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("omnisa.store.memory.available_memory", lambda: 8e9)
    with pytest.raises(omnisa.InputError, match=r"GB of memory.*Lower `samples`"):
        omnisa.run(study(), samples=2**27)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_gets_through_a_function_that_catches_everything():
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")

    def rhs(t, y):
        try:
            if 5 < t < 9 and y[0] < 0.3:
                signal.raise_signal(signal.SIGINT)
        except:  # noqa: E722
            pass
        return -y * np.i0(y[0]).item()

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for output in ({"name": "size", "times": [10]}, {"name": "peak", "window": [0, 10]}):
            problem = omnisa.Problem(omnisa.Model(rhs=rhs, states={"x": 1}), [output])
            with pytest.raises(KeyboardInterrupt):
                problem(np.empty((1, 0)))
    finally:
        signal.signal(signal.SIGINT, usual)


def code_tokens(source):
    """Without comments, and without the strings that begin and end a line."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    prose = re.compile(r'""".*"""', re.DOTALL)
    return [
        token.string
        for token in tokens
        if token.string.strip()
        and token.type != tokenize.COMMENT
        and not (prose.fullmatch(token.string) and token.line.strip() == token.string)
    ]


@pytest.mark.slow
def test_only_code_counts_in_the_digest_of_the_package():
    source = 'def f():\n    """Why."""\n    x = "#" + \'"\'  # how\n\n    return x\n'
    assert fingerprint._code_in(source) == 'def f():\n    x = "#" + \'"\'\n    return x'
    for path in (ROOT / "omnisa").rglob("*.py"):
        assert code_tokens(fingerprint._code_in(text := path.read_text("utf-8"))) == code_tokens(
            text
        )


def test_a_pattern_that_matches_no_source_is_an_error(monkeypatch):
    monkeypatch.setattr(fingerprint, "DECIDING", ("moved/*.py",))
    with pytest.raises(FileNotFoundError, match="moved"):
        fingerprint.own_code.__wrapped__()
