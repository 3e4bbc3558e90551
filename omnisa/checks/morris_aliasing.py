"""Steps off Morris's grid. Its own have one length, so an effect with that period never shows."""

import numpy as np

from omnisa.checks.stochasticity import outputs_at
from omnisa.methods.morris import moved_in_steps, steps
from omnisa.parallel.dispatch import Workers
from omnisa.problem.problem import Problem
from omnisa.store.manifest import Subject
from omnisa.store.sample import Sample
from omnisa.util.quiet import no_warnings

SHARE, FEWEST, MOST = 1 / 8, 5, 32
"""Of the study's trajectories: how many more are taken, between random points."""
LARGER, MATERIAL = 3.0, 0.1
"""An effect is hidden if its median off the grid is this many times its upper decile on it, and
this part of the largest mean effect."""
OFF_THE_EDGES = 0.01, 0.99
LARGE_STEP, SOLVER_ERRORS = 0.9, 10
"""The quantile that stands for the grid's large steps; and the least effect, in errors."""


def with_hidden(
    subject: Subject, problem: Problem, sample: Sample, seed: int, workers: Workers
) -> Subject:
    count, size = int(np.clip(SHARE * len(sample), FEWEST, MOST)), len(problem.names)
    a, b = np.random.default_rng(seed).uniform(*OFF_THE_EDGES, (2, count, 1, size))
    unit = np.where(np.tri(size + 1, size, -1, dtype=bool), b, a).reshape(-1, size)
    found = outputs_at(subject, problem, problem.values(unit), workers).reshape(count, size + 1, -1)
    moved, outputs = moved_in_steps(sample.design.points), {}
    for (name, spec), y in zip(subject.outputs.items(), found.transpose(2, 0, 1), strict=True):
        on_grid = sample.table[name].to_numpy().reshape(len(sample), -1)
        with no_warnings():  # of an output without any value
            on, off = (
                np.abs(steps(moved, np.diff(on_grid))),
                np.nanmedian(np.abs(np.diff(y)), axis=0),
            )
            least = MATERIAL * np.fmax(np.nanmax(np.nanmean(on, axis=0)), np.nanmax(off))
            hidden = (off > LARGER * np.nanquantile(on, LARGE_STEP, axis=0)) & (
                off > least + SOLVER_ERRORS * spec.noise
            )
        outputs[name] = spec.model_copy(update={"hidden": np.array(problem.names)[hidden].tolist()})
    return subject.model_copy(update={"outputs": outputs})
