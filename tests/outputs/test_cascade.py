import numpy as np
import pandas as pd
import pytest
from helpers import index, model, one, reference, scipy_path
from pytest import approx

import omnisa

REFERENCE = reference("fahimipour")


@pytest.mark.parametrize("kind", ["fixed", "flexible"])
def test_reference_points(kind):
    points = REFERENCE[f"{kind}_points"]
    rows = omnisa.evaluate(f"{kind}_omnivory", pd.DataFrame(p["params"] for p in points), ["kappa"])
    for point, row in zip(points, rows.itertuples(), strict=True):
        if point["status"] == "defined":
            assert row.kappa == approx(point[f"kappa_{kind}"], abs=1e-9)
        else:
            assert np.isnan(row.kappa)
            assert row.kappa_reason.startswith(point["status"])


def closed_form(rho, omega, alpha, beta, f, delta):
    w = omega
    chain = 1 - alpha * delta / (beta * f * rho)
    d = f * rho * (1 - w) - alpha * (1 - f) * w
    herbivore = delta * (alpha * w + rho * (1 - w)) - beta * w * (rho * (1 - w) + w)
    omnivore = beta * f * rho * (alpha - 1) * (1 - w) + alpha * beta * w - alpha**2 * delta
    r = (beta * f * (rho * (1 - w) + w) - alpha * delta) / (beta * d)
    inside = (r > 0) & (herbivore / d > 0) & (omnivore / d > 0)
    tests = [alpha * chain <= 1, inside & (d < 0), inside, omnivore <= 0]
    status = np.select(
        tests, ["chain_infeasible", "unstable_saddle", "", "omnivore_extinct"], "herbivore_extinct"
    )
    return np.log2(np.where(status == "", r / chain, np.nan)), status


def test_the_wide_box_matches_the_closed_form():
    box, random = REFERENCE["sobol_wide_indicator"]["box"], np.random.default_rng(1)
    rows = {name: random.uniform(*limits, 20_000) for name, limits in box.items()}
    found, (kappa, status) = omnisa.evaluate("fixed_omnivory", rows, ["kappa"]), closed_form(**rows)
    np.testing.assert_allclose(found["kappa"], kappa, atol=1e-9)
    np.testing.assert_array_equal(found["kappa_reason"].astype(object).fillna(""), status)


def test_cascade_is_against_the_system_without_its_top():
    assert one("fixed_omnivory", ["cascade"])["cascade"] == approx(
        np.log2(0.5773288 * 7.5), abs=1e-6
    )


def test_kappa_of_a_gompertz_model_matches_scipy():
    omnivory, chain = (scipy_path("sbomn3", [900], **v)[0, 0] for v in ({}, {"a2": 0, "b2": 0}))
    assert one("sbomn3", ["kappa"])["kappa"] == approx(np.log2(omnivory / chain), abs=1e-8)


def test_kappa_needs_the_declaration():
    with pytest.raises(omnisa.InputError, match="without_omnivory"):
        one(model({"x": "x*(1 - x - y)", "y": "y*(x - 0.5)"}), ["kappa"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key"), [("kappa", "sobol_fixed"), ("kappa-flexible", "sobol_flexible")]
)
def test_sobol_indices_of_kappa(name, key):
    result = omnisa.run(name, samples=1024)
    for order in ("S1", "ST"):
        assert index(result, order).to_dict() == approx(
            REFERENCE[key]["quadrature"][order], abs=0.02
        )


@pytest.mark.slow
def test_a_partly_undefined_output_gets_an_indicator_and_a_conditional_ranking():
    result = omnisa.run("kappa-wide", samples=8192)
    assert set(result.indices.query("output == 'kappa'")["index"]) == {"pawn_conditional"}
    assert result.summary["verdict"][0] == "partly undefined"
    assert result.summary["undefined"][0] / result.summary["runs"][0] == approx(0.615, abs=0.01)
    assert result.failed.empty
    for order in ("S1", "ST"):
        expected = REFERENCE["sobol_wide_indicator"]["qmc"][order]
        assert index(result, order, "kappa_defined").to_dict() == approx(expected, abs=0.03)


@pytest.mark.parametrize("output", ["kappa", "cascade", "susceptibility_y1"])
@pytest.mark.parametrize("state", ["y2", "y3"])
def test_a_species_that_never_comes_leaves_no_value(output, state):
    row = one("sbomn3", [output], **{state: 0})
    assert np.isnan(row[output]) and row[f"{output}_reason"] == f"{state}_absent"
