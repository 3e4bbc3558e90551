"""Python as people write it is compiled, and gives the function's own rates."""

import bisect
import math

import idioms
import numpy as np
import pytest
from helpers import one
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import interpolate
from scipy.integrate import odeint

import omnisa
from omnisa.equations import algebra

AT_END = [{"name": "size", "times": [idioms.END]}]


def small(rhs, **more):
    return omnisa.Model(rhs=rhs, states=idioms.STATES, parameters=idioms.PARAMETERS, **more)


def traced(model, until=idioms.END):
    problem = omnisa.Problem(model, [{"name": "size", "times": [until]}])
    assert problem.compiled
    return problem.model.equations


def assert_same_rates(rhs, equations, points=40):
    random = np.random.default_rng(5)
    for _ in range(points):
        y, t = random.uniform(-0.2, 2, len(equations.states)), random.uniform(0, idioms.END)
        p = random.uniform(0.1, 1.2, len(equations.parameters))
        values = dict(
            zip([*equations.states, *equations.parameters, "t"], [*y, *p, t], strict=True)
        )
        ours = algebra.evaluate_all(equations.rates, values)
        assert ours == approx(list(np.ravel(rhs(y, t, *p))), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("name", idioms.COMPILED)
def test_each_way_to_write_it_is_compiled(name, caplog):
    rhs = idioms.COMPILED[name]
    assert_same_rates(rhs, traced(small(rhs)))
    assert not caplog.text


@pytest.mark.parametrize("name", ["if_on_time", "masked", "look_up", *idioms.INTERPRETED])
def test_the_runs_are_odeints(name):
    rhs = (idioms.COMPILED | idioms.INTERPRETED)[name]
    tight = {"rtol": 1e-10, "atol": 1e-12, "hmax": 1, "mxstep": 10**5}
    expected = odeint(rhs, list(idioms.STATES.values()), [0, idioms.END], (1.0, 0.15), **tight)
    assert list(one(small(rhs), AT_END, r=1.0, m=0.15)[2:5]) == approx(expected[-1], rel=2e-6)


@pytest.mark.slow
def test_what_is_not_compiled_gets_one_notice_with_its_line(caplog):
    omnisa.run({"model": small(idioms.root_finder), "outputs": AT_END}, samples=8, jobs=1)
    assert caplog.text.count("is not compiled") == 1
    assert "of idioms.py" in caplog.text and "effort = optimize.brentq" in caplog.text


def test_a_branch_for_each_of_many_states_is_no_harder_than_one():
    def rhs(y, t, r):
        for i in range(len(y)):
            if y[i] < 1e-6:
                y[i] = 0
        return [r * x * (1 - x) if x < 1 else -x for x in y]

    model = omnisa.Model(rhs=rhs, states={"N": [0.5] * 30}, parameters={"r": 1.0})
    assert_same_rates(rhs, traced(model), 3)


def test_tracing_leaves_the_users_things_alone():
    idioms.RATES[:] = 1.0
    traced(small(idioms.preallocated))
    assert idioms.RATES.dtype == float and idioms.zeros is np.zeros


def test_a_file_that_was_edited_since_is_not_what_is_traced(tmp_path):
    source = "def f(y, t, r):\n    if t > 99.999:\n        r = r * 2\n    return r - y\n"
    (path := tmp_path / "m.py").write_text(source)
    exec(compile(source, path, "exec"), names := {})
    path.write_text(source.replace("r * 2", "r + 2"))
    equations = traced(omnisa.Model(rhs=names["f"], states={"x": 1}, parameters={"r": 3}))
    assert algebra.evaluate(equations.rates[0], {"t": 100, "r": 3, "x": 0}) == 6


TABLE = np.cos(np.arange(120.0))
KNOTS = np.cumsum(1.5 + TABLE) - 5
FORCINGS = [
    *(interpolate.interp1d(KNOTS, TABLE, k) for k in ("previous", "next", "nearest", "quadratic")),
    interpolate.CubicSpline(np.arange(5.0), [1, 2, 0, 3, 1], bc_type="periodic"),
    interpolate.UnivariateSpline(KNOTS, TABLE, s=20),
    interpolate.make_interp_spline(KNOTS, TABLE, 5),
    lambda t: np.interp(t, [1, 4, 6], [0, 2, 1], period=9),
    lambda t: np.interp(t, [20, 60], [1, 2], left=0, right=5),
    lambda t: TABLE[np.searchsorted(KNOTS, t)] + TABLE[bisect.bisect(list(KNOTS), t) - 1],
    lambda t: TABLE.reshape(4, 30)[int(t // 30), round(t) % 30] + TABLE[-1 - math.floor(t)],
    lambda t: np.select([t < 20, t < 50], [1.0, t], 3) + np.polyval([1e-3, 0.1, 2], t),
    lambda t: 2.0 if int(t) % 7 in (5, 6) else math.fmod(t, 3) + divmod(t, 7)[0],
    np.vectorize(lambda t: 1.0 if t < 30 else math.sqrt(t)),
]


@pytest.mark.parametrize("forcing", FORCINGS)
def test_forcing(forcing):
    def rhs(y, t, r):
        return r * forcing(t) - y

    assert_same_rates(rhs, traced(omnisa.Model(rhs=rhs, states={"x": 1}, parameters={"r": 1})))


NUMBERS = st.recursive(
    st.sampled_from(["y[0]", "y[1]", "a", "b", "r", "t / 50", "0.5", "0", "W[1]"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *("({} + {})", "({} * {})", "({} - 0.3 * {})", "max({}, {})", "min([{}, {}, 1])"),
                *("({} if y[0] > 0.7 else {})", "helper({}, {})", "np.clip({}, {}, 9)"),
                *("np.where(y > 1, {}, {}).sum()", "math.tanh({}) * ({} > 0.41)"),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=3,
)
TESTS = st.builds(
    str.format,
    st.sampled_from(["{} > 0.61 + {}", "0.21 < {} < 0.9 + {}", "not {} < 0.43 or {} > 1.1"]),
    NUMBERS,
    NUMBERS,
)
SETTING = st.builds(
    str.format,
    st.sampled_from(
        [
            *("a = {}", "b += {}", "y[0] = {}", "W[1] = {}", "W *= {}", "y[y > 0.9] = {}"),
            *("d['k'] = {}", "rows[0][1] += {}", "a, b = b, {}", "return [{}, a]"),
        ]
    ),
    NUMBERS,
)


def _branch(test, yes, no):
    return [f"if {test}:", *(f" {line}" for line in yes), "else:", *(f" {line}" for line in no)]


BLOCKS = st.recursive(
    st.lists(SETTING, min_size=1, max_size=2),
    lambda inner: st.builds(_branch, TESTS, inner, inner) | st.builds(list.__add__, inner, inner),
    max_leaves=4,
)
PROGRAM = """
import math, numpy as np
W = np.zeros(2)
def helper(u, v):
    if u > 0.77:
        return v
    return u * v
def rhs(y, t, r):
 global W
 a, b, W[:], d, rows = 0.3, r, 0.6, {{"k": 1.0}}, [[0.0, 1.0]]
 {}
 return [a * d["k"] + W[1], b - y[0] * rows[0][1]]
"""


@pytest.mark.slow
@settings(max_examples=40)
@given(BLOCKS, st.booleans())
def test_random_programs(tmp_path_factory, lines, with_source):
    source = PROGRAM.format("\n ".join(lines))
    (path := tmp_path_factory.mktemp("p") / "m.py").write_text(source if with_source else "")
    exec(compile(source, path, "exec"), names := {})
    model = omnisa.Model(rhs=names["rhs"], states={"u": 1, "v": 0.5}, parameters={"r": [0.1, 1.2]})
    problem = omnisa.Problem(model, AT_END)
    assert problem.compiled or not with_source
    if problem.compiled:
        assert_same_rates(names["rhs"], problem.model.equations, 10)


def test_a_function_is_never_called_beyond_the_times_that_are_needed():
    for curve in (math.gamma, math.exp):
        times = []

        def rhs(y, t, r, curve=curve, times=times):
            times.append(t)
            return r * y * (1 - y) * curve(1 + t / 10)

        model = omnisa.Model(rhs=rhs, states={"x": 0.1}, parameters={"r": 1})
        one(model, [{"name": "size", "times": [3]}, {"name": "peak", "window": [0, 7]}])
        assert min(times) == 0 and max(times) <= 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("warmth", "error"),
    [(interpolate.interp1d(range(120), TABLE), ValueError), (lambda t: TABLE[int(t)], IndexError)],
)
def test_a_table_serves_to_its_end_and_then_raises_its_own_error(warmth, error):
    model = omnisa.Model(rhs=lambda y, t: warmth(t) + 2 - y, states={"x": 1})
    assert 1 < one(model, [{"name": "size", "times": [119]}])["size_x@119"] < 3
    with pytest.raises(error) as caught:
        one(model, [{"name": "size", "times": [130]}])
    assert "t=1" in caught.value.__notes__[0]


def test_an_error_that_the_function_catches_is_followed_too():
    def rhs(y, t, r):
        try:
            return r * TABLE[:50][int(t)] - y
        except IndexError:
            return -y

    assert_same_rates(rhs, traced(omnisa.Model(rhs=rhs, states={"x": 1}, parameters={"r": 1})))


def test_a_function_that_tells_symbols_from_numbers_is_not_compiled(caplog):
    def rhs(y, t, r):
        return (2 * r if t > 5 and type(t) is float else r) - y

    model = omnisa.Model(rhs=rhs, states={"x": 1}, parameters={"r": 1})
    assert one(model, AT_END)["size_x@100"] == approx(2)
    assert "other rates" in caplog.text


def test_the_final_size_of_an_epidemic_that_is_not_compiled():
    def rhs(y, t):
        new = 0.3 * y[0] * y[1] * math.gamma(1 + y[2] / 1e30)
        return [-new, new - 0.1 * y[1], 0.1 * y[1]]

    model = omnisa.Model(rhs=rhs, states={"S": 1 - 1e-6, "I": 1e-6, "R": 0})
    assert not omnisa.Problem(model, "size").compiled
    final = one(model, "size")["size_R"]
    assert final == approx(1 - math.exp(-3 * final), abs=1e-6) and final > 0.9


def test_a_guard_against_0_over_0_holds_in_an_empty_patch():
    def rhs(y, t):
        force = np.array([[0.5, 0.1], [0.1, 0.5]]) @ np.nan_to_num(y[2:] / (y[:2] + y[2:]))
        return np.concatenate([-force * y[:2], force * y[:2] - 0.2 * y[2:]])

    model = omnisa.Model(rhs=rhs, states={"S": [99, 0], "I": [1, 0]})
    assert one(model, [{"name": "size", "times": [20]}])["size_S_1@20"] == approx(6.7170, abs=1e-4)


def test_a_calendar_that_is_not_compiled_moves_a_run_from_rest():
    def rhs(y, t):
        return (0.5 if int(t) in {30, 31, 32} else 0.1) - 0.1 * y

    found = one(omnisa.Model(rhs=rhs, states={"x": 1}), [{"name": "size", "times": [60]}])
    assert found["size_x@60"] == approx(1 + 4 * (np.exp(-2.7) - np.exp(-3)), rel=1e-6)
