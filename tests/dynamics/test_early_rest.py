"""Runs that seem to have settled long before they have."""

import numpy as np
import pytest
from helpers import DATA, model, one
from pytest import approx

import omnisa
from omnisa.dynamics.webs.run import Run
from omnisa.equations.solver_settings import Settings

CASES = DATA / "hard-cases"


@pytest.mark.slow
def test_a_species_comes_back_from_a_trough_of_exp_minus_14000():
    """The values are LSODA's, on the logarithms."""
    intake = "1.5*N*P/(P**0.13 + 1.2*N)"
    rates = {"N": f"0.4*N*(1 - N/3000) - {intake}", "P": f"0.9*{intake} - 0.125*P"}
    row = one(model(rates, [200, 20]), ["size_N", "period"])
    assert [row["size_N"], row["period"]] == approx([223.594, 37806.2], rel=1e-5)


def enzyme(mu):
    binding = "mu*(S*E - C)"
    rates = {"S": f"-{binding}", "E": f"C/mu - {binding}", "C": f"{binding} - C/mu"}
    return model(rates, [1, 1e-3, 0], {"solver": {"max_steps": 20_000}}, mu=mu)


@pytest.mark.parametrize("mu", [1e3, 1e4, 3e4])
def test_a_slow_leak_beside_a_fast_exchange_empties_the_substrate(mu):
    assert one(enzyme(mu), ["size_S"])["size_S"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("mu", [1e6, 1e7, 1e9])
def test_a_leak_that_rounding_hides_gives_no_wrong_number(mu):
    row = one(enzyme(mu), ["regime", "size_S"])
    assert row["regime"] == "failed" or row["size_S"] == 0


@pytest.mark.parametrize("mu", [1e5, 1e6])
def test_the_slow_branch_of_van_der_pol_is_no_equilibrium(mu):
    stiff = model({"x": "y", "y": "mu*(1 - x*x)*y - x"}, [2, 0], mu=mu)
    row = one(stiff, ["regime", "min_size_x"])
    assert row["regime"] == "failed" or row["min_size_x"] == approx(-2, rel=1e-3)


@pytest.mark.slow
def test_a_small_spiral_far_from_0_grows_to_its_cycle():
    """Hopf's normal form, whose cycle has the radius sqrt(m)."""
    grow = "(1e-4 - (T - 293)**2 - y**2)"
    rates = {"T": f"{grow}*(T - 293) - y", "y": f"{grow}*y + T - 293"}
    found = one(model(rates, [293.001, 0]), ["max_size_y"])["max_size_y"]
    assert found == approx(0.01, rel=1e-3)


def test_a_slow_spiral_beside_a_very_fast_state_is_not_stable():
    grow = "(0.01 - (x - 2)**2 - (y - 2)**2)"
    rates = {"x": f"{grow}*(x - 2) - (y - 2)", "y": f"{grow}*(y - 2) + (x - 2)", "f": "1e7*(1 - f)"}
    row = one(model(rates, [2 + 1e-9, 2, 0.5]), ["max_size_x"])
    assert row["max_size_x"] == approx(2.1, rel=1e-3)


def test_a_cycle_under_a_slow_drift_is_refused():
    rates = {"N": "N*(1 - N/K - P/(1 + N))", "P": "P*(N/(1 + N) - 0.4)", "K": "7e-10*(1.888 - K)"}
    drifting = model(rates, [0.5, 0.5, 4], {"solver": {"max_steps": 10_000}})
    assert "drifts too slowly" in one(drifting, ["size_K"])["size_K_reason"]


def test_a_share_that_rounds_to_1_is_refused():
    rates = {
        "S": "mu*(1 - x - S) - 0.7514*S*I",
        "I": "I*(0.7514*S - 0.1 - mu)",
        "x": "0.000424*x*(1 - x)*(21490*I - 1)",
    }
    assert one(model(rates, [0.05, 1e-4, 0.9], mu=5.5e-5), ["regime"])["regime"] == "failed"


def test_a_size_that_grows_as_the_logarithm_of_time_diverges():
    assert one(model({"x": "exp(-x)"}), ["regime"])["regime"] == "diverged"


@pytest.mark.slow
def test_a_web_that_was_saved_as_equations_bursts_too(tmp_path, monkeypatch):
    """H is LSODA's at 1e-11."""
    monkeypatch.chdir(CASES)
    study = omnisa.load_study("bursts.toml")
    omnisa.load_model(study.model[0]).save(tmp_path / "saved.toml")
    saved = omnisa.load_model(tmp_path / "saved.toml").with_solver(Settings(max_steps=40_000))
    formulas = saved.model_copy(update={"web_terms": None})  # as in a file of release 0.2.0
    row = one(formulas, ["regime", "shannon"], **study.parameters)
    assert row["regime"] == "irregular" and row["shannon"] == approx(0.15992, abs=3e-4)


def test_without_short_cuts_a_web_takes_every_step_at_the_full_tolerance(monkeypatch):
    monkeypatch.chdir(CASES)
    study, use, tolerances = omnisa.load_study("bursts.toml"), Run.use, set()

    def noting(run, tolerance, *more):
        tolerances.add(tolerance)
        use(run, tolerance, *more)

    monkeypatch.setattr(Run, "use", noting)
    problem = omnisa.Problem(study.model[0], ["shannon"], parameters=study.parameters)
    plain = problem.model.solver.model_copy(update={"shortcuts": False, "max_steps": 1000})
    problem.with_solver(plain).solve([], np.empty((1, 0)))
    assert max(tolerances) == plain.tolerance
