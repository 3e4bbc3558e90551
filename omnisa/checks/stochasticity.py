"""Checks of a user's Python code on repeated inputs: is it stochastic, and has it changed?"""

import numpy as np

from omnisa.checks.solve_again import outputs_at
from omnisa.parallel.dispatch import Workers
from omnisa.problem.problem import Problem
from omnisa.store.manifest import OutputSpec, Subject
from omnisa.store.sample import Sample
from omnisa.util.arrays import Floats, Ints
from omnisa.util.errors import log

REPEAT_TOLERANCE = 1e-9  # of an output's size; sums that are taken in another order differ by less
FIRST_REPEATS = 2  # of the run at the defaults, before any work
REPEATED_SHARE = 0.02  # of the finished runs: how many are made again, within the next two bounds
MIN_REPEATED = 8
MAX_REPEATED = 512
MAX_NOISE_PAIRS = 2**16  # of runs; they give the share of normal noise to half a per cent of itself
MAX_SCATTER_RATIO = 3.0  # of stored runs' distance from new ones to that between two new ones


def _mean_square_difference(a: Floats, b: Floats) -> Floats:
    """By output, the mean square relative difference beyond round-off; inf if one lacks a value."""
    size = np.nan_to_num(np.abs(a)).max(axis=0, initial=0)
    change = np.where(np.isnan(a) != np.isnan(b), np.inf, np.nan_to_num(np.abs(a - b)))
    relative = np.where(change > REPEAT_TOLERANCE * size, change / np.where(size, size, 1), 0.0)
    return np.mean(relative**2, axis=0)


def _rows_to_repeat(sample: Sample) -> Ints:
    """The rows to repeat: some from all over the sample, and some at the ends of the ranges."""
    count, (points, pattern) = len(sample.table), sample.design
    wanted = int(np.clip(REPEATED_SHARE * count, MIN_REPEATED, MAX_REPEATED))
    random = np.random.default_rng(0)
    ends = np.r_[points[:, pattern[0, 0]].argmin(axis=0), points[:, pattern[0, 0]].argmax(axis=0)]
    ends = random.permutation(ends)[: wanted // 2] * len(pattern)
    others = random.choice(count, min(wanted - len(ends), count), replace=False)
    return np.unique(np.r_[ends, others])


def warn_if_stochastic(subject: Subject, problem: Problem) -> None:
    """Before any work, run the defaults a few times, and warn if the results differ."""
    first, again = (
        problem.solve([], np.empty((count, 0)))[list(subject.outputs)].to_numpy()
        for count in (1, FIRST_REPEATS)
    )
    if _mean_square_difference(again, first.repeat(FIRST_REPEATS, axis=0)).any():
        log.warning(
            f"{subject.name} gives two answers for one input. Some runs will be made twice, to "
            "measure its noise."
        )


def stored_runs_reproduce(
    subject: Subject, problem: Problem, sample: Sample, workers: Workers
) -> bool:
    """Whether stored runs are what the code gives now. It may read files, which no digest shows."""
    rows = _rows_to_repeat(sample)
    inputs = sample.inputs(subject.varied, rows).to_numpy()
    stored = sample.table[list(subject.outputs)].to_numpy()[rows]
    now = outputs_at(subject, problem, inputs, workers)
    if not (change := _mean_square_difference(now, stored)).any():
        return True
    scatter = _mean_square_difference(now, outputs_at(subject, problem, inputs, workers))
    return bool((change <= MAX_SCATTER_RATIO**2 * scatter).all())


def _noise_share(spec: OutputSpec, all_runs: Floats, a: Floats, b: Floats) -> tuple[float, float]:
    """The share of noise in an output's variance, and its standard error.

    `a` and `b` repeat the same inputs. Half their mean square difference is the noise variance.
    """
    y = np.sort(all_runs[~np.isnan(all_runs)])
    if spec.transform == "rank":
        ranks = np.arange(len(y)) / len(y)
        y, a, b = (np.interp(x, y, ranks) for x in (y, a, b))
    elif spec.transform == "log":
        y, a, b = (np.log(np.where(x > 0, x, np.nan)) for x in (y, a, b))
    parts = (a - b) ** 2 / (2 * np.nanvar(y))
    if len(parts := parts[np.isfinite(parts)]) < 2:
        return 0.0, 0.0
    return float(parts.mean()), float(parts.std(ddof=1) / np.sqrt(len(parts)))


def with_noise_share(
    subject: Subject, problem: Problem, sample: Sample, workers: Workers
) -> Subject:
    """`subject`, with the share of noise in each stochastic output, from one run of each block."""
    values = sample.table[list(subject.outputs)].to_numpy()

    def again(rows: Ints) -> Floats:
        return outputs_at(subject, problem, sample.inputs(subject.varied, rows).to_numpy(), workers)

    rows = _rows_to_repeat(sample)
    if not _mean_square_difference(values[rows], again(rows)).any():
        return subject
    rows = np.arange(min(len(sample), MAX_NOISE_PAIRS)) * len(sample.design.pattern)
    first, second, outputs = values[rows], again(rows), dict(subject.outputs)
    for j in np.flatnonzero(_mean_square_difference(first, second)):
        name = list(outputs)[j]
        with np.errstate(all="ignore"):
            found = _noise_share(outputs[name], values[:, j], first[:, j], second[:, j])
        outputs[name] = outputs[name].model_copy(update={"randomness": found})
    return subject.model_copy(update={"outputs": outputs})
