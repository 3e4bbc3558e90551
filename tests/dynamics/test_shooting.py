"""Shooting, against normal forms whose cycles and basins are known; and maps, against a loop."""

import numpy as np
import pytest
from helpers import model, one
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.special import expit

import omnisa
from omnisa.dynamics.systems import compiled
from omnisa.util import effort


def radial(growth, start=0.1, **parameters):
    """A flow with dr/dt = r*growth(r²), which turns at unit speed, in oblique log coordinates."""
    u, v = "ln(x)", "(ln(y) - 0.5*ln(x))"
    rate = growth.replace("s", f"({u}^2 + {v}^2)")
    du, dv = f"({u}*({rate}) - {v})", f"({v}*({rate}) + {u})"
    rates = {"x": f"x*{du}", "y": f"y*({dv} + 0.5*{du})"}
    return model(rates, [np.exp(start), np.exp(start / 2)], **parameters)


def radii(flow, **rows):
    """Each run's radius on its attractor, and the steps that a run took."""
    with effort.counting() as spent:
        found = omnisa.evaluate(flow, rows, ["max_size_x", "regime"])
    return np.log(found["max_size_x"].to_numpy()), spent.steps / len(found)


def starts(r):
    return {"x": np.exp(r), "y": np.exp(r / 2)}


@pytest.mark.parametrize("start", [0.01, 0.9])
def test_both_sides_of_a_hopf_bifurcation_take_few_steps(start):
    mu = np.r_[-np.geomspace(1e-4, 0.1, 12), np.geomspace(1e-4, 0.1, 12)]
    found, steps = radii(radial("m - s", start, m=0.1), m=mu)
    assert found == approx(np.sqrt(np.maximum(mu, 0)), rel=1e-4, abs=1e-9)
    assert steps < 1000  # waiting would take 1/mu laps of 30 steps


@pytest.mark.slow
@settings(max_examples=10)
@given(st.floats(0.15, 0.6), st.floats(1.15, 1.6), st.floats(1.15, 1.6), st.floats(-3, -0.5))
def test_no_jump_crosses_an_unstable_cycle(inner, first, second, log_speed):
    edge, outer = inner * first, inner * first * second
    start = np.r_[np.linspace(0.02, 1.8, 40), edge * (1 + np.array([-1e-2, -1e-4, 1e-4, 1e-2]))]
    values = {"a": inner**2, "b": edge**2, "c": outer**2, "k": 10**log_speed / inner**6}
    flow = radial("k*(a - s)*(b - s)*(c - s)/(1 + k*s^3)", **dict.fromkeys(values, 1.0))
    found, _ = radii(flow, **starts(start), **{k: [x] * len(start) for k, x in values.items()})
    assert found == approx(np.where(start < edge, inner, outer), rel=1e-3)


def test_a_focus_is_not_claimed_from_outside_a_small_pair_of_cycles():
    start = np.linspace(0.005, 0.5, 60)
    found, _ = radii(radial("-1000*(0.001 - s)*(0.004 - s)/(1 + 1e4*s^2)"), **starts(start))
    assert found == approx(np.where(start**2 < 0.001, 0, 0.004**0.5), rel=1e-3, abs=1e-9)


def test_an_orbit_that_has_doubled_its_period_is_not_taken_for_the_unstable_one():
    """Rössler's system has the period 5.74 at c = 2.5, and twice 5.77 at c = 3.5."""
    rates = {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"}
    found = omnisa.evaluate(model(rates, [-1, -1, 1], c=1), {"c": [2.5, 2.9, 3.5]}, ["period"])
    assert found["period"].to_numpy() == approx([5.75, 11.52, 11.54], abs=0.03)


def test_a_run_that_outlasts_the_budget_keeps_its_averages():
    rates = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}
    problem = omnisa.Problem(model(rates, [-1, -1, 20], k=[0, 1]), ["size_z"])
    with effort.counting() as spent:
        row = problem.with_solver(problem.model.solver.in_study())([0.5]).iloc[0]
    assert row["regime"] == "unsettled" and row["size_z"] == approx(23.55, rel=0.02)
    assert spent.steps < 2 * problem.model.solver.budget


def test_narrow_kernels_give_the_same_bits(monkeypatch):
    found = []
    for steps in (0, np.inf):
        monkeypatch.setattr(compiled, "MIN_NARROW_STEPS", steps)
        found.append(one("sbomn3", [{"name": "size", "times": [50]}]))
    assert found[0].equals(found[1])


@pytest.mark.parametrize(("r", "accuracy"), [(2.9, 1e-5), (3.5, 1e-5), (3.983, 0.01)])
def test_a_map_takes_one_step_for_each_generation(r, accuracy):
    sizes = [0.3141]
    for _ in range(80_000):
        sizes.append(r * sizes[-1] * (1 - sizes[-1]))
    events = {"events": [{"every": 1, "set": {"x": "r*x*(1 - x)"}}]}
    logistic = model({"x": "0"}, sizes[0], events, r=r)
    with effort.counting() as spent:
        one(logistic, [{"name": "size_x", "times": [1000]}])
    assert spent.steps < 1010
    assert one(logistic, ["size_x"])["size_x"] == approx(np.mean(sizes[-40_000:]), rel=accuracy)


def test_a_cycle_that_hangs_on_an_unresolved_trough_is_refused():
    def period(sign):
        rates = {
            "R": f"0.545/4.33*R*(1 - R/4.33)*(R - 0.024643) - 0.290166*R*C*{sign}",
            "C": f"-0.0794*C + 0.996143*J*{sign}",
            "J": f"0.233*0.290166*R*C*{sign} - 1.195326*J",
        }
        return one(model(rates, [0.32, 0.154 * sign, 0]), ["period"])

    usual, mirrored = period(1), period(-1)
    assert usual["period"] == approx(915.9, rel=1e-3)
    assert np.isnan(mirrored["period"]) or mirrored["period"] == approx(usual["period"], rel=1e-3)


@pytest.mark.slow
def test_a_rare_predator_that_acts_in_its_preys_trough_is_not_lost():
    """C falls by e**-15 in each lap, until it is as rare as R is in its troughs."""

    def in_logs(t, z):
        r, p, share = np.exp(z[0]), np.exp(z[2]), expit(z[0] - z[1] - np.log(1.88))
        grazing = 0.779 * (1 - share) / 1.88 + 1.77 * p / (0.418 + r)
        return 1.28 * (1 - r / 5.11) - grazing, 0.1815 * share - 0.16, 1.453 * r / (0.418 + r) - 0.1

    def falling(t, z):
        return z[2]

    falling.direction = -1
    options = {"events": falling, "rtol": 1e-10, "atol": 1e-10, "max_step": 1}
    period = np.diff(solve_ivp(in_logs, (0, 12000), [0, 0, 0], "LSODA", **options).t_events[0])[-1]
    rates = {
        "R": "1.28*R*(1 - R/5.11) - 0.779*C*R/(R + 1.88*C) - 1.77*P*R/(0.418 + R)",
        "C": "0.1815*C*R/(R + 1.88*C) - 0.16*C",
        "P": "1.453*P*R/(0.418 + R) - 0.1*P",
    }
    row = one(model(rates), ["period", "size_C"])
    assert row["period"] == approx(period, rel=1e-4) and row["size_C"] > 0


def test_a_neutral_cycle_is_not_taken_for_a_stable_one_nearby():
    """Lotka and Volterra's orbits keep N - ln N + P - ln P, and N is highest where P is 1."""
    start = np.linspace(1.2, 6, 600)
    found = omnisa.evaluate(model({"N": "N*(1 - P)", "P": "P*(N - 1)"}), {"N": start}, ["max_size"])
    assert found["max_size_N"].to_numpy() == approx(start, rel=1e-5)


def test_a_run_leaves_an_unstable_cycle_more_slowly_than_a_lap_can_show():
    found, _ = radii(radial("m + s - s^2", 0.0101, m=0), m=[-1e-4])
    assert found == approx(1, rel=1e-3)


@pytest.mark.parametrize(("r", "period"), [(3.8425, 6), (3.6335, 30), (3.743, 80), (3.5895, None)])
def test_laps_that_meet_where_the_map_folds_are_not_the_same(r, period):
    """The periods are those of a plain loop. The last is weak chaos, in 16 narrow bands."""
    logistic = model({"x": "0"}, 0.3, {"events": [{"every": 1, "set": {"x": "r*x*(1 - x)"}}]}, r=r)
    row = one(logistic, ["regime", "period"])
    assert row["period"] == approx(period) if period else row["regime"] == "irregular"


@pytest.mark.slow
def test_a_growing_rotation_diverges():
    turn = {"x": "1.001*(cos(1)*x - sin(1)*y)", "y": "1.001*(sin(1)*x + cos(1)*y)"}
    rotation = model({"x": "0", "y": "0"}, [1, 0], {"events": [{"every": 1, "set": turn}]})
    assert one(rotation, ["regime"])["regime"] == "diverged"
