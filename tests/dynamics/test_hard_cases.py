"""Small models on which a solver easily goes wrong, with values found in other ways."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, model, one
from pytest import approx

import omnisa
from omnisa.util import effort

CASES = DATA / "hard-cases"
VALUES = pd.read_csv(CASES / "values.csv", dtype=str, keep_default_na=False)


@pytest.mark.parametrize("case", VALUES.to_dict("records"), ids=lambda case: case["name"])
def test_the_right_value(case):
    values = {name: float(x) for name, x in (pair.split("=") for pair in case["set"].split())}
    row = one(CASES / f"{case['model']}.toml", [case["output"]], **values)
    found = row[~row.index.str.endswith("_reason")].iloc[-1]
    if case["tolerance"]:
        assert found == approx(float(case["right"]), rel=0, abs=float(case["tolerance"]))
    else:
        assert found == case["right"]


def test_a_power_of_a_size_that_underflows():
    web = CASES / "hill_underflow.toml"
    last, end = omnisa.simulate(web, 1e7).iloc[-1], one(web, ["size"])
    assert last["B"] == end["size_B"] == 0
    assert list(last[["A", "C", "D"]]) == approx(list(end[["size_A", "size_C", "size_D"]]), 1e-5)


@pytest.mark.slow
def test_a_web_of_30_species_that_loses_some():
    values = {"Z": 11.5288574802308, "q": 1.38611409254372, "c": 0.647060193819925}
    values |= {"K": 3.30091440708298, "B0": 0.416887465398759, "y": 6.57321751769632}
    study = {"model": CASES / "niche30.toml", "parameters": values}
    assert list(omnisa.check(study)["outcome"]) == ["agrees"]


@pytest.mark.slow
@pytest.mark.parametrize(("case", "shannon"), [("weak_focus", 0.82862), ("bursts", 0.15992)])
def test_a_stiff_web_leaves_a_focus_that_is_barely_unstable(case, shannon, monkeypatch):
    """The values are LSODA's at 1e-11. At the foci, H is 0.8304 and 0.1591."""
    monkeypatch.chdir(CASES)
    study = omnisa.load_study(f"{case}.toml")
    # The mean of an irregular run hangs on rounding, and so on the processor: take several.
    rows = pd.DataFrame(study.parameters, range(5))
    rows["K"] *= 1 + 1e-13 * rows.index
    found = omnisa.evaluate(study.model[0], rows, ["shannon"])
    assert found["shannon"].median(skipna=False) == approx(shannon, abs=3e-4)


def test_a_run_next_to_a_hopf_bifurcation_is_decided_soon():
    """dr/dt = mu*r - r**3/100 about (2, 2). Only for mu > 0 is there a cycle."""
    grow = "(mu - 0.01*((x - 2)**2 + (y - 2)**2))"
    hopf = model({"x": f"{grow}*(x - 2) - (y - 2)", "y": f"{grow}*(y - 2) + (x - 2)"}, 2.5, mu=0)
    with effort.counting() as spent:
        focus = omnisa.Problem(hopf, ["max_size_x"]).solve(["mu"], np.array([[-1e-7]]))
    assert focus["max_size_x"][0] == pytest.approx(2) and spent.steps < 100_000
    cycle = omnisa.Problem(hopf, ["max_size_x"]).solve(["mu"], np.array([[1e-4]]))
    assert cycle["max_size_x"][0] == pytest.approx(2.1, abs=1e-3)
