import numpy as np
import pytest
from pytest import approx
from SALib.util import scale_samples
from scipy import stats

import omnisa
from omnisa import InputError
from omnisa.models.parameter_tables import read_parameters
from omnisa.models.ranges import read_distribution

UNIT = np.linspace(0.01, 0.99, 25)
SALIB = {
    "num_vars": 7,
    "names": list("abcdefg"),
    "dists": ["unif", "logunif", "norm", "lognorm", "truncnorm", "triang", "weibull"],
    "bounds": [[1, 2], [1, 9], [3, 2], [5, 0.4], [0, 4, 1, 2], [1, 5, 0.25], [2, 3]],
}


@pytest.mark.parametrize(
    ("fields", "truth"),
    [
        ([1, 3], stats.uniform(1, 2)),
        ({"distribution": "loguniform", "low": 0.1, "high": 9}, stats.loguniform(0.1, 9)),
        ({"distribution": "normal", "mean": 2, "sd": 3}, stats.norm(2, 3)),
        (
            {"distribution": "truncated normal", "mean": 2, "sd": 2, "low": 0, "high": 3},
            stats.truncnorm(-1, 0.5, 2, 2),
        ),
        ({"distribution": "lognormal", "median": 5, "sdlog": 0.4}, stats.lognorm(0.4, scale=5)),
        ({"distribution": "triangular", "low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
        ({"distribution": "beta", "alpha": 2, "beta": 5, "high": 2}, stats.beta(2, 5, 0, 2)),
    ],
)
def test_quantiles_match_scipy(fields, truth):
    assert read_distribution(fields).quantile(UNIT) == approx(truth.ppf(UNIT))


def test_a_salib_problem_keeps_salibs_conventions():
    problem = omnisa.Problem(lambda p: p.sum(), parameters=SALIB)
    unit = np.tile(UNIT[:, None], 7)
    assert problem.values(unit) == approx(scale_samples(unit.copy(), dict(SALIB)))


@pytest.mark.parametrize(
    "text",
    [
        "k 10 50 plant\nc1 0.1 0.3 animal logunif\n",
        "# name, low, high\nk,10,50,plant,unif\nc1,0.1,0.3,animal,logunif\n",
        "name,low,high,type,distribution\nk,10,50,plant,\nc1,0.1,0.3,animal,loguniform\n",
        "Ranges\n\n Parameter ;LOW;High;Type;Distribution\n"
        "k;10;50;plant;NA\nc1;0,1;0,3;animal;loguniform\n",
    ],
)
def test_parameter_files(text, tmp_path):
    (tmp_path / "p.txt").write_text(text)
    found = {n: (str(p.range), p.type) for n, p in read_parameters(tmp_path / "p.txt").items()}
    assert found == {
        "k": ("uniform from 10 to 50", "plant"),
        "c1": ("loguniform (low 0.1, high 0.3)", "animal"),
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,low,high\ncarrying capacity,50,10\n", "line 2: carrying capacity.*Swap"),
        ("name,low,high\nk,1,2\nk,1,3\n", "line 3.*name of its own"),
        ("name,low,hihg\nk,1,2\n", "Did you mean 'high'"),
        ("k,1,2,logunif\n", "column 4 is the group"),
    ],
)
def test_mistakes_in_parameter_files(text, message, tmp_path):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_parameters(tmp_path / "p.csv")


def test_overrides_keep_tags_and_domains():
    changed = omnisa.load_model("sbomn3").changed({"k": [1, 2], "h1": 0.5, "y1": [1, 9]})
    assert (changed.parameters["k"].type, changed.parameters["h1"].range) == ("capacity", None)
    assert omnisa.Problem(changed, "shannon").names[-1] == "y1"
    with pytest.raises(InputError, match="Truncate it"):
        changed.changed({"k": {"distribution": "normal", "mean": 3, "sd": 2}})
