"""The figures that seaborn draws show the numbers that they were given."""

from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import study

import omnisa
from omnisa.report.figures import index_figures, model_figures, run_figures, style


def test_a_map_has_each_cell_at_its_parameters_and_shows_the_missing_ones():
    (model,) = study(lambda a, b: np.where(a > 35, np.nan, a + b), {"a": 0, "b": 0}).model
    grid = {"a": [10, 20, 30, 40], "b": [-1, 0, 1]}
    axes = model_figures.sweep(model, None, omnisa.sweep(model, grid), list(grid)).axes[0]
    reasons, values = axes.collections
    to_units = values.get_transform() - axes.transData
    corners = to_units.transform(values.get_coordinates()[[0, -1], [0, -1]])
    assert corners == pytest.approx(np.array([[5, -1.5], [45, 1.5]]))
    assert axes.axis() == (5, 45, -1.5, 1.5) and 20 in axes.get_xticks()
    assert values.get_array().tolist() == [[10 + b, 20 + b, 30 + b, None] for b in grid["b"]]
    assert (reasons.get_array().mask == ~values.get_array().mask).all()


def test_the_bars_of_a_distribution_are_percentages_of_all_runs():
    def steps(x1, x2, x3):
        return np.where(x1 > 2, np.nan, 100.0 * (x2 > 0) + (x3 > 1))

    finding = omnisa.run(study(steps), samples=64)._findings[0]
    axes = run_figures.distribution([finding]).axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0", "1", "100", "101"]
    expected = [100 * (finding.values == value).mean() for value in (0, 1, 100, 101)]
    assert [bar.get_height() for bar in axes.patches] == pytest.approx(expected)


def test_a_heat_map_has_a_number_for_each_pair_and_the_same_bytes_each_time():
    finding = omnisa.run(study(method={"samples": 256, "second_order": True}))._findings[0]
    figure = index_figures.pairs(finding)
    texts = [text.get_text() for text in figure.axes[0].texts]
    shown = sorted(float(text.strip("()")) for text in texts)
    assert sum("(" in text for text in texts) == (finding.index("pair", "S2")["low"] <= 0).sum()
    assert shown == pytest.approx(sorted(finding.index("pair", "S2")["estimate"]), abs=0.005)
    assert (image := style.svg(figure)) == style.svg(index_figures.pairs(finding))
    assert "x3" in "".join(ElementTree.fromstring(image).itertext())
