import numpy as np
import pandas as pd
import pytest
from helpers import one, scipy_path
from pytest import approx

import omnisa
from omnisa.models.webs import assembly, links


def read_links(path, allometric=False):
    return assembly.assemble(links.read_links(path, path.parent), {}, allometric)[0]


LAKE = [
    ("Alga", "Daphnia magna"),
    ("Daphnia magna", "Perche d'été"),
    ("Alga", "Perche d'été"),
    ("Perche d'été",) * 2,
    ("Perche d'été", "2 pike"),
    ("2 pike", "Perche d'été"),
    ("t", "Daphnia magna"),
]


@pytest.fixture
def lake(tmp_path):
    pd.DataFrame(LAKE, columns=["resource", "consumer"]).to_csv(tmp_path / "lake.csv", index=False)
    return tmp_path / "lake.csv"


@pytest.mark.slow
def test_the_links_of_sbomn3_give_sbomn3(tmp_path):
    (tmp_path / "links.csv").write_text("resource,consumer\ny2,y3\ny1,y2\ny1,y3\n")
    web = {"web": tmp_path / "links.csv", "dynamics": "gompertz"}
    ours, theirs = (
        omnisa.run({"model": m, "outputs": ["shannon"]}, samples=128) for m in (web, "sbomn3")
    )
    for table in ("indices", "by_type", "by_level"):
        found, expected = (getattr(result, table).select_dtypes(float) for result in (ours, theirs))
        assert found.to_numpy() == approx(expected.to_numpy(), abs=1e-6)
    assert omnisa.load_model(web).without_omnivory == {"a_y1_y3": 0, "b_y1_y3": 0}


def test_levels_with_a_cannibal_and_a_loop(lake):
    web = read_links(lake)
    # The perch: h = 1 + (2 + 1 + h + (h + 1))/4.
    assert dict(zip(web.species, web.trophic_positions, strict=True)) == approx(
        {"Alga": 1, "t": 1, "Daphnia magna": 2, "Perche d'été": 4, "2 pike": 5}
    )


@pytest.mark.parametrize("dynamics", ["gompertz", "lotka-volterra", "holling2"])
def test_a_web_matches_scipy_and_its_saved_model(lake, dynamics, tmp_path):
    web = omnisa.load_model({"web": lake, "dynamics": dynamics})
    web.save(tmp_path / "saved.toml")
    sizes = one(tmp_path / "saved.toml", ["size"])[[f"size_{state}" for state in web.states]]
    assert list(sizes) == approx(scipy_path(web, [6000], "LSODA")[0], abs=1e-6)


def test_matrices_and_workbooks_give_the_same_web(lake, tmp_path):
    table = pd.read_csv(lake)
    matrix = pd.crosstab(table["resource"], table["consumer"]).rename_axis(index=None) / 4
    table.to_excel(tmp_path / "links.xlsx", index=False, startrow=2, startcol=1)
    matrix.to_csv(tmp_path / "columns.csv", sep=";", decimal=",")
    matrix.T.rename_axis(index="predator").to_excel(tmp_path / "rows.xlsx")
    for name in ("links.xlsx", "columns.csv", "rows.xlsx"):
        assert read_links(tmp_path / name).species == read_links(lake).species
        np.testing.assert_array_equal(read_links(tmp_path / name).eats, read_links(lake).eats)


def test_totals_notes_and_gaps_in_a_matrix_are_no_species(tmp_path, caplog):
    (tmp_path / "diet.csv").write_text(
        "prey,WATER_FLEA,Roach,Total,Remarks\nalga,1,0.2,1.2,checked\n"
        "water flea,NA,0.8,0.8,\nSum,1,1,2,\n"
    )
    web = read_links(tmp_path / "diet.csv")
    assert (web.species, web.links) == (["alga", "water flea", "Roach"], [(0, 1), (0, 2), (1, 2)])
    assert "taken for a total" in caplog.text
    assert "no link; there are 1" in caplog.text


def test_a_weight_of_zero_is_no_link(tmp_path):
    (tmp_path / "links.csv").write_text("resource;consumer;Weight\na;b;1\nb;c;0,5\na;c;0,0\n")
    assert read_links(tmp_path / "links.csv").links == [(0, 1), (1, 2)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("resource,consumer\na,b\nb,\n", "line 3: the consumer"),
        ("resource,consumer\na,b\nb,a\n", "no chain of links"),
        ("resource,consumer\na,Cod\ncod,b\n", "letter case"),
        ("resource,consumer\na,cod.\ncod,b\n", "punctuation"),
        ("a,b,c\n0,1,1\n0,0,1\n0,0,0\n", "line 2: the row's name '0'"),
        ("resourse,consumer\na,b\n", "'resource'"),
    ],
)
def test_mistakes_in_links(text, message, tmp_path):
    (tmp_path / "links.csv").write_text(text)
    with pytest.raises(omnisa.InputError, match=message):
        read_links(tmp_path / "links.csv")


@pytest.mark.slow
def test_hundreds_of_parameters_are_resampled_by_group(tmp_path):
    pairs = [(f"s{i}", f"s{j}") for j in range(4, 16) for i in range(j - 4, j - 1)]
    pd.DataFrame(pairs, columns=["resource", "consumer"]).to_csv(tmp_path / "big.csv", index=False)
    study = {"model": {"web": tmp_path / "big.csv", "dynamics": "gompertz"}, "outputs": ["shannon"]}
    result = omnisa.run(study, samples=64, out=tmp_path / "out")
    assert set(result.indices["kind"]) == {"type", "level"}
    assert result.summary["runs"][0] == 64 * (2 + len(result.by_type) + len(result.by_level))
