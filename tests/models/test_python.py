"""Models and outputs that are Python functions."""

import math
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import command, one
from pytest import approx

import omnisa


def by_key(t, y, params):
    prey, predator = y
    return [params["r"] * prey * (1 - prey / params["K"]) - prey * predator, predator * (prey - 1)]


def unpacked(t, y, params):
    r, K = params
    rates = np.zeros(2)
    rates[0] = r * y[0] * (1 - math.exp(np.log(y[0] / K))) - y[0] * y[1]
    rates[1] = y[1] * (y[0] - 1)
    return rates


def as_arguments(t, y, r, K):
    return y * (np.array([r, -1]) + np.array([[-r / K, -1], [1, 0]]) @ y)


def branching(t, y, p):
    if y[1] < 0:
        return [0, 0]
    return by_key(t, y, {"r": p.r, "K": p.K})


def predator_prey(rhs):
    return omnisa.Model(rhs=rhs, states={"x": 1.0, "y": 0.5}, parameters={"r": [1, 2], "K": [2, 4]})


@pytest.mark.parametrize("rhs", [by_key, unpacked, as_arguments, branching])
def test_right_hand_sides_as_people_write_them(rhs):
    outputs = ["size", "resilience", "permanence_margin", "susceptibility"]
    row = one(predator_prey(rhs), outputs, r=1.5, K=3)
    expected = {"size_y": 1, "resilience": 0.25, "permanence_margin": 1.5, "susceptibility_x": 1}
    assert row[list(expected)].to_dict() == approx(expected, rel=1e-6)
    assert omnisa.Problem(predator_prey(rhs), "size").compiled


@pytest.mark.parametrize(
    ("function", "vectorised"),
    [
        (lambda a, b: {"y": a * b}, False),
        (lambda p: p["a"] * p.b, False),
        (lambda x: x[0] * x[1], False),
        (lambda **p: pd.Series({"y": p["a"] * p["b"]}), False),
        (lambda X: X[:, 0] * X[:, 1], True),
        (lambda p: pd.DataFrame({"y": p["a"] * p["b"]}), True),
    ],
)
def test_functions_row_by_row_or_vectorised(function, vectorised):
    given = omnisa.Model(function=function, parameters={"a": 1, "b": 1}, vectorised=vectorised)
    rows = omnisa.evaluate(
        given, {"a": [2, 3], "b": [5, 7]}, ["y", {"name": "z", "formula": "y + a"}]
    )
    assert (list(rows["y"]), list(rows["z"])) == ([10, 21], [12, 24])


@pytest.mark.parametrize(
    "function", [lambda y1, k: y1 / k, lambda v: v["y1"] / v["k"], lambda x, p: x[0] / p["k"]]
)
def test_a_custom_output_is_a_plain_function(function):
    assert one("sbomn3", [{"name": "q", "function": function}])["q"] == approx(0.9857381 / 30)


@pytest.mark.slow
def test_a_users_exception_keeps_its_traceback_and_gains_the_values(tmp_path):
    (tmp_path / "m.py").write_text(
        "def f(a):\n    if a > 2:\n        open('/no/such/file')\n    return a\n"
    )
    (tmp_path / "rows.csv").write_text("a\n1\n2.5\n")
    done = command("evaluate", "m.py:f", "--inputs", "rows.csv", "--jobs", 2, cwd=tmp_path)
    assert done.returncode == 1
    assert 'm.py", line 3' in done.stderr and "a=2.5" in done.stderr


def test_an_exception_in_a_right_hand_side_passes_through_the_solver():
    def rhs(t, y, p):
        if p["r"] > 1.9:
            raise KeyError("mine")
        return by_key(t, y, p)

    with pytest.raises(KeyError, match="mine") as caught:
        omnisa.evaluate(predator_prey(rhs), {"r": [1.5, 1.95]}, ["size"])
    assert "r=1.95" in caught.value.__notes__[0]


@pytest.mark.slow
def test_a_function_in_a_scripts_main_runs_on_processes(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, omnisa\n"
        "def f(a, b):\n    return {'y': a + 2 * b, 'process': os.getpid()}\n"
        "study = omnisa.Study(model=f, parameters={'a': [0, 1], 'b': [0, 1]})\n"
        "one, two = (omnisa.run(study, samples=64, jobs=j).runs() for j in (1, 2))\n"
        "assert one['y'].equals(two['y']) and (two['process'] != os.getpid()).all()\n"
    )
    subprocess.run([sys.executable, tmp_path / "script.py"], check=True)


def test_registering_by_a_call(monkeypatch):
    monkeypatch.setattr("omnisa.models.registry._registered", {})
    omnisa.register(predator_prey(by_key).model_copy(update={"name": "mine"}))
    assert one("mine", ["size_x"])["size_x"] == approx(1)
    with pytest.raises(omnisa.InputError, match="installed"):
        omnisa.register("sbomn3")


@pytest.mark.slow
def test_registering_by_an_entry_point(tmp_path):
    (tmp_path / "plug.py").write_text(
        "import omnisa\nM = omnisa.Model(function=lambda a: 2 * a, parameters={'a': 4})"
    )
    (info := tmp_path / "plug-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plug\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[omnisa.models]\ndoubler = plug:M\n")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    assert command("evaluate", "doubler", PYTHONPATH=path).stdout == "a,y,y_reason\n4.0,8.0,\n"


def test_a_look_up_by_value_is_not_traced_away():
    def rhs(t, y, p):
        return [{1.0: 10.0, 2.0: 20.0}.get(p.K, 1.0) - y[0]]

    given = omnisa.Model(rhs=rhs, states={"x": 1.0}, parameters={"K": 3.0})
    assert list(omnisa.evaluate(given, {"K": [1, 2, 3]}, "size")["size_x"]) == approx([10, 20, 1])


def test_a_brief_pulse_in_python_is_not_taken_for_no_forcing():
    def rhs(t, y, p):
        return [p.K - y[0] + (100 <= math.remainder(t, 365) < 100.01)]

    with pytest.raises(omnisa.InputError, match="transient"):
        one(omnisa.Model(rhs=rhs, states={"x": 1.0}, parameters={"K": 3.0}), ["size"])


@pytest.mark.parametrize(
    ("function", "vectorised", "message"),
    [
        (lambda a: {"y": a} | ({"z": a} if a > 0.6 else {}), False, "returns 'z' in some runs"),
        (lambda a: np.sum(a), True, "one number for each run"),
    ],
)
def test_results_that_do_not_fit_the_runs_are_refused(function, vectorised, message):
    given = omnisa.Model(function=function, parameters={"a": [0, 1]}, vectorised=vectorised)
    with pytest.raises(omnisa.InputError, match=message):
        omnisa.evaluate(given, {"a": np.linspace(0.2, 0.9, 8)})


def test_a_parameter_may_have_the_name_of_a_column():
    given = omnisa.Model(
        states={"x": {"initial": 1, "rate": "regime - x"}}, parameters={"regime": [1, 2]}
    )
    runs = omnisa.run({"model": given, "outputs": ["size"]}, samples=16).runs()
    assert runs["size_x"].to_numpy() == approx(runs["regime_value"].to_numpy())


def test_the_order_of_odeint_is_known_by_its_names():
    def logistic(N, t, r, K):
        return r * N * (1 - N / K)

    given = omnisa.Model(rhs=logistic, states={"N": 1.0}, parameters={"r": 1.5, "K": 3.0})
    row = one(given, [{"name": "size", "times": [1]}])
    assert row["size_N@1"] == approx(3 / (1 + 2 * math.exp(-1.5)))


def test_a_collapse_below_the_smallest_float_is_followed_to_its_end():
    def rhs(t, y, p):
        eaten = y[1] * y[0] / (y[0] + y[1]) if np.float32(y[0] > 0) else 0
        return [y[0] * (1 - y[0]) - p.a * eaten, 0.8 * eaten - 0.3 * y[1]]

    given = omnisa.Model(rhs=rhs, states={"x": 0.5, "z": 0.5}, parameters={"a": 2.0})
    assert list(one(given, ["regime", "size"])[1:4]) == ["equilibrium", 0, 0]


@pytest.mark.parametrize("limit", [{}, {"max_step": 2}])
def test_a_run_comes_to_rest_after_a_change(limit):
    calls = []

    def rhs(t, y, p):
        calls.append(t)
        return [
            y[0] * (1 - y[0] / (1 if np.float32(t) < 50 else p.K) - y[1]),
            y[1] * (y[0] / 2 - 0.3),
        ]

    states, solver = {"x": 1.0, "y": 0.1}, {"transient": 60} | limit
    row = one(omnisa.Model(rhs=rhs, states=states, parameters={"K": 2.0}, solver=solver), ["size"])
    assert (row["size_x"], row["size_y"]) == approx((0.6, 0.7))
    assert len(calls) < 200_000
