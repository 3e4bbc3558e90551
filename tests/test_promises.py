"""What was written against release 0.1.0 keeps working, and what it stored opens whole."""

import runpy
import shutil

import pandas as pd
import pytest
from helpers import ROOT

import omnisa

RELEASE = ROOT / "tests/fixtures/release-0.1.0"
EXPECTED = RELEASE / "expected"


def assert_holds(path, expected, **closeness):
    """Later releases may add columns."""
    old = pd.read_csv(expected)
    pd.testing.assert_frame_equal(pd.read_csv(path)[old.columns], old, **closeness)


def test_its_program_gives_the_same_tables(tmp_path, monkeypatch):
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)
    for name, table in runpy.run_path(str(RELEASE / "program.py"))["tables"](tmp_path).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
        assert_holds(tmp_path / f"{name}.csv", EXPECTED / f"{name}.csv", rtol=1e-5, atol=1e-12)
    for path in EXPECTED.glob("*/*.csv"):
        now = pd.read_csv(tmp_path / path.relative_to(EXPECTED))
        assert set(pd.read_csv(path).columns) <= set(now.columns)


@pytest.mark.parametrize("name", ["sobol", "morris", "shapley", "pawn", "outside"])
def test_its_stores_open_with_the_same_runs_and_indices(name, tmp_path):
    shutil.copytree(EXPECTED / name / "store", tmp_path / "store")
    result = omnisa.load(tmp_path)
    result.runs().to_csv(tmp_path / "runs.csv", index=False)
    assert_holds(tmp_path / "runs.csv", EXPECTED / f"runs-{name}.csv", rtol=1e-15)
    old = pd.read_csv(EXPECTED / name / "indices.csv").set_index(["kind", "factor", "index"])
    new = result.indices.set_index(["kind", "factor", "index"])
    assert list(new["estimate"][old.index]) == pytest.approx(list(old["estimate"]), abs=1e-9)
    assert "matter" in repr(result) or "told from 0" in repr(result)


def test_its_model_file_opens():
    kappa = omnisa.evaluate(EXPECTED / "model.toml", None, ["kappa"])["kappa"][0]
    assert kappa == omnisa.evaluate("fixed_omnivory", None, ["kappa"])["kappa"][0]
