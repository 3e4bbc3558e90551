"""A function is called the way that it was meant, or the user is told before any work."""

import functools
import itertools
import math

import numpy as np
import pytest
from helpers import command, index, model, one, study
from pytest import approx
from SALib.test_functions import Sobol_G

import omnisa

AT_5 = [{"name": "size", "times": [5]}]


def function(source):
    exec(source, names := {"np": np, "m": 0.15})
    return names["f"]


@pytest.mark.parametrize("time", ["t", "ts", "tt", "T", "t0", "times", "_", "x", "s"])
@pytest.mark.parametrize("state", ["N", "y", "hares"])
def test_the_time_may_come_first_or_second(time, state):
    for first, second in itertools.permutations([time, state]):
        rhs = function(f"def f({first}, {second}, r, K): return r*{state}*(1 - {state}/K)")
        given = omnisa.Model(rhs=rhs, states={"N": 1}, parameters={"r": 1, "K": 10})
        assert str(given.equations.rates[0]) == "N*r*(1 - N/K)"


def test_two_states_show_the_order_and_two_vague_names_do_not():
    def swapped(a, b, r):
        return [r - a[0] + b, a[0] - a[1]]

    given = omnisa.Model(rhs=swapped, states={"u": 1, "v": 1}, parameters={"r": 1})
    assert one(given, AT_5)["size_u@5"] == approx(5 + math.exp(-5))
    with pytest.raises(omnisa.InputError, match="Name that argument t"):
        omnisa.Model(rhs=lambda a, b: a - b, states={"u": 1})


@pytest.mark.parametrize(
    "body",
    [
        "q['tau'] = 1/q['m']; return [q['r'] - y[0]/q['tau']]",
        "own = q.copy(); own['r'] *= 2; return [own['r']/2 - own['m']*y[0]]",
        "own = {k: q[k] for k in q}; return [own['r'] - own['m']*y[0]]",
        "q['r'] *= 2; return [q['r']/2 - q.m*y['x']]",
        "r, m = q; return r - m*y",
    ],
)
@pytest.mark.parametrize("opaque", ["", "np.i0(y[0]); "])
def test_the_parameters_are_a_dict_or_an_array(body, opaque):
    rhs = function(f"def f(t, y, q): {opaque}{body}")
    given = omnisa.Model(rhs=rhs, states={"x": 1}, parameters={"r": 1, "m": 0.5})
    assert omnisa.Problem(given, AT_5).compiled == (not opaque)
    assert one(given, AT_5)["size_x@5"] == approx(2 - math.exp(-2.5))


def test_a_container_may_have_the_name_of_a_parameter():
    rhs = function("def f(t, y, p): return [p[0] - p[1]*y[0]]")
    given = omnisa.Model(rhs=rhs, states={"x": 1}, parameters={"r": [1, 2], "p": 0.5})
    assert list(omnisa.evaluate(given, {"r": [1, 2]}, "size")["size_x"]) == approx([2, 4])


def test_a_function_that_demands_a_plain_array():
    result = omnisa.run(study(Sobol_G.evaluate, {f"x{i}": [0, 1] for i in range(8)}), jobs=1)
    assert list(index(result, "S1")[:2]) == approx([0.716, 0.179], abs=0.03)


A = np.array([[-1, -0.5], [-0.5, -1]])


@pytest.mark.parametrize(
    "rhs",
    [
        lambda N, t, r, A: N * (r + A @ N),
        lambda t, y, p: y["N"] * (p["r"] + p["A"].dot(y)),
        lambda t, y, p: y * (p[0] + p[1] @ y),
        lambda t, y, *args: y * (args[0] + args[1] @ y),
    ],
)
@pytest.mark.parametrize(
    "parameters",
    [
        {"r": [[0.9, 1.1]] * 2, "A": A},
        {"r": {"value": [1, 1], "range": [0.5, 2]}, "A": {"value": A, "range": "10%"}},
    ],
)
def test_vectors_and_matrices(rhs, parameters):
    given = omnisa.Model(rhs=rhs, states={"N": [0.1, 0.2]}, parameters=parameters)
    row = one(given, "size", r_2=1.1)
    assert [row["size_N_1"], row["size_N_2"]] == approx(-np.linalg.solve(A, [1, 1.1]))


def test_a_matrix_is_a_type_and_can_be_changed_whole():
    parameters = {"A": {"value": [[1, 0], [2, 4]], "range": "50%"}, "b": [0, 1]}
    given = omnisa.Model(function=lambda A, b: A[..., 1, 0] + b, parameters=parameters)
    assert given.parameters["A_1_2"].range is None and given.parameters["A_2_1"].type == "A"
    narrow = omnisa.Problem(given, parameters={"A": "10%"})
    assert narrow.names == ["A_1_1", "A_2_1", "A_2_2", "b"]
    assert narrow([1, 1, 1, 0])["y"][0] == approx(2.2)


def test_a_count_is_passed_as_an_integer():
    def rhs(y, t, n, k, mode):
        assert mode == "linear"
        return [k * (i + 1) - y[i] for i in range(n)]

    given = omnisa.Model(
        rhs=rhs, states={"x": [1, 1]}, parameters={"n": 2, "k": np.array(3), "mode": "linear"}
    )
    assert list(omnisa.evaluate(given, {"k": [1, 1.5]}, "size")["size_x_2"]) == approx([2, 3])
    assert omnisa.Problem(given, "size").compiled
    with pytest.raises(omnisa.InputError, match="n is a count"):
        omnisa.evaluate(given, {"n": [1, 2]}, "size")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def f(y, t, r): return r - m*y", "reads the m that stands outside"),
        ("def f(y, t, r, mort=0.15): return r - mort*y", "meant for mort"),
    ],
)
def test_a_parameter_that_cannot_reach_the_function_is_refused(source, message):
    ranges = {"r": [1, 2], "m": [0.1, 0.2]}
    given = omnisa.Model(rhs=function(source), states={"x": 1}, parameters=ranges)
    with pytest.raises(omnisa.InputError, match=message):
        omnisa.run({"model": given, "outputs": "size"})
    with pytest.raises(omnisa.InputError, match=message):
        omnisa.evaluate(given, ranges, "size")


def test_a_parameter_that_no_equation_has_is_not_called_fixable(caplog):
    given = model({"x": "r - x"}, r=[1, 2], m=[1, 2], w=[1, 2])
    outputs = ["size", {"name": "worth", "formula": "w*x"}]
    said = repr(omnisa.run({"model": given, "outputs": outputs}, samples=64))
    assert "makes no use of m," in caplog.records[0].message
    assert "makes no use of m," in said and "can be fixed:" not in said


def test_a_salib_problems_unknown_key(caplog):
    problem = {"num_vars": 1, "names": ["k"], "bounds": [[1, 100]]}
    for key in ("distributions", "dist", "Dists", "group"):
        with pytest.raises(omnisa.InputError, match=f"SALib problem '{key}'"):
            omnisa.Model(function=lambda k: k, parameters=problem | {key: ["logunif"]})
    omnisa.Model(function=lambda k: k, parameters=problem | {"author": "x"})
    assert "'author'" in caplog.text


@pytest.mark.parametrize(
    "source",
    [
        "def f(y, t): return np.random.normal() - y",
        "def f(y, t): return (np.random.rand() if t > 3 else 1) - y",
        "on = [1]\ndef f(y, t):\n if y[0] > 1.3: on[0] = 0\n if y[0] < 0.7: on[0] = 1\n"
        " return 2*on[0] - y",
    ],
)
def test_rates_with_noise_or_memory_are_refused(source):
    with pytest.raises(omnisa.InputError, match="two answers for one input"):
        one(omnisa.Model(rhs=function(source), states={"x": 1}), AT_5)


def test_noise_is_measured_and_is_no_interaction(caplog):
    random = np.random.default_rng(0)
    noisy = study(
        lambda a, b: a + 0 * b + random.normal(0, 0.3, len(a)), {"a": [0, 1], "b": [0, 1]}
    )
    result = omnisa.run(noisy, samples=16384, jobs=1)
    share = 0.09 / (0.09 + 1 / 12)
    assert "two answers" in caplog.records[0].message
    assert list(result.summary.loc[0, ["noise", "interaction"]]) == approx([share, 0], abs=0.03)
    assert list(index(result, "ST")) == approx([1 - share, 0], abs=0.03)
    assert index(result, "ST", column="low")["b"] < 0 < index(result, "ST", column="high")["b"]


@pytest.mark.parametrize("vectorised", [False, True])
def test_an_exception_counts_as_a_failed_run_on_request(vectorised):
    def f(a):
        if np.any((a > 0.4) & (a < 0.6)):
            raise RuntimeError("no solution")
        return 2 * a

    given = functools.partial(
        omnisa.Model, function=f, parameters={"a": [0, 1]}, vectorised=vectorised
    )
    with pytest.raises(RuntimeError) as caught:
        omnisa.evaluate(given(), {"a": [0.1]})
    assert "on_error" in caught.value.__notes__[1]
    rows = omnisa.evaluate(given(on_error="count"), {"a": [0.1, 0.5, 0.9]})
    assert list(rows["y"].fillna(-1)) == [0.2, -1, 1.8]
    assert rows["y_reason"][1].startswith("failed: RuntimeError in line")


@pytest.mark.parametrize("opaque", ["0", "np.i0(0*y[0] + r).item()*0"])
def test_so_does_one_in_a_right_hand_side(opaque):
    rhs = function(f"def f(y, t, r):\n assert r < 2 or t < 1\n return r - y + {opaque}")
    given = omnisa.Model(rhs=rhs, states={"x": 1}, parameters={"r": 1}, on_error="count")
    rows = omnisa.evaluate(given, {"r": [1, 3]}, AT_5)
    assert rows["size_x@5"][0] == approx(1) and rows["size_x@5_reason"][1].startswith("failed")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("end", "jobs"), [("sys.exit(0)", 1), ("ctypes.string_at(0)", 1), ("os._exit(0)", 2)]
)
def test_a_crash_is_one_line_with_the_values(tmp_path, end, jobs):
    source = f"import ctypes, os, sys\ndef f(a):\n    if a == 2.5: {end}\n    return a\n"
    (tmp_path / "m.py").write_text(source)
    (tmp_path / "rows.csv").write_text("a\n1\n2.5\n3\n")
    done = command("evaluate", "m.py:f", "--inputs", "rows.csv", "--jobs", jobs, cwd=tmp_path)
    assert done.returncode == 1 and "with a=2.5." in done.stderr and done.stderr.count("\n") == 1


def test_a_huge_state_hides_no_leak():
    rates = {"S": "-b*S*I", "E": "b*S*I - E/5", "I": "E/5 - I/3"}
    for pool in (1e20, 1e128):
        row = one(model(rates, [pool, 4, 4], b=0.05), AT_5)
        assert row["size_E@5"] == approx(pool / math.e, rel=1e-6)
