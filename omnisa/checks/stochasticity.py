"""Running a user's Python code again on the same inputs: is it noisy, and is it still the same?"""

import functools

import numpy as np
import pandas as pd

from omnisa.parallel.dispatch import Work, Workers
from omnisa.problem.problem import Problem
from omnisa.store.manifest import OutputSpec, Subject
from omnisa.store.sample import Sample, join_tables
from omnisa.util.arrays import Floats, Ints
from omnisa.util.errors import log

SAME = 1e-9
"""As a part of an output's size. Sums that are taken in another order differ by less."""
FIRST_LOOK = 2
"""The runs that are made twice before any work."""
SHARE, FEWEST, MOST = 0.02, 8, 512
"""Of the finished runs: how many are made again to see whether they still hold."""
MOST_FOR_NOISE = 2**16
"""Pairs of runs. They give the share of normal noise to half a per cent of itself."""
SCATTERS = 3.0
"""With noise: how much further stored runs may be from new ones than those from each other."""


def _solved(problem: Problem, inputs: Floats, start: int, stop: int) -> pd.DataFrame:
    return problem.solve(problem.names, inputs[start:stop])


def outputs_at(subject: Subject, problem: Problem, inputs: Floats, workers: Workers) -> Floats:
    work = Work(
        functools.partial(_solved, problem, inputs), [range(len(inputs))], 1, problem.width, False
    )
    return join_tables(workers.in_order([work])[0])[list(subject.outputs)].to_numpy()


def _gaps(a: Floats, b: Floats) -> Floats:
    """By output: the mean square of those beyond rounding; infinite if one lacks a value."""
    size = np.nan_to_num(np.abs(a)).max(axis=0, initial=0)
    gaps = np.where(np.isnan(a) != np.isnan(b), np.inf, np.nan_to_num(np.abs(a - b)))
    return np.mean(np.where(gaps > SAME * size, gaps / np.where(size, size, 1), 0.0) ** 2, axis=0)


def _spread(subject: Subject, sample: Sample) -> Ints:
    """Runs from all over the sample, and those at the ends of each input's range."""
    count, (points, pattern) = len(sample.table), sample.design
    wanted = int(np.clip(SHARE * count, FEWEST, MOST))
    random = np.random.default_rng(0)
    ends = np.r_[points[:, pattern[0, 0]].argmin(axis=0), points[:, pattern[0, 0]].argmax(axis=0)]
    ends = random.permutation(ends)[: wanted // 2] * len(pattern)
    return np.unique(
        np.r_[ends, random.choice(count, min(wanted - len(ends), count), replace=False)]
    )


def warn_of_noise(subject: Subject, problem: Problem) -> None:
    """Before any work, run the defaults a few times, and warn if the results differ."""
    first, again = (
        problem.solve([], np.empty((count, 0)))[list(subject.outputs)].to_numpy()
        for count in (1, FIRST_LOOK)
    )
    if _gaps(again, first.repeat(FIRST_LOOK, axis=0)).any():
        log.warning(
            f"{subject.name} gives two answers for one input. Some runs will be made twice, to "
            "measure its noise."
        )


def still_hold(subject: Subject, problem: Problem, sample: Sample, workers: Workers) -> bool:
    """Whether stored runs are what the code gives now. It may read files, which no digest shows."""
    rows = _spread(subject, sample)
    inputs = sample.inputs(subject.varied, rows).to_numpy()
    stored = sample.table[list(subject.outputs)].to_numpy()[rows]
    if not (gaps := _gaps(now := outputs_at(subject, problem, inputs, workers), stored)).any():
        return True
    scatter = _gaps(now, outputs_at(subject, problem, inputs, workers))
    return bool((gaps <= SCATTERS**2 * scatter).all())


def _randomness(spec: OutputSpec, all_runs: Floats, a: Floats, b: Floats) -> tuple[float, float]:
    """Half the mean square of the difference of two runs is the variance of their noise."""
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


def with_randomness(
    subject: Subject, problem: Problem, sample: Sample, workers: Workers
) -> Subject:
    """With the share of noise in each output that has any, from one run of each block."""
    values = sample.table[list(subject.outputs)].to_numpy()

    def again(rows: Ints) -> Floats:
        return outputs_at(subject, problem, sample.inputs(subject.varied, rows).to_numpy(), workers)

    rows = _spread(subject, sample)
    if not _gaps(values[rows], again(rows)).any():
        return subject
    rows = np.arange(min(len(sample), MOST_FOR_NOISE)) * len(sample.design.pattern)
    first, second, outputs = values[rows], again(rows), dict(subject.outputs)
    for j in np.flatnonzero(_gaps(first, second)):
        name = list(outputs)[j]
        with np.errstate(all="ignore"):
            found = _randomness(outputs[name], values[:, j], first[:, j], second[:, j])
        outputs[name] = outputs[name].model_copy(update={"randomness": found})
    return subject.model_copy(update={"outputs": outputs})
