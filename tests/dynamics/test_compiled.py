"""The machine code, the steppers and the cache."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from helpers import model, scipy_path
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.special import erf

import omnisa
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.kernels import cache
from omnisa.dynamics.kernels.codegen import MachineCode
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


def doubled(x):
    return 2 * x


def test_processes_add_to_what_the_others_have_compiled(tmp_path, monkeypatch):
    monkeypatch.setenv("OMNISA_CACHE_DIR", str(tmp_path / "cache"))

    def in_a_process(name):
        monkeypatch.setattr(cache, "_scratch", lambda: SimpleNamespace(name=tmp_path / name))
        return cache.compiled(doubled)

    one, other, later = map(in_a_process, "abc")
    assert [one(1), other(1), one(1.5), other(1j), other(1.5)] == [2, 2, 3, 2j, 3]
    assert [later(1), later(1.5), later(1j)] == [2, 3, 2j]
    assert [f.dispatcher.stats.cache_misses.total() for f in (one, other, later)] == [2, 1, 0]
