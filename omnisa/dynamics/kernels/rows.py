"""Copying between tables, (runs, columns), and lanes, (columns, LANES)."""

import numpy as np

from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.packs import LANES, call, lanes
from omnisa.util.arrays import Floats, Ints


@inner
def load(table: Floats, row: int, packed: Floats, lane: int) -> None:
    for i in range(table.shape[1]):
        packed[i, lane] = table[row, i]


@inner
def unload(table: Floats, row: int, packed: Floats, lane: int) -> None:
    for i in range(table.shape[1]):
        table[row, i] = packed[i, lane]


@inner
def gather(tables: tuple[Floats, Floats], rows: Ints, first: Floats, second: Floats) -> None:
    """Load these rows of two tables into the lanes. Spare lanes repeat the last row."""
    for lane in range(LANES):
        load(tables[0], rows[min(lane, len(rows) - 1)], first, lane)
        load(tables[1], rows[min(lane, len(rows) - 1)], second, lane)


@compiled
def _apply(kernel: int, t: Floats, z: Floats, q: Floats, out: Floats, buffer: Floats) -> None:
    n, m = z.shape[1], q.shape[1]
    state, constants, values = buffer[1:], buffer[1 + n :], buffer[1 + n + m :]
    for start in range(0, len(z), LANES):
        width = min(LANES, len(z) - start)
        for lane in range(width):
            buffer[0, lane] = t[start + lane]
            load(z, start + lane, state, lane)
            load(q, start + lane, constants, lane)
        call(kernel, buffer, state, constants, values, width)
        for lane in range(width):
            unload(out, start + lane, values, lane)


def apply(kernel: int, columns: int, t: Floats, z: Floats, q: Floats) -> Floats:
    """A kernel's values, (runs, columns), at times t, coordinates z and constants q by run."""
    out = np.empty((len(z), columns))
    t, z, q = (np.require(array, float, ["C", "W"]) for array in (t, z, q))
    _apply(kernel, t, z, q, out, lanes(1 + z.shape[1] + q.shape[1] + columns))
    return out
