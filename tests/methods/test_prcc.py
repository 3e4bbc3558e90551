"""Partial rank correlation, and runs that already exist."""

import numpy as np
import pandas as pd
import pytest
from helpers import ISHIGAMI_S1, index, ishigami, model, study
from pytest import approx
from SALib.sample import sobol

import omnisa

UNITS = {name: [0, 1] for name in "abc"}


def test_it_is_the_correlation_of_the_ranks_residuals():
    ranges = UNITS | {"n": {"distribution": "integer", "low": 1, "high": 3}}
    given = study(lambda a, b, c, n: np.exp(a - 3 * b) * n + 0 * c, ranges, {"name": "prcc"})
    result = omnisa.run(given, samples=300)
    ranks = result.runs()[[*ranges, "y"]].rank().assign(one=1.0)
    for name in ranges:
        others, own = ranks.drop(columns=[name, "y"]), ranks[[name, "y"]].to_numpy()
        rest = own - others.to_numpy() @ np.linalg.lstsq(others, own)[0]
        assert index(result, "prcc")[name] == approx(np.corrcoef(rest.T)[0, 1], abs=1e-5)
    table = result.by_parameter
    assert table["parameter"].iloc[0] == "b" and table["monotone"].all()
    assert list(table["detectable"]) == [True, True, True, False]


def test_the_sample_is_a_latin_hypercube_before_and_after_doubling():
    given = study(lambda a, b, c: a + b + c, UNITS, {"name": "prcc"})
    small, large = (omnisa.run(given, samples=n).runs()[list(UNITS)].to_numpy() for n in (100, 200))
    assert (large[:100] == small).all()
    for rows in (small, large):
        assert (np.arange(len(rows)) == np.sort((rows * len(rows)).astype(int), axis=0).T).all()


def test_each_effect_that_is_not_monotone_is_named(caplog):
    result = omnisa.run(study(method={"name": "prcc", "samples": 2048}))
    assert not result.by_parameter["monotone"].any()
    assert caplog.text.count("is not monotone") == 3


def test_signs_over_time(tmp_path):
    given = model({"x": "r*x*(1 - x) - m*x"}, 0.01, r=[1, 2], m=[0.1, 0.5])
    outputs = [{"name": "size", "times": [1, 20]}]
    result = omnisa.run(
        {"model": given, "outputs": outputs, "method": "prcc"}, samples=128, out=tmp_path
    )
    assert list(np.sign(result.indices["estimate"])) == [1, -1, 1, -1]
    assert list(tmp_path.glob("figures/time-*.svg"))


@pytest.fixture
def runs(monkeypatch):
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)
    x = np.random.default_rng(1).random((400, 2))
    return pd.DataFrame({"run": range(1, 401), "a": x[:, 0], "b": x[:, 1], "k": 5, "y": x[:, 0]})


def test_any_table_of_runs(runs, shell):
    runs.assign(z=-runs["b"], site="north").sort_values("y").to_csv(
        "mine.csv", sep=";", decimal=","
    )
    done = shell("analyze", "out", "--runs", "mine.csv", "--output", "y", "z")
    assert done.code == 0 and "with the inputs a, b\n" in done.err and "correlated" not in done.err
    table = omnisa.load("out").by_parameter.set_index(["output", "parameter"])
    assert list(table.loc[("z", "b"), ["prcc", "S1", "delta_high"]]) == approx([-1, 1, 1], abs=0.04)
    assert list(table["detectable"]) == [True, False, True, False]
    assert (table.loc[("y", "b"), ["S1_low", "delta_low", "pawn_low"]] <= 0).all()


def test_correlated_inputs_and_faults_are_named(runs, caplog):
    omnisa.analyze_runs(runs.assign(b=runs["a"] + runs["b"]), "y")
    assert "correlated in rank: a with b (0.68)" in caplog.text
    with pytest.raises(omnisa.InputError, match="line 3, column 'b'"):
        omnisa.analyze_runs(runs.assign(b=runs["b"].where(runs["run"] != 3)), "y")
    with pytest.raises(omnisa.InputError, match="Did you mean 'y'"):
        omnisa.analyze_runs(runs, "Y")
    gaps = omnisa.analyze_runs(runs.assign(y=runs["y"].where(runs["run"] != 3)), "y")
    assert "1 run that lacks" in gaps.summary["verdict"][0]


@pytest.mark.slow
def test_salibs_pair_of_files(runs, shell):
    names = ["u", "v", "w"]
    x = sobol.sample({"num_vars": 3, "names": names, "bounds": [[-np.pi, np.pi]] * 3}, 512, seed=1)
    np.savetxt("X.txt", x), np.savetxt("Y.txt", ishigami(*x.T))
    np.savetxt("p.txt", [[name, -3.2, 3.2] for name in names], "%s")
    assert (
        shell(
            "analyze", "out", "--runs", "X.txt", "--results", "Y.txt", "--parameters", "p.txt"
        ).code
        == 0
    )
    low, high = (index(omnisa.load("out"), "S1", column=key)[names] for key in ("low", "high"))
    assert (low < ISHIGAMI_S1).all() and (high > ISHIGAMI_S1).all() and (high - low < 0.25).all()


def test_rows_that_stand_twice_make_no_effect(runs):
    table = omnisa.analyze_runs(pd.concat([runs, runs]), "y").by_parameter
    assert table["delta"][1] < 0.05 and list(table["detectable"]) == [True, False]
