"""Body-mass dynamics, against ATNr and against their own formulas."""

import numpy as np
import pandas as pd
import pytest
from helpers import one, reference
from pytest import approx

import omnisa
from omnisa.dynamics.systems.prepare import prepare
from omnisa.equations import algebra
from omnisa.models.webs.niche import Niche
from omnisa.problem.plan import plan

WEBS = {web["name"]: web for web in reference("allometric")["webs"]}
CASES = [(name, case) for name, web in WEBS.items() for case in web["cases"]]


def from_reference(web, given):
    nodes = {key: web[key] for key in ("species", "class", "initial")}
    nodes |= {"mass_g": web["mass"]} if "mass" in web else {}
    values = {key: x for key, x in given.items() if type(x) in (int, float) and key != "E_H"}
    values |= {"Z": web["Z"]} if "Z" in web else {}
    if unscaled := given["form"] == "unscaled":
        values |= {"producer_mass": web["producer_mass"]} if "Z" in web else {}
    else:
        for name, key in (("ax", "a_x"), ("y", "y")):
            values |= {f"{name}_{kind.split()[-1]}": x for kind, x in given[key].items()}
    table = {
        "web": pd.DataFrame(web["links"], columns=["resource", "consumer"]),
        "nodes": pd.DataFrame(nodes),
        "dynamics": "allometric_temperature" if unscaled else "allometric",
        "form": "atnr" if given["form"] == "atnr" or given.get("producers_pay_x") else "brose",
    }
    return omnisa.load_model(table).changed(values)


@pytest.mark.parametrize(("name", "case"), CASES)
def test_every_case_of_atnr(name, case):
    web, expected = WEBS[name], WEBS[name]["cases"][case]
    model, names = from_reference(web, expected["parameters"]), web["species"]
    values = {key: given.default for key, given in model.inputs.items()}
    rates = dict(
        zip(model.states, algebra.evaluate_all(model.equations.rates, values), strict=True)
    )
    assert [rates[x] for x in names] == approx(expected["rates"], rel=1e-10)
    row = one(
        model, ["size", "richness", {"name": "size", "label": "at", "times": expected["times"]}]
    )
    for t, sizes in zip(expected["times"], expected["sizes"], strict=True):
        assert [row[f"at_{x}@{t:.12g}"] for x in names] == approx(sizes, rel=1e-6, abs=1e-15)
    assert [row[f"size_{x}"] for x in names] == approx(expected["long_run"], rel=1e-6, abs=1e-15)
    assert row["richness"] == expected["survivors"]


POND = pd.DataFrame(
    [
        ("detritus", "worm", 3),
        ("alga", "worm", 1),
        ("moss", "flea", 1),
        ("alga", "flea", 2),
        ("worm", "fish", 5),
        ("flea", "fish", 3),
        ("alga", "fish", 1),
        ("fish", "fish", 1),
    ],
    columns=["resource", "consumer", "share"],
)


@pytest.mark.parametrize("dynamics", ["allometric", "allometric_temperature"])
@pytest.mark.parametrize("form", ["brose", "atnr"])
def test_the_loops_give_the_formulas_rates_and_slopes(dynamics, form):
    model = omnisa.load_model({"web": POND, "dynamics": dynamics, "form": form})
    model = model.changed({"omnivory": [0, 2]})
    problem, random = omnisa.Problem(model, "size"), np.random.default_rng(0)
    runs = problem.runs(problem.names, problem.values(random.random((5, len(problem.names)))))
    for system in (runs.system, runs.linearisation.system):
        x, q = np.exp(random.normal(size=runs.initial.shape)), system.constants(runs.parameters)
        values = dict(zip(model.inputs, np.c_[runs.parameters, x].T, strict=True))
        exact = np.transpose(algebra.evaluate_all(model.equations.rates, values))
        z = system.coordinates(x)
        assert system.rates(z, q) == approx(exact / np.where(system.logged, x, 1), rel=1e-10)
        steps = 1e-6 * np.eye(system.n)
        slopes = (
            np.stack([system.rates(z + e, q) - system.rates(z - e, q) for e in steps], 2) / 2e-6
        )
        assert system.jacobian(z, q) == approx(slopes, abs=1e-7 * np.abs(slopes).max())


@pytest.mark.slow
def test_detritus_is_a_supply_and_omnivory_has_a_cascade(tmp_path):
    model = omnisa.load_model({"web": POND, "dynamics": "allometric"})
    assert model.species == ["alga", "moss", "flea", "worm", "fish"]
    assert one(model, "size", worm=0, detritus=0, K=3)["size_detritus"] == approx(3)
    basal = [sum(one(model, "size", omnivory=w, K=3)[["size_alga", "size_moss"]]) for w in (1, 0)]
    row = one(model, ["kappa", "susceptibility_ratio_alga"], K=3)
    assert row["kappa"] == approx(np.log2(basal[0] / basal[1])) and np.isfinite(
        row["susceptibility_ratio_alga"]
    )
    model.save(tmp_path / "saved.toml")
    assert one(tmp_path / "saved.toml", "shannon")["shannon"] == approx(
        one(model, "shannon")["shannon"]
    )


def test_a_species_that_dips_below_the_threshold_is_removed_on_request():
    table = {"web": POND.iloc[2:3], "dynamics": "allometric"}
    values = {"h": 1, "K": 0.1, "flea": 2e-3, "moss": 1e-3}
    kept, removed = (
        one(table | more, "size", **values) for more in ({}, {"remove_below": 1e-3 * 1.5})
    )
    assert kept["size_flea"] > 1e-3 and (removed["size_flea"], removed["size_moss"]) == approx(
        (0, 0.1)
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_niche_web(seed):
    web = Niche(niche=30, connectance=0.1, seed=seed).web()
    assert (
        81 <= len(web.links) <= 99
        and web.trophic_positions[0] == 1
        and (np.diff(web.trophic_positions) > -1e-9).all()
    )
    table = {"web": {"niche": 30, "seed": seed}, "dynamics": "allometric"}
    assert prepare(omnisa.load_model(table).equations).n == 30


def niche(species, seed=1, **more):
    return {"web": {"niche": species, "seed": seed, **more}, "dynamics": "allometric"}


@pytest.mark.slow
def test_a_large_web_ends_where_scipy_says_and_alike_in_any_company():
    assert set(omnisa.check(niche(30), 2, jobs=1)["outcome"]) == {"agrees"}
    problem = omnisa.Problem(niche(30), "size", parameters={"c": [0.8, 1], "alpha": [0, 0.5]})
    rows = np.random.default_rng(0).random((11, len(problem.names)))
    alone = pd.concat(map(problem, rows[:3]), ignore_index=True)
    pd.testing.assert_frame_equal(alone, problem(rows)[:3], check_exact=True)


def test_a_web_takes_only_the_samples_that_it_needs():
    given = {"model": niche(8, connectance=0.2), "outputs": "total_size", "vary": ["K"]}
    method = plan(omnisa.load_study(given))[0].subjects[0].method
    assert (method.samples, method.precision, method.max_samples) == (512, 0.05, 4096)
    method = plan(omnisa.load_study(given | {"method": {"samples": 64}}))[0].subjects[0].method
    assert (method.samples, method.precision) == (64, None)
