"""The numerical error of outputs that hardly vary, so that it is not analysed as an effect."""

import numpy as np

from omnisa.problem.problem import Problem
from omnisa.store.manifest import Subject
from omnisa.store.sample import Sample

MAX_SOLVER_RANGE = 1e-3  # of the output, or of 1: a range that may be all the solver's error
MAX_ROUNDOFF_RANGE = 1e-12  # a range that may be all round-off, in a model without equations
SAMPLED_RUNS = 32  # that are solved again, beside those at the extremes
INPUT_SHIFT = 1e-15  # relative; moving the inputs' last digits changes the round-off too


def with_numerical_error(subject: Subject, problem: Problem, sample: Sample) -> Subject:
    """`subject`, with the numerical error of each nearly constant output in its `noise`."""
    outputs, table = dict(subject.outputs), sample.table
    spans = {name: table[name].max() - table[name].min() for name in outputs}
    limit = MAX_SOLVER_RANGE if problem.model.states else MAX_ROUNDOFF_RANGE
    flat = [n for n, span in spans.items() if 0 < span < limit * max(table[n].abs().max(), 1)]
    flat = [name for name in flat if not outputs[name].randomness]
    if not flat:
        return subject
    extremes = [row for name in flat for row in (table[name].idxmin(), table[name].idxmax())]
    rows = np.unique(np.r_[extremes, np.linspace(0, len(table) - 1, SAMPLED_RUNS).astype(int)])
    if not len(rows := rows[~sample.unsettled[rows]]):  # their error is not the solver's
        return subject
    continuous = ~np.isin(problem.names, subject.factors.discrete)
    moved = sample.inputs(subject.varied, rows).to_numpy() * (1 - INPUT_SHIFT * continuous)
    again = problem.with_solver(problem.model.solver.unlimited().tighter()).solve(
        problem.names, moved
    )
    for name in flat:
        error = np.nan_to_num(np.abs(again[name].to_numpy() - table[name].to_numpy()[rows])).max()
        outputs[name] = outputs[name].model_copy(update={"noise": float(error)})
    return subject.model_copy(update={"outputs": outputs})
