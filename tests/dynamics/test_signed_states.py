"""States that start at 0, cross it or are reset to it. The values are closed forms."""

import numpy as np
import pytest
from helpers import model, one
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq

import omnisa

ANOMALY = model({"N": "0.5*N*(K - N)", "y": "a*N - b - k*y"}, [1.5, 0], K=3, a=1, b=1, k=1)
ROUND = st.sampled_from([0.2, 0.5, 1.0, 1.5, 2.0, 3.0])


@pytest.mark.slow
@given(K=ROUND, a=ROUND, b=ROUND, N=ROUND, y=st.sampled_from([0.0, 1e-9, 1.0]))
def test_an_inflow_keeps_its_sign_at_0(K, a, b, N, y):
    row = one(ANOMALY, ["size_y"], K=K, a=a, b=b, N=N, y=y)
    assert row["size_y"] == approx(a * K - b, abs=1e-7)


@pytest.mark.parametrize("inflow", ["N - 1", "N - W", "N**2 - 7", "2*N - W - 3"])
def test_a_difference_fills_a_state_from_0(inflow):
    rates = {"N": "0.5*N*(3 - N)", "W": "W*(1 - W)", "y": f"{inflow} - y"}
    assert one(model(rates, [1.5, 1, 0]), ["size_y"])["size_y"] == approx(2)


@pytest.mark.parametrize("unit", [1e-12, 1e-20, 1e-30])
def test_in_any_unit(unit):
    tiny = model({"x": "2.1*u - x", "y": "x - 2*u - y"}, 0, u=unit)
    assert one(tiny, ["size_y"])["size_y"] / unit == approx(0.1)


def test_a_state_fills_from_0_along_the_trajectory():
    falling = model({"N": "-N", "y": "N - 1"}, [1, 0])
    found = one(falling, [{"name": "size_y", "times": [5]}])["size_y@5"]
    assert found == approx(1 - np.exp(-5) - 5, rel=1e-6)


@pytest.mark.parametrize(
    ("wave", "mean"), [("sin(t)", 0), ("sin(t)**2", 0.5), ("abs(sin(t))", 2 / np.pi)]
)
def test_an_inflow_that_is_0_at_the_start(wave, mean):
    row = one(model({"T": f"{wave} - T"}, 0), ["regime", "size_T", "max_size_T"])
    assert row["regime"] == "cycle" and row["size_T"] == approx(mean, abs=1e-5)
    assert wave != "sin(t)" or row["max_size_T"] == approx(0.5**0.5, rel=1e-5)


def test_a_small_cycle_far_from_0_closes_under_a_forcing_with_corners():
    rates = {"x": "v + 1", "v": "x - x**3 - 0.07 - 0.82*(v + 1) + 0.16*abs(sin(2.64*t))"}
    forced = model(rates | {"pool": "0.64*(x**2 - pool)"}, [-0.5, -1, 0])
    assert one(forced, ["period"])["period"] == approx(np.pi / 2.64)


def test_a_state_that_is_reset_to_0_has_its_period():
    events = {"events": [{"when": "v > 1", "set": {"v": "0"}}]}
    neuron = model({"v": "(1 + d - v)/tau"}, 0, events, d=0.6057, tau=6.583)
    assert one(neuron, ["period"])["period"] == approx(6.583 * np.log(1.6057 / 0.6057), rel=1e-6)


def test_a_population_below_0_has_troughs_as_exact_as_its_mirror_image():
    def period(sign):
        intake = "x*y/(1 + 0.1471*x)"
        rates = {"x": f"x*(1 - 0.01054*x) - s*{intake}", "y": f"{intake} - y - 0.03185*s*y**2"}
        return one(model(rates, [3.8, 3.3 * sign], s=sign), ["period"])["period"]

    assert period(-1) == approx(period(1), rel=1e-6)


def test_a_population_below_0_does_not_change_its_sign_by_underflow():
    rates = {"x": "x*(1 - x + 0.8*y - 2*z)", "y": "y*(1 - 2*x + y - 0.8*z)"}
    rivals = model(rates | {"z": "z*(1 - 0.8*x + 2*y - z)"}, [0.22, -0.3, 0.1])
    assert one(rivals, ["regime"])["regime"] in ("irregular", "failed")


def test_noise_about_0_does_not_lengthen_a_period():
    rates = {"x": "v", "v": "0.6227*(1 - x**2)*v - x - 1.336", "y": "3.278*(tanh(v - 0.5) - y)"}
    events = {"events": [{"every": 3.81, "set": {"y": "-1"}}]}
    assert one(model(rates, [2, 0, 0], events), ["period"])["period"] == approx(3.81)


def fishery_that_opens_between(low, high):
    def fishery(t, y, c):
        N, E = y
        K = brentq(lambda size: size - 100 * c, 0, 1e3)
        if low < N < high:
            return [N * (1 - N / K) - E * N, c * (N - 6)]
        return [N * (1 - N / K), 0.0]

    return omnisa.Model(rhs=fishery, states={"N": 1.0, "E": 0.1}, parameters={"c": 0.1})


def test_a_state_that_acts_only_beyond_a_threshold_is_no_accumulator():
    row = one(fishery_that_opens_between(5, np.inf), ["size"])
    assert [row["size_N"], row["size_E"]] == approx([6, 0.4])


def test_an_accumulator_that_acts_where_no_trial_looked_is_refused():
    row = one(fishery_that_opens_between(9.999, 10.001), ["size"])
    assert "seemed to act on nothing" in row["size_N_reason"]


def test_a_reset_below_0_beside_a_state_in_large_units_is_no_explosion():
    events = {"events": [{"at": [2], "set": {"y": "-1"}}]}
    counter = model({"T": "1e9*N", "N": "1 - N", "y": "1 - y"}, [0, 1, 1], events)
    row = one(counter, [{"name": "sum", "integral": "T + y", "window": [0, 4]}])
    assert row["sum"] == approx(8e9)
