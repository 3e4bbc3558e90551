"""A table of indices from elsewhere, to set beside a study's own."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from omnisa.files.tables import read_table
from omnisa.store.manifest import Reference, Subject
from omnisa.util.errors import InputError, at, unknown

_OF_VARIANCE = ("S1", "ST", "S2")
_OF_MORRIS = ("mu", "mu_star", "sigma")
_OTHERS = ("shapley", "delta", "pawn", "regional", "prcc", "S1_full", "ST_independent")
_INDICES = (*_OF_VARIANCE, *_OF_MORRIS, *_OTHERS)


def read_reference(path: Path, subjects: Sequence[Subject]) -> Iterator[Reference]:
    """Rows with a column for each index; or those of an indices.csv."""
    keys = ("model", "output", "kind", "factor", "parameter", "index")
    table = read_table(path, (*keys, "estimate", *_INDICES))
    texts = {key: table.texts(key) for key in keys if key in table.header}
    texts["factor"] = table.texts("factor" if "factor" in texts else "parameter")
    columns = (
        ["estimate"] if "index" in texts else [name for name in _INDICES if name in table.header]
    )
    if not columns:
        raise InputError(f"{path}: no column is an index. Name one {', '.join(_INDICES)}.")
    numbers, matched = {column: table.numbers(column) for column in columns}, False
    for row in range(len(table.rows)):
        fields = {key: cells[row] for key, cells in texts.items() if key != "parameter"}
        for subject in subjects:
            if fields.get("model") in (None, "", subject.name):
                labels = subject.factors.labels(fields.get("kind", "parameter"))
                if fields["factor"] not in (*labels, *subject.fixed) and "model" in fields:
                    with at(table.place(row)):
                        raise unknown(f"parameter of {subject.name}", fields["factor"], labels)
                matched |= fields["factor"] in labels
        for column, values in numbers.items():
            if np.isfinite(values[row]):
                yield Reference(**{"index": column} | fields, value=values[row])
    if not matched:
        raise InputError(f"{path}: no row names a model and a parameter of this study.")
