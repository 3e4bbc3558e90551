from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ishigami, study

import omnisa


@pytest.fixture
def results(shell):
    ranges = "\n".join(f"x{j} = [{-np.pi}, {np.pi}]" for j in (1, 2, 3))
    Path("s.toml").write_text(f"[parameters]\n{ranges}")
    assert shell("sample", "s.toml", "--out", "d", "--samples", 64).code == 0
    design = pd.read_csv("d/design.csv")
    return design.assign(y=ishigami(design["x1"], design["x2"], design["x3"]))


@pytest.mark.slow
def test_results_in_any_order_give_the_same_indices(results, shell):
    results.sample(frac=1, random_state=0).to_csv("r.csv", sep=";", decimal=",", encoding="utf-16")
    assert shell("analyze", "d", "--results", "r.csv").code == 0
    expected = omnisa.run(study(), samples=64).indices.drop(columns="model")
    pd.testing.assert_frame_equal(omnisa.load("d").indices.drop(columns="model"), expected)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop([4, 6]), "2 missing (run 5, 7)"),
        (lambda t: pd.concat([t, t[8:9]]), "1 doubled (run 9)"),
        (lambda t: t.assign(run=t["run"] - 1), "1 not in the design (run 0)"),
        (lambda t: t.assign(x2=t["x3"]), "another design"),
        (lambda t: t.drop(columns="run"), "unknown column 'run'"),
    ],
)
def test_rows_that_do_not_match_the_design_are_named(results, shell, spoil, message):
    spoil(results).to_csv("r.csv", index=False)
    done = shell("analyze", "d", "--results", "r.csv")
    assert done.code == 2 and message in done.err


@pytest.mark.slow
def test_na_is_counted_and_a_design_is_not_replaced(results, shell):
    results.loc[3, "y"] = np.nan
    results[["run", "y"]].to_csv("r.csv", na_rep="NA")
    assert list(omnisa.analyze("d", "r.csv").failed["run"]) == [4]
    assert (
        "another design"
        in shell("sample", "s.toml", "--out", "d", "--samples", 64, "--seed", 1).err
    )
