"""The SciPy check of a study: a few stored runs, solved from the equations as written.

Which runs follows from the seed and from counts of steps, so it is the same on any machine.
"""

import itertools
from collections import Counter

import numpy as np

from omnisa.checks.against_scipy import compare
from omnisa.checks.expected.families import FAMILIES
from omnisa.checks.tolerances import HARMLESS_ERROR
from omnisa.problem.problem import Problem
from omnisa.store.manifest import Mismatch, ScipyCheck, Subject
from omnisa.store.sample import Sample
from omnisa.util.arrays import Ints

WANTED_RUNS = 8  # for each model and each output
MAX_TRIED = 20  # runs on which SciPy has no answer are replaced, up to this many in all
STEPS = 10_000  # after this many, a run without a trend is irregular
MAX_TOTAL_STEPS = 400_000  # for each model: no further run is begun after these
EXTREME_RUNS = 4  # runs at the extremes of the outputs, which go before the random ones


def _in_order(subject: Subject, sample: Sample, rows: Ints, seed: int) -> list[int]:
    """One run of each regime, some at the extremes, and then the rest, the most complete first."""
    random = np.random.default_rng(seed)
    table = sample.table.iloc[random.permutation(rows)]
    values = table[list(subject.outputs)].dropna(axis=1, how="all")
    regimes = table["regime"].drop_duplicates().index if sample.regimes else ()
    extremes = random.permutation(np.union1d(values.idxmin(), values.idxmax()))[:EXTREME_RUNS]
    rest = values.isna().sum(axis=1).sort_values(kind="stable").index
    return list(dict.fromkeys(map(int, itertools.chain(regimes, extremes, rest))))


def _harmless(subject: Subject, sample: Sample, rows: Ints) -> dict[str, float]:
    """By output, an error that is too small to move any index; infinite if it is stochastic."""
    low, high = sample.table.iloc[rows][list(subject.outputs)].quantile([0.05, 0.95]).to_numpy()
    errors = HARMLESS_ERROR * np.nan_to_num(high - low)
    return {
        name: np.inf if spec.randomness else 0.0 if spec.transform else error
        for (name, spec), error in zip(subject.outputs.items(), errors, strict=True)
    }


def check_against_scipy(
    subject: Subject, problem: Problem, sample: Sample, rows: Ints, seed: int
) -> tuple[ScipyCheck, list[Mismatch]]:
    """Compare some of these runs, until each output has been compared in enough of them."""
    harmless, counts = _harmless(subject, sample, rows), Counter[str]()
    comparable = [
        [name for name, source in problem.columns.items() if source is output]
        for output in problem.outputs
        if type(output) in FAMILIES
    ]
    runs, unanswered, steps, mismatches = 0, 0, 0.0, []
    for row in _in_order(subject, sample, rows, seed)[:MAX_TRIED]:
        varied = sample.inputs(subject.varied, np.array([row])).to_numpy()
        inputs = problem.inputs(problem.names, varied)[0]
        found = compare(problem, inputs, sample.table.iloc[row], STEPS, harmless)
        counts.update(found.compared)
        runs, steps = runs + bool(found.compared), steps + found.steps
        unanswered += bool(found.obstacle and not found.compared)
        mismatches += [
            Mismatch(run=row + 1, solved_by="scipy", **one._asdict()) for one in found.differences
        ]
        fewest = min([runs, *(max(counts[name] for name in names) for names in comparable)])
        if fewest >= WANTED_RUNS or steps > MAX_TOTAL_STEPS:
            break
    return ScipyCheck(runs=runs, unanswered=unanswered, compared=dict(counts)), mismatches
