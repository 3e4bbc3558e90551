"""The machine code, the steppers and the cache."""

import contextlib
import os
import re
import subprocess
import sys
import time
from dataclasses import replace
from importlib import util
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import psutil
import pytest
import sympy
from helpers import model, scipy_path
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.special import erf

import omnisa
from omnisa.dynamics import fates
from omnisa.dynamics.integration import integrate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.kernels import cache, jit, pipelines
from omnisa.dynamics.kernels.codegen import MachineCode
from omnisa.dynamics.kernels.ops import where
from omnisa.dynamics.kernels.packs import lanes, packs
from omnisa.dynamics.structure import event_functions
from omnisa.dynamics.systems.prepare import prepare
from omnisa.equations import algebra
from omnisa.equations.solver_settings import Settings


@pytest.mark.parametrize(
    ("formula", "function", "points"),
    [
        ("exp(x)", np.exp, np.linspace(-700, 700, 5001)),
        ("log(x)", np.log, np.geomspace(1e-310, 1e308, 5001)),
        ("log(x)", np.log, np.linspace(0.5, 2, 5001)),
        ("tanh(x)", np.tanh, np.linspace(-20, 20, 5001) ** 3),
        ("tan(x)", np.tan, np.linspace(-9, 9, 100)),
        ("atan(x)", np.arctan, np.linspace(-9, 9, 100)),
        ("sinh(x)", np.sinh, np.linspace(-5, 5, 100) ** 3),
        ("cosh(x)", np.cosh, np.linspace(-9, 9, 100)),
        ("erf(x)", erf, np.linspace(-3, 3, 100)),
        ("log10(x) + log2(x)", lambda x: np.log10(x) + np.log2(x), np.geomspace(1e-9, 1e9, 100)),
        ("floor(x) + 2*ceil(x)", lambda x: np.floor(x) + 2 * np.ceil(x), np.arange(-9, 9, 0.25)),
        ("sign(x) + 3*x % -2", lambda x: np.sign(x) + 3 * x % -2, np.arange(-9, 9, 0.25)),
        ("abs(x)^1.7", lambda x: abs(x) ** 1.7, np.linspace(-9, 9, 100)),
    ],
)
def test_functions_match_numpy(formula, function, points):
    system = prepare(model({"x": formula}, -1.0).equations)
    found = system.rates(points[:, None], np.empty((len(points), 0)))[:, 0]
    assert found == approx(function(points), rel=2e-14, abs=1e-300)


@pytest.mark.parametrize("name", omnisa.list_models())
def test_rates_and_jacobian_match_the_plain_equations(name):
    equations = omnisa.load_model(name).equations
    system, p = prepare(equations), np.array([equations.defaults])
    x = np.array([equations.initial]) * np.linspace(0.7, 0.9, system.n)
    values = dict(zip(equations.states + equations.parameters, np.r_[x[0], p[0]], strict=True))
    plain = np.array([algebra.evaluate(rate, values) for rate in equations.rates])
    z, q, steps = system.coordinates(x), system.constants(p), 1e-6 * np.eye(system.n)
    assert system.rates(z, q)[0] * np.where(system.logged, x[0], 1) == approx(plain, rel=1e-11)
    slopes = [(system.rates(z + e, q) - system.rates(z - e, q))[0] / 2e-6 for e in steps]
    assert system.jacobian(z, q)[0] == approx(np.transpose(slopes), abs=1e-7)


@pytest.mark.parametrize(("implicit", "order"), [(False, 5), (True, 4)])
@pytest.mark.parametrize(("rate", "exact"), [("t + x", np.e - 2), ("1 - x^2", np.tanh(1))])
def test_order_of_the_steppers(implicit, order, rate, exact):
    system, errors = prepare(model({"x": rate}, -1.0).equations), []  # a plain state
    for steps in (32, 64):
        batch = Batch(system, np.empty((1, 0)), np.zeros((1, 1)), Settings(max_step=1 / steps), 0.0)
        batch.implicit[:], batch.h[:], batch.until[:] = implicit, 1, 1
        batch.advance(batch.everyone, 100, tolerance=1e3)
        errors.append(abs(batch.z[0, 0] - exact))
    assert np.log2(errors[0] / errors[1]) > order - 0.3


@pytest.mark.parametrize(
    "name", ["sbomn3_diet", "sbomn4_nutrient", "polyphagy_tritrophic", "lv_chain"]
)
def test_trajectories_match_scipy(name):
    path = omnisa.simulate(name, 60, points=13).set_index("t")
    assert path.to_numpy() == approx(scipy_path(name, path.index), rel=2e-6)


@pytest.mark.slow
@given(st.lists(st.integers(-40, 40), min_size=2, max_size=9, unique=True), st.booleans())
@settings(max_examples=20)
def test_tables_are_read_as_numpy_reads_them(knots, even):
    knots = np.arange(len(knots)) * 0.5 if even else np.sort(knots) / 4
    values, x = np.cos(knots), np.arange(-11, 11, 0.125)
    rate = algebra.interpolated(sympy.Symbol("x"), knots, values, linear=True)
    system = prepare(replace(model({"x": "0"}, -1.0).equations, rates=(rate,)))
    assert system.rates(x[:, None], np.empty((len(x), 0)))[:, 0] == approx(
        np.interp(x, knots, values)
    )


def test_the_names_of_newer_functions_stay_free_for_parameters():
    named = model({"x": "floor(sign + 0.5) + erf - x + floor(log10(1000))"}, sign=2, erf=1)
    assert omnisa.evaluate(named, None, "size")["size_x"][0] == approx(6)


def test_the_kernel_is_vector_code():
    assembly = prepare(omnisa.load_model("sbomn3").equations).code.assembly()
    assert len(re.findall(r"mulpd|fmadd\d*pd|fmul(\.2d|\tv)", assembly)) > 50
    assert not re.findall(r"mulsd|divsd|fmadd\d*sd|\bcall", assembly)


def test_a_damaged_or_unwritable_cache_only_costs_time(tmp_path, monkeypatch):
    program = prepare(model({"x": "x*(1.25 - x)"}).equations).program
    monkeypatch.setenv("OMNISA_CACHE_DIR", str(tmp_path))
    source = MachineCode(program)._source
    (entry,), whole = tmp_path.iterdir(), cache.read(source)
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 0xFF
    entry.write_bytes(content)
    assert not cache.read(source)
    MachineCode(program)
    assert cache.read(source) == whole
    monkeypatch.setenv("OMNISA_CACHE_DIR", str(entry / "below a file"))
    assert all(MachineCode(program).addresses)


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """A call gives `jit` the state that it has in a new process. All share one empty cache."""
    monkeypatch.setenv("OMNISA_CACHE_DIR", str(tmp_path / "cache"))

    def start(name):
        monkeypatch.setattr(jit, "scratch", lambda: SimpleNamespace(name=tmp_path / name))
        monkeypatch.setattr(jit, "_failures", [])

    return start


def doubled(x):
    return 2 * x


def test_processes_add_to_what_the_others_have_compiled(new_process):
    def in_a_process(name):
        new_process(name)
        function = jit.compiled(doubled)
        return lambda x: new_process(name) or function(x), function

    (one, other, later), functions = zip(*map(in_a_process, "abc"), strict=True)
    assert [one(1), other(1), one(1.5), other(1j), other(1.5)] == [2, 2, 3, 2j, 3]
    assert [later(1), later(1.5), later(1j)] == [2, 3, 2j]
    assert [f.dispatcher.stats.cache_misses.total() for f in functions] == [2, 1, 0]


def test_the_cache_serves_another_copy_of_the_same_source(new_process, tmp_path, monkeypatch):
    found = []
    for copy, factor in (("a", 2), ("b", 2), ("c", 3)):
        (source := tmp_path / f"install-{copy}" / "scaling.py").parent.mkdir()
        source.write_text(f"FACTOR = {factor}\ndef scaled(x):\n    return FACTOR * x\n")
        os.utime(source, (1e9 + len(found),) * 2)
        module = util.module_from_spec(spec := util.spec_from_file_location("scaling", source))
        monkeypatch.setitem(sys.modules, "scaling", module)
        spec.loader.exec_module(module)
        new_process(copy)
        scaled = jit.compiled(module.scaled)
        found.append((scaled(1), scaled.dispatcher.stats.cache_hits.total()))
    assert found == [(2, 0), (2, numba.version_info.short >= jit._STAMPS_BY_CONTENT), (3, 0)]


@pytest.mark.parametrize("module", [event_functions, algebra, pipelines, fates])
def test_the_cache_key_follows_the_imports(module, monkeypatch):
    """`Signal` is compiled in from a file that has no numba code. `fates` is not."""
    before, scan = cache.source_digest(source := Path(integrate.__file__)), cache._scan

    def edited(path):
        return (b"edited", scan(path)[1]) if path == Path(module.__file__) else scan(path)

    monkeypatch.setattr(cache, "_scan", edited)
    assert (cache.source_digest(source) == before) == (module is fates)


def _changed(*_, **__):
    raise AttributeError("changed\nin this release")


BREAKAGES = {
    "nothing": lambda patch: None,
    "a class is gone": lambda patch: (
        patch.delitem(sys.modules, pipelines.__name__),
        patch.delattr("numba.core.codegen.JITCodeLibrary"),
    ),
    "a method": lambda patch: patch.setattr(pipelines._ForCallers, "_optimize_functions", _changed),
    "a constructor": lambda patch: patch.setattr(pipelines.WithinCallers, "__init__", _changed),
    "an option": lambda patch: patch.setitem(jit._OPTIONS, "_withdrawn", True),
    "the cache": lambda patch: patch.setattr("numba.core.caching.Cache.__init__", _changed),
    "its files": lambda patch: patch.setattr("numba.core.caching.Cache.load_overload", _changed),
}


def _ramp(x):
    return where(x > 0, x / 3, 0)


def _add_ramp(values):
    packs(values)[0] += ramp(packs(values)[0])  # noqa: F821


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_a_change_in_numba_falls_back_to_plain_njit(breakage, new_process, monkeypatch, caplog):
    new_process("a")
    BREAKAGES[breakage](monkeypatch)
    monkeypatch.setattr(jit.log, "handlers", [caplog.handler])
    monkeypatch.setattr(jit.log, "propagate", False)
    monkeypatch.setitem(globals(), "ramp", jit.inner(_ramp))
    values = lanes(1)
    values[0] = x = np.linspace(-1, 1, values.size)
    jit.compiled(_add_ramp)(values)
    assert np.array_equal(values[0], x + np.maximum(x, 0) / 3) and jit.compiled(doubled)(2) == 4
    lines = [message for message in caplog.messages if "plain numba.njit" in message]
    assert len(lines) == (breakage != "nothing") and "\n" not in "".join(lines)


def refusing(values):
    values[0] += 1
    raise ValueError


def test_an_error_at_run_time_is_no_reason_to_fall_back(new_process):
    new_process("a")
    with pytest.raises(ValueError):
        jit.compiled(refusing)(values := np.zeros(1))
    assert values[0] == 1 and not jit._failures


@pytest.mark.slow
@pytest.mark.parametrize("end", ["pass", "os._exit(1)"])
def test_the_precompiling_child_ends_with_its_parent(end, tmp_path):
    script = "import os; from omnisa.dynamics.attractors import precompile\n"
    script += f"print(precompile._start_child().pid, flush=True); {end}"
    env = os.environ | {"OMNISA_CACHE_DIR": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, check=False)
    with contextlib.suppress(psutil.NoSuchProcess):
        child = psutil.Process(int(done.stdout))
        while child.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.05)
    assert not done.stderr and not list(tmp_path.glob("cache/*.zip"))[2:]  # it did not finish
    assert end != "pass" or not list(tmp_path.glob("omnisa-*"))
