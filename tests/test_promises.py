"""What was written against an earlier release keeps working, and what it stored opens whole."""

import runpy
import shutil

import pandas as pd
import pytest
from helpers import ROOT

import omnisa

FIXTURES = ROOT / "tests/fixtures"
RELEASES = ["release-0.1.0", "release-0.2.0"]
STUDIES = [
    store.parent for name in RELEASES for store in sorted(FIXTURES.glob(f"{name}/expected/*/store"))
]


def assert_holds(path, expected, **closeness):
    """Later releases may add columns."""
    old = pd.read_csv(expected)
    pd.testing.assert_frame_equal(pd.read_csv(path)[old.columns], old, **closeness)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_its_program_gives_the_same_tables(release, tmp_path, monkeypatch):
    monkeypatch.setattr("omnisa.report.page.MOST_FIGURES", 0)
    program, expected = FIXTURES / release / "program.py", FIXTURES / release / "expected"
    for name, table in runpy.run_path(str(program))["tables"](tmp_path).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
        assert_holds(tmp_path / f"{name}.csv", expected / f"{name}.csv", rtol=1e-5, atol=1e-12)
    for path in expected.glob("*/*.csv"):
        now = pd.read_csv(tmp_path / path.relative_to(expected))
        assert set(pd.read_csv(path).columns) <= set(now.columns)


@pytest.mark.parametrize("study", STUDIES, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_its_stores_open_with_the_same_runs_and_indices(study, tmp_path):
    shutil.copytree(study / "store", tmp_path / "store")
    result = omnisa.load(tmp_path)
    result.runs().to_csv(tmp_path / "runs.csv", index=False)
    assert_holds(tmp_path / "runs.csv", study.with_name(f"runs-{study.name}.csv"), rtol=1e-15)
    keys = ["output", "kind", "factor", "index"]
    old, new = pd.read_csv(study / "indices.csv").set_index(keys), result.indices.set_index(keys)
    assert list(new["estimate"][old.index]) == pytest.approx(list(old["estimate"]), abs=1e-9)
    assert "matter" in repr(result) or "told from 0" in repr(result)


def test_a_built_in_model_saved_by_0_1_0_opens():
    saved = FIXTURES / "release-0.1.0/expected/model.toml"
    kappa = omnisa.evaluate(saved, None, ["kappa"])["kappa"][0]
    assert kappa == omnisa.evaluate("fixed_omnivory", None, ["kappa"])["kappa"][0]


@pytest.mark.parametrize("name", ["fishery", "lake"])
def test_events_and_webs_saved_by_0_2_0_give_the_same_sizes(name):
    expected = FIXTURES / "release-0.2.0/expected"
    sizes = omnisa.evaluate(expected / f"{name}.toml", None, ["size"]).select_dtypes(float)
    old = pd.read_csv(expected / f"{name}.csv")[sizes.columns]
    pd.testing.assert_frame_equal(sizes, old, rtol=1e-5)
