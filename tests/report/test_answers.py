"""The report's words: directions, names, formulas, and the comparison that opens it."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import model, study
from hypothesis import given
from hypothesis import strategies as st

import omnisa
from omnisa.analysis.direction import direction
from omnisa.report import mathml
from omnisa.report.figures.run_figures import bin_edges
from omnisa.report.text.methods_paragraph import methods
from omnisa.report.text.overview import overview
from omnisa.report.text.symbols import typeset, with_printed_numbers


def shaped(up, down, hump, dip, either, other):
    return up**3 - down - hump**2 + dip**2 + 2 * either * other


@pytest.mark.parametrize("method", ["sobol", "morris", "shapley", "pawn"])
def test_directions(method):
    names = ["up", "down", "hump", "dip", "either", "other"]
    given = study(shaped, dict.fromkeys(names, (-1, 1)), {"name": method, "samples": 4096})
    finding = omnisa.run(given)._findings[0]
    paired = method != "pawn"
    assert [direction(finding, name) for name in names[:5]] == [
        "raises" if paired else "on average raises",
        "lowers" if paired else "on average lowers",
        "first raises and then lowers",
        "first lowers and then raises",
        "both raises and lowers" if paired else "",
    ]


def test_no_direction_is_claimed_for_a_correlated_bystander():
    given = study(lambda x1, x2, x3: x1, correlations=[("x1", "x2", 0.9)])
    assert "raises" not in repr(omnisa.run(given, samples=256))


def test_symbols():
    names = ["b1", "alpha_2", "A_1_2", "K", "lambda", "Omega", "e_animal", "rate"]
    assert list(map(typeset, names)) == ["b₁", "α₂", "A₁,₂", "K", "λ", "Ω", None, None]


def test_numbers_in_sentences():
    text = "the 3-level web x1e-06 is -0.5 to 2.5e+08 (-1e-06), under 1e-06."
    assert (
        with_printed_numbers(text)
        == "the 3-level web x1e-06 is −0.5 to 2.5×10⁸ (−10⁻⁶), under 10⁻⁶."
    )


def read_back(node):
    """The MathML as Python, with nothing added but what its layout means."""
    parts = [read_back(child) for child in node]
    forms = {"mfrac": "(({})/({}))", "msup": "({}**({}))", "mspace": "*"}
    text = (node.text or "").replace("−", "-").replace("·", "*")
    return forms[node.tag].format(*parts) if node.tag in forms else text + "".join(parts)


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "2", "1.5"]),
    lambda part: st.one_of(
        st.builds("{} {} {}".format, part, st.sampled_from("+-*/"), part),
        st.builds("({})".format, part),
        st.builds("-{}".format, part),
        st.builds("({})**2".format, part),
    ),
    max_leaves=8,
)


@given(FORMULAS)
def test_a_typeset_formula_has_the_same_value(text):
    shown = read_back(ElementTree.fromstring(mathml.equation("y", text))).removeprefix("y=")
    values = {"a": np.float64(1.3), "b": np.float64(0.7)}
    try:
        with np.errstate(all="raise"):
            expected = eval(text, values)
    except ArithmeticError:
        return
    assert eval(shown, values) == pytest.approx(expected)


def test_any_formula_is_typeset_or_left_as_text():
    text = mathml.equation("x", "lambda*x^2 if t % 7 < 2 and not x > 1e-3 else sqrt(x)", True)
    assert "<mi>λ</mi>" in text and "<mo>&lt;</mo>" in text and "<msqrt>" in text
    assert mathml.equation("x", "<script>alert(1)</script>") is None


def opening(result):
    return overview(result._findings, result.comparison)


@pytest.mark.slow
def test_models_that_differ_in_omnivory_are_compared(tmp_path):
    given = {"model": ["sbpred3", "sbomn3"], "outputs": ["shannon"], "method": {"samples": 256}}
    result = omnisa.run(given, out=tmp_path)
    lead, median, pair, *_ = opening(result)
    assert lead == "Omnivory makes the omnivore's own level matter more for Shannon diversity."
    assert median == "It raises the median of Shannon diversity."
    old, new = result.by_level.query("group == 3")["share"]
    assert "level 3 also eats level 1" in pair and f"level 3 from {old:.0%} to {new:.0%}" in pair
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index(median) < page.index("<article>") and "<mfrac>" in page
    figures = [path.read_text("utf-8") for path in tmp_path.glob("figures/indices-*")]
    ticks = [re.findall(r">(\d\.\d+)</text>", figure) for figure in figures]
    assert ticks[0] == ticks[1] != [] and "b₁: plant" in figures[0]


def test_the_opening_says_which_way_the_leader_acts():
    def three(a, b):
        return {"u": 3 * a + b, "v": 3 * a - b, "w": b - 3 * a}

    result = omnisa.run(study(three, dict.fromkeys("ab", (0, 1))), samples=128)
    assert opening(result)[:2] == [
        "Across the outputs: a leads for all 3 outputs.",
        "A higher a raises the value for u and v; it lowers the value for w.",
    ]


@pytest.mark.slow
def test_how_often_omnivory_enhances():
    result = omnisa.run("susceptibility", samples=64)
    share = (result.runs()["susceptibility_ratio_x0"] > 1).mean()
    assert f"enhances it in {share:.0%}." in opening(result)[0]


@pytest.mark.parametrize(("order", "words"), [(1, "agree closely"), (-1, "hardly agree")])
def test_how_far_a_reference_agrees(order, words, tmp_path):
    table = pd.DataFrame({"parameter": list("abcd"), "ST": [0.5, 0.3, 0.1, 0.05][::order]})
    table.to_csv(tmp_path / "old.csv", index=False)
    ranges, old = dict.fromkeys("abcd", (0, 1)), tmp_path / "old.csv"
    result = omnisa.run(study(lambda a, b, c, d: 4 * a + 3 * b + 2 * c + d, ranges, reference=old))
    assert words in opening(result)[0] and f"is {order:.2f} in" in opening(result)[1]


def test_the_methods_name_each_models_solver():
    result = omnisa.run({"model": model({"x": "a - x"}, a=[1, 2]), "outputs": "size"}, samples=32)
    (subject,) = result._manifest.subjects

    def paragraph(**solvers):
        subjects = [
            subject.model_copy(update={"name": name, "solved_by": solver})
            for name, solver in solvers.items()
        ]
        return methods(result._manifest.model_copy(update={"subjects": subjects}), result._findings)

    said = methods(result._manifest, result._findings)
    assert f"The equations were integrated {subject.solved_by} (tolerance 1e-08). Each run" in said
    assert paragraph(a="by X", b="by X").count("The equations were integrated by X") == 1
    said = paragraph(a="by X", b="by Y", c="by X", plain="")
    assert "of a and c were integrated by X" in said and "of b were integrated by Y" in said
    assert "plain" not in said and "adaptively" not in said
    assert "Each run was integrated adaptively" in paragraph(old="")
    assert "integrated" not in methods((plain := omnisa.run(study()))._manifest, plain._findings)


@given(st.integers(13, 500))
def test_each_bin_spans_as_many_shares_of_the_species(species):
    shares = np.arange(species + 1) / species
    counts, _ = np.histogram(shares, bin_edges(shares))
    assert len(set(counts[:-1])) == 1 and counts.sum() == len(shares)


@given(st.lists(st.floats(-1e12, 1e12), min_size=13, unique=True))
def test_the_bins_hold_every_value(values):
    values = np.unique(values)
    assert np.histogram(values, bin_edges(values))[0].sum() == len(values)
