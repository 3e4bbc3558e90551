"""A simulator outside Python: omnisa writes the design, and reads the results."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omnisa.files.folder import Folder, to_csv
from omnisa.files.tables import MISSING, Table, read_table
from omnisa.methods.base import Design
from omnisa.outputs.base import Column
from omnisa.outputs.registry import output_fields
from omnisa.problem.plan import correlations_in, manifest_of, models_of, subject_of
from omnisa.problem.problem import ranges_of, to_values
from omnisa.problem.study import Study, load_study
from omnisa.store.fingerprint import fingerprint
from omnisa.store.manifest import OutputSpec, Subject
from omnisa.store.sample import Sample
from omnisa.store.store import Store
from omnisa.util.arrays import Ints
from omnisa.util.errors import InputError, at, some
from omnisa.workflows.result import Result

_DESIGN = "design.json"
INPUT_TOLERANCE = 5e-3  # relative; the error of an input that was saved with three digits


def _same_design(store: Store, subject: Subject, drawn: Sample) -> bool:
    """Whether the stored design has these runs, or the first of them. Its release may be older."""
    (stored,) = store.read().subjects
    if stored.fingerprint == subject.fingerprint:
        return True
    if (list(stored.varied), stored.fixed) != (list(subject.varied), subject.fixed):
        return False
    old = store.sample(stored)
    blocks = min(len(old), len(drawn))
    return all(map(np.array_equal, old.part(0, blocks).design, drawn.part(0, blocks).design))


def sample(
    study: Study | dict[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    samples: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Write `design.csv` into the folder, and return it: a `run` column, then the parameters."""
    study = load_study(study).changed(samples, None, seed)
    with at(study.file):
        (model, vary), *others = models_of(study)
        if others:
            raise InputError("model: a design is for one model. Keep one.")
        ranges = ranges_of(model, vary)
        if "run" in model.inputs:
            raise InputError(
                "parameters: 'run' is the name of the design's first column. Rename it."
            )
        outputs = {
            fields["name"]: OutputSpec(transform=fields.get("transform", study.transform))
            for fields in map(output_fields, study.outputs)
        }
        # With no outputs named, "" stands for every column that the results will bring.
        outputs = outputs or {"": OutputSpec(transform=study.transform)}
        correlations = correlations_in(study, list(ranges))
        subject = subject_of(
            model, list(ranges), study.method, study.seed, correlations, outputs=outputs
        )
        manifest = manifest_of(study, [subject])
    unit, pattern = subject.method.design(subject.factors, study.seed, 0, subject.blocks)
    runs = pd.RangeIndex(len(unit) * len(pattern))
    drawn = Sample(Design(to_values(ranges, unit), pattern), pd.DataFrame(index=runs))
    table = pd.DataFrame({"run": runs + 1}).join(drawn.inputs(ranges)).assign(**subject.fixed)
    folder, store = Folder(out), Store(Path(out), _DESIGN)
    with folder.locked():
        folder.check(["design.csv"])
        store.claim()
        if store.exists() and not _same_design(store, subject, drawn):
            raise InputError(
                f"{folder.path} holds another design, whose results could then no longer be "
                "analysed. Choose another --out, or remove that folder."
            )
        store.keep(subject, drawn)
        store.write(manifest)
        folder.write({"design.csv": to_csv(table)})
    return table


def _order(table: Table, count: int) -> Ints:
    """The row of the table for each run."""
    runs = table.numbers("run", complete=True)
    known = (runs == runs.round()) & (runs >= 1) & (runs <= count)
    seen = np.bincount(runs[known].astype(int), minlength=count + 1)
    faults: dict[str, Any] = {
        "missing": np.flatnonzero(seen[1:] == 0) + 1,
        "doubled": np.flatnonzero(seen > 1),
        "not in the design": [f"{run:.10g}" for run in runs[~known]],
    }
    if said := [f"{len(r):,} {fault} (run {some(r, 10)})" for fault, r in faults.items() if len(r)]:
        raise InputError(
            f"{table.path}: of the runs, {'; '.join(said)}. Give one row for each run from 1 to "
            f"{count}, with NA for the outputs of one that failed."
        )
    return np.argsort(runs)


def _check_inputs(table: Table, order: Ints, inputs: pd.DataFrame) -> None:
    for name in inputs.columns.intersection(table.header):
        given, drawn = table.numbers(name)[order], inputs[name].to_numpy()
        allowed = INPUT_TOLERANCE * (np.abs(drawn) + np.ptp(drawn))
        if (foreign := np.abs(given - drawn) > allowed).any():
            run = int(foreign.argmax())
            raise InputError(
                f"{table.place(order[run])}: run {run + 1} has {name} = {given[run]:g}, but the "
                f"design has {drawn[run]:g}. These results are of another design."
            )


def _outputs(table: Table, subject: Subject) -> dict[str, OutputSpec]:
    if "" not in subject.outputs:
        return subject.outputs
    names = [
        name
        for name in table.header
        if name not in ("", "run", *subject.varied, *subject.fixed)
        and not name.endswith("_reason")
        and table.has_numbers(name)
    ]
    if not names:
        raise InputError(f"{table.path}: no column holds results. Add one beside `run`.")
    return dict.fromkeys(names, subject.outputs[""])


def results_in(table: Table, outputs: Iterable[str], order: Ints) -> pd.DataFrame:
    """The outputs in this order of the rows, with the reasons for missing values."""
    columns: dict[str, Any] = {}
    for name in outputs:
        values, said = table.numbers(name)[order], np.full(len(order), "")
        if f"{name}_reason" in table.header:
            said = np.array(table.texts(f"{name}_reason"))[order]
        reasons = {
            str(reason): (said == reason) & np.isnan(values)
            for reason in np.unique(said)
            if reason.casefold() not in MISSING
        }
        columns[name], columns[f"{name}_reason"] = Column(values, reasons).resolved()
    return pd.DataFrame(columns)


def analyze(folder: str | os.PathLike[str], results: str | os.PathLike[str]) -> Result:
    """Read a simulator's results for the design in the folder, and write the report there."""
    store = Store(Path(folder), _DESIGN)
    if not store.exists():
        raise InputError(
            f"{folder} holds no design. Write one with `omnisa sample STUDY --out`; "
            "or for runs that already exist, use --runs TABLE --output NAME."
        )
    manifest = store.read()
    (subject,) = manifest.subjects
    drawn = store.sample(subject)
    table = read_table(Path(results), ["run", *subject.varied, *filter(None, subject.outputs)])
    order = _order(table, len(drawn.table))
    _check_inputs(table, order, drawn.inputs(subject.varied))
    outputs = _outputs(table, subject)
    columns = results_in(table, outputs, order)
    digest = fingerprint([subject.fingerprint, to_csv(columns)])
    subject = subject.model_copy(update={"outputs": outputs, "fingerprint": digest})
    manifest = manifest.model_copy(update={"subjects": [subject]})
    result = Result(manifest, [Sample(drawn.design, columns)])
    result.save(folder)
    result._warn()
    return result
