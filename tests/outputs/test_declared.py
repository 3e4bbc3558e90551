"""Outputs declare their columns and their needs, so that planning solves nothing."""

import gc
import tracemalloc

import numpy as np
import pytest
from helpers import model

import omnisa
from omnisa.ensemble import Ensemble
from omnisa.equations.solver_settings import Settings
from omnisa.outputs.registry import applicable
from omnisa.problem.plan import plan
from omnisa.util import effort
from omnisa.util.failures import FAULTS, REFUSALS, Failure, has_code

OWN = [
    {"name": "size", "times": [1, 2]},
    {"name": "size", "window": [1, 2]},
    {"name": "a", "formula": "2*r"},
    {"name": "a", "formula": "r*N"},
    {"name": "a", "mean": "N"},
    {"name": "a", "integral": "1 - N"},
    {"name": "a", "peak": "N"},
    {"name": "a", "first_time": "N > 0.7", "window": [0, 9]},
]


def follows_to_the_attractors(problem):
    runs = problem.runs([], np.empty((1, 0)))
    with np.errstate(all="ignore"):
        problem.outputs[0].compute(runs)
    return "attractors" in vars(runs)


@pytest.mark.parametrize("name", ["sbomn3", "fixed_omnivory"])
def test_built_in_outputs_declare_whether_they_need_the_attractors(name):
    for output in applicable(loaded := omnisa.load_model(name)):
        problem = omnisa.Problem(loaded, [output])
        assert problem.has_regime == (output.name == "regime" or follows_to_the_attractors(problem))


@pytest.mark.parametrize("output", OWN, ids=str)
def test_so_do_users_own(output):
    problem = omnisa.Problem(model({"N": "r*N*(1 - N)"}, 0.5, r=[1, 2]), [output])
    assert problem.has_regime == follows_to_the_attractors(problem)
    none, one = problem(np.empty((0, 1))), problem([[0.5]])
    assert list(none) == list(one) and len(none) == 0


def test_planning_takes_no_step(monkeypatch):
    monkeypatch.setattr(Ensemble, "attractors", None)
    outputs = ["shannon", "kappa", "permanence", "peak", {"name": "size", "times": [1, 2]}]
    with effort.counting() as spent:
        manifest, _ = plan(omnisa.Study(model="sbomn3", outputs=outputs))
    assert spent.steps == 0 and len(manifest.subjects[0].outputs) == 3 + 3 + 2 * 3


@pytest.mark.parametrize("output", ["size", {"name": "a", "integral": "N"}])
def test_a_long_run_that_cannot_be_judged_is_refused_before_any_work(output, tmp_path):
    pulse = model({"N": "r*N*(1 - N) + exp(-(t - 50)**2)"}, r=[1, 2])
    with pytest.raises(omnisa.InputError, match="transient"):
        omnisa.run({"model": pulse, "outputs": [output]}, out=tmp_path / "a")
    assert not (tmp_path / "a").exists()


def test_only_a_reasons_code_decides():
    assert has_code(Failure.FAILED.because("any words"), FAULTS)
    assert has_code("failed to converge", Failure.FAILED)
    for label in ("unstable_saddle", "failedfish_extinct", "no_peak: failed", np.nan):
        assert not has_code(label, FAULTS | REFUSALS)


def test_the_most_steps_allowed_can_be_made_strict():
    assert Settings(max_steps=10**10).strict().impatient().most_steps == 5 * 10**9


def test_a_chunk_leaves_no_arrays_for_the_garbage_collector():
    logistic = model({"N": "r*N*(1 - N)"}, 0.5, r=[1, 2])
    problem = omnisa.Problem(logistic, ["size", {"name": "peak", "window": [0, 1]}])
    problem(unit := np.linspace(0, 1, 20_000)[:, None])
    gc.disable()
    tracemalloc.start()
    try:
        problem(unit)
        assert tracemalloc.get_traced_memory()[0] < unit.nbytes
    finally:
        tracemalloc.stop()
        gc.enable()
