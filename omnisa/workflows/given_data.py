"""Runs that were made elsewhere, to no design of omnisa's."""

import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omnisa.files.numbers import is_number
from omnisa.files.schema import validate
from omnisa.files.tables import MISSING, Table, as_table, read_rows
from omnisa.methods.base import Design
from omnisa.methods.copula import Correlation
from omnisa.methods.every_measure import EveryMeasure, clusters
from omnisa.models.parameter_tables import read_parameters
from omnisa.models.parameters import Parameter
from omnisa.problem.plan import manifest_of
from omnisa.problem.study import Study
from omnisa.store.fingerprint import fingerprint
from omnisa.store.manifest import OutputSpec, Subject, factors_of
from omnisa.store.sample import Sample
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError, log, some, unknown
from omnisa.workflows.external import results_in
from omnisa.workflows.result import Result

LABELS = ("", "run", "id", "index", "unnamed: 0", "...1")  # columns that only count the rows
MAX_DISCRETE_VALUES = 12  # an input with no more is shown as discrete
CORRELATION_ERRORS = 4.0  # a rank correlation is reported from so many standard errors
MIN_CORRELATION = 0.1  # a weaker one is not reported, however certain


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _table(given: Any, letter: str, known: Sequence[str]) -> Table:
    """Read a table. Without a header, as SALib has none, its columns are `known` or x1, x2, ..."""
    if isinstance(given, Mapping | pd.DataFrame):
        return as_table(given, Path(), known)
    if _is_path(given):
        rows, delimiter = read_rows(Path(given), known)
        if not all(is_number(cell) or cell.casefold() in MISSING for cell in rows[0][1]):
            return as_table(given, Path(), known)
        if short := [line for line, cells in rows if len(cells) != len(rows[0][1])]:
            raise InputError(f"{given}, line {short[0]}: it has not as many cells as the first.")
        table = Table(Path(given), rows[0][1], rows, delimiter)
    else:
        table = as_table(dict(enumerate(np.reshape(given, (len(given), -1)).T)), Path(), ())
    if known and len(known) != len(table.header):
        raise InputError(
            f"{table.path} has no header and {len(table.header)} columns, but the names are "
            f"{some(known)}. Give one name for each column."
        )
    count = len(table.header)
    numbered = [f"{letter}{k + 1}" for k in range(count)] if count > 1 else [letter]
    return Table(table.path, list(known or numbered), table.rows, table.delimiter)


def _inputs(table: Table, outputs: Sequence[str]) -> pd.DataFrame:
    skipped = [*outputs, *(f"{name}_reason" for name in outputs)]
    names = [name for name in table.header if name not in skipped and name.lower() not in LABELS]
    if words := [name for name in names if not table.has_numbers(name)]:
        log.warning(f"{table.path}: {some(words)} holds no numbers, and is left out.")
    columns = {name: table.numbers(name, complete=True) for name in names if name not in words}
    return pd.DataFrame(columns)


def _observed(values: Floats) -> Parameter:
    """A parameter whose range is that of the observed values."""
    kinds = np.unique(values)
    limits = (
        {"values": kinds.tolist()} if len(kinds) <= MAX_DISCRETE_VALUES else kinds[[0, -1]].tolist()
    )
    return validate(Parameter, {"range": limits})


def _correlations(inputs: pd.DataFrame) -> list[Correlation]:
    ranks = np.atleast_2d(np.corrcoef(inputs.rank(), rowvar=False))
    least = max(
        CORRELATION_ERRORS / np.sqrt(clusters(inputs.to_numpy()).max() + 1), MIN_CORRELATION
    )
    pairs = itertools.combinations(enumerate(inputs), 2)
    found = [(a, b, float(ranks[j, k])) for (j, a), (k, b) in pairs if abs(ranks[j, k]) > least]
    return sorted(found, key=lambda one: -abs(one[2]))


def analyze_runs(
    table: Any,
    outputs: str | Sequence[str] = (),
    *,
    out: str | os.PathLike[str] | None = None,
    parameters: Any = None,
) -> Result:
    """Give PRCC, S1, delta and PAWN for runs that already exist.

    The table is a path or a DataFrame. `outputs` names some of its columns, and the other numeric
    ones are the inputs. Or it is a pair `(inputs, results)` of files or arrays, as SALib has them;
    its problem or parameter file, as `parameters`, then names the inputs.
    """
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    if not all(isinstance(name, str) for name in names):
        raise InputError("`outputs` takes names. Give SALib's arrays as analyze_runs((X, Y)).")
    if isinstance(table, tuple):
        given = _table(table[0], "x", list(read_parameters(parameters or {})))
        results = _table(table[1], "y", names)
        names = names or [
            n for n in results.header if n.lower() not in LABELS and results.has_numbers(n)
        ]
    else:
        given = results = as_table(table, Path(), names)
    if len(given.rows) != len(results.rows):
        raise InputError(
            f"{given.path} has {len(given.rows):,} rows, but {results.path} has "
            f"{len(results.rows):,}. Give one result for each run, with NA for one that failed."
        )
    if not names:
        raise InputError(
            f"{given.path}: name the outputs among {some(filter(None, given.header))}."
        )
    for name in set(names) - set(results.header):
        raise unknown(f"column of {results.path}", name, filter(None, results.header))
    inputs, method = _inputs(given, names), EveryMeasure(samples=max(len(given.rows), 2))
    fixed = {name: column.iloc[0] for name, column in inputs.items() if column.nunique() == 1}
    inputs = inputs.drop(columns=list(fixed))
    varied = {name: _observed(column.to_numpy()) for name, column in inputs.items()}
    if not varied or len(inputs) < (fewest := method.fewest_blocks(factors_of(varied))):
        lack = f"at least {fewest} runs" if varied else "a column of numbers that vary"
        raise InputError(f"{given.path}: beside the outputs, it needs {lack}.")
    log.info(f"{len(inputs):,} runs, with the inputs {some(varied)}")
    design = Design.of(inputs.to_numpy()[:, None])
    sample = Sample(design, results_in(results, names, np.arange(len(inputs))))
    subject = Subject(
        name=given.path.stem if _is_path(table) else "the runs",
        varied=varied,
        correlations=_correlations(inputs),
        given=True,
        fixed=fixed,
        outputs=dict.fromkeys(names, OutputSpec()),
        method=method,
        fingerprint=fingerprint([list(varied), design.points, sample.table]),
    )
    result = Result(manifest_of(Study(), [subject]), [sample])
    if out is not None:
        result.save(out)
    result._warn()
    return result
