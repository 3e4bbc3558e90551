"""The arrays that the compiled integrator needs for events."""

from typing import NamedTuple

from omnisa.util.arrays import Floats, Ints


class EventWorkspace(NamedTuple):
    """The event tables of all runs, and work arrays. From `marks` on, the last axis is the lane."""

    kernels: tuple[int, int]  # addresses of the code for the signals, and for the jumps
    kinds: Ints  # (signals,): the `Signal` of each
    tables: tuple[Floats, Floats]  # `EventState.marks` and `EventState.q`
    times: Floats  # the times to save at, and then infinity
    samples: Floats  # (runs, times, n): the coordinates at those times
    marks: Floats  # the lanes' copies of the two tables
    q: Floats
    clock: Floats  # (2,): the time, and the kernel's `BESIDE_TIME`
    point: Floats  # (2n,): the coordinates, and their slopes per whole step
    readings: Floats  # (READINGS, 2 signals): the signals' values, and their slopes per whole step
    flags: Floats  # (3, signals): the rows `ARMED`, `WAS_TRUE` and `PENDING`
    lane: Floats  # (1,): the index of the lane
