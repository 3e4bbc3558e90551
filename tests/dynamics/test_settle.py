"""Where runs end up, against closed forms, SciPy and the reference rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT, model, one, reference, scipy_path
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq

import omnisa
from omnisa.util import effort

ROWS = pd.read_csv(DATA / "barreto-rows.csv")
VANDERMEER = reference("vandermeer")["vandermeer"]


@pytest.mark.parametrize("name", ROWS["model"].unique())
def test_barreto_rows(name):
    rows = ROWS[ROWS["model"] == name].dropna(axis=1)
    found = omnisa.evaluate(
        name, rows[list(omnisa.load_model(name).parameters)], ["regime", "shannon"]
    )
    assert list(found["regime"]) == list(rows["regime"])
    allowed = np.where(rows["regime"] == "cycle", 1e-3, 1e-6)
    assert (abs(found["shannon"] - rows["shannon"]) < allowed).all()


@pytest.mark.parametrize("case", VANDERMEER, ids=lambda c: f"{c['set']}-{c['params']['c']}")
def test_vandermeer_attractors(case):
    name = case["model"].removesuffix("_plain_theta1") + "_plain_theta1" * ("plain" in case["set"])
    values = case["params"] | dict(zip(["x1", "x2", "x3"], case["x0"], strict=True))
    window = {"name": "persistence", "window": [2500, 5000]}
    row = one(name, ["regime", "size", "min_size", "max_size", window], **values)
    assert row["regime"] == case["attractor"]
    assert [x for x in ("x1", "x2", "x3") if row[f"size_{x}"] > 0] == case["survivors"]
    if (persists := case["persistence_T5000_thr1e-6"]) is not None:
        assert row["persistence"] == persists
    for end in ("min", "max"):
        for x, log in case.get(f"log10_{end}", {}).items():
            if log > -300:
                assert np.log10(row[f"{end}_size_{x}"]) == approx(log, abs=0.05, rel=1e-3)


def test_a_trough_far_below_the_smallest_float_is_no_extinction():
    values = omnisa.load_model("tritrophic_competition").presets["2b"] | {"c": 0, "x3": 0}
    pair = model(
        {"x1": "x1*(r*(1 - x1/K) - a1*x2/(1 + b1*x1))", "x2": "x2*(a1*x1/(1 + b1*x1) - d1)"},
        0.5,
        **{k: values[k] for k in ("r", "K", "a1", "b1", "d1")},
    )
    row = one(pair, ["min_log_size", {"name": "richness", "threshold": 0}])
    assert row["min_log_size"] / np.log(10) == approx(-39504, rel=1e-3)
    assert row["richness"] == 2


@pytest.mark.parametrize("rate", ["e*(2 - w)", "e*w*(2 - w)/2"])
def test_a_slow_drift_under_an_oscillation_is_never_averaged(rate):
    drifting = model({"x": "v", "v": "-x", "w": rate}, 1.0, {"solver": {"max_steps": 8000}}, e=1)
    table = omnisa.evaluate(drifting, {"e": [1e-2, 1e-3, 1e-4, 1e-5]}, "size_w")
    assert table["size_w"][0] == approx(2)
    assert table["size_w"].dropna().to_numpy() == approx(2, rel=1e-4)
    assert table["size_w_reason"][3].startswith("failed: out of steps")


@pytest.mark.parametrize("max_steps", [1000, 3000, 400_000])
def test_a_stiff_run_with_an_absent_species_takes_few_steps(max_steps):
    rates = {"x": "1000*x*(1 - x - y)", "y": "y*(0.01*x - 0.0101)", "z": "z*(10*x - 1)"}
    given = model(rates, [0.3, 0.4, 0.0], {"solver": {"max_steps": max_steps}})
    row = one(given, ["regime", "size"])
    assert list(row[["regime", "size_x", "size_y", "size_z"]]) == ["equilibrium", approx(1), 0, 0]


def test_an_equilibrium_is_found_where_the_jacobian_overflows():
    row = one("sbomn3_diet", ["regime", "size"], k=100, ao=3.3, c2=0.17, b2=0.3)
    assert row["regime"] == "equilibrium"
    expected = np.log(0.4 * row["size_y1"]) - 3.3 * row["size_y3"] / 0.17
    assert np.log(row["size_y2"]) == approx(expected, abs=1e-3)
    assert expected < -400


def test_gompertz_growth_towards_a_capacity_of_0_is_an_extinction():
    row = one("sbomn3", ["regime", "size"], y2=0, b2=0)
    assert (row["regime"], row["size_y3"], row["size_y1"]) == ("equilibrium", 0, approx(row["k"]))


def test_a_slow_decline_is_an_extinction():
    rivals = model({"x": "x*(1 - x - 0.5*y)", "y": "y*(1 - y - a*x)"}, a=1 + 1e-6)
    row = one(rivals, ["persistence", "size"])
    assert (row["persistence"], row["size_y"], row["size_x"]) == (0, 0, approx(1))


@settings(max_examples=30)
@given(st.floats(1.05, 3), st.floats(-3, 1), st.floats(1e-3, 2), st.booleans())
def test_a_bistable_run_ends_where_its_start_decides(a, log_size, gap, first):
    rivals = model({"x": "x*(1 - x - a*y)", "y": "y*(1 - y - a*x)"}, a=2.0)
    y = np.exp(log_size)
    row = one(rivals, ["size"], a=a, x=y * np.exp(gap if first else -gap), y=y)
    assert (row["size_x"], row["size_y"]) == approx((1, 0) if first else (0, 1))


@pytest.mark.parametrize("mu", [-1e-2, -1e-4, 1e-4, 1e-2, 1.0])
def test_either_side_of_a_hopf_point(mu):
    rates = {"x": "mu*x - y - x*(x^2 + y^2)", "y": "x + mu*y - y*(x^2 + y^2)"}
    row = one(model(rates, [0.3, 0.0], mu=mu), ["regime", "max_size_x"])
    assert row["regime"] == ("cycle" if mu > 0 else "equilibrium")
    assert row["max_size_x"] == approx(np.sqrt(max(mu, 0)), rel=0.02, abs=1e-9)


def test_an_epidemic_reaches_its_final_size():
    sir = model(
        {"S": "-beta*S*I", "I": "beta*S*I - gamma*I", "R": "gamma*I"},
        [0.99, 0.01, 0],
        beta=0.5,
        gamma=0.2,
    )
    rows = omnisa.evaluate(sir, {"beta": [0.1, 0.21, 0.5, 3.0]}, ["size", "regime"])
    for row in rows.itertuples():
        final = brentq(
            lambda s, r0=row.beta / 0.2: s - 0.99 * np.exp(r0 * (s - 1)), 1e-12, 0.99, xtol=1e-16
        )
        assert (row.regime, row.size_I) == ("equilibrium", 0)
        assert (row.size_S, row.size_R) == approx((final, 1 - final), rel=2e-6)


@pytest.mark.slow
def test_robertson_is_stiff_and_right():
    rates = {"A": "-k1*A + k3*B*C", "B": "k1*A - k3*B*C - k2*B^2", "C": "k2*B^2"}
    reaction = model(rates, [1, 0, 0], k1=0.04, k2=3e7, k3=1e4)
    times = [0.4, 40, 4e3, 4e5]
    row = one(reaction, [{"name": "size", "times": times}, "size"])
    found = [[row[f"size_{x}@{t:g}"] for x in "ABC"] for t in times]
    assert found == approx(scipy_path(reaction, times, "Radau"), rel=1e-5)
    assert [row[f"size_{x}"] for x in "ABC"] == approx([0, 0, 1], abs=1e-6)


@pytest.mark.slow
def test_hastings_powell_is_irregular():
    rates = {
        "x": "x*(1 - x) - 5*x*y/(1 + b*x)",
        "y": "5*x*y/(1 + b*x) - 0.1*y*z/(1 + 2*y) - 0.4*y",
        "z": "0.1*y*z/(1 + 2*y) - 0.01*z",
    }
    chain = model(rates, [0.8, 0.2, 9], b=3.0)
    rows = omnisa.evaluate(chain, {"b": [2.0, 2.2, 3.0]}, ["regime", "size_z", "resilience"])
    assert list(rows["regime"]) == ["equilibrium", "cycle", "irregular"]
    assert rows["resilience_reason"][2] == "no_equilibrium"
    long = scipy_path(chain, np.linspace(1000, 9000, 8001))
    assert rows["size_z"][2] == approx(long[:, 2].mean(), rel=0.02)


def test_a_far_slower_state_is_waited_for():
    rates = {"N": "N*(1 - N/10) - P*N/(1 + N)", "P": "1e-13*(4 - P)"}
    row = one(model(rates, [10, 0.1]), ["size"])
    assert (row["size_N"], row["size_P"]) == approx((0, 4))


def test_a_run_that_a_switch_holds_has_a_size_but_no_eigenvalues():
    held = model({"N": "N*(1 - N/10) - (N if N > 5 else 0)"})
    row = one(held, ["size", "resilience", "susceptibility"])
    assert (row["size_N"], row["resilience_reason"]) == (approx(5), "on_a_switch")
    assert np.isnan(row["susceptibility_N"])


def test_neutral_cycles_keep_their_amplitude():
    classic = model({"x": "x*(a - y)", "y": "y*(x - 2)"}, [1, 1], a=1.5)
    row = one(classic, ["regime", "size", "max_size_x"])
    level = 1 + 1 - (1.5 - 1.5 * np.log(1.5))
    assert (row["regime"], row["size_x"], row["size_y"]) == (
        "cycle",
        approx(2, 1e-5),
        approx(1.5, 1e-5),
    )
    assert row["max_size_x"] == approx(brentq(lambda x: x - 2 * np.log(x) - level, 2, 20), rel=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("speed", [1e-6, 1e6])
def test_units_do_not_matter(unit, speed):
    rates = {"R": "p*(u - R - R*N/u)", "N": "p*N*(2*R/u - 1)"}
    row = one(model(rates, [0.0, 0.1 * unit], u=unit, p=speed), ["size", "resilience"])
    assert [row["size_R"] / unit, row["size_N"] / unit, row["resilience"] / speed] == approx(
        [0.5, 1, 1], rel=1e-6
    )


def test_states_may_go_negative():
    spring = model({"x": "v", "v": "-0.3*v - x - 2"}, [1, 0])
    row = one(spring, ["size", "shannon"])
    assert (row["size_x"], row["size_v"]) == approx((-2, 0), abs=1e-9)
    assert row["shannon_reason"] == "negative_size"
    assert one(model({"x": "x*(1 - x^2)"}), ["size"], x=-0.5)["size_x"] == approx(-1)


def test_a_conserved_quantity_is_kept():
    row = one(model({"a": "b - 2*a", "b": "2*a - b"}, [3, 0]), ["size", "resilience"])
    assert (row["size_a"], row["size_b"], row["resilience"]) == approx((1, 2, 3), abs=1e-6)


@pytest.mark.parametrize("rate", ["x", "x^2", "1"])
def test_growth_without_bound_is_named(rate):
    row = one(model({"x": rate}), ["regime", "size"])
    assert (row["regime"], row["size_x_reason"]) == ("diverged", "diverged")
    assert np.isnan(row["size_x"])


def test_a_rate_without_a_value_fails_by_name():
    row = one(model({"x": "sqrt(x - 0.5) - 2"}), ["regime", "size"])
    assert row["regime"] == "failed"
    assert row["size_x_reason"].startswith("failed")


@pytest.mark.slow
def test_a_row_does_not_depend_on_its_neighbours():
    problem = omnisa.Problem("polyphagy_competition", ["size", "variability", "permanence_margin"])
    unit = np.random.default_rng(0).random((150, len(problem.names)))
    whole = problem(unit).select_dtypes(float).to_numpy()
    parts = pd.concat(problem(part) for part in np.array_split(unit[::-1], 9))
    np.testing.assert_array_equal(parts.select_dtypes(float).to_numpy()[::-1], whole)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [{}, {"shortcuts": False, "tolerance": 3e-10}])
def test_a_small_total_beside_a_large_one(solver):
    enzyme = omnisa.load_model(ROOT / "benchmarks/models/michaelis_menten.toml")
    study = {"model": enzyme, "outputs": ["size"], "vary": ["kon", "E"], "solver": solver}
    runs = omnisa.run(study, samples=8).runs()
    assert list(runs["size_E"] + runs["size_C"]) == approx(list(runs["E"]), rel=1e-6)


def test_an_oscillation_that_dies_down_and_then_grows_is_not_lost():
    # While m is negative the amplitude shrinks far below any tolerance.
    rates = {"x": "m*(x - 2) - (y - 2) - (x - 2)*r", "y": "x - 2 + m*(y - 2) - (y - 2)*r"}
    rates["m"] = "0.002*(0.01 - m)"
    delayed = model(rates, [2.3, 2, -1], {"definitions": {"r": "(x - 2)^2 + (y - 2)^2"}})
    row = one(delayed, ["regime", "max_size_x"])
    assert (row["regime"], row["max_size_x"]) == ("cycle", approx(2.1, rel=1e-4))


@pytest.mark.slow
def test_extrapolation_keeps_a_conserved_quantity():
    values = {"Vm": 0.332796, "Rm": 1.512089, "Lambda": 0.696569, "g": 0.276116, "N": 2.139581}
    row = one(ROOT / "benchmarks/models/npz.toml", ["regime", "size"], **values)
    assert (row["regime"], sum(row[f"size_{x}"] for x in "NPZ")) == ("cycle", approx(2.539581))


def test_a_slow_spiral_keeps_its_conserved_quantity():
    uptake, grazing = "0.615*N*P/(0.874 + N)", "1.374*(1 - exp(-P/2))*Z"
    rates = {
        "N": f"0.16*D - {uptake}",
        "P": f"{uptake} - 0.1*P - {grazing}",
        "Z": f"0.3*{grazing} - 0.0986*Z",
        "D": f"0.1*P + 0.0986*Z + 0.7*{grazing} - 0.16*D",
    }
    row = one(model(rates, [4, 0.5, 0.2, 0]), ["regime", "total_size"])
    assert (row["regime"], row["total_size"]) == ("cycle", approx(4.7, rel=1e-5))


def test_lapack_traps_the_runs_that_the_lanes_do(monkeypatch):
    problem = omnisa.Problem("sbomn4", "shannon")
    rows = np.random.default_rng(0).random((11, len(problem.names)))
    with effort.counting() as in_lanes:
        expected = problem(rows)["shannon"].to_numpy()
    monkeypatch.setattr("omnisa.dynamics.equilibria.trapping_region.MOST_IN_LANES", 0)
    with effort.counting() as by_lapack:
        assert problem(rows)["shannon"].to_numpy() == approx(expected, rel=1e-9)
    assert by_lapack.steps == approx(in_lanes.steps, rel=0.2)
