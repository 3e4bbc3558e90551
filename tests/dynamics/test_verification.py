"""The tests in the plain equations refute false verdicts, and pass true ones."""

import numpy as np
import pytest
from helpers import DATA, model, one
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import omnisa
from omnisa.dynamics.attractors import settle
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.verification.balance import imbalance
from omnisa.dynamics.verification.claims import Claim
from omnisa.dynamics.verification.drift import Lap, is_drifting
from omnisa.dynamics.verification.invasion import can_invade
from omnisa.dynamics.verification.plain import plain_rates


def claimed(rates, sizes, remnants=0.0):
    """The plain rates, and the claim that a run ends at these sizes with those at 0 lost."""
    x = np.array([sizes], float)
    claim = Claim(np.zeros(1), x, np.zeros((1, 0)), np.abs(x), x == x, x == 0, 0 * x + remnants)
    return plain_rates(model(rates).equations), claim


@pytest.mark.parametrize(
    ("rates", "sizes", "fault"),
    [
        ({"x": "x*(2 - x)"}, [2], 0),
        ({"x": "x*(2 - x)"}, [2 + 1e-7], 0),
        ({"x": "x*(2 - x)"}, [2.001], Fate.NOT_AT_REST),
        ({"x": "x*(3 - x)", "y": "x - 1 - y"}, [3, 0], Fate.NOT_AT_REST),
        ({"x": "y", "y": "1e6*(1 - x*x)*y - x"}, [2, -2 / 3e6], Fate.NOT_AT_REST),
        ({"x": "1e-30"}, [1], Fate.NOT_AT_REST),
        ({"x": "y - x", "y": "x - y"}, [1, 1 + 1e-7], 0),
        ({"x": "y - x", "y": "x - y - 1e-11*y**2"}, [1, 1], Fate.NOT_AT_REST),
        ({"x": "y - x", "y": "x - y - 1e-18*y**2"}, [1, 1], Fate.BEYOND_PRECISION),
        ({"x": "0.2 - (0.5 if x > 1 else 0)"}, [1 + 4e-7], 0),
        ({"x": "-x*y/(x + y)", "y": "x*y/(x + y) - y"}, [0, 0], 0),
    ],
)
def test_rest(rates, sizes, fault):
    with np.errstate(all="ignore"):
        assert imbalance(*claimed(rates, sizes), 1e-5)[0] == fault


@given(st.floats(-12, 12), st.floats(-12, 12))
def test_rest_is_judged_alike_in_any_units(log_size, log_speed):
    size, speed = 10**log_size, 10**log_speed
    rates = {"x": f"{speed}*x*(1 - x/{size})"}
    found = [imbalance(*claimed(rates, [size * off]), 1e-5)[0] for off in (1 + 1e-6, 1 + 1e-4)]
    assert found == [0, Fate.NOT_AT_REST]


RATIO = {"N": "N - 3*N*P/(N + P)", "P": "2*N*P/(N + P) - 0.5*P"}


@pytest.mark.parametrize(
    ("rates", "sizes", "remnants", "invades"),
    [
        ({"N": "1 - N", "P": "P*(N - 1.01)"}, [1, 0], 0, False),
        ({"N": "1 - N", "P": "P*(N - 0.99)"}, [1, 0], 0, True),
        ({"N": "N*(1 - 5*N**0.02)"}, [0], 0, True),
        ({"E": "0.9*I - E", "I": "E - I"}, [0, 0], [-3, 0], False),
        ({"E": "1.1*I - E", "I": "E - I"}, [0, 0], [-3, 0], True),
        ({"N": "N - P*(1 - exp(-N))", "P": "2 - P"}, [0, 2], 0, False),
        ({"N": "N - P*(1 - exp(-N))", "P": "0.5 - P"}, [0, 0.5], 0, True),
        (RATIO, [0, 0], [-9000, -500], False),
        (RATIO, [0, 0], [-500, -9000], True),
    ],
)
def test_invasion(rates, sizes, remnants, invades):
    with np.errstate(all="ignore"):
        assert can_invade(*claimed(rates, sizes, remnants), np.ones(len(sizes)))[0] == invades


@pytest.mark.parametrize(
    ("rate", "amplitude", "drifts"),
    [("1e-9*(2 - K)", 1e-8, True), ("1e-9*(2 - K)", 1.0, False), ("4 - K", 1e-8, False)],
)
def test_drift(rate, amplitude, drifts):
    lap = Lap(np.array([10.0]), np.array([[1e-8]]), np.array([[amplitude]]))
    assert is_drifting(*claimed({"K": rate}, [4]), lap, 1e-4, 1e-4)[0] == drifts


def test_a_webs_plain_rates_are_its_formulas(monkeypatch):
    monkeypatch.chdir(DATA / "hard-cases")
    web = omnisa.load_model(omnisa.load_study("bursts.toml").model[0]).equations
    random = np.random.default_rng(0)
    point = np.zeros(5), random.random((5, len(web.states))), random.uniform(1, 2, (5, 1))
    point = *point[:2], point[2] * web.defaults
    formulas = type(web)(**vars(web) | {"rates": tuple(web.rates)})
    assert plain_rates(web)(*point) == approx(plain_rates(formulas)(*point), rel=1e-10)


@pytest.mark.parametrize(("wrong", "expected"), [(1, 2.0), (2, "do not vanish")])
def test_a_refuted_run_is_solved_again_and_then_fails(wrong, expected, monkeypatch):
    solve, calls = settle.settle_with_accumulators, []

    def faulty(*given):
        calls.append(attractors := solve(*given))
        attractors.z[:] += 0.01 * (len(calls) <= wrong)
        return attractors

    problem = omnisa.Problem(model({"x": "x*(2 - x)"}), ["size_x"])
    monkeypatch.setattr(settle, "settle_with_accumulators", faulty)
    row = problem.solve([], np.empty((1, 0))).iloc[0]
    assert len(calls) == 2
    assert row["size_x"] == approx(expected) if wrong == 1 else expected in row["size_x_reason"]


def test_a_start_at_an_unstable_state_has_no_negative_resilience():
    rates = {"S": "1 - S - 9*S*I", "E": "9*S*I - 2*E", "I": "E - 2*I"}
    assert one(model(rates, [0.5, 0, 0]), ["resilience"])["resilience_reason"].startswith(
        "unstable"
    )


def test_a_total_with_a_saturated_switch_is_at_rest():
    """The switch is a term of 1e-30 of its rate, but it only moves cover from S to T."""
    growth = "(0.9 - 0.85/(1 + exp((0.4 - G)/0.005)))"
    rates = {"G": "0.2*S + 0.1*T - 2*G*T", "S": f"2*G*T - (0.2 + {growth})*S"}
    row = one(model(rates | {"T": f"{growth}*S - 0.1*T"}, [0.3, 0.2, 0.5]), ["size", "regime"])
    grass = 0.1 * 1.1 / (2 * 0.9)
    assert row["regime"] == "equilibrium"
    assert [row["size_G"], row["size_T"]] == pytest.approx([grass, 0.9 * (1 - grass)])
