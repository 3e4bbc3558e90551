"""Both checks pass a sound solver, and catch one with a fault planted in it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT, model

import omnisa
from omnisa.checks.against_scipy import compare
from omnisa.dynamics.attractors.search_state import Averages
from omnisa.dynamics.attractors.shortcuts import trapped_root
from omnisa.dynamics.integration.batch import Batch

# The start lies near the edge between two basins, on either side of it.
RIVALS = """
model = "rivals.toml"
outputs = ["size_x"]
method.samples = 128
"""
RATES = {"x": "x*(1 - x - a*y)", "y": "y*(1 - y - b*x)"}


@pytest.fixture
def rivals(shell, monkeypatch):
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)
    model(RATES, 0.3, a=[1.2, 2], b=[1.2, 2]).save("rivals.toml")
    Path("study.toml").write_text(RIVALS)
    return shell


def plant_a_short_cut_into_the_wrong_basin(monkeypatch):
    propose = trapped_root.propose_roots
    monkeypatch.setattr(
        trapped_root, "propose_roots", lambda *given: propose(*given)[:, ::-1].copy()
    )
    monkeypatch.setattr(trapped_root, "RADIUS", np.inf)
    monkeypatch.setattr(trapped_root, "trapped", lambda batch, rows, *_: np.ones(len(rows), bool))
    monkeypatch.setattr(trapped_root, "_stay_lost", lambda _, rows, *__: (rows >= 0, -1.0))


def plant_careless_steps(monkeypatch):
    """Only at the usual tolerance: the fault that a tighter one is meant to show."""
    advance = Batch.advance

    def careless(batch, rows, budget, tolerance, *more):
        advance(batch, rows, budget, 0.1 if tolerance == 1e-8 else tolerance, *more)

    monkeypatch.setattr(Batch, "advance", careless)


@pytest.mark.slow
def test_a_sound_study_agrees_with_itself_and_with_scipy(rivals):
    done = rivals("run", "study.toml", "--out", "a")
    summary = pd.read_csv("a/summary.csv").iloc[0]
    assert (done.code, summary["disagree"]) == (0, 0) and summary["checked"] >= 20
    said = f"{summary['checked']} runs were solved again"
    assert said in done.out and said in Path("a/report.html").read_text("utf-8")
    for given in ("study.toml", "rivals.toml"):
        done = rivals("check", given, "--rows", 6)
        assert (done.code, done.out) == (0, "rivals, 6 rows. Agrees: 6.\n")


@pytest.mark.slow
def test_a_study_catches_a_wrong_short_cut(rivals, monkeypatch):
    plant_a_short_cut_into_the_wrong_basin(monkeypatch)
    done = rivals("run", "study.toml", "--out", "a")
    summary, rows = pd.read_csv("a/summary.csv").iloc[0], pd.read_csv("a/disagreements.csv")
    assert done.code == 1 and summary["disagree"] == rows["run"].nunique() > 10
    assert set(rows["solved_by"]) == {"omnisa", "scipy"}
    assert summary["verdict"].startswith("doubtful") and summary["verdict"] in done.out
    for text in (done.err, Path("a/report.html").read_text("utf-8")):
        assert "shortcuts = false" in text and f"runs {rows['run'].min()}, " in text
    # The stronger competitor wins from an even start.
    assert ((rows["again"].str.split().str[0].astype(float) > 0.5) == (rows["b"] > rows["a"])).all()
    assert omnisa.load("a").summary["disagree"][0] == summary["disagree"]

    Path("study.toml").write_text(RIVALS + "solver.shortcuts = false")
    assert rivals("run", "study.toml", "--out", "a").code == 0
    assert not Path("a/disagreements.csv").exists()


def test_scipy_catches_a_wrong_short_cut(rivals, monkeypatch):
    plant_a_short_cut_into_the_wrong_basin(monkeypatch)
    done = rivals("check", "rivals.toml", "--rows", 3, "--jobs", 1)
    assert done.code == 1
    assert "disagrees: size_x is" in done.out and "--set a=" in done.out


def test_both_catch_careless_steps(monkeypatch):
    plant_careless_steps(monkeypatch)
    cycling = model({"x": "x*(a - y)", "y": "y*(x - 2)"}, a=[1, 2])
    study = {"model": cycling, "outputs": [{"name": "size_x", "times": [30]}]}
    assert omnisa.run(study, samples=16).summary["disagree"][0] > 10
    assert set(omnisa.check(study, 3, jobs=1)["outcome"]) == {"disagrees"}


def test_scipy_catches_a_fault_that_a_stricter_solution_shares(monkeypatch):
    averages = Averages.of_latest_segment

    def biased(batch, rows):
        found = averages(batch, rows)
        return found._replace(mean=1.01 * found.mean)

    monkeypatch.setattr(Averages, "of_latest_segment", biased)
    cycling = model({"x": "x*(1 - x/K - y/(1 + x))", "y": "y*(x/(1 + x) - 0.4)"}, K=[3, 4])
    assert set(omnisa.check(cycling, 2, jobs=1)["outcome"]) == {"disagrees"}


@pytest.mark.slow
def test_chaos_is_sensitive_to_roundoff_and_no_fault():
    rates = {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8*z/3"}
    study = {
        "model": model(rates, -1.0, r=[27, 29]),
        "outputs": [{"name": "size_z", "times": [40]}],
    }
    summary = omnisa.run(study, samples=16).summary.iloc[0]
    assert summary["hang_on_rounding"] > 10 and summary["disagree"] == 0
    assert set(omnisa.check(study, 2, jobs=1)["outcome"]) == {"hangs on rounding"}


@pytest.mark.slow
def test_the_extremes_and_every_regime_are_among_the_runs_checked(monkeypatch):
    solve, strict, by_scipy = omnisa.Problem.solve, [], []

    def noted(problem, names, values):
        table = solve(problem, names, values)
        if not problem.model.solver.shortcuts:
            strict.append(table)
        return table

    def beside_scipy(problem, inputs, run, *more):
        by_scipy.append(run)
        return compare(problem, inputs, run, *more)

    monkeypatch.setattr(omnisa.Problem, "solve", noted)
    monkeypatch.setattr("omnisa.checks.scipy_check.compare", beside_scipy)
    result = omnisa.run({"model": "sbomn3", "outputs": ["shannon"]}, samples=256)
    runs, again = result.runs(), pd.concat(strict)
    assert 20 <= len(again) == result.summary["checked"][0] < len(runs) / 10
    assert result.summary["checked_by_scipy"][0] == 8
    ends = list(runs["shannon"].agg(["min", "max"]))
    for some in (again, pd.DataFrame(by_scipy)):
        assert set(some["regime"]) == set(runs["regime"]) == {"equilibrium", "cycle"}
        assert list(some["shannon"].agg(["min", "max"])) == pytest.approx(ends, 1e-4)


@pytest.mark.slow
def test_a_run_without_an_answer_fails_the_check(shell):
    Path("s.toml").write_text(
        f"model = '{DATA / 'hard-cases/tides_and_seasons.toml'}'\nsolver.max_steps = 100"
    )
    done = shell("check", "s.toml", "--rows", 1)
    assert done.code == 1 and "omnisa has no answer: failed: out of steps" in done.out


def test_a_function_has_nothing_to_check():
    with pytest.raises(omnisa.InputError, match="no equations"):
        omnisa.check({"model": lambda a: a, "parameters": {"a": [0, 1]}})


@pytest.mark.slow
def test_scipy_falling_off_the_simplex_is_no_disagreement():
    values = {"win": 1.479048, "loss": 1.357357, "bonus": -0.318527, "cost": 0.246374}
    shares = {"model": str(ROOT / "benchmarks/models/replicator.toml"), "parameters": values}
    assert omnisa.check(shares, jobs=1)["outcome"][0] in ("agrees", "hangs on rounding")
