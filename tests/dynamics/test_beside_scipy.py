"""A quick part of benchmarks/accuracy.py: classic models and generated ones."""

import pytest
from accuracy import CLASSIC
from generated import generate

import omnisa

# SciPy takes seconds for each run of these, or has no answer. The benchmark has them.
SLOW = {
    "forced_predator_prey",
    "gilpin_spiral",
    "hastings_powell",
    "jansen_patches",
    "may_leonard",
    "mccann_yodzis",
    "quasiperiodic_competition",
    "replicator",
    "seasonal_sir",
    "seed_bank",
    "threshold_harvest",
    "vano_competitors",
}


@pytest.mark.parametrize("path", [p for p in CLASSIC if p.stem not in SLOW], ids=lambda p: p.stem)
def test_classic_models(path):
    assert set(omnisa.check(path, 2, jobs=1)["outcome"]) == {"agrees"}


@pytest.mark.parametrize("seed", range(10, 26))
def test_generated_models(seed):
    assert set(omnisa.check(generate(seed), 1, jobs=1)["outcome"]) == {"agrees"}
