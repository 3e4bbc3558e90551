"""The numerical error of outputs that hardly vary, so that it is not analysed as an effect."""

import numpy as np

from omnisa.problem.problem import Problem
from omnisa.store.manifest import Subject
from omnisa.store.sample import Sample

FLAT_IF_SOLVED, FLAT = 1e-3, 1e-12
"""A range, as a part of the output or of 1, that may be all error: the solver's, or rounding's."""
RUNS = 32
LAST_DIGITS = 1e-15
"""The inputs move by this part of themselves, which changes the rounding too."""


def with_noise(subject: Subject, problem: Problem, sample: Sample) -> Subject:
    outputs, table = dict(subject.outputs), sample.table
    spans = {name: table[name].max() - table[name].min() for name in outputs}
    limit = FLAT_IF_SOLVED if problem.model.states else FLAT
    flat = [n for n, span in spans.items() if 0 < span < limit * max(table[n].abs().max(), 1)]
    flat = [name for name in flat if not outputs[name].randomness]
    if not flat:
        return subject
    extremes = [row for name in flat for row in (table[name].idxmin(), table[name].idxmax())]
    rows = np.unique(np.r_[extremes, np.linspace(0, len(table) - 1, RUNS).astype(int)])
    continuous = ~np.isin(problem.names, subject.factors.discrete)
    moved = sample.inputs(subject.varied, rows).to_numpy() * (1 - LAST_DIGITS * continuous)
    again = problem.with_solver(problem.model.solver.tighter()).solve(problem.names, moved)
    for name in flat:
        noise = np.nan_to_num(np.abs(again[name].to_numpy() - table[name].to_numpy()[rows])).max()
        outputs[name] = outputs[name].model_copy(update={"noise": float(noise)})
    return subject.model_copy(update={"outputs": outputs})
