"""`omnisa check`: random rows of a study or a model, beside SciPy."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omnisa.checks.against_scipy import compare
from omnisa.checks.outcome import Judgement, judge
from omnisa.dynamics.reference.run import STEPS
from omnisa.files.text import read_toml
from omnisa.models.model import Model
from omnisa.parallel.dispatch import Work, Workers
from omnisa.problem.plan import models_of
from omnisa.problem.problem import Problem
from omnisa.problem.study import Study, load_study
from omnisa.util.arrays import Floats
from omnisa.util.catalogue import studies
from omnisa.util.errors import InputError, at

MAX_ROWS = 10**6
LONG_RUN = ("size", "min_size", "max_size")


def _is_study(given: Any) -> bool:
    if not isinstance(given, str | os.PathLike):
        return isinstance(given, Study) or (isinstance(given, dict) and "model" in given)
    if (path := Path(given)).suffix.lower() == ".toml":
        return "model" in read_toml(path)
    return str(given) in studies() or (path / "study.toml").is_file()


def _usual_outputs(model: Model) -> list[Any]:
    """The outputs to compare by default: the long run, or the sizes until a series ends."""
    ends = [series.times[-1] for series in model.series.values() if not series.repeat]
    return (
        [{"name": "size", "times": np.linspace(model.start, min(ends), 11)[1:].tolist()}]
        if ends
        else ["regime"]
    )


def _with_sizes(model: Model, study: Study, vary: Sequence[str] | None) -> Problem:
    """The study's problem, with the sizes on the attractor added if any output needs it."""
    problem = Problem(model, study.outputs or _usual_outputs(model), vary=vary, folder=study.folder)
    if all(output.save_at(model).until < np.inf for output in problem.outputs):
        return problem
    taken = {*(problem.columns if study.outputs else ()), *model.inputs, *model.outputs}
    sizes = (f"{family}_{state}" for family in LONG_RUN for state in model.states)
    return Problem(model, [*problem.outputs, *(n for n in sizes if n not in taken)], vary=vary)


def _judge_rows(problem: Problem, values: Floats, start: int, stop: int) -> list[Judgement]:
    table = problem.solve(problem.names, values[start:stop])
    rows = zip(problem.inputs(problem.names, values[start:stop]), table.iterrows(), strict=True)
    return [judge(run, compare(problem, inputs, run, STEPS, {})) for inputs, (_, run) in rows]


def check(
    study_or_model: Any, rows: int = 20, *, seed: int | None = None, jobs: int | None = None
) -> pd.DataFrame:
    """Solve random rows of a study or a model with SciPy too, on the equations as written.

    Returns `model`, `row`, `outcome` and `detail`, and then the row's parameters. The study's
    outputs are compared; and the regime and sizes where the runs end up, if the outputs need those.
    """
    if not 1 <= rows <= MAX_ROWS:
        raise InputError(f"rows is {rows}. Give a count from 1 to {MAX_ROWS:,}.")
    study = load_study(study_or_model if _is_study(study_or_model) else {"model": [study_or_model]})
    study, workers = study.changed(None, None, seed), Workers(jobs)
    works, inputs = [], {}
    with at(study.file):
        for model, vary in models_of(study):
            if not model.states:
                raise InputError(f"{model.name} has no equations to solve, so none to check.")
            problem = _with_sizes(model, study, vary)
            shape = rows if problem.names else 1, len(problem.names)
            values = problem.values(np.random.default_rng(study.seed).random(shape))
            compute = functools.partial(_judge_rows, problem, values)
            works.append(Work(compute, [range(len(values))], 1, problem.width, compiled=False))
            inputs[model.name] = pd.DataFrame(values, columns=problem.names)
    tables = []
    for (name, table), parts in zip(inputs.items(), workers.in_order(works), strict=True):
        head = pd.DataFrame([one for part in parts for one in part]).astype(str)
        head = pd.DataFrame({"model": name, "row": head.index + 1}).join(head)
        tables.append(head.join(table.rename(columns={key: f"{key}_value" for key in head})))
    return pd.concat(tables, ignore_index=True)
