"""The way between tables, with a row for each run, and the lanes."""

from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.packs import LANES, call
from omnisa.util.arrays import Floats, Ints


@inner
def load(table: Floats, row: int, lanes: Floats, lane: int) -> None:
    for i in range(table.shape[1]):
        lanes[i, lane] = table[row, i]


@inner
def unload(table: Floats, row: int, lanes: Floats, lane: int) -> None:
    for i in range(table.shape[1]):
        table[row, i] = lanes[i, lane]


@inner
def gather(table: Floats, rows: Ints, lanes: Floats) -> None:
    """Fill every lane, the spare ones with the last row."""
    for lane in range(LANES):
        load(table, rows[min(lane, len(rows) - 1)], lanes, lane)


@compiled
def apply(kernel: int, t: Floats, z: Floats, q: Floats, out: Floats, room: Floats) -> None:
    """Fill `out` with the kernel's values, for arrays with one row for each run."""
    n, m = z.shape[1], q.shape[1]
    state, constants, values = room[1:], room[1 + n :], room[1 + n + m :]
    for start in range(0, len(z), LANES):
        width = min(LANES, len(z) - start)
        for lane in range(width):
            room[0, lane] = t[start + lane]
            load(z, start + lane, state, lane)
            load(q, start + lane, constants, lane)
        call(kernel, room, state, constants, values, width)
        for lane in range(width):
            unload(out, start + lane, values, lane)
