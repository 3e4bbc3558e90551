"""Small models on which a solver easily goes wrong, with values found in other ways."""

import pandas as pd
import pytest
from helpers import DATA, one
from pytest import approx

import omnisa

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


def test_a_web_of_30_species_that_loses_some():
    values = {"Z": 11.5288574802308, "q": 1.38611409254372, "c": 0.647060193819925}
    values |= {"K": 3.30091440708298, "B0": 0.416887465398759, "y": 6.57321751769632}
    study = {"model": CASES / "niche30.toml", "parameters": values}
    assert list(omnisa.check(study)["outcome"]) == ["agrees"]
