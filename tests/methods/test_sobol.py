from dataclasses import replace

import calibration
import numpy as np
import pandas as pd
import pytest
import truths
from helpers import DATA, ISHIGAMI_S1, ISHIGAMI_ST, index, ishigami, reference, study
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample

import omnisa
from omnisa.analysis.intervals import with_shares
from omnisa.methods import polynomial
from omnisa.methods.registry import load_method, methods
from omnisa.store.manifest import factors_of

ISHIGAMI = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[-np.pi, np.pi]] * 3}


@pytest.mark.parametrize(
    ("estimator", "samples", "error"), [("polynomial", 512, 1e-4), ("plain", 16384, 0.015)]
)
def test_ishigami(estimator, samples, error):
    result = omnisa.run(
        study(method={"samples": samples, "second_order": True, "estimator": estimator})
    )
    assert index(result, "S1").to_numpy() == approx(ISHIGAMI_S1, abs=error)
    assert index(result, "ST").to_numpy() == approx(ISHIGAMI_ST, abs=error)
    assert index(result, "S2", kind="pair").to_dict() == approx(
        {"x1:x2": 0, "x1:x3": 0.243684, "x2:x3": 0}, abs=error
    )


@pytest.mark.parametrize(
    ("estimator", "samples", "error"), [("polynomial", 512, 2e-3), ("plain", 16384, 0.01)]
)
def test_sobols_g_with_groups_and_pairs(estimator, samples, error):
    table = calibration.ours(
        truths.sobol_g(), 0, samples=samples, estimator=estimator, second_order=True
    )
    assert set(table["kind"]) == {"parameter", "type", "pair"}
    assert list(table["estimate"]) == approx(list(table["truth"]), abs=error)


@pytest.mark.slow
def test_a_polynomial_that_fits_badly_adds_no_bias(monkeypatch):
    fit = polynomial.fit

    def badly(*given):
        return replace(g := fit(*given), coefficients=g.coefficients[::-1] - g.coefficients / 2)

    monkeypatch.setattr(polynomial, "fit", badly)
    table = calibration.ours(truths.sobol_g(), 0, samples=2048)
    errors = (table["estimate"] - table["truth"]).abs()
    assert errors.max() > 1e-3 and calibration.scores(table)["coverage, %"] >= 85


def test_unbounded_inputs_keep_the_plain_estimator():
    given = study(
        lambda a, b: a + b,
        {"a": {"distribution": "lognormal", "median": 1, "sdlog": 1}, "b": [0, 9]},
    )
    plain = given.model_copy(
        update={"method": load_method({"samples": 1024, "estimator": "plain"})}
    )
    assert omnisa.run(given).indices.equals(omnisa.run(plain).indices)


def test_many_inputs_or_few_runs():
    weights = 1 / np.arange(1, 81) ** 2
    wide = study(lambda X: np.asarray(X) @ weights, {f"x{j}": [0, 1] for j in range(80)})
    assert list(index(omnisa.run(wide, samples=64), "ST")) == approx(
        weights**2 / (weights**2).sum(), abs=1e-3
    )
    assert omnisa.run(study(), samples=8).summary["verdict"][0].startswith("not converged")


@pytest.mark.parametrize("seed", [0, 7])
@pytest.mark.parametrize("second_order", [False, True])
def test_one_replicate_is_salib(seed, second_order):
    result = omnisa.run(
        study(method={"samples": 256, "replicates": 1, "second_order": second_order}), seed=seed
    )
    rows = salib_sample.sample(dict(ISHIGAMI), 256, calc_second_order=second_order, seed=seed)
    np.testing.assert_allclose(result.runs()[ISHIGAMI["names"]], rows, rtol=0, atol=1e-12)
    theirs = salib_analyze.analyze(
        dict(ISHIGAMI), ishigami(*rows.T), calc_second_order=second_order, seed=1
    )
    for order in ("S1", "ST"):
        assert index(result, order).to_numpy() == approx(theirs[order], abs=1e-12)
        half = index(result, order, column="high") - index(result, order)
        assert half.to_numpy() == approx(theirs[f"{order}_conf"], rel=0.35)
    if second_order:
        assert index(result, "S2", kind="pair").to_numpy() == approx(
            theirs["S2"][np.triu_indices(3, 1)], abs=1e-12
        )


def test_a_problem_serves_salib():
    problem = omnisa.Problem(study().model[0])
    y = problem(salib_sample.sample(problem.salib, 2048, seed=1))["y"].to_numpy()
    assert salib_analyze.analyze(problem.salib, y, seed=1)["ST"] == approx(ISHIGAMI_ST, abs=0.03)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.floats(-1e6, 1e6), st.sampled_from([-3.0, 1e-200, 1e200]))
def test_shifting_and_scaling_the_output_changes_nothing(shift, scale):
    moved = omnisa.run(study(lambda x1, x2, x3: (ishigami(x1, x2, x3) + shift) * scale), samples=64)
    plain = omnisa.run(study(), samples=64).indices.select_dtypes(float)
    assert moved.indices.select_dtypes(float).to_numpy() == approx(plain.to_numpy(), abs=1e-6)


@settings(max_examples=40)
@given(st.sampled_from(sorted(methods())), st.integers(1, 39))
def test_a_design_does_not_depend_on_its_cuts(name, cut):
    method, factors = load_method(name), factors_of(study().model[0].parameters)
    parts = [method.design(factors, 3, *span).rows() for span in ((0, cut), (cut, 40), (0, 40))]
    np.testing.assert_array_equal(np.concatenate(parts[:2]), parts[2])
    assert parts[2].shape[1] == method.block_size(factors)


@pytest.mark.slow
def test_the_barreto_study():
    result = omnisa.run("barreto")
    assert set(result.summary["verdict"]) == {"converged"}
    letters = {"growth": "c", "capacity": "k", "attack": "a", "handling": "h", "contribution": "b"}
    for name, expected in reference("barreto-sobol").items():
        table = result.by_parameter.query(f"model == '{name}'").set_index("parameter")
        for order in ("S1", "ST"):
            assert table[order].to_dict() == approx(expected[order], abs=0.025)
        types = result.by_type.query(f"model == '{name}'").set_index("group").rename(letters)
        assert types["ST"].to_dict() == approx(expected["ST_by_type"], abs=0.025)


@pytest.mark.parametrize(
    ("name", "types", "levels"),
    [
        ("sbpred3", [0.23045, 0.06065, 0.21566, 0.23789, 0.25535], [0.23008, 0.49655, 0.27335]),
        (
            "sbomn4b",
            [0.26270, 0.06168, 0.26160, 0.22109, 0.19291],
            [0.27241, 0.21436, 0.36158, 0.15164],
        ),
        ("sbomn3", [0.09370, 0.13249, 0.20913, 0.18027, 0.38439], None),
    ],
)
def test_the_published_indices_give_the_papers_shares(name, types, levels):
    factors = factors_of(omnisa.load_model(name).parameters)
    total = pd.read_csv(DATA / "barreto-published.csv", index_col=[0, 1]).loc[name, "ST"]
    shares = with_shares(
        {("parameter", "ST"): total[list(factors.names)].to_numpy()}, factors, "ST"
    )
    assert shares["type", "share"] == approx(types, abs=2e-5)
    assert levels is None or shares["level", "share"] == approx(levels, abs=2e-5)
