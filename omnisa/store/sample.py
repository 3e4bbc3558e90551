"""Blocks of runs: their inputs and their outputs."""

import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from omnisa.methods.base import Design
from omnisa.util.arrays import Ints, Mask


def join_tables(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables of outputs. The result does not depend on where they were cut."""
    columns: dict[str, Any] = {}
    for name in tables[0]:
        parts = [table[name].array for table in tables]
        if not isinstance(parts[0], pd.Categorical):
            columns[name] = np.concatenate(parts)
        else:
            columns[name] = pd.api.types.union_categoricals(parts, sort_categories=name != "regime")
    return pd.DataFrame(columns, pd.RangeIndex(sum(map(len, tables))), copy=False)


@dataclass(frozen=True)
class Sample:
    """Consecutive blocks of a design, with their results. Its length is the number of blocks."""

    design: Design  # in the parameters' own units
    table: pd.DataFrame  # a row for each run, block after block
    survivors: Ints | None = None  # of a web, (runs, species): 1 stays, 0 is lost, -1 is not known

    def __len__(self) -> int:
        return len(self.design.points)

    @classmethod
    def join(cls, samples: Sequence[Self]) -> Self:
        points = np.concatenate([sample.design.points for sample in samples])
        table = join_tables([sample.table for sample in samples])
        known = [sample.survivors for sample in samples if sample.survivors is not None]
        survivors = np.concatenate(known) if known else None
        return cls(Design(points, samples[0].design.pattern), table, survivors)

    def part(self, start: int, stop: int) -> Self:
        points, pattern = self.design
        runs = slice(start * len(pattern), stop * len(pattern))
        table = self.table.iloc[runs].reset_index(drop=True)
        survivors = None if self.survivors is None else self.survivors[runs]
        return type(self)(Design(points[start:stop], pattern), table, survivors)

    def inputs(self, names: Collection[str], runs: Ints | None = None) -> pd.DataFrame:
        points, pattern = self.design
        if runs is None:
            return pd.DataFrame(self.design.rows().reshape(-1, len(names)), columns=list(names))
        block, row = np.divmod(runs, len(pattern))
        values = points[block[:, None], pattern[row], np.arange(len(names))]
        return pd.DataFrame(values, columns=list(names))

    @cached_property
    def regimes(self) -> dict[str, int]:
        if "regime" not in self.table or self.table["regime"].dtype == float:
            return {}
        return self.table["regime"].value_counts(sort=False).to_dict()

    @cached_property
    def unsettled(self) -> Mask:
        """By run, whether it still moved when the study's budget was spent."""
        if not self.regimes.get("unsettled"):
            return np.zeros(len(self.table), bool)
        return np.asarray(self.table["regime"] == "unsettled")

    def to_bytes(self) -> bytes:
        """A NumPy archive of plain arrays. Column k is `values_k`, with `labels_k` for text."""
        arrays: dict[str, Any] = self.design._asdict()
        arrays["columns"] = np.array(self.table.columns, str)
        if self.survivors is not None:
            arrays["survivors"] = self.survivors
        for k, (_, column) in enumerate(self.table.items()):
            if column.dtype == "category":
                arrays[f"labels_{k}"] = np.array(column.cat.categories, str)
                column = column.cat.codes
            arrays[f"values_{k}"] = column.to_numpy()
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            design, columns = Design(arrays["points"], arrays["pattern"]), {}
            for k, name in enumerate(arrays["columns"].tolist()):
                columns[name] = arrays[f"values_{k}"]
                if columns[name].dtype != float:
                    labels = pd.Index(arrays[f"labels_{k}"].tolist(), dtype=str)
                    columns[name] = pd.Categorical.from_codes(columns[name], labels)
            survivors = arrays.get("survivors")
        runs = pd.RangeIndex(len(design.points) * len(design.pattern))
        return cls(design, pd.DataFrame(columns, runs), survivors)
