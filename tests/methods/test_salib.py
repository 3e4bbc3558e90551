"""`estimator = "salib"` and `to_salib`, beside SALib run on its own: equal to the last digit."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import index, ishigami, model, study
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from SALib.analyze import fast, morris, pawn, rbd_fast, rsa, shapley, sobol
from SALib.sample import morris as morris_sample
from SALib.sample import sobol as sobol_sample

import omnisa
from omnisa.methods.registry import load_method
from omnisa.store.manifest import factors_of

NAMES = ["x1", "x2", "x3"]
ISHIGAMI = {"num_vars": 3, "names": NAMES, "bounds": [[-np.pi, np.pi]] * 3}
CUBE = ISHIGAMI | {"bounds": [[0, 1]] * 3}
# The levels do not first appear in their sorted order.
TAGGED = {
    name: {"range": [-np.pi, np.pi], "type": kind, "level": level}
    for name, kind, level in zip(NAMES, "abb", (2, 1, 2), strict=True)
}
NORMAL = {"distribution": "normal", "mean": 0, "sd": 1}
WHOLE = {"distribution": "integer", "low": 0, "high": 1}


def run(function=ishigami, parameters=None, more=None, **method):
    return omnisa.run(study(function, parameters, {"samples": 64} | method, **(more or {})), jobs=1)


def by_salib(*given, **method):
    return run(*given, estimator="salib", **method)


def assert_quotes(result, name, values, half, **where):
    for column, expected in (("estimate", values), ("low", values - half), ("high", values + half)):
        assert_array_equal(index(result, name, column=column, **where), expected)


def assert_quotes_sobol(result, theirs, order=slice(None), **where):
    for name in ("S1", "ST"):
        assert_quotes(result, name, theirs[name][order], theirs[f"{name}_conf"][order], **where)


def salibs_sobol(y, problem=ISHIGAMI, **options):
    return sobol.analyze(problem, y, False, seed=np.random.default_rng(0), **options)


def salibs_rows(problem=ISHIGAMI, samples=64):
    return sobol_sample.sample(dict(problem), samples, calc_second_order=False, seed=0)


def test_sobol_with_salibs_defaults():
    result = by_salib(ishigami, TAGGED, {"seed": 7}, second_order=True)
    x = sobol_sample.sample(dict(ISHIGAMI), 64, seed=7)
    theirs, pairs = sobol.analyze(ISHIGAMI, ishigami(*x.T), seed=7), np.triu_indices(3, 1)
    assert_array_equal(result.runs()[NAMES], x)
    assert_quotes_sobol(result, theirs)
    assert_quotes(result, "S2", theirs["S2"][pairs], theirs["S2_conf"][pairs], kind="pair")
    # Groups get shares, since their own indices would take other runs.
    types = result.by_type.set_index("group")
    assert types["share"]["a"] == approx(theirs["ST"][0] / theirs["ST"].sum())
    assert types["ST"].isna().all() and (types["share_low"] < types["share_high"]).all()


@pytest.mark.parametrize("scale", [1.0, 2.0**700, 2.0**-700])
def test_sobol_with_seed_0_and_options_on_any_scale(scale):
    result = by_salib(lambda x1, x2, x3: scale * ishigami(x1, x2, x3), confidence=0.8, resamples=30)
    y = ishigami(*salibs_rows().T)
    assert_quotes_sobol(result, salibs_sobol(y, conf_level=0.8, num_resamples=30))


def test_one_kind_of_group_is_salibs_groups():
    result, problem = by_salib(ishigami, TAGGED, factors=["level"]), ISHIGAMI | {"groups": [*"212"]}
    x = salibs_rows(problem)
    assert_array_equal(result.runs()[NAMES], x)
    assert_quotes_sobol(result, salibs_sobol(ishigami(*x.T), problem), [1, 0], kind="level")
    # The default design has its rows in another order.
    given, rows, _ = run(ishigami, TAGGED, factors=["level"], replicates=1).to_salib()
    assert given == problem
    assert_array_equal(rows, x)


@pytest.mark.parametrize(
    ("seed", "levels", "candidates"), [(0, 4, None), (3, 10, None), (3, 6, 30)]
)
def test_morris(seed, levels, candidates):
    ranges = {"x1": [0, 1], "x2": {"distribution": "loguniform", "low": 1, "high": 9}, "x3": [2, 5]}
    options = {"name": "morris", "samples": 12, "levels": levels, "candidates": candidates}
    result = by_salib(ishigami, ranges, {"seed": seed}, **options)
    kept = candidates and 12
    unit = morris_sample.sample(dict(CUBE), candidates or 12, levels, kept, seed=seed)
    x = omnisa.Problem(study(ishigami, ranges).model[0]).values(unit)
    assert_array_equal(result.runs()[NAMES], x)
    for given in ((dict(CUBE), unit, ishigami(*x.T)), result.to_salib()):
        theirs = morris.analyze(*given, num_levels=levels, seed=seed)
        assert_quotes(result, "mu_star", theirs["mu_star"], theirs["mu_star_conf"])
        assert_array_equal(
            [index(result, "mu"), index(result, "sigma")], [theirs["mu"], theirs["sigma"]]
        )


@pytest.mark.parametrize("name", ["sobol", "morris"])
def test_the_design_does_not_depend_on_its_cuts(name):
    method = load_method({"name": name, "estimator": "salib"})
    factors = factors_of(study().model[0].parameters)
    parts = [method.design(factors, 3, a, b).rows() for a, b in ((0, 1), (1, 7), (7, 40), (0, 40))]
    assert_array_equal(np.concatenate(parts[:3]), parts[3])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sobol", "morris"])
def test_doubling_in_a_folder_of_another_design(name, tmp_path, monkeypatch):
    monkeypatch.setattr("omnisa.workflows.result.Result._files", lambda *_: {})
    method = {"name": name, "samples": 16}
    omnisa.run(study(method=method), out=tmp_path, jobs=1)
    method |= {"estimator": "salib", "precision": 1e-3, "max_samples": 64}
    omnisa.run(study(method=method), out=tmp_path, jobs=2)
    assert omnisa.load(tmp_path).indices.equals(by_salib(name=name).indices)


@pytest.mark.slow
def test_an_outside_simulator_and_its_report(tmp_path):
    method = {"estimator": "salib", "samples": 64}
    design = omnisa.sample({"parameters": ISHIGAMI, "method": method}, tmp_path)
    assert_array_equal(design[NAMES], x := salibs_rows())
    design.assign(y=ishigami(*x.T)).to_csv(tmp_path / "y.csv", index=False)
    assert_quotes_sobol(omnisa.analyze(tmp_path, tmp_path / "y.csv"), salibs_sobol(ishigami(*x.T)))
    assert "computed by SALib" in (tmp_path / "report.html").read_text("utf-8")


def test_a_transform_comes_before_salib():
    result = by_salib(lambda x1, x2, x3: np.exp(ishigami(x1, x2, x3)), None, {"transform": "log"})
    y = np.log(np.exp(ishigami(*salibs_rows().T)))
    assert_array_equal(result.to_salib()[2], y)
    assert_quotes_sobol(result, salibs_sobol(y))


def test_each_time_of_a_series_is_analysed_alone():
    relaxing = model({"x": "b - x"}, b=[0, 1]).changed({"x": [0, 1]})
    outputs, method = {"name": "size", "times": [0.5, 2]}, {"estimator": "salib", "samples": 64}
    result = omnisa.run({"model": relaxing, "outputs": outputs, "method": method}, jobs=1)
    for output in ("size_x@0.5", "size_x@2"):
        problem, _, y = result.to_salib(output)
        assert_quotes_sobol(result, salibs_sobol(y, problem), output=output)


def one_run_at(value, row):
    point = salibs_rows()[row]
    return lambda x1, x2, x3: np.where(
        (x1 == point[0]) & (x2 == point[1]) & (x3 == point[2]), value, ishigami(x1, x2, x3)
    )


def test_one_gap_is_imputed_and_widens_the_limits():
    result, whole = by_salib(one_run_at(np.nan, 1)), by_salib()
    assert result.summary["verdict"][0].endswith("limits widened for 1 run that lacks a value")
    assert list(index(result, "ST", "y")) == approx(list(index(whole, "ST")), abs=0.05)
    assert index(result, "ST", "y", column="high")["x1"] > index(whole, "ST", column="high")["x1"]
    with pytest.raises(omnisa.InputError, match="no value in 1 of 320 runs"):
        result.to_salib()


def test_dropped_blocks():
    result = by_salib(one_run_at(np.nan, 1), drop_blocks=True)
    assert_quotes_sobol(result, salibs_sobol(ishigami(*salibs_rows()[5:].T)), output="y")


@pytest.mark.parametrize(
    ("function", "verdict", "refusal"),
    [
        (lambda x1, x2, x3: np.where(x1 > 2, np.nan, x2), "partly undefined", "has no value"),
        (lambda x1, x2, x3: 1 + 1e-15 * np.sin(x1), "constant", "is constant"),
        (one_run_at(1e12, 1), "not converged: too few runs", "no variance"),
    ],
)
def test_what_salib_gets_wrong_in_silence_has_no_indices(function, verdict, refusal):
    result = by_salib(function)
    assert index(result, "ST", "y").empty and result.summary["verdict"][0].startswith(verdict)
    with pytest.raises(omnisa.InputError, match=refusal):
        result.to_salib("y")


@pytest.mark.parametrize(
    ("given", "method", "message"),
    [
        ((), {"replicates": 8}, "replicates does not apply"),
        ((), {"most_terms": 50}, "most_terms does not apply"),
        ((), {"name": "morris", "second_order": True}, "unknown key"),
        ((), {"name": "shapley"}, 'for "sobol" and "morris"'),
        ((ishigami, TAGGED), {"factors": ["parameter", "type"]}, "Keep one"),
        ((ishigami, dict.fromkeys(NAMES, TAGGED["x1"])), {"factors": ["type"]}, "two groups"),
        ((ishigami, None, {"correlations": [("x1", "x2", 0.5)]}), {}, "independent parameters"),
        ((ishigami, TAGGED | {"x2": NORMAL}), {"name": "morris"}, "x2 is unbounded"),
    ],
)
def test_what_salib_cannot_do_is_refused(given, method, message):
    with pytest.raises(omnisa.InputError, match=message):
        by_salib(*given, **method)


@pytest.mark.parametrize("second_order", [False, True])
def test_the_default_design_goes_to_salib_without_its_rows_for_groups(second_order, caplog):
    result = run(ishigami, TAGGED, estimator="plain", second_order=second_order)
    problem, x, y = result.to_salib("y")
    assert problem == ISHIGAMI and len(x) == 64 * (8 if second_order else 5)
    assert_array_equal(y, ishigami(*x.T))
    theirs = sobol.analyze(problem, y, second_order, seed=1)
    assert_allclose([index(result, "S1"), index(result, "ST")], [theirs["S1"], theirs["ST"]])
    assert ("calc_second_order=False" in caplog.text) != second_order
    y[:] = 0
    assert result.to_salib()[2].any()


def test_the_default_morris_design_with_an_unbounded_range(caplog):
    result = run(ishigami, TAGGED | {"x2": NORMAL}, name="morris", levels=6)
    theirs = morris.analyze(*result.to_salib(), num_levels=6, seed=1)
    assert_allclose(index(result, "mu_star"), theirs["mu_star"])
    assert "num_levels=6" in caplog.text


@pytest.mark.filterwarnings("ignore:FAST confidence")
def test_efast_gives_its_first_curves():
    problem, x, y = run(lambda x1, x2, x3: x1 + 2 * x2, name="efast").to_salib()
    assert x.shape == (3 * 1025, 3)
    assert fast.analyze(problem, y, num_resamples=2)["S1"] == approx([0.2, 0.8, 0], abs=0.01)


def test_discrete_parameters_go_as_quantiles_where_salib_reads_x():
    given = (lambda a, b: a + b), {"a": WHOLE, "b": [0, 3]}
    result = run(*given, name="shapley", estimator="plain")
    theirs = shapley.analyze(*result.to_salib())
    assert_allclose(index(result, "shapley"), theirs["shapley_normalized"])
    problem, x, y = run(*given, name="prcc", samples=1024).to_salib()
    assert problem["bounds"] == [[0, 1], [0, 3]]
    assert_array_equal(y, (x[:, 0] >= 0.5) + x[:, 1])
    assert rbd_fast.analyze(problem, x, y, num_resamples=2)["S1"] == approx([0.25, 0.75], abs=0.06)


def test_plain_samples():
    result = run(name="pawn", samples=1000)
    problem, x, y = result.to_salib()
    assert_allclose(index(result, "pawn"), pawn.analyze(problem, x, y)["median"], atol=0.01)
    assert np.isfinite(rsa.analyze(problem, x, y, bins=5)["x1"]).all()
    given = omnisa.analyze_runs(pd.DataFrame(x, columns=NAMES).assign(y=y), "y").to_salib()
    assert_array_equal(np.c_[given[1], given[2]], np.c_[x, y])


def test_the_problem_has_the_distributions_in_salibs_terms():
    ranges = {
        "a": {"distribution": "loguniform", "low": 1, "high": 9},
        "b": {"distribution": "triangular", "low": 1, "mode": 2, "high": 5},
        "c": NORMAL,
        "d": NORMAL | {"low": -1},
        "e": {"distribution": "lognormal", "median": 3, "sdlog": 0.5},
        "f": {"distribution": "weibull", "shape": 2, "scale": 3},
    }
    problem, x, _ = by_salib(lambda a, b, c, d, e, f: a + b, ranges).to_salib()
    assert_allclose(salibs_rows(problem), x, atol=1e-12)
    problem, x, _ = by_salib(lambda a, b: a + b, {"a": WHOLE, "b": [0, 1]}).to_salib()
    assert set(x[:, 0]) == {0, 1}
    with pytest.raises(ValueError, match="Distributions"):
        salibs_rows(problem)


def test_names_are_asked_for_where_there_is_a_choice():
    models = [study(f).model[0] for f in (ishigami, lambda x1, x2, x3: x1 * x2)]
    models[1] = models[1].model_copy(update={"name": "g"})
    outputs, method = ["y", {"name": "z", "formula": "2*y"}], {"estimator": "salib", "samples": 64}
    result = omnisa.run({"model": models, "outputs": outputs, "method": method}, jobs=1)
    _, x, z = result.to_salib("z", model="g")
    assert_array_equal(z, 2 * x[:, 0] * x[:, 1])
    assert_array_equal(index(result, "ST", "z")[3:], salibs_sobol(z)["ST"])
    for names, message in (
        (("y",), "model="),
        ((None, "f"), "name one of the outputs: y, z"),
        (("w", "f"), "unknown output"),
        (("y", "h"), "unknown model"),
    ):
        with pytest.raises(omnisa.InputError, match=message):
            result.to_salib(*names)


def test_correlations_and_other_designs_do_not_go_to_salib():
    with pytest.raises(omnisa.InputError, match="correlated"):
        run(ishigami, None, {"correlations": [("x1", "x2", 0.5)]}).to_salib()
    with pytest.raises(omnisa.InputError, match="no analysis for the design"):
        run(name="sobol_dependent").to_salib()


@pytest.mark.slow
def test_salib_is_imported_only_when_it_is_used():
    code = "import sys, omnisa; omnisa.Study(); omnisa.Result; assert 'SALib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
