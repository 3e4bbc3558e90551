"""A model at chosen values: its outputs, a grid of them, or one trajectory."""

import functools
import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import EllipsisType
from typing import Any

import numpy as np
import pandas as pd

from omnisa.ensemble import REASONS, Ensemble, Fate
from omnisa.files.tables import read_table
from omnisa.models.model import Model
from omnisa.models.registry import load_model
from omnisa.parallel.dispatch import Workers
from omnisa.problem.problem import Problem
from omnisa.problem.unused_parameters import check_unused
from omnisa.store.memory import check_memory
from omnisa.store.sample import join_tables
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError, RunError, at, log, unknown

LABELS = ("run", "id")  # columns of the input rows that are passed on as they are
MAX_POINTS = 10**7  # of a sweep
BYTES_OF_A_CELL = 24  # of a sweep's table of results, at the peak
DEFAULT_DURATION = 500.0  # of a simulation, in the model's unit of time

Values = Mapping[str, float]


def _configured(model: Any, preset: str | None, values: Values | None) -> Model:
    loaded = load_model(model)
    return loaded.changed({**loaded.preset(preset), **(values or {})})


def _numbers(rows: pd.DataFrame, name: str) -> Floats:
    values = pd.to_numeric(rows[name], errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise InputError(f"{name} in row {row + 1} is {rows[name].iloc[row]!r}. Give a number.")
    return values


def _read_rows(path: Path, model: Model) -> pd.DataFrame:
    table, columns = read_table(path, [*model.inputs, *LABELS]), {}
    for name in filter(None, table.header):
        if name in LABELS and name not in model.inputs:
            columns[name] = np.array(table.texts(name))
            continue
        with at(path):
            if not model.accepts(name):
                raise unknown(f"parameter of {model.name}", name, model.inputs)
        columns[name] = table.numbers(name, complete=True)
        with at(path):
            model.check(name, columns[name])
    return pd.DataFrame(columns)


def _as_frame(rows: Any, model: Model) -> pd.DataFrame:
    if isinstance(rows, str | os.PathLike):
        rows = _read_rows(Path(rows), model)
    if isinstance(rows, Mapping):
        lengths = {name: len(column) for name, column in rows.items() if np.ndim(column)}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the columns differ in length: {lengths}. Make them agree.")
        rows = pd.DataFrame(rows, None if lengths else [0])
    rows = pd.DataFrame(index=[0]) if rows is None else pd.DataFrame(rows)
    if rows.columns.has_duplicates:
        raise InputError(f"column {rows.columns[rows.columns.duplicated()][0]!r} stands twice.")
    return rows


def _solve(problem: Problem, names: Sequence[str], values: Floats, start: int, stop: int) -> Any:
    return problem.solve(names, values[start:stop])


def evaluate(
    model: Any,
    rows: Any = None,
    outputs: Any = (),
    *,
    preset: str | None = None,
    values: Values | None = None,
    jobs: int | EllipsisType | None = ...,
) -> pd.DataFrame:
    """Return the inputs and then the outputs, for each row of parameters and initial sizes.

    The rows are a DataFrame, a dict or the path of a table.
    What they leave out comes from `values`, then from the preset, then from the model.
    An output without a value is NaN, and `<output>_reason` says why.
    Unless `jobs` is given, one core is used, or what an enclosing `joblib.parallel_config` sets.
    """
    loaded = load_model(model)
    rows = _as_frame(rows, loaded)
    names = [name for name in rows if name in loaded.inputs or name not in LABELS]
    for name in names:
        if not loaded.accepts(name):
            raise unknown(f"parameter of {loaded.name}", name, loaded.inputs)
        if name in (values or {}):
            raise InputError(f"{name} is both in the rows and set. Give it once.")
    table = np.array([_numbers(rows, name) for name in names]).reshape(len(names), len(rows)).T
    # A bare function learns its parameters here, and a state that it may start below 0.
    lowest = dict(zip(names, table.min(axis=0, initial=np.inf), strict=True))
    declared = {
        name: low
        for name, low in lowest.items()
        if not loaded.inputs or (name in loaded.states and low < 0)
    }
    loaded = _configured(loaded, preset, {**declared, **(values or {})})
    for name, column in zip(names, table.T, strict=True):
        loaded.check(name, column)
    problem = Problem(loaded, outputs)
    check_unused(problem, list(itertools.compress(names, (table != table[:1]).any(axis=0))))
    problem.check(names, table)
    compute = functools.partial(_solve, problem, names, table)
    work = problem.work(compute, [range(len(rows))])
    (parts,) = (Workers.if_configured() if jobs is ... else Workers(jobs)).in_order([work])
    results = join_tables(parts or [compute(0, 0)])
    moves = "regime" in results and results["regime"].isin(["cycle", "irregular"]).any()
    for always, on_cycles in problem.cautions:
        if caution := always or (moves and on_cycles):
            log.warning(caution)
    if not any(output.name == "regime" for output in problem.outputs):
        results = results.drop(columns="regime", errors="ignore")
    others = [name for name in loaded.inputs if name in loaded.parameters or name in (values or {})]
    rest = {name: loaded.inputs[name].default for name in others if name not in names}
    return pd.concat([rows, pd.DataFrame(rest, rows.index), results.set_axis(rows.index)], axis=1)


def sweep(
    model: Any,
    vary: Mapping[str, Sequence[float] | Floats],
    outputs: Any = (),
    *,
    preset: str | None = None,
    values: Values | None = None,
    jobs: int | None = None,
) -> pd.DataFrame:
    """Evaluate on the grid of one or two parameters' values.

    Along one parameter, each size comes with its extremes: `min_size_y1`, `max_size_y1`.
    """
    if len(vary) not in (1, 2):
        raise InputError(f"a sweep varies one or two parameters, not {len(vary)}.")
    if (count := np.prod([float(len(axis)) for axis in vary.values()])) > MAX_POINTS:
        raise InputError(f"{count:,.0f} points are over the limit of {MAX_POINTS:,}. Use fewer.")
    model = load_model(model)
    check_memory(
        count * BYTES_OF_A_CELL * (len(model.inputs) + 4 * len(model.states) + 4),
        f"{count:,.0f} points",
        "Use fewer.",
    )
    listed = list(outputs) if isinstance(outputs, list | tuple) else [outputs]
    sizes = [name for name in ("size", *(f"size_{s}" for s in model.states)) if name in listed]
    extremes = [f"{end}_{name}" for name in sizes for end in ("min", "max") if len(vary) == 1]
    listed += [name for name in extremes if name not in listed]
    grid = pd.MultiIndex.from_product(list(vary.values()), names=list(vary)).to_frame(index=False)
    return evaluate(model, grid, listed, preset=preset, values=values, jobs=jobs)


def _arrivals(model: Model, introduce: Mapping[str, float], until: float) -> Floats:
    """The time at which each state gets its initial size."""
    for name, time in introduce.items():
        if name not in model.states:
            raise unknown("state", name, model.states)
        if not model.start <= time < until:
            raise InputError(
                f"{name} is introduced at {time:g}. Choose a time from {model.start:g} to "
                f"{until:g}."
            )
    return np.array([introduce.get(name, model.start) for name in model.states], float)


def simulate(
    model: Any,
    until: float | None = None,
    *,
    preset: str | None = None,
    values: Values | None = None,
    introduce: Mapping[str, float] | None = None,
    points: int = 2001,
) -> pd.DataFrame:
    """Return one trajectory: `t`, and a column for each state.

    It ends at `until`, or else 500 after the start. `introduce` gives the times at which species
    arrive, at their initial sizes.
    """
    model = _configured(model, preset, values)
    if not model.states:
        raise InputError(f"{model.name} has no states to follow.")
    begin, until = model.start, model.start + DEFAULT_DURATION if until is None else until
    if not (begin < until < np.inf and 2 <= points <= 10**6):
        raise InputError(
            f"until ({until}) must be above {begin:g}, and points ({points}) from 2 to 1e6."
        )
    model.check_until(until)
    model = model.retraced(until)
    if model.kind.notice:
        log.warning(model.kind.notice)
    run = Ensemble(model, np.array([[given.default for given in model.inputs.values()]]))
    times, arrivals = np.linspace(begin, until, points), _arrivals(model, introduce or {}, until)
    sizes, fate = run.solver.simulate(run.parameters, run.initial, times, arrivals)
    if fate:
        model.kind.raise_own_error(run.initial[0], run.parameters[0])
        ended = times[np.isnan(sizes[:, 0]).argmax()]
        raise RunError(f"the run ended before t = {ended:g}: {REASONS[Fate(fate)]}.")
    return pd.DataFrame(np.c_[times, sizes], columns=["t", *model.states])
