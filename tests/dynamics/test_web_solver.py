"""The solver of food webs, against SciPy at a tight tolerance and against the general solver."""

import numpy as np
import pandas as pd
import pytest
from helpers import one
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import solve_ivp

import omnisa
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.reference.web import WebRates
from omnisa.dynamics.solvers import solver_for
from omnisa.dynamics.solvers.batched import BatchSolver
from omnisa.dynamics.solvers.web import WebSolver
from omnisa.dynamics.webs import rest
from omnisa.ensemble import Ensemble
from omnisa.equations.solver_settings import Settings
from omnisa.models.kinds.formulas import WebRates as WebKind
from omnisa.util import effort

POND = [("detritus", "worm"), ("alga", "worm"), ("moss", "flea"), ("alga", "flea")]
POND += [("worm", "fish"), ("flea", "fish"), ("alga", "fish"), ("fish", "fish")]
CHAIN = [("alga", "flea"), ("flea", "fish")]
CYCLING = {"h": 1.0, "K": 1.0}  # of a producer and its consumer
CHAOTIC = {"h": 1.0, "K": 4.0, "alpha": 1.1}  # of one niche web; the Lyapunov exponent is 0.007


def web(links, **more):
    table = pd.DataFrame(links, columns=["resource", "consumer"])
    return omnisa.load_model({"web": table, "dynamics": "allometric", **more})


def niche(species, connectance, number, **more):
    table = {"niche": species, "connectance": connectance, "seed": number}
    return omnisa.load_model({"web": table, "dynamics": "allometric", **more})


def runs_of(model, solver=None, **values):
    inputs = np.array([[values.get(name, x.default) for name, x in model.inputs.items()]], float)
    return Ensemble(model.with_solver(solver or Settings()), inputs)


def by_scipy(runs, end):
    """The sizes as a function of time, by SciPy in log sizes."""
    equations, present = runs.model.equations, runs.initial[0] > 0
    rates = WebRates(equations.rates, dict(zip(equations.parameters, runs.parameters[0])))  # noqa: B905

    def change(t, z):
        sizes = np.exp(np.maximum(z, -200))
        return rates(sizes * present) / sizes

    start = np.log(np.where(present, runs.initial[0], 1))
    path = solve_ivp(change, (0, end), start, "LSODA", rtol=1e-11, atol=1e-11, dense_output=True)
    return lambda t: np.exp(path.sol(t)).T * present


@pytest.mark.slow
@seed(0)
@settings(max_examples=8, deadline=None, database=None)
@given(st.integers(0, 99), st.sampled_from(["brose", "atnr"]), st.booleans(), st.integers(5, 20))
def test_random_webs_follow_scipy(number, form, warm, species):
    model = niche(species, 0.2, number, form=form, dynamics="allometric" + "_temperature" * warm)
    problem = omnisa.Problem(model.changed({"omnivory": [0.1, 2]}), "size")
    row = np.random.default_rng(number).random((1, len(problem.names)))
    runs, end = problem.runs(problem.names, problem.values(row)), 1e8 if warm else 50.0
    runs.initial[0, number % species] = 0.0
    times = np.linspace(0, end, 7)
    sizes, fate = runs.solver.simulate(runs.parameters, runs.initial, times, np.zeros(species))
    assert not fate and sizes == approx(by_scipy(runs, end)(times), rel=1e-5, abs=1e-60)
    if runs.attractors.fate[0] == Fate.EQUILIBRIUM:
        late = by_scipy(runs, 1e4 * end)(1e4 * end)
        assert runs.attractors.mean[0] == approx(late, rel=1e-5, abs=1e-12)


@pytest.mark.slow
def test_windows_and_formulas_need_no_written_rates(monkeypatch):
    monkeypatch.setattr(WebKind, "_parse", None)
    model, window = web(POND), {"window": [2, 30]}
    outputs = [{"name": name, **window} for name in ("size", "min_size", "peak", "peak_time")]
    outputs += [{"name": "product", "integral": "K*flea*sqrt(fish)", **window}]
    row = one(model, [*outputs, {"name": "at_rest", "mean": "flea*fish"}], K=4, omnivory=0.5)
    runs, t = runs_of(model, K=4, omnivory=0.5), np.linspace(2, 30, 28001)
    sizes = pd.DataFrame(by_scipy(runs, 30)(t), t, list(model.states))
    expected = {
        "min_size": sizes.min(),
        "peak": sizes.max(),
        "size": sizes.apply(np.trapezoid) / 28000,
    }
    for name, values in expected.items():
        assert [row[f"{name}_{x}"] for x in sizes] == approx(list(values), rel=1e-6)
    assert [row[f"peak_time_{x}"] for x in sizes] == approx(list(sizes.idxmax()), abs=1e-3)
    assert row["product"] == approx(np.trapezoid(4 * sizes.flea * sizes.fish**0.5, t), rel=1e-6)
    ends = dict(zip(sizes, runs.attractors.mean[0], strict=True))
    assert row["at_rest"] == approx(ends["flea"] * ends["fish"])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Settings(), Settings().strict()])
def test_a_cycle_has_the_means_and_extremes_of_one_period(solver):
    runs = runs_of(web(CHAIN), solver, **CYCLING, fish=0)
    ends = runs.attractors
    sizes = by_scipy(runs, 800 + ends.span[0])(800 + np.linspace(0, ends.span[0], 20001))
    assert ends.fate[0] == Fate.CYCLE and sizes[0] == approx(sizes[-1], rel=1e-4)
    assert ends.mean[0] == approx(sizes[1:].mean(axis=0), rel=1e-5)
    assert ends.spread[0] == approx(sizes[1:].sum(axis=1).std(), rel=1e-5)
    assert np.exp([ends.low[0], ends.high[0]]) == approx(
        np.array([sizes.min(0), sizes.max(0)]), 1e-4
    )


def test_a_species_is_lost_beside_a_cycle():
    outputs = ["regime", "size", {"name": "square", "mean": "alga**2"}]
    lost, absent = (
        one(web(CHAIN), outputs, **CYCLING, **x) for x in ({"feeding_fish": 0.1}, {"fish": 0})
    )
    assert (lost["regime"], lost["size_fish"]) == ("cycle", 0)
    assert (
        lost["square"] == approx(absent["square"], rel=1e-5)
        and lost["square"] > lost["size_alga"] ** 2
    )


def test_chaos_is_unsettled_within_a_budget_and_irregular_without():
    with effort.counting() as spent:
        early = runs_of(niche(6, 0.25, 8), Settings().in_study(), **CHAOTIC).attractors
    late = runs_of(niche(6, 0.25, 8), **CHAOTIC).attractors
    assert (early.fate[0], late.fate[0]) == (Fate.UNSETTLED, Fate.IRREGULAR)
    assert spent.steps == approx(Settings().budget, rel=0.1)
    assert early.mean == approx(late.mean, rel=0.1)


@pytest.mark.slow
def test_species_are_removed_when_the_general_solver_removes_them(monkeypatch):
    model = niche(8, 0.2, 0, remove_below=0.01)
    outputs = [
        {"name": "size", "times": [20, 200]},
        {"name": "size", "label": "mean", "window": [0, 200]},
    ]
    assert type(solver_for(model.equations, Settings())) is WebSolver
    ours = one(model, outputs, h=1.1, K=5).dropna()
    monkeypatch.setattr(WebSolver, "suits", lambda *_: False)
    assert (ours == 0).any()
    assert list(ours) == approx(list(one(model, outputs, h=1.1, K=5).dropna()), rel=1e-5, abs=0)


def test_an_empty_supply_fills():
    row = one(web(POND), [{"name": "size", "times": [0, 1]}], detritus=0, worm=0)
    assert (row["size_detritus@0"], row["size_detritus@1"]) == (0, approx(1 - np.exp(-1), rel=1e-7))


def test_a_decline_as_a_power_of_the_time_is_a_loss():
    """Equal producers that compete fully, of which one is eaten."""
    model = web([("alga", "flea"), ("detritus", "flea"), ("moss", "snail")])
    row = one(model, ["regime", "size"], alpha=1, snail=0)
    assert (row["regime"], row["size_alga"], row["size_moss"]) == ("equilibrium", 0, approx(1))


def test_a_run_on_a_saddle_fails():
    model = web([("alga", "flea"), ("moss", "flea")])
    assert runs_of(model, alpha=2, flea=0).attractors.fate[0] == Fate.UNSTABLE_EQUILIBRIUM


def test_a_wrong_root_is_refuted(monkeypatch):
    ending = rest.Root.ending
    monkeypatch.setattr(
        rest.Root, "ending", lambda root, *x: ending(root._replace(z=root.z + 0.01), *x)
    )
    assert runs_of(web(POND)).attractors.fate[0] == Fate.NOT_AT_REST


@pytest.mark.slow
def test_a_saved_web_is_a_web_until_it_is_edited(tmp_path, caplog):
    (model := web(CHAIN)).save(path := tmp_path / "chain.toml")
    assert omnisa.load_model(path).equations == model.equations
    path.write_text(path.read_text().replace('producers = "alga"', 'producers = "2*alga"'))
    edited = omnisa.load_model(path)
    assert type(solver_for(edited.equations, Settings())) is BatchSolver and "edited" in caplog.text
    assert one(edited, "size", alpha=1, flea=0)["size_alga"] == approx(0.5)


def test_an_integral_over_all_time(monkeypatch):
    monkeypatch.setattr(WebKind, "_parse", None)
    outputs = [{"name": "lost", "integral": "flea"}, {"name": "endless", "integral": "alga"}]
    row = one(web(CHAIN), outputs, alga=0, fish=0, Z=1)
    assert row["lost"] == approx(0.5 / 0.314, rel=1e-7) and row["endless"] == 0
    assert one(web(CHAIN), outputs)["endless_reason"] == "diverged"


def test_a_run_keeps_its_place_on_a_continuum_of_equilibria():
    """Two consumers of one prey, and a slow species. log(flea) - log(snail)/3 is conserved."""
    model = web([("alga", "flea"), ("alga", "snail"), ("moss", "whale")])
    values = {"metabolism_snail": 3, "metabolism_whale": 1e-5, "K": 0.4, "flea": 0.01}
    row = one(model, "size", **values)
    assert row["size_flea"] ** 3 / row["size_snail"] == approx(0.01**3 / 0.5, rel=1e-5)


@pytest.mark.slow
def test_ever_longer_turns_are_heteroclinic():
    problem = omnisa.Problem(niche(10, 0.2, 1).changed({"h": 1, "c": 0}), "size")
    rows = problem.values(np.random.default_rng(0).random((32, len(problem.names))))
    assert problem.runs(problem.names, rows[[25]]).attractors.fate[0] == Fate.HETEROCLINIC
