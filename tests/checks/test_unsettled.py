"""A study stops a run at its budget, and accounts for what that may have cost."""

import numpy as np
import pytest
from helpers import index, model

import omnisa
from omnisa.analysis.unsettled import likely_errors
from omnisa.checks import scipy_check

# Runs with a large K cycle. On a cycle, S takes many steps to climb to its capacity.
SLOW = model(
    {
        "N": "N*(1 - N/K - P/(1 + N))",
        "P": "P*(N/(1 + N) - 0.5)",
        "S": "0.02*S*(1 - S/c)",
    },
    [1.0, 0.5, 0.1],
    K=[1.5, 4.0],
    c=[1.0, 2.0],
)


@pytest.fixture(autouse=True)
def _few_runs_by_scipy(monkeypatch):
    monkeypatch.setattr(scipy_check, "MAX_TRIED", 1)


def run(outputs, budget, **method):
    solver, method = {"budget": budget, "shortcuts": False}, {"samples": 32} | method
    return omnisa.run(
        {"model": SLOW, "outputs": outputs, "solver": solver, "method": method}, jobs=1
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "name"), [("sobol", "ST"), ("prcc", "prcc")])
def test_the_widened_intervals_hold_the_indices_of_the_ends(method, name, tmp_path):
    outputs = ["size_S", {"name": "size_N", "times": [1]}]
    cut, whole = (run(outputs, budget, name=method) for budget in (300, 10**9))
    summary = cut.summary.set_index("output")
    assert summary["runs_unsettled"].all() and not whole.summary["runs_unsettled"].any()
    assert "`budget`" in summary.loc["size_S", "verdict"] and not summary["disagree"].any()
    low, high = (index(cut, name, "size_S", column=limit) for limit in ("low", "high"))
    assert index(whole, name, "size_S").between(low, high).all()
    # The budget does not touch the early sizes.
    assert index(cut, name, "size_N@1", column="low").equals(
        index(whole, name, "size_N@1", column="low")
    )
    cut.save(tmp_path)
    assert omnisa.load(tmp_path).indices.equals(cut.indices)
    assert "were unsettled after the budget of 300 steps" in (tmp_path / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.slow
def test_an_output_that_is_constant_only_so_far_is_doubted():
    grown = {"name": "grown", "formula": "1 if S > 0.95*c else 0"}
    cycling = SLOW.changed({"K": [3.5, 4.0]})
    study = {"model": cycling, "outputs": [grown], "method": {"samples": 8}}
    (row,) = omnisa.run(
        study | {"solver": {"budget": 100, "shortcuts": False}}
    ).summary.itertuples()
    assert row.runs_unsettled == row.runs and row.max == 0 and "`budget`" in row.verdict
    assert row.checked and row.checked_by_scipy and not row.disagree


@pytest.mark.parametrize(
    ("output", "budgeted"),
    [
        ("permanence", True),
        ({"name": "peak", "window": [0, 1]}, True),
        ("period", False),
        ("peak", False),
        ({"name": "a", "integral": "c - S"}, False),
        ({"name": "a", "mean": "N*P"}, False),
    ],
    ids=str,
)
def test_only_a_study_that_can_use_averages_so_far_has_a_budget(output, budgeted):
    problem = omnisa.Problem(SLOW, ["shannon", output])
    solver = problem.in_study().model.solver
    assert np.isfinite(solver.steps_until_unsettled) == budgeted
    assert (
        problem.model.solver.steps_until_unsettled
        == solver.strict().steps_until_unsettled
        == np.inf
    )


def test_a_run_that_ends_without_a_value_is_off_by_the_whole_range():
    so_far, ended = np.array([1.0, 2.0, 5.0, np.nan]), np.array([1.0, np.nan, 5.0, 3.0])
    followed, unsettled = np.array([1, 3]), np.array([False, True, False, True])
    assert list(likely_errors(so_far, ended, followed, unsettled)) == [0, 4, 0, 0]


def test_an_error_that_no_followed_run_had_is_allowed_for():
    persists, unsettled = np.arange(1000) % 2 * 1.0, np.arange(1000) < 109
    errors = likely_errors(persists, persists, np.arange(9), unsettled)
    assert errors.sum() == 10 and errors.max() == 1 and not errors[~unsettled].any()
