"""Events, tables and calendars, against closed forms and SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import model, one
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import solve_ivp

import omnisa
from omnisa.equations.solver_settings import Settings


def with_events(rates, *events, initial=1.0, more=None, **parameters):
    return model(rates, initial, {"events": list(events), **(more or {})}, **parameters)


HARVEST = with_events({"N": "r*N*(1 - N/100)"}, {"every": 1, "set": {"N": "N*(1 - h)"}}, r=1, h=0.3)
RICKER = with_events({"N": "0"}, {"every": 1, "set": {"N": "N*exp(r*(1 - N))"}}, initial=0.3, r=2)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.floats(0.2, 3), st.floats(0.02, 0.95))
def test_a_logistic_stock_under_a_yearly_harvest(r, h):
    row = one(HARVEST, ["regime", "size", "min_size", "max_size", "period", "lyapunov"], r=r, h=h)
    growth = r + np.log(1 - h)
    if growth < -1e-3:
        assert (row["size_N"], row["lyapunov"]) == approx((0, growth))
    elif growth > 1e-2:
        after = 100 * ((1 - h) * np.exp(r) - 1) / (np.exp(r) - 1)
        assert (row["regime"], row["period"]) == ("cycle", approx(1))
        found = row[["min_size_N", "max_size_N", "size_N", "lyapunov"]]
        assert list(found) == approx([after, after / (1 - h), 100 * growth / r, -growth], rel=1e-4)


def test_growth_that_is_halved_at_a_threshold():
    halved = with_events({"N": "r*N"}, {"when": "N > 500", "set": {"N": "N/2"}}, initial=10, r=0.3)
    outputs = ["regime", "size", "min_size", "max_size", "period", "peak"]
    row = one(halved, [*outputs, {"name": "size", "times": [100]}])
    assert row["regime"] == "cycle"
    expected = {"size_N": 250 / np.log(2), "min_size_N": 250, "max_size_N": 500, "peak_N": 500}
    expected |= {"period": np.log(2) / 0.3, "size_N@100": 250 * 2 ** (np.log2(np.exp(30) / 25) % 1)}
    assert row[list(expected)].to_dict() == approx(expected, rel=1e-6)


@pytest.mark.slow
def test_rickers_map():
    brief = RICKER.with_solver(Settings(max_steps=100_000))
    outputs = ["regime", "size", "min_size", "max_size", "period", "lyapunov"]
    table = omnisa.evaluate(brief, {"r": [1.5, 2.3, 2.6, 3.0]}, outputs)
    assert list(table["regime"]) == ["equilibrium", "cycle", "cycle", "irregular"]
    assert list(table["period"][1:3]) == approx([2, 4])
    assert list(table["size_N"]) == approx([1] * 4, rel=1e-3)
    low, high = table.loc[1, ["min_size_N", "max_size_N"]]
    assert (low * np.exp(2.3 * (1 - low)), low + high) == approx((high, 2), rel=1e-5)
    two_cycle = np.log(abs((1 - 2.3 * low) * (1 - 2.3 * high))) / 2
    assert list(table["lyapunov"][:2]) == approx([np.log(0.5), two_cycle], rel=1e-3)
    assert table["lyapunov"][3] == approx(0.386, abs=0.02)


def test_a_value_at_an_events_time_is_the_one_after_it():
    events = {"at": [0, "T"], "set": {"x": "x + 1"}}, {"every": 0.1, "set": {"y": "y + 1"}}
    counting = with_events({"x": "0", "y": "0"}, *events, initial=0, T=0.3)
    row = one(counting, [{"name": "size", "times": [0, 0.29, 0.3, 1000]}])
    assert list(row.filter(regex=r"size_x@[\d.]+$")) == approx([1, 1, 2, 2])
    assert list(row.filter(regex=r"size_y@[\d.]+$")) == approx([0, 2, 3, 10_000])
    path = omnisa.simulate(counting, 1, points=11, introduce={"x": 0.5})
    assert list(path["y"]) == approx(range(11))


def test_an_event_sees_the_state_before_it_and_the_next_the_one_after():
    swap, double = {"at": 1, "set": {"x": "y", "y": "x"}}, {"at": 1, "set": {"x": "2*x"}}
    row = one(with_events({"x": "0", "y": "0"}, swap, double, initial=[1, 5]), ["size"])
    assert (row["size_x"], row["size_y"]) == approx((10, 1))


def test_one_event_sets_off_another():
    harvest, remove = {"every": 1, "set": {"N": "N/10"}}, {"when": "N < 0.05", "set": {"N": 0}}
    row = one(with_events({"N": "0"}, harvest, remove), [{"name": "size", "times": [1.5, 2]}])
    assert (row["size_N@1.5"], row["size_N@2"]) == approx((0.1, 0))


def test_removal_below_a_threshold_changes_the_outcome():
    rates = {"N": "N*(1 - N/20) - N*P/(1 + N)", "P": "N*P/(1 + N) - 0.3*P"}
    removed = with_events(rates, {"when": "P < c", "set": {"P": 0}}, c=1e-3)
    table = omnisa.evaluate(removed, {"c": [1e-30, 1e-2]}, ["regime", "size"])
    assert list(table["regime"]) == ["cycle", "equilibrium"]
    assert list(table.loc[1, ["size_N", "size_P"]]) == approx([20, 0])


@pytest.mark.parametrize(
    ("event", "mean"),
    [
        ({"when": "x < 1e-30", "set": {"x": 1}}, 1 / (30 * np.log(10))),
        ({"every": 1, "set": {"x": "x + 1e-25"}}, 1e-25),
    ],
)
def test_a_species_that_events_keep_from_dying_is_not_lost(event, mean):
    assert one(with_events({"x": "-x"}, event), ["size"])["size_x"] == approx(mean, 1e-4, 0)


def test_stocking_brings_in_an_absent_species_and_a_quota_can_overdraw():
    rates = {"N": "N*(1 - N - P)", "P": "P*(N - 0.5)"}
    stocked = with_events(rates, {"at": 5000, "set": {"P": "P + 0.01"}}, initial=[1, 0])
    assert one(stocked, ["size"])["size_P"] == approx(0.5)
    quota = with_events({"N": "0"}, {"every": 1, "set": {"N": "N - 0.4"}})
    assert one(quota, [{"name": "size", "times": [3]}])["size_N@3"] == approx(-0.2)


def test_a_pulse_changes_a_conserved_quantity_for_good():
    rates = {"a": "b - 2*a", "b": "2*a - b"}
    pulse = {"when": "b > 1", "set": {"a": "a + 3"}}
    row = one(with_events(rates, pulse, initial=[3, 0]), ["size"])
    assert (row["size_a"], row["size_b"]) == approx((2, 4))


def test_an_accumulator_of_the_catch_leaves_the_stock_its_cycle():
    event = {"every": 1, "set": {"N": "N/2", "C": "C + N/2"}}
    row = one(with_events({"N": "1 - N", "C": "0"}, event, initial=[1, 0]), ["regime", "size"])
    assert (row["regime"], row["size_C_reason"]) == ("cycle", "diverged") and row["size_N"] > 0


@pytest.mark.parametrize(
    "given",
    [
        with_events({"y": "v", "v": "-1"}, {"when": "y < 0", "set": {"v": "-0.8*v"}}),
        *(with_events({"N": "N"}, {"when": f"N > {k}", "set": {"N": k}}) for k in (3, 5, 7, 500)),
    ],
)
def test_events_that_pile_up_fail_with_that_reason(given):
    row = one(given, [{"name": "size", "times": [100]}, "size"])
    assert all("events pile up" in reason for reason in row.filter(like="_reason"))


def test_scipys_events_on_random_rows():
    rates = {"N": "N*(1 - N/K) - N*P/(1 + N)", "P": "N*P/(1 + N) - 0.3*P"}
    culled = with_events(rates, {"when": "P > 2", "set": {"P": "P*s"}}, K=[4, 8], s=[0.2, 0.8])
    rows = pd.DataFrame(
        np.random.default_rng(0).uniform([4, 0.2], [8, 0.8], (6, 2)), None, ["K", "s"]
    )
    found = omnisa.evaluate(culled, rows, [{"name": "size", "times": [60]}])

    def threshold(t, y, K):
        return y[1] - 2

    def rhs(t, y, K):
        return [y[0] * (1 - y[0] / K) - (f := y[0] * y[1] / (1 + y[0])), f - 0.3 * y[1]]

    threshold.terminal, threshold.direction = True, 1
    for (K, s), ours in zip(
        rows.to_numpy(), found[["size_N@60", "size_P@60"]].to_numpy(), strict=True
    ):
        t, y, culls = 0, np.ones(2), -1
        while t < 60:
            run = solve_ivp(
                rhs, (t, 60), y, "DOP853", events=threshold, args=(K,), rtol=1e-12, atol=1e-20
            )
            t, y, culls = run.t[-1], run.y[:, -1] * [1, s if run.status else 1], culls + 1
        assert culls > 0 and ours == approx(y, rel=1e-5)


WEATHER = {"table": {"day": [0, 10, 15, 40], "celsius": [1.0, 3, 3, -2]}, "column": "celsius"}


@pytest.mark.parametrize(
    ("options", "totals"),
    [
        ({}, {5: 7.5, 40: 47.5}),
        ({"between": "step"}, {5: 5, 40: 100}),
        ({"repeat": 50}, {45: 47.5 - 6.25, 5000: 4250}),
        ({"between": "step", "repeat": 50}, {5000: 8000}),
    ],
)
def test_a_table_is_integrated_exactly(options, totals):
    summing = model({"x": "warmth"}, -1.0, {"series": {"warmth": WEATHER | options}})
    row = one(pickle.loads(pickle.dumps(summing)), [{"name": "size", "times": list(totals)}])
    assert {t: row[f"size_x@{t}"] + 1 for t in totals} == approx(totals, rel=1e-9)


@pytest.mark.parametrize(
    ("gain", "mean"),
    [
        ("(t % 365 < 90)", 90 / 365),
        ("1000*(200 < t % 365 < 200.01)", 10 / 365),
        ("(floor(t/2) % 3 == 1)", 1 / 3),
        ("max(0, t % 4 - 3)", 1 / 8),
        ("exp(-(t % 365 - 100)^2)", np.sqrt(np.pi) / 365),
        ("(warmth > 2)", 15 / 50),
    ],
)
def test_calendars_in_the_long_run(gain, mean):
    series = {"series": {"warmth": WEATHER | {"repeat": 50}}}
    row = one(model({"x": f"x*(1 + {gain} - x)"}, 1.0, series), ["regime", "size"])
    assert (row["regime"], row["size_x"]) == ("cycle", approx(1 + mean, rel=1e-5))


def test_a_start_time():
    late = with_events({"N": "N*(1 - N/10)"}, {"every": 10, "set": {"N": 1}}, more={"start": 1990})
    row = one(
        late, [{"name": "size", "times": [1990, 1995, 2005]}, {"name": "a", "first_time": "N > 5"}]
    )
    later = 10 / (1 + 9 * np.exp(-5))
    assert list(row[:4]) == approx([1, later, later, 1990 + np.log(9)])
    assert list(omnisa.simulate(late)["t"].iloc[[0, -1]]) == [1990, 2490]
    early = model({"N": "N*(1 - N/10)"}, 1.0, {"start": -5})
    assert list(one(early, [{"name": "size", "times": [0]}, "size"])[:2]) == approx([later, 10])


@pytest.mark.parametrize("branches", [False, True])
def test_python_gets_events_and_series_too(branches):
    def rhs(t, y, r, warmth):
        if branches and y[0] < 0:
            return [0]
        return [r * warmth * y[0] * (1 - y[0] / 100)]

    more = {"series": {"warmth": WEATHER}, "events": [{"when": "N > 50", "set": {"N": "N/4"}}]}
    outputs = [{"name": "size", "times": [20]}, {"name": "a", "integral": "N", "window": [0, 20]}]
    written = one(model({"N": "r*warmth*N*(1 - N/100)"}, 1.0, more, r=0.2), outputs)
    given = omnisa.Model(rhs=rhs, states={"N": 1.0}, parameters={"r": 0.2}, **more)
    assert list(one(given, outputs)[:3]) == approx(list(written[:3]), rel=1e-6)


@pytest.mark.parametrize(
    "event", [{"every": "T", "set": {"P": "P/2"}}, {"when": "N > 1.5", "set": {"P": "P + 1/T"}}]
)
def test_scipy_agrees_with_events_and_a_table(event):
    rates = {"N": "N*(1 - N/2) - N*P", "P": "P*(N - 0.5 - warmth/20)"}
    more = {"series": {"warmth": WEATHER | {"between": "step"}}, "start": 3}
    outputs = [{"name": n, "window": [5, 40]} for n in ("size", "peak")]
    for made, wanted in [
        (with_events(rates, event, more=more, initial=[1, 0.01], T=[2, 6]), outputs),
        (with_events(rates | {"P": "P*(N - 1.9)"}, event, T=[2, 6]), ["size"]),
    ]:
        table = omnisa.check({"model": made, "outputs": wanted}, 2, jobs=1)
        assert set(table["outcome"]) == {"agrees"}, table["detail"]


@pytest.mark.slow
def test_the_fingerprint_follows_the_contents_of_tables(tmp_path, monkeypatch):
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)
    (tmp_path / "s.toml").write_text(
        'outputs = [{ name = "m", data = "d.csv" }]\nmethod.samples = 8\n[model]\n'
        'states.x = { initial = 1, rate = "a*w" }\nparameters.a = [0, 1]\nseries.w.table = "w.csv"'
    )
    for count, (w, x) in enumerate([(1, 2), (3, 2), (3, 4)], 1):
        (tmp_path / "w.csv").write_text(f"t,w\n0,{w}\n9,{w}")
        (tmp_path / "d.csv").write_text(f"t,x\n1,{x}")
        runs = omnisa.run(tmp_path / "s.toml", out=tmp_path / "o").runs()
        assert list(runs["m"]) == approx(list(abs(1 + w * runs["a"] - x)))
        assert len(list(tmp_path.glob("o/store/*/"))) == count


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"set": {"N": 0}}, r"events\[1\]: an event needs one of"),
        ({"at": 1, "every": 1, "set": {"N": 0}}, "but has 2"),
        ({"at": 1, "first": 1, "set": {"N": 0}}, "`first` goes with `every`"),
        ({"at": 1, "set": {"n": 0}}, r"events\[1\]: set: unknown state 'n'. Did you mean 'N'"),
        ({"at": 1, "set": {"N": "N*k"}}, "set.N: in 'N\\*k': unknown name 'k'"),
        ({"at": -1, "set": {"N": 0}}, "at: this is -1, but must be at or after the start"),
        ({"every": "T - 1", "set": {"N": 0}}, "every: this is 'T - 1', which can be -0.5"),
        ({"every": "N", "set": {"N": 0}}, "holds N. Use parameters, or else `when`"),
        ({"when": "N - 5", "set": {"N": 0}}, "when: in 'N - 5': this should be a condition"),
        ({"when": "T > 1", "set": {"N": 0}}, "never changes"),
    ],
)
def test_bad_events_are_refused(event, message):
    with pytest.raises(omnisa.InputError, match=message):
        with_events({"N": "N"}, event, T=[0.5, 3])


@pytest.mark.parametrize(
    ("series", "output", "message"),
    [
        ({}, {"name": "size", "times": [41]}, "0 to 40, but t = 41 is past its end"),
        ({}, "size", "ends before a run can settle"),
        ({}, "peak", "ends before a run can settle"),
        ({"repeat": 30}, "size", "repeat is 30, but the times span 40"),
        ({"column": "Celsus"}, "size", "series: warmth: the table: unknown column 'Celsus'"),
        ({"table": {"t": [1, 9], "celsius": [0, 0]}}, "size", "starts at 0. Set `start` to 1"),
        ({"table": {"t": [0, 0], "celsius": [0, 0]}}, "size", "line 2, column 't': 0 also stands"),
        ({"table": {"t": [0, 1], "celsius": [0, None]}}, "size", "line 2, column 'celsius'"),
    ],
)
def test_bad_tables_are_refused(series, output, message):
    with pytest.raises(omnisa.InputError, match=message):
        one(model({"x": "warmth - x"}, 1.0, {"series": {"warmth": WEATHER | series}}), [output])
