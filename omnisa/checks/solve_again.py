"""Rows of a study solved once more, in chunks that are shared over the workers."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from omnisa.parallel.dispatch import Workers
from omnisa.problem.problem import Problem
from omnisa.store.manifest import Subject
from omnisa.store.sample import join_tables
from omnisa.util import effort
from omnisa.util.arrays import Floats

Task = tuple[Problem, Floats]  # a problem, and rows of all its model's inputs


class Solved(NamedTuple):
    table: pd.DataFrame  # as from `Problem.solve`
    steps: float  # of the integrator, in all


def _solve_chunk(problem: Problem, inputs: Floats, start: int, stop: int) -> Solved:
    with effort.counting() as spent:
        table = problem.solve(list(problem.model.inputs), inputs[start:stop])
    return Solved(table, spent.steps)


def solve_rows(tasks: Sequence[Task], workers: Workers) -> list[Solved]:
    works = [p.work(partial(_solve_chunk, p, x), [range(len(x))]) for p, x in tasks]
    return [
        Solved(join_tables([part.table for part in parts]), sum(part.steps for part in parts))
        if parts
        else Solved(problem.solve([], np.empty((0, 0))), 0.0)
        for (problem, _), parts in zip(tasks, workers.in_order(works), strict=True)
    ]


def outputs_at(subject: Subject, problem: Problem, values: Floats, workers: Workers) -> Floats:
    """The outputs for these values of the varied parameters; shape (runs, outputs)."""
    (solved,) = solve_rows([(problem, problem.inputs(problem.names, values))], workers)
    return solved.table[list(subject.outputs)].to_numpy()
