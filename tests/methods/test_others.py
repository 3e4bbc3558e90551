"""Each method against SALib on the same runs, and against the truth."""

import calibration
import numpy as np
import pandas as pd
import pytest
import truths
from helpers import ISHIGAMI_S1, ISHIGAMI_ST, index, ishigami, study
from pytest import approx
from SALib.analyze import fast, morris, pawn, rsa, shapley

import omnisa

PROBLEM = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[-np.pi, np.pi]] * 3}


def analysed(**method):
    result = omnisa.run(study(method=method))
    runs = result.runs()
    return result, runs[PROBLEM["names"]].to_numpy(), runs["y"].to_numpy().copy()


@pytest.mark.parametrize(
    "options", [{"samples": 40}, {"samples": 8, "candidates": 30, "levels": 6}]
)
def test_morris(options):
    result, x, y = analysed(name="morris", **options)
    theirs = morris.analyze(dict(PROBLEM), x, y, num_levels=options.get("levels", 4), seed=1)
    for name in ("mu", "mu_star", "sigma"):
        assert index(result, name).to_numpy() == approx(np.array(theirs[name]), abs=1e-10)


def test_morris_effects_are_per_whole_range_even_if_unbounded():
    normal = {"distribution": "normal", "mean": 0, "sd": 1}
    result = omnisa.run(
        study(lambda a, b, c: a - b + c, {"a": [0, 1], "b": [0, 10], "c": normal}, "morris")
    )
    assert np.isfinite(result.runs()["c"]).all()
    assert index(result, "mu").to_numpy() == approx([1, -10, 1.5 * (1.1503494 + 0.3186394)])


def test_efast():
    result, _, y = analysed(name="efast", samples=16400)
    curves = y.reshape(-1, 3, 1025)
    theirs = np.mean(
        [[fast.compute_orders(curve, 1025, 4, 128) for curve in block] for block in curves], axis=0
    )
    for order, salib, truth in zip(("S1", "ST"), theirs.T, (ISHIGAMI_S1, ISHIGAMI_ST), strict=True):
        assert index(result, order).to_numpy() == approx(salib, abs=0.01)
        assert index(result, order).to_numpy() == approx(truth, abs=0.04)


def test_shapley_effects_add_up():
    parameters = {f"x{j}": {"range": [-np.pi, np.pi], "level": j % 2} for j in (1, 2, 3)}
    result = omnisa.run(
        study(ishigami, parameters, {"name": "shapley", "samples": 32768, "estimator": "plain"})
    )
    effects, runs = index(result, "shapley").to_numpy(), result.runs()
    theirs = shapley.analyze(dict(PROBLEM), runs[list(parameters)].to_numpy(), runs["y"].to_numpy())
    assert effects == approx(theirs["shapley_normalized"], abs=1e-10)
    assert effects == approx((ISHIGAMI_S1 + ISHIGAMI_ST) / 2, abs=0.015)
    assert list(result.by_level["shapley"]) == approx([effects[1], effects[0] + effects[2]])


def test_pawn():
    result, x, y = analysed(name="pawn", samples=2000)
    assert index(result, "pawn").to_numpy() == approx(
        pawn.analyze(dict(PROBLEM), x, y)["median"], abs=3e-3
    )


@pytest.mark.slow
def test_delta_depends_on_the_ranks_alone():
    case = truths.linear(np.array([3.0, -1.5, 0.0]), skewed=True)
    outputs = ["y", {"name": "tame", "formula": "log(y)"}, {"name": "turned", "formula": "1/y"}]
    result = omnisa.run({"model": case.model, "outputs": outputs, "method": "delta"}, jobs=1)
    assert index(result, "delta", "y").equals(index(result, "delta", "tame"))
    for name in ("y", "turned"):
        assert list(index(result, "delta", name)) == approx(
            case.truth["parameter", "delta"], abs=0.015
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "case"),
    [
        *(
            (name, truths.linear(np.array([3.0, -1.5, 0.2, 0.0])))
            for name in ("delta", "pawn", "regional", "prcc")
        ),
        ("efast", truths.product([lambda x: 2 + np.sin(6 * np.pi * x), np.sqrt])),
        ("shapley", truths.sobol_g()),
    ],
)
def test_the_intervals_hold_the_truth(name, case):
    table = pd.concat(calibration.ours(case, seed, name=name, samples=512) for seed in range(6))
    assert calibration.scores(table)["coverage, %"] > 90


def test_efast_does_not_call_its_bias_converged():
    wavy = study(
        lambda a, b: np.sin(8 * np.pi * a) + b, {"a": [0, 1], "b": [0, 1]}, {"name": "efast"}
    )
    assert omnisa.run(wavy).summary["verdict"][0] != "converged"


@pytest.mark.parametrize(
    ("function", "levels", "hidden"),
    [
        (ishigami, 64, True),
        (ishigami, 4, False),
        (lambda x1, x2, x3: x1 + 3 * np.sin(3 * x2), 4, True),
    ],
)
def test_an_effect_that_morris_grid_hides_is_named(function, levels, hidden):
    result = omnisa.run(study(function, method={"name": "morris", "levels": levels}), samples=128)
    assert result.summary["verdict"][0].endswith("hides the effect of x2") == hidden


def test_shapley_effects_of_whole_numbers():
    case = calibration.untuned()["whole numbers"]
    table = calibration.ours(case, 0, name="shapley", estimator="plain")
    assert list(table["estimate"]) == approx(list(table["truth"]), abs=0.025)


def test_regional():
    result, x, y = analysed(name="regional", samples=2000)
    theirs = np.sqrt(rsa.rsa(x, y, 10, "Y").mean(axis=0) * 2000 / (200 * 1800))
    assert index(result, "regional").to_numpy() == approx(theirs, rel=1e-6)


@pytest.mark.parametrize(("name", "exact"), [("delta", 0.5), ("pawn", 0.5), ("regional", 3**-0.5)])
def test_given_data_measures_of_a_step_and_of_an_inert_parameter(name, exact):
    result = omnisa.run(study(lambda x1, x2, x3: x1 > 0, method={"name": name, "samples": 4096}))
    assert index(result, name)["x1"] == approx(exact, abs=0.04)
    assert list(result.by_parameter["detectable"]) == [True, False, False]


@pytest.mark.slow
def test_the_three_share_one_sample(tmp_path):
    for name in ("delta", "pawn", "regional"):
        omnisa.run(study(method={"name": name, "samples": 256}), out=tmp_path)
    assert len([path for path in (tmp_path / "store").iterdir() if path.is_dir()]) == 1


def test_efast_is_doubtful_of_an_output_that_moves_in_steps():
    result = omnisa.run(study(lambda x1, x2, x3: 1.0 * (x1 > 2), method={"name": "efast"}))
    assert result.summary["verdict"][0] == "doubtful: the method needs a smooth output"
