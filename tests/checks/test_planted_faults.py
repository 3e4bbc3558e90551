"""A fault planted in any layer of the solver is caught by a plain `omnisa run`.

The fault in an output is in test_scipy_check.py.
"""

from pathlib import Path

import pandas as pd
import pytest
import sympy
from helpers import model

from omnisa.dynamics.attractors import search
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.kernels import body
from omnisa.dynamics.structure.logs import InLogs


@pytest.fixture
def run(shell, monkeypatch):
    """Each test has rates of its own, so that no other is handed its faulty code."""
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)

    def call(rates, output, initial=0.5):
        model(rates, initial, K=[2, 3], r=0.63).save("model.toml")
        Path("study.toml").write_text(f'model = "model.toml"\noutputs = [{output}]')
        return shell("run", "study.toml", "--samples", 16, "--out", "a")

    return call


def test_in_the_rewriting_in_logs(run, monkeypatch):
    per_head = InLogs.per_head

    def without_the_constant(logs, inflow, i):
        return per_head(logs, inflow.as_coeff_Add()[1], i)

    monkeypatch.setattr(InLogs, "per_head", without_the_constant)
    done = run({"N": "0.61*N*(K - N)", "y": "N - 1 - y"}, '"size_y"', [1.5, 0])
    assert done.code == 1 and "the compiled rate of y is not what its equation gives" in done.err


def test_in_the_code_generator(run, monkeypatch):
    monkeypatch.setitem(body._OPERATIONS, sympy.sin, lambda x: x.intrinsic("cos"))
    done = run({"N": "0.62*N*(K - N + 0.01*sin(N))"}, '"size_N"')
    assert done.code == 1 and "the compiled rate of N is not what its equation gives" in done.err


def test_in_a_stepper(run, monkeypatch):
    """Steps whose weights add up to 1.01 solve the equations at rates that are 1% too high."""
    integrate = Batch._integrate

    def too_far(batch, *given):
        true, batch.q = batch.q, batch.q * [1.01 if q == 0.63 else 1 for q in batch.q[0]]
        integrate(batch, *given)
        batch.q = true

    monkeypatch.setattr(Batch, "_integrate", too_far)
    done = run({"N": "r*N*(K - N)"}, '{ name = "size_N", times = [1] }')
    assert done.code == 1 and set(pd.read_csv("a/disagreements.csv")["solved_by"]) == {"scipy"}


def test_in_a_verdict(run, monkeypatch):
    record = SearchState.record_equilibria

    def beside_the_root(state, rows, z, growth):
        record(state, rows, z + 1e-3, growth)

    monkeypatch.setattr(SearchState, "record_equilibria", beside_the_root)
    monkeypatch.setattr(search, "MAX_SEGMENTS", 6)
    done = run({"N": "0.64*N*(K - N)"}, '"size_N"')
    assert done.code == 1 and "its rates do not vanish" in done.out + done.err
