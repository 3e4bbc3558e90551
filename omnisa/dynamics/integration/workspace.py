"""The columns that describe a run in progress, and the room in which the lanes work on them."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from omnisa.dynamics.integration.columns import SCALARS, VECTORS
from omnisa.dynamics.kernels.packs import LANES, lanes, row_viewer
from omnisa.util.arrays import Floats, Ints

part = row_viewer(SCALARS, VECTORS)

STAGES = 7
"""The rates that a step leaves in `Workspace.k`. The first is at its start, the last at its end."""
END = STAGES - 1


class ReturnCode(IntEnum):
    """Why a stretch of integration ended."""

    STEPS = 0
    TIME = 1
    RETURNED = 2
    DIVERGED = 3
    STALLED = 4
    CROSSED = 5
    """A state that is followed in log size is going below 0."""
    SLIDING = 6
    """The steps chatter across a threshold in the rates."""
    ZENO = 7
    """An event fires again and again, with no time between."""


RUNNING = -1
INSTANT = 1e-14
"""As a part of the time. Steps end this long before a break, and go on this long after it, so that
rounding cannot put them on its wrong side."""


class Workspace(NamedTuple):
    """The lanes' copy of the runs that they hold, and room for a step."""

    held: Ints
    state: Floats
    q: Floats
    """The kernels' constants, and after them the totals."""
    totals: Floats
    """A view of those: for each, the states' weights and then its value."""
    k: Floats
    clock: Floats
    trial: Floats
    delta: Floats
    error: Floats
    curve: Floats
    """The change after the part s of the step: the coefficients of s, s², s³ and s⁴."""
    linearised: Floats
    matrix: Floats
    vectors: Floats


def allocate(n: int, constants: int, totals: int) -> Workspace:
    q = lanes(constants + totals * (n + 1))
    return Workspace(
        held=np.zeros(LANES, np.int64),
        state=lanes(SCALARS + VECTORS * n),
        q=q,
        totals=q[constants:].reshape(totals, n + 1, LANES),
        k=lanes(STAGES, n),
        clock=lanes(1),
        trial=lanes(n),
        delta=lanes(n),
        error=lanes(n),
        curve=lanes(4, n),
        linearised=lanes(n + n * n),
        matrix=lanes(n, n),
        vectors=lanes(STAGES, n),
    )
