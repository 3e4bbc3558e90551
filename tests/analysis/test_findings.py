"""What goes wrong for users of other tools must not go wrong here."""

import numpy as np
import pandas as pd
import pytest
from helpers import ISHIGAMI_S1, ISHIGAMI_ST, index, ishigami, model, study
from pytest import approx

import omnisa


def spoilt(value, edge=3.13):
    return lambda x1, x2, x3: np.where((x1 > edge) & (x2 > 0), value, ishigami(x1, x2, x3))


@pytest.mark.parametrize("method", ["sobol", "morris", "shapley", "efast", "pawn"])
@pytest.mark.parametrize(("value", "reason"), [(np.nan, "not_a_number"), (np.inf, "infinite")])
def test_a_missing_value_never_becomes_an_index(method, value, reason):
    result = omnisa.run(study(spoilt(value, 2.9), method={"name": method, "samples": 1024}))
    assert set(result.indices.query("output == 'y'")["index"]) == {"pawn_conditional"}
    assert len(result.failed) == result.summary["undefined"][0] > 0
    assert set(result.failed["reason"]) == {reason}
    assert (result.failed["x1"] > 2.9).all()


def test_whole_blocks_are_dropped_only_on_request(caplog):
    result = omnisa.run(study(spoilt(np.nan), method={"samples": 8192, "drop_blocks": True}))
    blocks = result.runs()["y"].isna().to_numpy().reshape(8192, -1).any(axis=1).sum()
    assert result.summary["dropped_blocks"][0] == blocks > 0
    assert index(result, "ST", "y").to_numpy() == approx(ISHIGAMI_ST, abs=0.02)
    assert "no longer independent" in caplog.text


@pytest.mark.parametrize(
    "function",
    [
        lambda x1: 0 * x1,
        lambda x1: 0.1 + 0 * x1,
        lambda x1: 1 + 1e-15 * np.sin(x1),
        lambda x1: np.sin(x1) ** 2 + np.cos(x1) ** 2 - 1,
    ],
)
def test_a_constant_output_has_no_indices(function, caplog):
    result = omnisa.run(study(function))
    assert result.indices.empty and result.summary["verdict"][0] == "constant"
    assert "y is constant" in caplog.text


@pytest.mark.slow
def test_constant_up_to_the_solvers_tolerance_but_not_a_tiny_real_spread():
    sir = model(
        {"S": "-b*S*I", "I": "b*S*I - g*I", "R": "g*I"}, [0.99, 0.01, 0], b=[0.3, 0.9], g=[0.1, 0.2]
    )
    outputs = [
        "total_size",
        {"name": "offset", "formula": "1e6 + 1e-3*S"},
        {"name": "tiny", "formula": "1e-12*S"},
    ]
    summary = omnisa.run({"model": sir, "outputs": outputs}, samples=128).summary
    assert summary["sd"][0] > 0
    assert list(summary["verdict"] == "constant") == [True, False, False]


def test_a_few_runs_that_carry_the_variance_are_flagged_and_transforms_help(caplog):
    def heavy(x1, x2):
        return np.exp(8 * x1 + 4 * x2)

    normal = {name: {"distribution": "normal", "mean": 0, "sd": 1} for name in ("x1", "x2")}
    assert omnisa.run(study(heavy, normal)).summary["verdict"][0] != "converged"
    assert 'transform = "log"' in caplog.text
    assert index(omnisa.run(study(heavy, normal, transform="log")), "ST").to_numpy() == approx(
        [0.8, 0.2], abs=0.02
    )
    ranks = [
        omnisa.run(study(f, normal, transform="rank")) for f in (heavy, lambda x1, x2: 2 * x1 + x2)
    ]
    pd.testing.assert_frame_equal(ranks[0].indices, ranks[1].indices)


def test_one_rare_run_gives_no_verdict_of_convergence():
    peak = omnisa.run(study()).runs()["y"].max()
    result = omnisa.run(study(lambda x1, x2, x3: ishigami(x1, x2, x3) >= peak))
    assert result.summary["verdict"][0].startswith("not converged")


def test_a_logarithm_of_a_negative_output_is_undefined():
    assert omnisa.run(study(transform="log")).summary["verdict"][0] == "partly undefined"


def test_a_small_sample_is_called_so_and_nothing_is_clipped():
    results = [
        omnisa.run(study(method={"estimator": "plain"}), samples=64, seed=seed) for seed in range(6)
    ]
    assert min(index(result, "S1").min() for result in results) < 0
    assert all(
        r.summary["runs_needed"][0] > 1000 and "more runs" in r.summary["verdict"][0]
        for r in results
    )
    assert (results[0].by_parameter["rank_low"] < results[0].by_parameter["rank_high"]).any()


def test_precision_doubles_the_sample_up_to_the_cap():
    plain = study(method={"samples": 1024, "estimator": "plain"})
    result = omnisa.run(plain, precision=0.02)
    samples = int(result.summary["samples"][0])
    assert result.summary["verdict"][0] == "converged"
    assert (result.indices["high"] - result.indices["low"]).max() <= 0.02
    assert omnisa.run(plain, samples=samples // 2).summary["widest_interval"][0] > 0.02
    pd.testing.assert_frame_equal(result.indices, omnisa.run(plain, samples=samples).indices)
    capped = omnisa.run(study(method={"precision": 1e-4, "max_samples": 2048})).summary.iloc[0]
    assert (capped["samples"], capped["verdict"][:13]) == (2048, "not converged")


@pytest.mark.slow
@pytest.mark.parametrize("confidence", [0.6, 0.95])
def test_intervals_cover_as_stated(confidence):
    hits, truth = [], np.r_[ISHIGAMI_S1, ISHIGAMI_ST]
    for seed in range(80):
        table = omnisa.run(
            study(method={"samples": 512, "confidence": confidence, "estimator": "plain"}),
            seed=seed,
            jobs=1,
        ).indices
        hits += list((table["low"] <= truth) & (truth <= table["high"]))
    assert np.mean(hits) == approx(confidence, abs=4 * np.sqrt(confidence * (1 - confidence) / 480))


@pytest.mark.slow
def test_indices_over_time():
    # x = a*exp(-t) + b*(1 - exp(-t)), so the variance passes from a to b.
    relaxing = model({"x": "b - x", "clock": "1"}, [1, 0], b=[0, 1]).changed({"x": [0, 1]})
    result = omnisa.run({"model": relaxing, "outputs": [{"name": "size", "times": [0, 0.5, 2]}]})
    for t in (0, 0.5, 2):
        part = np.exp(-2 * t) / (np.exp(-2 * t) + (1 - np.exp(-t)) ** 2)
        assert index(result, "ST", f"size_x@{t}")["x"] == approx(part, abs=0.01)
    assert set(result.summary[result.summary["output"].str.contains("clock")]["verdict"]) == {
        "constant"
    }
    assert result.by_type.empty and result.by_level.empty


def test_any_study_can_name_reference_indices(tmp_path):
    (tmp_path / "truth.csv").write_text("parameter,ST\nx1,0.5576\nx2,0.4424\nx3,0.2437\n")
    table = omnisa.run(study(reference=tmp_path / "truth.csv")).comparison.query("index == 'ST'")
    assert list(table["reference"]) == [0.5576, 0.4424, 0.2437]
    assert table["estimate"].to_numpy() == approx(ISHIGAMI_ST, abs=0.05)


def test_the_replay_shows_the_2002_estimators_bias_on_a_large_mean():
    shifted = study(
        lambda x1, x2, x3: ishigami(x1, x2, x3) + 100,
        replay={"samples": 1000, "repeats": 200, "resamples": 5},
    )
    table = omnisa.run(shifted).comparison.query("index == 'ST'")
    assert table["replay"].to_numpy() == approx(ISHIGAMI_ST, abs=0.015)
    bias = 103.5**2 / (999 * 13.8446)
    assert table["uncentred"].to_numpy() == approx(ISHIGAMI_ST - bias, abs=0.25)
    assert table["replay_bootstrap_se"].to_numpy() == approx(
        (table["replay_high"] - table["replay_low"]) / 3.92, rel=0.3
    )
