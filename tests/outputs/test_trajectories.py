"""Outputs along the way, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import model, one, scipy_path
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq

import omnisa
from omnisa.dynamics.integration.batch import Batch

SIR = model({"S": "-b*S*I", "I": "b*S*I - g*I"}, [0.99, 0.01], b=[0.3, 0.9], g=0.25)
LOGISTIC = model({"N": "r*N*(1 - N/10)"}, r=[0.5, 2])
PAIR = model({"N": "N*(1 - N/K) - N*P/(1 + N)", "P": "N*P/(1 + N) - 0.3*P"}, K=[1, 6])
LORENZ = model({"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8*z/3"}, -1.0, r=28)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.floats(0.27, 3))
def test_an_epidemics_peak_its_time_and_its_final_size(b):
    def infected(s):
        return 1 - s + 0.25 / b * np.log(s / 0.99)

    outputs = ["peak", "peak_time_I", {"name": "beds", "peak": "0.05*I"}]
    outputs += [{"name": "cases", "integral": "b*S*I"}, {"name": "turn", "first_time": "b*S < g"}]
    row = one(SIR, outputs, b=b)
    time = quad(lambda s: 1 / (b * s * infected(s)), 0.25 / b, 0.99, epsrel=1e-11)[0]
    assert [row["peak_I"], 20 * row["beds"]] == approx([infected(0.25 / b)] * 2, rel=1e-6)
    assert [row["peak_time_I"], row["turn"]] == approx([time, time], rel=1e-5)
    assert row["cases"] == approx(0.99 - brentq(infected, 1e-9, 0.25 / b, xtol=1e-15), rel=1e-5)
    assert row["peak_S"] == approx(0.99)


def test_windows_of_logistic_growth():
    def size(t):
        return 10 / (1 + 9 * np.exp(-t))

    def integral(t):
        return 10 * np.log(np.exp(t) + 9)

    outputs = [{"name": n, "window": [1, 4]} for n in ("size", "min_size", "max_size", "peak_time")]
    outputs += [{"name": "total", "integral": "N", "window": [0, 3]}]
    outputs += [{"name": "above", "mean": "N > 5", "window": [2, 6]}]
    outputs += [{"name": "growth", "peak": "r*N*(1 - N/10)", "window": [0, 50]}]
    outputs += [{"name": "later", "first_time": "N > 5", "window": [3, 4]}]
    row = one(LOGISTIC, outputs, r=1)
    expected = {
        "size_N": (integral(4) - integral(1)) / 3,
        "min_size_N": size(1),
        "max_size_N": size(4),
        "peak_time_N": 4,
        "total": integral(3) - integral(0),
        "above": (6 - np.log(9)) / 4,
        "growth": 2.5,
        "later": 3,
    }
    assert row[list(expected)].to_dict() == approx(expected, rel=1e-6)


def test_a_size_that_levels_off_has_a_peak_and_only_in_a_window_its_time():
    late = {"name": "peak_time", "window": [0, 500], "label": "late"}
    row = one(LOGISTIC, ["peak", "peak_time", late])
    assert (row["peak_N"], row["late_N"]) == approx((10, 500))
    assert row["peak_time_N_reason"].startswith("no_peak")


def test_a_tiny_integral_keeps_its_relative_accuracy():
    outputs = [{"name": "tail", "integral": "x", "window": [200, 300]}]
    assert one(model({"x": "-x"}), outputs)["tail"] == approx(np.exp(-200), rel=1e-5, abs=0)


@pytest.mark.parametrize("margin", [1e-2, 1e-4, 1e-6, -1e-6])
def test_a_threshold_that_is_only_grazed(margin):
    peak = 1 - 0.5 + 0.5 * np.log(0.5 / 0.99)
    row = one(SIR, [{"name": "onset", "first_time": f"I > {peak * (1 - margin):.17g}"}], b=0.5)
    assert (row["onset_reason"] == "never_happens") == (margin < 0) == np.isnan(row["onset"])


@pytest.mark.parametrize(
    ("condition", "time"),
    [
        ("x < 1e-200", 200 * np.log(10)),
        ("x < 2", 0),
        ("x < 0.5 and t > 3", 3),
        ("x < 0.5 or t > 3", np.log(2)),
        ("not 0.1 < x < 2", np.log(10)),
        ("t % 100 > 99.5 and x < 1e-50", 199.5),
    ],
)
def test_first_times(condition, time):
    assert one(model({"x": "-x"}), [{"name": "a", "first_time": condition}])["a"] == approx(time)


def test_what_happens_before_a_run_diverges_still_counts():
    outputs = [{"name": "a", "first_time": "x > 10"}, {"name": "size", "window": [0, 0.5]}, "peak"]
    row = one(model({"x": "x^2"}), outputs)
    assert (row["a"], row["size_x"]) == approx((0.9, 2 * np.log(2)))
    assert row["peak_x_reason"] == "diverged"


@pytest.mark.slow
def test_the_mean_of_a_flux_on_a_cycle_is_not_the_flux_of_the_means(caplog):
    kills = "N*P/(1 + N)"
    row = one(PAIR, [{"name": "kills", "mean": kills}, "size_P"], K=6)
    assert row["kills"] == approx(0.317462, abs=1e-5) == 0.3 * row["size_P"]
    assert one(PAIR, [{"name": "k", "mean": kills}], K=1)["k"] == approx(0.3 * 40 / 49)
    one(PAIR, [{"name": "k", "formula": kills}], K=1)
    one(PAIR, [{"name": "k", "formula": "2*N + K*P"}], K=6)
    assert not caplog.text
    assert one(PAIR, [{"name": "k", "formula": kills}], K=6)["k"] == approx(0.644122, abs=1e-4)
    assert f'mean = "{kills}"' in caplog.text
    study = {"model": PAIR, "outputs": [{"name": "k", "formula": kills}]}
    assert "formula of the mean sizes" in repr(omnisa.run(study, samples=16))


def test_a_formula_with_seasons_of_its_own():
    outputs = [{"name": "m", "mean": "N*(t % 8 < 2)"}, {"name": "p", "peak": "N*sin(t)"}]
    row = one(LOGISTIC, outputs)
    assert (row["m"], row["p"]) == approx((2.5, 10), rel=1e-5)


def test_a_formula_without_a_value_on_the_way_is_named():
    row = one(LOGISTIC, [{"name": "p", "peak": "sqrt(5 - N)", "window": [0, 10]}])
    assert row["p_reason"] == "not_a_number"


def test_all_outputs_share_one_pass(monkeypatch):
    begun, start = [], Batch.__init__
    monkeypatch.setattr(Batch, "__init__", lambda *given: begun.append(1) or start(*given))
    outputs = [{"name": "peak", "window": [0, 50]}, {"name": "size_S", "times": [5, 60]}]
    outputs += [{"name": "c", "integral": "I", "window": [10, 80]}]
    omnisa.Problem(SIR, outputs)(np.full((3, 1), 0.5))
    assert len(begun) == 1


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_the_misfit_to_data_with_gaps(tmp_path, scale):
    path = scipy_path(SIR, [5.0, 10, 20], b=0.5)
    (tmp_path / "d.csv").write_text("t;I;S;notes\n20;0,1;;late\n5;0,02;0,9;\n10;NA;0,8;\n")
    found, seen = path[[2, 0, 0, 1], [1, 1, 0, 0]], np.array([0.1, 0.02, 0.9, 0.8])
    errors = np.log(found / seen) if scale == "log" else found - seen
    row = one(SIR, [{"name": "m", "data": tmp_path / "d.csv", "scale": scale}], b=0.5)
    assert row["m"] == approx(np.sqrt(np.mean(errors**2)), rel=1e-6)


def test_a_function_with_a_trajectory_gets_arrays():
    def by_name(t, I, b):  # noqa: E741
        return np.trapezoid(b * I, t)

    functions = {"a": by_name, "c": lambda y, p: p.b * np.trapezoid(y[:, 1], dx=0.25)}
    outputs = [
        {"name": n, "function": f, "trajectory": [0, 200, 801]} for n, f in functions.items()
    ]
    outputs += [outputs[0] | {"name": "v", "vectorised": True, "function": lambda I: I.max(1)}]  # noqa: E741
    row = one(SIR, [*outputs, {"name": "exact", "integral": "b*I", "window": [0, 200]}], b=0.5)
    assert [row["a"], row["c"]] == approx([row["exact"]] * 2, rel=1e-4)
    assert row["v"] == approx(0.15845, rel=1e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda N: np.max(N),
        lambda N, r: (r * N).mean(),
        lambda N: np.sqrt(np.mean((N - np.array([1.0, 2.0])) ** 2)),
        lambda N: np.mean(np.abs(np.log(pd.Series([1.0, 2.0]) / N))),
        lambda y: np.max(y[0]),
    ],
)
def test_a_function_that_takes_a_size_for_a_series_is_called_out(function, caplog):
    result = omnisa.run(
        {"model": LOGISTIC, "outputs": [{"name": "f", "function": function}]}, samples=16
    )
    assert result.summary["verdict"][0].startswith("doubtful")
    assert "trajectory = " in caplog.text and "trajectory = " in repr(result)


@pytest.mark.parametrize("function", [lambda N: N[-1], lambda N: max(N)])
def test_one_that_then_fails_names_the_mend(function):
    with pytest.raises(omnisa.InputError, match="trajectory = "):
        one(LOGISTIC, [{"name": "f", "function": function}])


@pytest.mark.parametrize(
    "function", [lambda N, P: np.max([N, P]), lambda N, P: max(N, 2 * P), lambda y: np.sum(y**2)]
)
def test_an_honest_function_of_the_sizes_is_not(function, caplog):
    assert one(PAIR, [{"name": "f", "function": function}])["f"] > 0 and not caplog.text


def test_periods():
    swinging = model({"x": "-w*y + x*(1 - x^2 - y^2)", "y": "w*x + y*(1 - x^2 - y^2)"}, -0.1, w=3)
    row = one(swinging, ["period", "lyapunov"])
    assert (row["period"], row["lyapunov"]) == (approx(2 * np.pi / 3), 0)
    assert one(model({"x": "sin(pi*t/5)^2 - x"}), ["period"])["period"] == approx(5)
    assert one(LOGISTIC, ["period"])["period_reason"] == "no_cycle"


@pytest.mark.slow
def test_lyapunov_exponents():
    assert one(LORENZ, ["lyapunov"])["lyapunov"] == approx(0.9056, abs=0.015)
    assert one(LOGISTIC, ["lyapunov"], r=0.7)["lyapunov"] == approx(-0.7)
    forced = model({"x": "v", "v": "sin(t) - 0.02*v - 3*x"}, -1.0)
    assert one(forced, ["lyapunov"])["lyapunov"] == approx(-0.01, rel=1e-3)
    assert one(model({"x": "2 + sin(t) - 9*x"}), ["lyapunov"])["lyapunov"] == approx(-9, rel=1e-3)


def test_reactivity():
    # Neubert and Caswell's example of a stable matrix that amplifies disturbances.
    row = one(model({"x": "1 - x + 10*y", "y": "1 - 2*y"}), ["reactivity", "resilience"])
    assert (row["reactivity"], row["resilience"]) == approx((-1.5 + np.hypot(0.5, 5), 1))
    closed = model({"a": "b - 2*a", "b": "2*a - b"}, [3, 0])
    assert one(closed, ["reactivity"])["reactivity"] == approx(-3)
    assert one(PAIR, ["reactivity"], K=6)["reactivity_reason"] == "no_equilibrium"


def test_survival_simpson_and_the_highest_level():
    states = {
        "R": {"initial": 1, "level": 1, "rate": "R*(1 - R - N)"},
        "N": {"initial": 1, "level": 2, "rate": "N*(R - 0.25 - P)"},
        "P": {"initial": 1, "level": 3, "rate": "P*(N - 2)"},
    }
    row = one(omnisa.Model(states=states), ["survival", "simpson", "max_level"])
    assert list(row[:3]) == approx([2 / 3, 1 - 0.25**2 - 0.75**2, 2])


def test_scipy_agrees_on_every_kind():
    outputs = ["peak", {"name": "size", "window": [5, 40]}, {"name": "min_size", "window": [5, 40]}]
    outputs += [{"name": "a", "mean": "N*P"}, {"name": "b", "integral": "N*P", "window": [0, 30]}]
    outputs += [{"name": "c", "peak": "N + P"}, {"name": "d", "first_time": "N < 0.2"}]
    assert set(omnisa.check({"model": PAIR, "outputs": outputs}, 3, jobs=1)["outcome"]) == {
        "agrees"
    }


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"name": "size", "window": [4, 1]}, r"window: \[4, 1\] should run forwards"),
        ({"name": "peak", "window": [-1, 1]}, "t = -1 lies before the start"),
        ({"name": "size", "window": [0, 1], "times": [1]}, "exclude each other"),
        ({"name": "a", "first_time": "N"}, "first_time: in 'N': this should be a condition"),
        ({"name": "a", "first_time": "N == 5"}, "should be a condition"),
        ({"name": "a", "mean": "n"}, "mean: in 'n': unknown name 'n'. Did you mean 'N'"),
        ({"name": "a", "mean": "N", "peak": "N"}, "both `mean` and `peak`"),
        ({"name": "a", "data": {"t": [1], "M": [2]}}, "unknown column 'M'"),
        ({"name": "a", "data": {"t": [1], "N": [0]}, "scale": "log"}, "line 1, column 'N': 0"),
        ({"name": "a", "function": np.max, "trajectory": [5, 0, 9]}, "run forwards"),
    ],
)
def test_bad_outputs_are_refused_before_any_work(output, message):
    with pytest.raises(omnisa.InputError, match=message):
        omnisa.Problem(LOGISTIC, [output])
