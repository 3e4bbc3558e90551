"""The built-in models against the papers' printed values."""

import numpy as np
import pytest
from helpers import one, reference
from pytest import approx

import omnisa
from omnisa.ensemble.ensemble import Ensemble

EQUILIBRIA = [
    ("sbomn3", "fig2", "0.9857381 0.2725928 0.2348702"),
    ("sbomn4", "fig3", "2.4390711 0.8630624 0.2048115 0.1887120"),
    ("sbomn4b", "fig4", "1.1225879 0.3737709 0.3236182 0.1618091"),
    ("sbomn3_variable", "fig6", "0.4055237 0.1100737 0.1923791"),
    ("sbomn3_diet", "fig7", "15.678774 4.639011 3.8873829"),
    ("sbomn3_diet_variable", "fig8", "10.352771 5.1166205 4.3472594"),
    ("sbomn4_nutrient", "fig9", "91.632806 43.061818 0.0000101 4.3061868"),
    ("sbomn4_nutrient", "fig10", "18.282831 7.7793261 0.2859557 0.9209105"),
]
EIGENVALUES = {
    "sbomn3": [-0.2346593 + 0.0956110j, -0.1278424],
    "sbomn4": [-0.1736312 + 0.3242814j, -0.1501381 + 0.0573350j],
    "sbomn4b": [-0.1986015 + 0.2884310j, -0.1425248 + 0.0782616j],
}


@pytest.mark.parametrize(("name", "preset", "printed"), EQUILIBRIA)
def test_barreto_equilibria_to_the_printed_digits(name, preset, printed):
    sizes = omnisa.evaluate(name, None, ["size"], preset=preset).filter(regex=r"size_y\d$").iloc[0]
    for size, text in zip(sizes, printed.split(), strict=True):
        assert f"{size:.{len(text.split('.')[1])}f}" == text


@pytest.mark.parametrize(("name", "printed"), EIGENVALUES.items())
def test_barreto_eigenvalues_to_the_printed_digits(name, printed):
    model = omnisa.load_model(name)
    runs = Ensemble(model, np.array([[given.default for given in model.inputs.values()]]))
    jacobian = runs.system.jacobian(runs.attractors.z, runs.linearisation.q)[0]
    found = np.sort(np.linalg.eigvals(jacobian))
    assert found[found.imag >= 0] == approx(printed, abs=1e-7)
    assert one(name, ["resilience"])["resilience"] == approx(-printed[-1].real, abs=5e-8)


def test_an_omnivore_introduced_later_joins_the_same_equilibrium():
    path = omnisa.simulate(
        "sbomn4_nutrient", 1500, preset="fig10", introduce={"y4": 600}, points=16
    )
    before, arrival, end = path.set_index("t").loc[[500, 600, 1500]].to_numpy()
    assert before == approx([37.7919143, 9.2008899, 3.680356, 0], rel=1e-6)
    assert arrival[3] == 1
    assert end == approx([18.282831, 7.7793261, 0.2859557, 0.9209105], rel=1e-6)


@pytest.mark.parametrize("name", ["fixed_omnivory", "flexible_omnivory"])
def test_the_dimensional_form_scales_to_the_same_model(name):
    given = {
        "rho_h": 2.2,
        "k": 9,
        "alpha_h": 0.31,
        "e_rn": 0.24,
        "mu_n": 0.09,
        "beta_h": 0.1,
        "e_rp": 0.52,
        "e_np": 0.55,
        "mu_p": 0.17,
    }
    scaled = {"rho": 2.2 / 0.09, "alpha": 0.31 * 0.24 * 9 / 0.09, "beta": 0.1 * 0.52 * 9 / 0.09}
    scaled |= {"f": 0.24 * 0.55 / 0.52, "delta": 0.17 / 0.09}
    full, brief = (
        one(f"{name}_dimensional", ["kappa", "resilience"], **given),
        one(name, ["kappa", "resilience"], **scaled),
    )
    assert full["kappa"] == approx(brief["kappa"])
    assert full["resilience"] == approx(0.09 * brief["resilience"])


def test_rho_crit_is_where_kappa_changes_sign():
    critical = one("fixed_omnivory", ["rho_crit"])["rho_crit"]
    assert critical == approx(reference("fahimipour")["thresholds"]["rho_crit"])
    assert one("fixed_omnivory", ["kappa"], rho=critical)["kappa"] == approx(0, abs=1e-12)
    assert one("fixed_omnivory", ["rho_crit"], f=0.8)["rho_crit_reason"] == "no_sign_change"


def chain_sizes(values, **options):
    row = one({"name": "lv_chain", "shortcut": False, **options}, ["size"], **values)
    return row.filter(regex=r"size_x\d+$").to_numpy(float)


def test_cayley_trees_are_rescaled_chains():
    assert chain_sizes({"lam": 0.4}, branching=2) == approx(chain_sizes({"lam": 0.8}))
    upward = chain_sizes({"lam": 1.7, "d": 0.2, "beta": 2}, branching=2, direction="up")
    assert upward == approx(chain_sizes({"lam": 0.85, "d": 0.1, "beta": 1}))


def test_a_chain_of_any_length():
    sizes = chain_sizes({"lam": 1, "d": 0.02}, length=12)
    assert sizes[10::-2] == approx(0.02 * np.arange(1, 7))


@pytest.mark.parametrize("name", omnisa.list_models())
def test_each_model_is_described_and_survives_saving(name, tmp_path):
    model = omnisa.load_model(name)
    assert model.citation and model.description
    assert all(p.range and p.type and p.description for p in model.parameters.values())
    model.save(tmp_path / "copy.toml")
    assert omnisa.load_model(tmp_path / "copy.toml").model_dump() == model.model_dump()
