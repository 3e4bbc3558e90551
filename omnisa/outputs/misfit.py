"""The distance of the trajectories from observed sizes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from omnisa.ensemble import Ensemble, failures
from omnisa.equations.save_at import SaveAt
from omnisa.files.schema import Number
from omnisa.files.tables import NOTES, TIME_COLUMNS, as_table
from omnisa.models.model import Model
from omnisa.outputs.base import Output
from omnisa.util.columns import Column
from omnisa.util.errors import InputError, at, unknown


class Misfit(Output):
    of_species: ClassVar = False

    data: dict[str, list[tuple[Number, Number]]]  # by state: the times and the observed sizes
    source: str = ""  # the name of their file
    scale: Literal["linear", "log"] = "linear"

    def meaning(self) -> str:
        what = "ln sizes" if self.scale == "log" else "sizes"
        return f"the root mean square difference of the {what} from those in {self.source}"

    def save_at(self, model: Model) -> SaveAt:
        return SaveAt(times=tuple(sorted({t for rows in self.data.values() for t, _ in rows})))

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        trajectories = runs.trajectories(self.save_at(runs.model))
        squares, fate, log = np.zeros(len(runs)), np.zeros(len(runs), int), self.scale == "log"
        for state, rows in self.data.items():
            times, observed = np.transpose(rows)
            found, fates = trajectories.state_at(list(runs.model.states).index(state), times, log)
            squares += ((found - (np.log(observed) if log else observed)[:, None]) ** 2).sum(axis=0)
            fate = np.maximum(fate, fates)
        reasons = failures(fate) | {"no_logarithm": np.isinf(squares) & log}
        return {"": Column(np.sqrt(squares / sum(map(len, self.data.values()))), reasons)}


def read_observations(fields: Mapping[str, Any], model: Model, folder: Path) -> dict[str, Any]:
    """The fields of a `Misfit`, with the contents of its table."""
    table = as_table(fields["data"], folder, [*TIME_COLUMNS, *model.states])
    clocks = [name for name in TIME_COLUMNS if name not in model.states]
    clock = next((name for name in clocks if name in table.header), "t")
    order, times = table.sorted_by([clock], distinct=False)
    data = {}
    for column in table.header:
        if column in (clock, "") or (NOTES.fullmatch(column) and column not in model.states):
            continue
        if column not in model.states:
            with at(table.path):
                raise unknown("column", column, ["t", *model.states])
        sizes = table.numbers(column)
        if (bad := np.isinf(sizes) | (sizes <= 0) & (fields.get("scale") == "log")).any():
            raise InputError(
                f"{table.place(int(bad.argmax()))}, column {column!r}: {sizes[bad][0]:g} cannot be "
                'compared on this scale. Leave the cell empty, or use scale = "linear".'
            )
        if (seen := ~np.isnan(sizes[order])).any():
            data[column] = np.c_[times, sizes[order]][seen].tolist()
    if not data:
        raise InputError(f"{table.path}: no size was observed. Add a column named after a state.")
    return {**fields, "data": data, "source": table.path.name}
