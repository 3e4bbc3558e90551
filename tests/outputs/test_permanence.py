import numpy as np
import pytest
from helpers import index, model, one, reference
from pytest import approx

import omnisa
from omnisa.dynamics.permanence.subsystem import Subsystem
from omnisa.dynamics.systems.prepare import prepare

REFERENCE = reference("vandermeer")
ALL = ["permanence", "permanence_margin", "attractor_permanence", "attractor_permanence_margin"]
MAY_LEONARD = {
    "x": "x*(1 - x - al*y - be*z)",
    "y": "y*(1 - be*x - y - al*z)",
    "z": "z*(1 - al*x - be*y - z)",
}


def disguised(rates):
    """The same equations, in a form that is not recognised as Lotka-Volterra."""
    return {x: f"{rate} + 1e-30*{x}^3/(1 + {x}^2)" for x, rate in rates.items()}


@pytest.mark.parametrize(
    "case", REFERENCE["vandermeer"], ids=lambda c: f"{c['set']}-{c['params']['c']}"
)
def test_vandermeer(case):
    name = case["model"].removesuffix("_plain_theta1") + "_plain_theta1" * ("plain" in case["set"])
    row = one(name, ALL, **case["params"])
    for output, key in (("permanence", "strict_permanence"), ("attractor_permanence",) * 2):
        assert row[output] == (case[key]["verdict"] == "yes")
        assert row[f"{output}_margin"] == approx(case[key]["margin"], abs=1e-4)


@pytest.mark.parametrize("route", [dict, disguised])
@pytest.mark.parametrize("case", REFERENCE["lotka_volterra"], ids=lambda case: case["name"])
def test_lotka_volterra_by_both_routes(case, route):
    names = "xyz"[: len(case["b"])]
    values = {f"b{x}": b for x, b in zip(names, case["b"], strict=True)}
    values |= {
        f"a{x}{y}": case["A"][i][j] for i, x in enumerate(names) for j, y in enumerate(names)
    }
    rates = {x: f"{x}*(b{x} + {' + '.join(f'a{x}{y}*{y}' for y in names)})" for x in names}
    row = one(model(route(rates), [0.3, 0.4, 0.5][: len(names)], **values), ALL)
    assert row["permanence"] == (case["verdict"] == "yes")
    assert row["permanence_margin"] == approx(case["margin"], abs=1e-5)


def test_may_leonard_over_its_whole_range():
    random = np.random.default_rng(0)
    rows = {"al": random.uniform(0.1, 0.99, 60), "be": random.uniform(1.01, 1.9, 60)}
    found = omnisa.evaluate(model(MAY_LEONARD, al=0.8, be=1.1), rows, ALL)
    margin = (2 - rows["al"] - rows["be"]) / 3
    np.testing.assert_array_equal(found["permanence"], margin > 0)
    bound = np.where(margin > 0, np.minimum(margin, 1 - rows["al"]), margin)
    assert found["permanence_margin"].to_numpy() == approx(bound)


def test_an_attracting_heteroclinic_cycle_does_not_persist():
    assert (
        one(model(MAY_LEONARD, [0.2, 0.3, 0.4], al=0.8, be=1.3), ["persistence"])["persistence"]
        == 0
    )


def test_rosenzweig_macarthur():
    rates = {"x": "x*(r*(1 - x/K) - a*y/(1 + b*x))", "y": "y*(a*x/(1 + b*x) - d)"}
    for case in REFERENCE["rosenzweig_macarthur"]["cases"]:
        row = one(model(rates, **case["params"]), ALL)
        assert row["permanence"] == row["attractor_permanence"] == (case["verdict"] == "yes")
        assert row["permanence_margin"] == approx(case["margin"], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A", "B"])
def test_the_counterexamples_to_the_conjecture(name):
    expected = REFERENCE["conjecture"]["sets"][f"counterexample_{name}"]
    grid, preset = {"c": np.linspace(0, 1, 41)}, f"counterexample_{name}"
    rows = omnisa.sweep("tritrophic_competition", grid, ALL[2:], preset=preset, jobs=1)
    assert (rows["attractor_permanence"] == 1).all()
    assert rows["attractor_permanence_margin"].min() == approx(expected["min_margin"], abs=1e-4)


@pytest.mark.parametrize(
    ("rates", "why"),
    [
        ({"x": "x*(ln(30) - ln(x) - y)", "y": "y*(ln(0.4*x) - ln(y))"}, "no finite value"),
        ({"x": "x*(1 - x - y/(x + y))", "y": "y*(x/(x + y) - 0.2)"}, "no finite value"),
        ({"x": "x*(1 - y)", "y": "y*(x - 1)"}, "without bound"),
        ({"x": "x*(1 - x + 2*y)", "y": "y*(1 - y + 2*x)"}, "without bound"),
        ({"x": "1 - x - x*y", "y": "y*(x - 0.5)"}, "from nothing"),
        ({"x": "x*(1 + sin(t) - x)"}, "on time"),
    ],
)
def test_where_the_theory_does_not_apply(rates, why):
    row = one(model(rates), ALL)
    assert row[ALL].isna().all()
    assert row["permanence_reason"].startswith("not_applicable") and why in row["permanence_reason"]


def test_undecided_runs_are_bracketed():
    # For a above 0.9 the invasion rate is exactly 0.
    rivals = model(
        {"x": "x*(1 - x - 0.5*y)", "y": "y*(1 - y - (a if a < 0.9 else 1)*b*x)"}, a=[0, 1], b=1.0
    )
    result = omnisa.run({"model": rivals, "outputs": ["permanence"], "method": {"samples": 256}})
    summary = result.summary.set_index("output")
    assert summary.loc["permanence", "verdict"] == "bracketed"
    assert summary.loc["permanence_undecided_as_0", "mean"] == approx(0.9, abs=0.01)
    assert summary.loc["permanence_undecided_as_1", "verdict"] == "constant"


@pytest.mark.slow
def test_the_box_of_the_bundled_study():
    result, box = omnisa.run("permanence", samples=512), REFERENCE["sobol_box"]
    means = result.summary.set_index("output")["mean"]
    names = {
        "persistence": "persistence",
        "attractor_permanence": "attractor_permanent",
        "permanence": "strict_permanent",
    }
    for output, key in names.items():
        assert means[output] == approx(box["fraction"][key], abs=0.02)
    for output in ("persistence", "attractor_permanence"):
        expected = box["indices"][names[output]]
        low, high = (index(result, "ST", output, column=limit) for limit in ("low", "high"))
        for name, total in expected["ST"].items():  # the two intervals meet
            assert (
                low[name] - expected["ST_conf"][name]
                <= total
                <= high[name] + expected["ST_conf"][name]
            )


def test_runs_that_share_a_face_get_the_margins_that_each_has_alone():
    rows = {"c": [0.1, 0.6, 0.6, 0.6], "d1": [0.3, 0.3, 0.25, 0.3], "K": [1, 1, 1, 1.2]}
    together = omnisa.evaluate("polyphagy_competition", rows, ALL)
    for k in range(4):
        alone = one("polyphagy_competition", ALL, **{name: x[k] for name, x in rows.items()})
        assert list(alone[ALL]) == list(together.loc[k, ALL])


@pytest.mark.parametrize(("term", "distinct"), [("k*y", 1), ("k*y/max(y, 1e-300*x*y)", 2)])
def test_a_face_is_shared_only_where_the_parameter_drops_out(term, distinct):
    system = prepare(model({"x": f"x*(1 + {term} - x)", "y": "y*(x - y)"}, k=1.0).equations)
    subsystem = Subsystem(system, np.array([True, False]), np.array([[0.2], [0.3]]))
    assert len(subsystem.first) == distinct
