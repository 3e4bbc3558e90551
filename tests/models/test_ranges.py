"""The further distributions, ranges in per cent, and initial sizes as formulas."""

import numpy as np
import pytest
from helpers import index, model, one, study
from pytest import approx
from scipy import stats

import omnisa

UNIT = (np.arange(6000) + 0.5) / 6000


def drawn(given):
    problem = omnisa.Problem(omnisa.Model(function=lambda a: a, parameters={"a": given}))
    return problem.values(UNIT[:, None])[:, 0]


@pytest.mark.parametrize(
    ("given", "truth"),
    [
        ({"distribution": "gamma", "shape": 2, "scale": 3}, stats.gamma(2, scale=3)),
        ({"distribution": "exponential", "rate": 4}, stats.expon(scale=0.25)),
        ({"distribution": "normal", "mean": 1, "sd": 2}, stats.norm(1, 2)),
        ({"distribution": "lognormal", "median": 2, "sdlog": 0.5}, stats.lognorm(0.5, scale=2)),
        ({"distribution": "weibull", "shape": 2, "scale": 3}, stats.weibull_min(2, scale=3)),
    ],
)
@pytest.mark.parametrize("limits", [{}, {"low": 0.5}, {"high": 2}, {"low": 0.5, "high": 2}])
def test_truncation_keeps_the_shape(given, truth, limits):
    below, up_to = truth.cdf([limits.get("low", -np.inf), limits.get("high", np.inf)])
    assert truth.cdf(drawn(given | limits)) == approx(below + UNIT * (up_to - below))


@pytest.mark.parametrize(
    ("given", "shares"),
    [
        ({"distribution": "integer", "low": -1, "high": 1}, {-1: 1 / 3, 0: 1 / 3, 1: 1 / 3}),
        ([3, 1, 2], {1: 1 / 3, 2: 1 / 3, 3: 1 / 3}),
        ({"distribution": "choice", "values": [2, 1.2], "weights": [1, 3]}, {1.2: 0.75, 2: 0.25}),
        (stats.binom(2, 0.5), {0: 0.25, 1: 0.5, 2: 0.25}),
    ],
)
def test_discrete_values_have_their_shares(given, shares):
    values, counts = np.unique(drawn(given), return_counts=True)
    assert dict(zip(values, counts / len(UNIT), strict=True)) == approx(shares)


def test_a_range_in_per_cent_is_around_the_value():
    assert drawn({"value": -2, "range": "20%"}) == approx(-2.4 + 0.8 * UNIT)
    changed = omnisa.Problem("sbomn3", "shannon", parameters={"k": "±10 %", "y1": "50%"})
    k = omnisa.load_model("sbomn3").parameters["k"].default
    assert list(changed.ranges["k"].extent()) == approx([0.9 * k, 1.1 * k])
    assert list(changed.ranges["y1"].extent()) == approx([2.5, 7.5])


@pytest.mark.slow
def test_they_survive_a_store_and_a_model_file(tmp_path):
    ranges = {"x1": stats.gamma(2, scale=3), "x2": [1, 2, 5], "x3": {"value": 2, "range": "5%"}}
    result = omnisa.run(study(parameters=ranges), out=tmp_path)
    assert omnisa.load(tmp_path).indices.equals(result.indices)
    assert "gamma(2, scale=3)" in (tmp_path / "report.html").read_text("utf-8")
    more = {"series": {"w": {"table": {"t": [0, 9], "w": [1, 2]}}}, "start": 1}
    more["events"] = [{"every": 1, "set": {"N": "N/2"}}]
    written = model({"N": "w*x1*x2*x3"}, more=more, **ranges)
    written.save(tmp_path / "m.toml")
    assert omnisa.load_model(tmp_path / "m.toml").equations == written.equations


@pytest.mark.parametrize("method", ["sobol", "shapley", "delta", "pawn", "regional"])
def test_discrete_inputs_in_the_methods(method):
    ranges = {"n": {"distribution": "integer", "low": 1, "high": 3}, "u": [0, 1], "idle": [1, 2, 3]}
    result = omnisa.run(study(lambda n, u, idle: n + u, ranges, {"name": method, "samples": 2048}))
    found = index(result, "ST" if method == "sobol" else method)
    if method == "delta":  # knowing u leaves three points, which share nothing with a density
        assert found["n"] == approx(2 / 3, abs=0.03) and found["u"] > 0.9 > 0.05 > found["idle"]
    else:
        assert found["n"] > found["u"] > found["idle"]
    if method in ("sobol", "shapley"):
        assert found["n"] == approx(8 / 9, abs=0.02)


@pytest.mark.parametrize("method", ["morris", "efast"])
def test_or_refused_by_name(method):
    with pytest.raises(omnisa.InputError, match=f"{method} .* cannot take the discrete n"):
        omnisa.run(study(lambda n, u: n + u, {"n": [1, 2, 3], "u": [0, 1]}, {"name": method}))


def test_a_function_gets_whole_numbers_as_integers():
    counting = omnisa.Model(function=lambda n: sum(range(n)), parameters={"n": [3, 4, 5]})
    assert list(omnisa.evaluate(counting, {"n": [3, 5]})["y"]) == [3, 10]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"range": "20%"}, "needs a value"),
        ({"value": 1, "range": "a%"}, "is no range"),
        (
            {"distribution": "integer", "low": 1, "high": 2.5},
            "high: this should be a valid integer",
        ),
        ({"distribution": "choice", "values": [1, 2], "weights": [1]}, "Give one for each"),
        ({"distribution": "gamma", "shape": 2, "scale": 1, "high": -1}, "almost nothing"),
        (stats.gamma(-1), "no distribution that SciPy has"),
    ],
)
def test_bad_ranges_are_refused(given, message):
    with pytest.raises(omnisa.InputError, match=message):
        drawn(given)


def epidemic(**more):
    states = {
        "S": {"initial": "1000 - I0", "rate": "-b*S*I/1000", **more},
        "I": {"initial": "I0", "rate": "b*S*I/1000 - I/4"},
        "R": {"initial": 0, "rate": "I/4"},
    }
    return omnisa.Model(states=states, parameters={"b": [0.3, 0.6], "I0": [1, 50]})


@pytest.mark.slow
def test_initial_sizes_follow_their_formulas():
    outputs = ["total_size", {"name": "size_I", "times": [0]}]
    runs = omnisa.run({"model": epidemic(), "outputs": outputs}, samples=16).runs()
    assert list(runs["total_size"]) == approx([1000] * len(runs))
    assert list(runs["size_I@0"]) == approx(list(runs["I0"]))
    assert one(epidemic(), ["total_size"], S=500, I0=7)["total_size"] == approx(507)
    assert omnisa.simulate(epidemic(), values={"I0": 7})["S"][0] == approx(993)
    signed = omnisa.Model(states={"x": {"initial": "a", "rate": "0"}}, parameters={"a": [-1, 3]})
    assert list(omnisa.evaluate(signed, {"a": [-1, 2]}, "size")["size_x"]) == approx([-1, 2])


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"initial": "10 - I0", "domain": "positive"}, "'10 - I0' can be -15.5, outside"),
        ({"initial": "1000 - I"}, "I starts at a formula too"),
        ({"initial": "1000 - i0"}, "states.S.initial: .* Did you mean 'I0'"),
        ({"range": [1, 2]}, "cannot have a `range` too"),
    ],
)
def test_bad_initial_formulas_are_refused(more, message):
    with pytest.raises(omnisa.InputError, match=message):
        epidemic(**more)
