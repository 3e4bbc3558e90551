import numpy as np
import pytest
from helpers import index, one, reference, scipy_path
from pytest import approx

import omnisa

REFERENCE = reference("ispolatov")
LINKS = {"plain": False, "link31": ["x3", "x1"], "link30": ["x3", "x0"]}


def per_state(row, name, count=6):
    return [row[f"{name}_x{k}"] for k in range(count)]


@pytest.mark.parametrize("link", LINKS)
def test_the_default_chain(link):
    chain, expected = {"name": "lv_chain", "shortcut": LINKS[link]}, REFERENCE["default"][link]
    for p in range(6):
        row = one(chain, [{"name": "susceptibility", "species": f"x{p}"}])
        assert per_state(row, "susceptibility") == approx(
            np.array(expected["S_matrix"])[:, p], abs=1e-10
        )
    if LINKS[link]:
        row = one(chain, ["susceptibility_ratio"])
        assert per_state(row, "susceptibility_ratio") == approx(expected["R_k5"])


@pytest.mark.parametrize("case", REFERENCE["figure_cases"])
def test_figures_11_and_12(case):
    given = case["params"]
    chain = {"name": "lv_chain", "shortcut": [f"x{given['u']}", f"x{given['w']}"]}
    chain["response"] = "holling2" if given["h"] else "linear"
    values = {name: given[name] for name in omnisa.load_model(chain).parameters}
    row = one(chain, [{"name": "susceptibility_ratio", "shift": given["eps"]}], **values)
    expected = case["ratio"] or [np.nan] * 6
    assert per_state(row, "susceptibility_ratio") == approx(expected, abs=1e-7, nan_ok=True)
    assert case["ratio"] or row["susceptibility_ratio_x0_reason"]


def test_self_interaction_dampens_as_the_closed_form_says():
    chain = {"name": "lv_chain", "shortcut": False, "self_interaction": "x3"}
    row = one(chain, ["susceptibility_ratio"])
    assert row["susceptibility_ratio_x5"] == approx(1 / (1 + 0.1 / (2 * 0.85)))


def test_a_ratio_without_a_response_to_compare_with_is_undefined():
    row = one("lv_chain", [{"name": "susceptibility_ratio", "species": "x4"}])
    assert row["susceptibility_ratio_x0_reason"] == "no_response_without_link"


def test_a_nonlinear_model_matches_scipy():
    # In a Gompertz rate, extra death d is the same as a capacity smaller by exp(-d/c).
    ends = [scipy_path("sbomn3", [900], k=30 * np.exp(-d / 0.05))[0] for d in (1e-5, -1e-5)]
    row = one("sbomn3", [{"name": "susceptibility", "species": "y1"}])
    assert [row[f"susceptibility_y{k}"] for k in (1, 2, 3)] == approx(
        (ends[0] - ends[1]) / 2e-5, rel=1e-5
    )


@pytest.mark.slow
def test_sobol_indices_of_the_uniform_chain():
    result, expected = (
        omnisa.run("susceptibility", samples=1024),
        REFERENCE["sobol_uniform"]["quadrature"],
    )
    for output, key in {"ratio_x0": "R0", "ratio_x2": "R2", "x0": "S0", "x5": "S5"}.items():
        for order in ("S1", "ST"):
            found = index(result, order, f"susceptibility_{output}").to_dict()
            assert found == approx(expected[f"{key}_link31"][order], abs=0.01)


@pytest.mark.slow
def test_groups_have_their_own_indices_in_the_chain_by_level():
    chain = {"name": "lv_chain", "per_level": True}
    result = omnisa.run({"model": chain, "outputs": ["susceptibility_ratio_x0"]}, samples=4096)
    expected = REFERENCE["sobol_per_level"]["qmc"]["R0_link31"]
    for order in ("S1", "ST"):
        found = {f"type:{row['group']}": row[order] for _, row in result.by_type.iterrows()}
        found |= {f"level:{row['group'] - 1}": row[order] for _, row in result.by_level.iterrows()}
        assert found == approx({k: v for k, v in expected[order].items() if ":" in k}, abs=0.015)
