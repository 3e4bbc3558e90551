"""Rates that depend on time, against closed forms and SciPy."""

import numpy as np
import pytest
from helpers import model, one, scipy_path
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.special import i0e

import omnisa


def test_seasonal_forcing_gives_a_cycle_with_the_right_mean_and_amplitude():
    forced = model({"x": "2 + sin(2*pi*t) - k*x"}, k=0.5)
    row = one(forced, ["regime", "size", "variability"])
    amplitude = 1 / np.hypot(0.5, 2 * np.pi)
    assert (row["regime"], row["size_x"]) == ("cycle", approx(4, rel=1e-5))
    assert row["variability"] == approx(amplitude / np.sqrt(2) / 4, rel=1e-3)


@pytest.mark.parametrize("start", [0.1, 1.0, 2.0])
@pytest.mark.parametrize(
    ("gain", "mean"),
    [
        ("sin(2*pi*t/365)^8", 35 / 128),
        ("max(0, -cos(2*pi*t/365))", 1 / np.pi),
        ("(sin(2*pi*t/365) > 0.5)", 1 / 3),
        ("(sin(2*pi*t/365) > 0.9995)", np.arccos(0.9995) / np.pi),
        ("exp(1000*(sin(2*pi*t/365) - 1))", i0e(1000)),
        ("0.5*sin(2*pi*t/5) + (sin(2*pi*t/365) < -0.5)", 1 / 3),
    ],
)
def test_a_quiet_season_is_not_the_whole_year(gain, mean, start):
    # Over a period the per capita rate averages to 0, so the size averages to 1 + the gain's mean.
    row = one(model({"x": f"x*(1 + {gain} - x)"}, start), ["regime", "size"])
    assert (row["regime"], row["size_x"]) == ("cycle", approx(1 + mean, rel=1e-5))


def test_a_late_switch_is_waited_for():
    assert one(model({"x": "x*((1 if t < 5000 else 3) - x)"}), ["size"])["size_x"] == approx(3)


def test_other_forcing_needs_a_stated_transient():
    rates = {"x": "x*(2 + exp(-t/10) - x)"}
    with pytest.raises(omnisa.InputError, match="transient"):
        one(model(rates), ["size"])
    assert one(model(rates, more={"solver": {"transient": 300}}), ["size"])["size_x"] == approx(2)


FISHERY = model({"N": "N*(1 - N) - (h*N if sin(2*pi*t/P) > c else 0)"}, h=1, P=1, c=0)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.floats(0.05, 0.9), st.floats(0.01, 0.95) | st.floats(1.02, 3), st.floats(1, 100))
def test_a_fishing_season_takes_its_share_or_the_whole_stock(season, toll, period):
    row = one(FISHERY, ["size", "persistence"], h=toll / season, P=period, c=np.cos(np.pi * season))
    assert row["size_N"] == approx(max(1 - toll, 0), rel=1e-4)
    assert toll < 1 or row["persistence"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("wave", ["sin(2*pi*t)", "sin(t) + sin(sqrt(2)*t)"])
def test_the_mean_growth_rate_decides_under_smooth_seasons(wave):
    given = model({"N": f"N*(g + {wave} - N)"}, g=1)
    sizes = omnisa.evaluate(given, {"g": [-0.1, -0.01, 0.01, 0.5]}, "size")["size_N"]
    assert list(sizes) == approx([0, 0, 0.01, 0.5], rel=1e-3)


@pytest.mark.slow
def test_measles_has_a_cycle_of_two_years():
    infection = "1800*(1 + 0.2*cos(2*pi*t))*S*I"
    rates = {"S": f"0.02 - {infection} - 0.02*S", "E": f"{infection} - 35.86*E"}
    measles = model(rates | {"I": "35.84*E - 100.02*I"}, [0.06, 0.001, 0.001])
    row = one(measles, ["regime", "size_S", "max_size_I"])
    path = scipy_path(measles, np.linspace(150, 152, 4000, endpoint=False))
    assert path[:2000, 2].max() != approx(path[2000:, 2].max(), rel=0.1)
    assert row["regime"] == "cycle"
    assert [row["size_S"], row["max_size_I"]] == approx([path[:, 0].mean(), path[:, 2].max()], 1e-4)


def test_a_fading_epidemic_gives_back_all_that_it_took():
    infection = "0.28*(1 + 0.3*sin(t))*S*I"
    rates = {"S": f"0.1*R - {infection}", "I": f"{infection} - 0.3*I", "R": "0.3*I - 0.1*R"}
    row = one(model(rates, [0.9, 0.1, 0]), ["size"])
    assert [row["size_S"], row["size_I"]] == approx([1, 0], rel=1e-6)


def test_a_slow_decline_under_seasons_in_python_is_no_cycle():
    def rhs(t, y, p):
        return [y[0] * (1 - y[0]) - (p.h * y[0] if t % 1 < 0.5 else 0)]

    solver = {"transient": 5, "max_step": 0.1, "max_steps": 8000}
    given = omnisa.Model(rhs=rhs, states={"N": 1.0}, parameters={"h": 2.5}, solver=solver)
    assert one(given, ["size"])["size_N"] == 0


def test_an_addition_to_a_closed_system_counts_once():
    grazing = "2*P*Z/(1 + P)"
    rates = {"N": "(1 if t < 2 else 0) + Z/2 + 2*W - N*P - N*W/10", "P": f"N*P - {grazing}"}
    closed = model(rates | {"Z": f"{grazing} - Z/2", "W": "N*W/10 - 2*W"})
    row = one(closed, ["total_size", "size_W"])
    assert (row["total_size"], row["size_W"]) == (approx(6, rel=1e-5), 0)


@pytest.mark.parametrize("start", [0, 0.1])
@pytest.mark.parametrize(
    "inflow",
    [
        "(0.01 if 1000 < t < 1001 else 0)",
        "0.01*(t > 500)*(t < 501)",
        "0.01*max(0, t - 300)*(t < 301)",
        "0.01*exp(-(t - 200)^2)*(199 < t < 201)",
    ],
)
def test_a_late_introduction_is_not_overlooked(inflow, start):
    rates = {"x": "x*(1 - x - y)", "y": f"y*(x/2 - 0.3) + {inflow}"}
    row = one(model(rates, [0.5, start], {"solver": {"transient": 400}}), ["size"])
    assert (row["size_x"], row["size_y"]) == approx((0.6, 0.4))


def test_a_late_introduction_in_python():
    def rhs(t, y, p):
        return [y[0] * (p.K - y[0]) + (0.01 if 50 < t < 51 else 0)]

    solver = {"transient": 60, "max_step": 0.5}
    given = omnisa.Model(rhs=rhs, states={"N": 0.0}, parameters={"K": 2.0}, solver=solver)
    assert one(given, [{"name": "size", "times": [100]}])["size_N@100"] == approx(2)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("(tanh(9*(t - 200)) - tanh(9*(t - 200.5)))/2", 0.5),
        ("exp(-(t - 200.25)^2/1e-4)", np.sqrt(np.pi) / 100),
        ("1/(1 + exp(-20*(t - 200))) - 1/(1 + exp(-20*(t - 200.5)))", 0.5),
        ("(199.25 < clock < 201.25)", 2),
    ],
)
def test_a_steady_decline_does_not_step_over_a_pulse(pulse, area):
    given = model({"x": f"{pulse} - 0.01*x", "clock": "1"}, [1, 0])
    found = one(given, [{"name": "size_x", "times": [365]}])["size_x@365"]
    assert found == approx(np.exp(-3.65) + area * np.exp(-1.6475), rel=1e-4)


def test_a_share_of_states_that_are_all_absent_has_no_value():
    given = model({"x": "y/(y + z)", "y": "-y", "z": "-z"}, [1, 0, 0])
    assert one(given, [{"name": "size_x", "times": [10]}])["size_x@10_reason"].startswith("failed")
