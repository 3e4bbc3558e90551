"""Runs that were still moving when the study's budget was spent: some are followed to their end.

Which runs follows from the seed and from counts of steps, so it is the same on any machine.
"""

from dataclasses import replace

import numpy as np

from omnisa.checks.refinement import MIN_RUNS
from omnisa.checks.solve_again import Solved, solve_rows
from omnisa.parallel.dispatch import Workers
from omnisa.problem.problem import Problem
from omnisa.store.manifest import Followed, Subject
from omnisa.store.sample import Sample, join_tables
from omnisa.util.arrays import Ints

MIN_FOLLOWED = 32  # whatever they cost; one in 33 of the others then counts as far off
MAX_FOLLOWED = 512  # however cheap they are
RUNS_PER_FAR_OFF = 4000  # no more are followed once only one run in so many counts as far off
STEP_SHARE = 0.5  # of the steps that the unsettled runs took: what following more of them may cost


def _to_the_end(problem: Problem, sample: Sample, rows: Ints, workers: Workers) -> Solved:
    inputs = problem.inputs(problem.names, sample.inputs(problem.names, rows).to_numpy())
    return solve_rows([(problem.with_solver(problem.model.solver.unlimited()), inputs)], workers)[0]


def _wanted(followed: Followed, sample: Sample, budget: int) -> int:
    """How many to follow: the more, the larger their share, and as many as the steps allow."""
    count = int(sample.unsettled.sum())
    useful = min(1 + RUNS_PER_FAR_OFF * count // len(sample.table), MAX_FOLLOWED)
    affordable = STEP_SHARE * count * budget * len(followed.runs) / max(followed.steps, 1)
    return min(useful, max(int(affordable), MIN_FOLLOWED))


def with_followed_runs(
    subject: Subject, problem: Problem, sample: Sample, seed: int, workers: Workers
) -> Subject:
    """`subject`, with the ends of some unsettled runs added to those that it has."""
    order = np.random.default_rng(seed).permutation(np.flatnonzero(sample.unsettled))
    known = subject.followed
    affected = [name for name, spec in subject.outputs.items() if not spec.on_the_way]
    for _ in range(2):  # the first round shows what a run costs
        count = max(_wanted(known, sample, subject.solver.budget) - len(known.runs), 0)
        if len(rows := order[~np.isin(order + 1, known.runs)][:count]):
            table, steps = _to_the_end(problem, sample, rows, workers)
            new = {name: [None if np.isnan(y) else y for y in table[name]] for name in affected}
            ends = {name: known.ends.get(name, []) + values for name, values in new.items()}
            known = Followed(
                runs=known.runs + (rows + 1).tolist(), ends=ends, steps=known.steps + steps
            )
    return subject.model_copy(update={"followed": known})


def with_runs_to_check(problem: Problem, sample: Sample, seed: int, workers: Workers) -> Sample:
    """The sample for the checks of the solver, which leave out the unsettled runs.

    Where too few others remain, some unsettled runs are replaced by their ends.
    """
    places = np.arange(len(sample.table))
    order = np.random.default_rng(seed).permutation(places[sample.unsettled])
    if not len(rows := order[: max(MIN_RUNS - len(places) + len(order), 0)]):
        return sample
    table = join_tables([sample.table, _to_the_end(problem, sample, rows, workers).table])
    places[rows] = len(places) + np.arange(len(rows))
    return replace(sample, table=table.iloc[places].reset_index(drop=True))
