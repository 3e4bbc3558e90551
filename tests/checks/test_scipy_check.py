"""Every study holds its stored outputs to SciPy's solution of the plain equations."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import model
from pytest import approx

import omnisa
from omnisa.checks import scipy_check
from omnisa.checks.against_scipy import compare, plain_runs
from omnisa.checks.expected.families import FAMILIES
from omnisa.dynamics.reference.forcing import RunForcing
from omnisa.dynamics.reference.rates import Rates
from omnisa.files.schema import subclasses
from omnisa.outputs.base import Column, Output
from omnisa.outputs.extremes import Peak

EPIDEMIC = model({"S": "-b*S*I", "I": "b*S*I - 0.1*I"}, [0.99, 0.01], b=[0.3, 0.5])
PAIR = model({"N": "N*(1 - N/K - P/(1 + N))", "P": "P*(N/(1 + N) - 0.4)"}, K=[1, 5])
FORCED = model({"N": "N*(1 + a*sin(t) - N)"}, a=[0.4, 0.6])
CLOSED = model({"A": "B - k*A", "B": "k*A - B"}, [1, 0.1], k=[2, 3])
WINDOW = {"window": [1, 12]}


def halved(N, P):
    return N / 2 + P


def amplitude(N):
    return np.ptp(N)


AT_REST = [
    *("size", "shannon", "evenness", "simpson", "total_size", "resilience", "reactivity"),
    *("lyapunov", "richness", "min_log_size", "cascade", "susceptibility_P", "peak", "peak_time_P"),
    {"name": "susceptibility_P", "label": "shifted", "shift": 0.01},
    {"name": "ratio", "formula": "P/N"},
    {"name": "python", "function": halved},
    {"name": "range", "function": amplitude, "trajectory": [0, 12, 100]},
    {"name": "size", "label": "early", "times": [1, 2]},
    {"name": "misfit", "data": pd.DataFrame({"t": [1, 2], "N": [1, 2]}), "scale": "log"},
    {"name": "top", "peak": "N*P"},
    {"name": "onset", "first_time": "N < 0.8"},
    {"name": "eaten", "integral": "N*P"} | WINDOW,
    {"name": "share", "mean": "N > 0.7"} | WINDOW,
    *({"name": name, "label": f"early_{name}"} | WINDOW for name in ("size", "min_size")),
]
ON_A_CYCLE = ["size", "min_size", "max_size", "period", "variability", {"name": "m", "mean": "N*P"}]


def compared(given, outputs, values, factor=1.0):
    """The columns of one run, and SciPy's verdict on them once they are multiplied."""
    problem = omnisa.Problem(given, outputs, parameters=values)
    run = problem.solve([], np.empty((1, 0))).iloc[0].copy()
    run[list(problem.columns)] *= factor
    inputs = problem.inputs([], np.empty((1, 0)))[0]
    return set(problem.columns), compare(problem, inputs, run, scipy_check.STEPS, {})


@pytest.mark.parametrize(
    ("given", "outputs", "values"),
    [
        (PAIR, AT_REST, {"K": 1.5}),
        (PAIR, ON_A_CYCLE, {"K": 3}),
        (EPIDEMIC, ["peak_time_I", {"name": "cases", "integral": "b*S*I"}], {}),
        (FORCED, ["period", "lyapunov"], {}),
        (CLOSED, ["resilience", "reactivity"], {}),
        ("fixed_omnivory", ["kappa"], {}),
        (model({"x": "-1 - x", "c": "x"}, [5, 0]), ["peak_c"], {}),
    ],
    ids=["rest", "cycle", "epidemic", "forced", "closed", "kappa", "falling accumulator"],
)
def test_each_output_agrees_and_would_not_if_it_were_wrong(given, outputs, values, monkeypatch):
    columns, sound = compared(given, outputs, values)
    assert columns <= set(sound.compared) and not sound.differences
    monkeypatch.setattr("omnisa.checks.against_scipy._sensitive_to_roundoff", lambda *_: (set(), 0))
    _, wrong = compared(given, outputs, values, factor=1.05)
    assert {one.output for one in wrong.differences} == columns


def test_only_these_outputs_are_never_compared():
    named = {name for kind in subclasses(Output) if kind not in FAMILIES for name in kind.meanings}
    assert {name for name in named if "permanence" not in name} == {"regime"}


@pytest.mark.slow
def test_a_plain_run_catches_a_fault_in_an_output(shell, monkeypatch):
    compute = Peak.compute

    def late(output, runs):
        return {end: Column(1.02 * c.values, c.reasons) for end, c in compute(output, runs).items()}

    monkeypatch.setattr(Peak, "compute", late)
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)
    EPIDEMIC.save("sir.toml")
    Path("study.toml").write_text('model = "sir.toml"\noutputs = ["peak_time_I", "size_S"]')
    done = shell("run", "study.toml", "--samples", 16, "--out", "a")
    summary, rows = pd.read_csv("a/summary.csv"), pd.read_csv("a/disagreements.csv")
    assert done.code == 1 and list(summary["disagree"]) == [8, 0]
    assert list(summary["checked_by_scipy"]) == [8, 8] and summary["checked"].min() >= 20
    assert set(zip(rows["output"], rows["solved_by"], strict=True)) == {("peak_time_I", "scipy")}
    for text in (done.out + done.err, Path("a/report.html").read_text("utf-8")):
        assert "to compare regime, peak_time_I, size_S: 8 disagreed" in text
        assert "and by SciPy" in text
    pd.testing.assert_frame_equal(omnisa.load("a").summary, summary, check_dtype=False)


@pytest.mark.slow
def test_runs_beyond_the_budget_are_replaced_and_never_agree(monkeypatch):
    monkeypatch.setattr(scipy_check, "STEPS", 250)  # enough for a quick equilibrium only
    result = omnisa.run({"model": PAIR, "outputs": ["size_N", "permanence"]}, samples=16)
    (subject,) = result._manifest.subjects
    assert list(result.summary["checked_by_scipy"]) == [subject.check.scipy.runs, 0]
    assert subject.check.scipy.runs and subject.check.scipy.unanswered
    said = omnisa.report.text.solver_checks.agreement([subject])
    assert "SciPy had no answer for" in said and "Not compared with SciPy: permanence." in said


def test_a_slow_drift_is_no_rest_for_scipy():
    drifting = model({"x": "1 - x", "y": "e*(2 - y)"}, [3, 1], e=1e-12)
    (run,) = plain_runs(omnisa.Problem(drifting, "size").runs([], np.empty((1, 0))))
    assert list(run.limit().mean) == approx([1, 2])


def test_the_reference_finds_breakpoints_and_seasons_itself():
    rates = {"x": "(t % 10 < 1) + exp(-(t - 55)**2) + sin(t/4) - x"}
    forcing = RunForcing(model(rates).equations, np.empty(0), ())
    assert [forcing.next_break(t) for t in (0.5, 2, 52)] == approx([1, 10, 55])
    assert (forcing.period, forcing.last_switch) == approx((8 * np.pi, 55))


def test_the_reference_has_the_rates_of_a_web_as_they_are_written():
    web = {"web": {"niche": 8, "connectance": 0.2, "seed": 1}, "dynamics": "allometric"}
    equations = omnisa.load_model(web).changed({"alpha": 0.7, "omnivory": 0.5}).equations
    written = replace(equations, rates=tuple(equations.rates))
    sizes, values = np.random.default_rng(0).random(8), np.array(equations.defaults)
    assert Rates(equations, values).plain(0, sizes) == approx(
        Rates(written, values).plain(0, sizes)
    )
