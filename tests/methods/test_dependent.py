"""Correlated parameters, against the exact values for a linear model of normal inputs."""

import numpy as np
import pytest
from helpers import index, study
from pytest import approx

import omnisa

A = (
    [1, 1, 1],
    [1, 1, 1],
    [("x1", "x2", 0.5), ("x1", "x3", 0.8)],
    {
        "shapley": [0.477910, 0.223942, 0.298148],
        "S1_full": [0.944643, 0.401786, 0.578571],
        "ST_independent": [0.019643, 0.054563, 0.026190],
        "prcc": [0.873115, 0.860553, 0.717325],
    },
)
B = (
    [2, -1, 0],
    [1, 3, 0.5],
    [("x1", "x2", 0.3), ("x3", "x1", -0.4), ("x2", "x3", 0.6)],
    {
        "shapley": [0.162044, 0.462481, 0.375475],
        "S1_full": [0.128723, 0.612766, 0.719149],
        "ST_independent": [0.163564, 0.280395, 0],
        "prcc": [0.836457, -0.904932, -0.345146],
    },
)


@pytest.mark.parametrize(("slopes", "sds", "correlations", "exact"), [A, B])
@pytest.mark.parametrize("method", ["sobol", "shapley", "prcc"])
def test_exact_values_with_lognormal_marginals(slopes, sds, correlations, exact, method):
    ranges = {
        f"x{j + 1}": {"distribution": "lognormal", "median": 1, "sdlog": sd, "type": "aab"[j]}
        for j, sd in enumerate(sds)
    }
    given = study(lambda X: np.log(X) @ slopes, ranges, {"name": method}, correlations=correlations)
    result = omnisa.run(given, samples=16384)
    for name in ["S1_full", "ST_independent"] if method == "sobol" else [method]:
        assert list(index(result, name)) == approx(exact[name], abs=0.015)
    if method == "sobol":
        assert index(result, "S1_full", kind="type")["a"] == approx(
            1 - exact["ST_independent"][2], abs=0.01
        )


@pytest.mark.parametrize(
    ("correlations", "method", "message"),
    [
        (
            [("x1", "x2", 0.9), ("x1", "x3", 0.9), ("x4", "x1", 0.1)],
            "sobol",
            r"once: x1 with x2 \(0.9\), x1 with x3 \(0.9\), x2 with x3 \(0, as it is not given\)\.",
        ),
        ([("x1", "x2", 1)], "sobol", "between -1 and 1"),
        ([("x1", "x2", 0.1), ("x2", "x1", 0.2)], "sobol", "stands twice"),
        ([("x1", "y2", 0.1)], "sobol", "Did you mean 'x2'"),
        ([("x1", "x2", 0.1)], "morris", "needs independent"),
        ([("x1", "x2", 0.1)], "efast", "needs independent"),
    ],
)
def test_refusals(correlations, method, message):
    ranges = {f"x{j}": [0, 1] for j in range(1, 5)}
    with pytest.raises(omnisa.InputError, match=message):
        omnisa.run(study(lambda X: X.sum(1), ranges, {"name": method}, correlations=correlations))


def test_a_simulators_design_has_the_correlations_and_its_report_explains_them(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 1)
    given = {"parameters": {"a": [0, 1], "b": [0, 1]}, "correlations": [["a", "b", 0.6]]}
    design = omnisa.sample(given, tmp_path, samples=512)
    assert design["a"].corr(design["b"]) == approx(6 / np.pi * np.arcsin(0.3), abs=0.02)
    design.assign(y=design["a"]).to_csv(tmp_path / "y.csv", index=False)
    assert list(index(omnisa.analyze(tmp_path, tmp_path / "y.csv"), "ST_independent"))[1] == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Full S1 is" in page and "Independent ST is" in page and "a with b, 0.6" in page
    assert page.count("never met") == 1
