"""A check for effects that Morris's grid hides.

All steps on the grid have one length, so an effect with that period never shows. Some further
trajectories therefore step between random points.
"""

import numpy as np

from omnisa.checks.solve_again import outputs_at
from omnisa.methods.morris import in_parameter_order, moved_in_steps
from omnisa.parallel.dispatch import Workers
from omnisa.problem.problem import Problem
from omnisa.store.manifest import Subject
from omnisa.store.sample import Sample
from omnisa.util.quiet import no_warnings

TRAJECTORY_SHARE = 1 / 8  # of the study's trajectories: how many more are taken
MIN_TRAJECTORIES = 5
MAX_TRAJECTORIES = 32
UNIT_RANGE = (0.01, 0.99)  # of the random points, off the edges of the unit cube
ON_GRID_QUANTILE = 0.9  # of the effects on the grid: what counts as a large one
MIN_EFFECT_RATIO = 3.0  # of a hidden effect's median off the grid to that quantile
MIN_EFFECT_SHARE = 0.1  # of the largest mean effect: a hidden one must exceed this,
MIN_EFFECT_ERRORS = 10  # plus this many times the output's numerical error


def with_aliased_effects(
    subject: Subject, problem: Problem, sample: Sample, seed: int, workers: Workers
) -> Subject:
    """`subject`, with the parameters whose effects the grid hides listed for each output."""
    count = int(np.clip(TRAJECTORY_SHARE * len(sample), MIN_TRAJECTORIES, MAX_TRAJECTORIES))
    size = len(problem.names)
    a, b = np.random.default_rng(seed).uniform(*UNIT_RANGE, (2, count, 1, size))
    unit = np.where(np.tri(size + 1, size, -1, dtype=bool), b, a).reshape(-1, size)
    found = outputs_at(subject, problem, problem.values(unit), workers).reshape(count, size + 1, -1)
    moved, outputs = moved_in_steps(sample.design.points), {}
    for (name, spec), y in zip(subject.outputs.items(), found.transpose(2, 0, 1), strict=True):
        on_grid = sample.table[name].to_numpy().reshape(len(sample), -1)
        with no_warnings():  # of an output without any value
            on = np.abs(in_parameter_order(moved, np.diff(on_grid)))
            off = np.nanmedian(np.abs(np.diff(y)), axis=0)
            least = MIN_EFFECT_SHARE * np.fmax(np.nanmax(np.nanmean(on, axis=0)), np.nanmax(off))
            hidden = off > MIN_EFFECT_RATIO * np.nanquantile(on, ON_GRID_QUANTILE, axis=0)
            hidden &= off > least + MIN_EFFECT_ERRORS * spec.noise
        outputs[name] = spec.model_copy(update={"hidden": np.array(problem.names)[hidden].tolist()})
    return subject.model_copy(update={"outputs": outputs})
