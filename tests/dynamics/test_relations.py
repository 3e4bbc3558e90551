"""A quick part of benchmarks/relations.py: every form of a model gives the same answers."""

import random

import forms
import numpy as np
import pytest
from helpers import ROOT, model
from relations import Outcome, Trial, model_of
from widened import widened

import omnisa
from omnisa.equations.algebra import evaluate_all

MODELS = ROOT / "benchmarks/models"
ROWS = 12


def outcomes(trial, form):
    return {verdict.outcome for verdict in trial.judge(form)}


def assert_agrees(trial, form, count=None):
    seen = set()
    for outcome, detail in trial.judge(form, count):
        assert outcome != Outcome.FAULT, detail
        seen.add(outcome)
    assert Outcome.AGREES in seen


@pytest.fixture(scope="module")
def classic():
    return Trial(omnisa.load_model(MODELS / "allee_predator_prey.toml"), 0, ROWS)


@pytest.mark.parametrize("rewrite", forms.REWRITINGS)
def test_every_form_of_a_classic_model(rewrite, classic, tmp_path):
    count = 1 if rewrite is forms.uncompiled_python else None
    assert_agrees(classic, classic.form(rewrite, tmp_path), count)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "rewrite"),
    [
        pytest.param(29, forms.time_rescaled, id="forcing"),
        pytest.param(33, forms.in_other_units, id="an accumulator"),
    ],
)
def test_widened_models(seed, rewrite, tmp_path):
    trial = Trial(widened(seed), seed, ROWS)
    assert_agrees(trial, trial.form(rewrite, tmp_path))


def test_a_mirrored_cycle_with_deep_troughs(tmp_path):
    deep = {"alpha": [0.14, 0.15], "delta": 0.032, "x": 3.8, "y": 3.3}
    trial = Trial(omnisa.load_model(MODELS / "bazykin.toml").changed(deep), 10, 2)
    assert_agrees(trial, trial.form(forms.mirrored, tmp_path))


@pytest.mark.slow
def test_periodic_resets_beside_a_shifted_state_that_rests_at_0(tmp_path):
    trial = Trial(widened(13).changed({"mu_2": 20, "bias_1": [-1.4, -1.3]}), 13, 4)
    assert_agrees(trial, trial.form(forms.shifted, tmp_path))


@pytest.mark.parametrize("seed", range(5))
def test_the_forms_have_the_rates_of_the_original(seed, tmp_path):
    def rates(form):
        at = {name: given.default for name, given in form.model.parameters.items()}
        at |= {x: form.size(x, 1.3 * s.initial + 0.1) for x, s in original.states.items()}
        found = evaluate_all(form.model.equations.rates, at | {"t": 0.7 * form.clock})
        by_state = dict(zip(form.model.states, found, strict=True))
        return [by_state[x] * form.clock / form.scales.get(x, 1) for x in original.states]

    original = model_of(seed)
    for rewrite in set(forms.REWRITINGS) - {forms.compiled_python, forms.uncompiled_python}:
        form = rewrite(original, random.Random(seed), tmp_path)
        np.testing.assert_allclose(rates(form), rates(forms.Form(original)), rtol=1e-9)


def two_wells(start, well):
    return model({"x": "k*x*(well^2 - x^2)"}, start, k=[1, 2], well=well)


def test_a_small_error_is_a_fault():
    trial = Trial(two_wells(0.5, well=1), 0, 2)
    assert outcomes(trial, forms.Form(two_wells(0.5, well=1.0001))) == {Outcome.FAULT}


def test_the_edge_of_a_basin_is_no_fault():
    def allee(start):
        return model({"x": "k*x*(x - 1)*(2 - x)"}, start, k=[1, 2])

    trial = Trial(allee(1 + 1e-10), 0, 2)
    assert outcomes(trial, forms.Form(allee(1 - 1e-10))) == {Outcome.SENSITIVE}


def test_a_failed_run_is_neither_a_fault_nor_an_agreement():
    without_rates = model({"x": "k*log(x - 1)"}, 0.5, k=[1, 2])
    trial = Trial(two_wells(0.5, well=1), 0, 2)
    assert outcomes(trial, forms.Form(without_rates)) == {Outcome.REFUSED}


def test_finite_differences_leave_a_total_out_of_the_resilience(tmp_path):
    npzd = omnisa.load_model(MODELS / "npzd_seconds.toml")
    rows = {"Vm": [4.672508580905193e-06], "g": [1.3039635173601457e-06], "N": [6.4221334297e-09]}
    rows |= {"mZ": [3.309675784938722e-07], "remineralisation": [4.915628204648302e-07]}
    uncompiled = forms.uncompiled_python(npzd, random.Random(0), tmp_path).model
    ours, theirs = (omnisa.evaluate(m, rows, ["resilience"]) for m in (uncompiled, npzd))
    assert ours["resilience"].to_numpy() == pytest.approx(theirs["resilience"], rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_total_is_found_where_states_in_tiny_units_are_lost(tmp_path):
    closed, values = model_of(161), {"g5": 0.407, "e13": 0.706, "a18": 0.692}
    other = forms.in_other_units(closed, random.Random("in_other_units 161"), tmp_path).model
    found = [omnisa.evaluate(m, None, ["resilience"], values=values) for m in (closed, other)]
    assert found[1]["resilience"][0] == pytest.approx(found[0]["resilience"][0])


@pytest.mark.slow
def test_a_forcing_that_fades_leaves_the_least_period():
    """The fading spiral has nearly twice the period of the resets, which SciPy puts at 1.2705."""
    values = {"w_1": 2.426343, "m_2": -0.027756, "push_3": 0.352853, "drive_4": 2.612578}
    values |= {"k_5": 0.380148, "k_6": 0.069283, "stress_7": 0.016953}
    found = omnisa.evaluate(model_of(163), None, ["period"], values=values)
    assert found["period"][0] == pytest.approx(1.2705, abs=1e-4)
