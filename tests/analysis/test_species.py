"""Each species' survival and importance, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import omnisa

NAMES = ["ash", "elm", "oak", "yew"]
WEIGHTS = np.array([4.0, 2.0, 1.0, 0.0])
LOWEST = [-1.0, -3.0, 1.0, 0.2]


def meadow(**more):
    """Each species ends at its own r if that is positive, and is lost otherwise."""
    states = {x: {"initial": 1, "level": 1, "rate": f"{x}*(r_{x} - {x})"} for x in NAMES}
    parameters = {
        f"r_{x}": {"range": [low, low + 4], "type": "growth", "level": 1}
        for x, low in zip(NAMES, LOWEST, strict=True)
    } | {"shared": {"range": [0, 4], "type": "other"}}
    score = " + ".join(f"{w}*r_{x}" for w, x in zip(WEIGHTS, NAMES, strict=True))
    outputs = [{"name": "score", "formula": f"{score} + 2*shared"}, "survival"]
    model = omnisa.Model(states=states, parameters=parameters)
    return {"model": model, "outputs": outputs, "method": {"samples": 512}} | more


@pytest.mark.slow
@pytest.mark.parametrize("factors", [None, ["type", "level"]])
def test_survival_and_importance(factors):
    result = omnisa.run(meadow(factors=factors))
    table = result.by_species.query("output == 'score'").set_index("species")
    assert list(table["survival"]) == approx([0.75, 0.25, 1, 1], abs=0.005)
    assert (table["survival_low"] <= [0.75, 0.25, 1, 1]).all()
    assert list(table["importance"]) == approx(WEIGHTS**2 / (4 + (WEIGHTS**2).sum()), abs=0.01)
    assert "lost, in these parts of the ranges: elm (75%) and ash (25%)." in repr(result)


@pytest.mark.slow
def test_they_are_stored_and_drawn(tmp_path):
    outputs = [{"name": "survival", "threshold": 2.0}]
    result = omnisa.run(meadow(outputs=outputs), samples=64, out=tmp_path)
    assert list(result.by_species["survival"]) == approx([0.25, 0, 0.75, 0.55], abs=0.02)
    pd.testing.assert_frame_equal(omnisa.load(tmp_path).by_species, result.by_species)
    figure = next(tmp_path.glob("figures/web-*")).read_text("utf-8")
    assert all(name in figure for name in NAMES) and "survives in" in figure
    assert "Who is most often lost" in (tmp_path / "report.html").read_text("utf-8")
