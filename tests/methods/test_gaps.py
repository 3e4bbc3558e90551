"""A few runs without a value widen the limits, so that they hold whatever those runs were."""

import numpy as np
from helpers import ISHIGAMI_ST, index, ishigami, study
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import omnisa
from omnisa.analysis.missing import imputed, margins
from omnisa.methods.base import Blocks
from omnisa.methods.registry import load_method
from omnisa.store.manifest import factors_of

METHODS = [
    {"estimator": "plain", "second_order": True},
    {"name": "shapley", "estimator": "plain"},
    *(
        {"name": name}
        for name in ("sobol_dependent", "morris", "efast", "prcc", "pawn", "regional", "given_data")
    ),
]


@settings(max_examples=18)
@given(st.sampled_from(METHODS), st.integers(0, 1000), st.booleans())
def test_no_values_within_the_range_move_the_indices_further(fields, seed, together):
    method, factors = (
        load_method(fields | {"samples": 256}),
        factors_of(study().model[0].parameters),
    )
    design, random = (
        method.design(factors, seed, 0, method.blocks(factors)),
        np.random.default_rng(seed),
    )
    y = ishigami(*np.moveaxis((2 * design.rows() - 1) * np.pi, -1, 0))
    order = np.arange(y.size) if together else random.permutation(y.size)
    missing = (order < y.size // 120).reshape(y.shape)

    def blocks(y):
        places = np.arange(len(y))
        return Blocks(design.points, y, places, places % method.replicates, lambda: design)

    def indices(y):
        return method.estimator_for(factors, blocks(y)).statistic(slice(None))

    known = imputed(np.where(missing, np.nan, y))
    (below, above), usual = margins(method, factors, blocks(known), missing), indices(known)
    for chance in (0, 0.5, 0.5, 1):
        ends = np.where(random.random(y.shape) < chance, known.min(), known.max())
        for key, values in indices(np.where(missing, ends, y)).items():
            if key[1] == "delta":  # the margin is the true one's; an estimate jumps with its cells
                continue
            assert (usual[key] - below[key] - 1e-3 <= values).all(), key
            assert (values <= usual[key] + above[key] + 1e-3).all(), key


def holed(part):
    return lambda x1, x2, x3: np.where(x1 * 1e4 % 1 < part, np.nan, ishigami(x1, x2, x3))


def test_a_few_gaps_are_counted_and_listed_and_leave_the_indices():
    result = omnisa.run(study(holed(0.002)), precision=0.05)
    count = result.summary["undefined"][0]
    assert 0 < count == len(result.failed) and result.summary["samples"][0] <= 2048
    assert (
        result.summary["verdict"][0]
        == f"bounded: limits widened for {count} runs that lack a value"
    )
    low, value, high = (index(result, "ST", "y", column=key) for key in ("low", "estimate", "high"))
    assert list(value) == approx(ISHIGAMI_ST, abs=0.02)
    assert (low < ISHIGAMI_ST).all() and (high > ISHIGAMI_ST + 0.02).all()


def test_more_gaps_leave_none():
    assert omnisa.run(study(holed(0.02))).summary["verdict"][0] == "partly undefined"
