"""Users' own subclasses of outputs and methods, and a further solver behind the door."""

import numpy as np
import pytest
from helpers import model, study

import omnisa
from omnisa.dynamics import solvers
from omnisa.files import schema

OUTPUT = """
from typing import ClassVar
from omnisa.outputs.base import Column
from omnisa.outputs.sizes import OfSizes

def scaled(x):
    return {helper} * x

class Mine(OfSizes):
    meanings: ClassVar = dict(mine="a multiple of the size")

    def of(self, runs, sizes, t):
        return dict.fromkeys({suffixes}, Column({own} * scaled(sizes[:, 0])))
"""
METHOD = """
import numpy as np
from typing import ClassVar
from omnisa.methods.given_data import GivenData

class Mine(GivenData):
    title: ClassVar = "Mine"
    headline: ClassVar = "mine"
    name: str = "mine"

    def points(self, count, seed, start, stop):
        return {shrink} * super().points(count, seed, start, stop)

    def measure(self, x, y):
        return np.array([np.corrcoef(column, y)[0, 1] ** 2 for column in x.T])

    def account(self):
        return "It is a squared correlation."
"""
LOGISTIC = model({"N": "N*(1 - N/K)"}, K=[1, 2])


@pytest.fixture
def define(tmp_path, monkeypatch):
    """Run code as a notebook's cell would. Its classes are forgotten after the test."""
    monkeypatch.setattr(schema, "_users_classes", [])
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)
    path = tmp_path / "cell.py"

    def run(source):
        path.write_text(source)
        exec(compile(source, path, "exec"), {"__name__": "__main__"})

    return run


@pytest.mark.slow
def test_an_output_may_be_defined_late_and_edited(define, tmp_path, caplog):
    def ratio():
        given = {"model": LOGISTIC, "outputs": "mine"}
        runs = omnisa.run(given, samples=16, out=tmp_path / "a", jobs=1).runs()
        return np.unique((runs["mine"] / runs["K"]).round(6)).tolist()

    with pytest.raises(omnisa.InputError, match="unknown output"):
        ratio()
    for own, helper in [(2, 1), (3, 1), (3, 5)]:
        define(OUTPUT.format(own=own, helper=helper, suffixes=[""]))
        assert ratio() == [own * helper]
    define(OUTPUT.format(own=3, helper=5, suffixes=[""]))
    with caplog.at_level("INFO", "omnisa"):
        assert ratio() == [15] and "reused" in caplog.text


def test_a_method_may_be_defined_late_and_edited(define, tmp_path):
    with pytest.raises(omnisa.InputError, match="unknown method"):
        study(method="mine")
    for shrink in (1.0, 0.5):
        define(METHOD.format(shrink=shrink))
        runs = omnisa.run(study(method="mine"), samples=64, out=tmp_path / "a", jobs=1).runs()
        assert (runs["x1"].max() > 0) == (shrink == 1)


def test_a_subclass_without_a_name_of_its_own_replaces_nothing(define):
    define(
        "from omnisa.outputs.sizes import Size\nfrom omnisa.methods.sobol import Sobol\n"
        "class A(Size): pass\nclass B(Sobol): pass"
    )
    assert type(omnisa.Problem(LOGISTIC, "size").outputs[0]).__name__ == "Size"
    assert type(study().method).__name__ == "Sobol"


def test_columns_that_were_not_declared_are_refused(define):
    define(OUTPUT.format(own=1, helper=1, suffixes=["_a", "_b"]))
    with pytest.raises(omnisa.InputError, match=r"Mine\.suffixes"):
        omnisa.evaluate(LOGISTIC, None, "mine")


def test_a_further_solver_serves_the_equations_that_suit_it(monkeypatch):
    class Marked(solvers.BatchSolver):
        description = "by a solver for one state"

        @classmethod
        def suits(cls, equations, settings):
            return len(equations.states) == 1

        def settle(self, parameters, initial):
            return super().settle(2 * parameters, initial)

    monkeypatch.setattr(solvers, "SOLVERS", (Marked, *solvers.SOLVERS))
    problem = omnisa.Problem(LOGISTIC, "size")
    assert problem([[0.5]])["size_N"][0] == pytest.approx(3)
    assert problem.solved_by == Marked.description != omnisa.Problem("sbomn3", "size").solved_by
