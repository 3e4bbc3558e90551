"""The integrator's return codes and work arrays."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from omnisa.dynamics.integration.columns import SCALARS, VECTORS
from omnisa.dynamics.kernels.packs import LANES, lanes, row_viewer
from omnisa.util.arrays import Floats, Ints

part = row_viewer(SCALARS, VECTORS)  # `part(state, Z)` is the block `Z` of `Workspace.state`

STAGES = 7  # rates that a step leaves in `Workspace.k`, from its start to its `END`
END = STAGES - 1


class ReturnCode(IntEnum):
    """Why the integration of a run stopped. After those up to `RETURNED` it can go on."""

    STEPS = 0  # the budget of steps is spent
    TIME = 1  # the end time is reached
    RETURNED = 2  # the orbit has closed on its Poincaré section
    DIVERGED = 3  # a size grows without bound
    STALLED = 4  # the step is too short to advance the time
    CROSSED = 5  # a logged state is going below 0
    SLIDING = 6  # the steps chatter across a threshold in the rates
    ZENO = 7  # an event fires again and again, with no time between


RUNNING = -1  # in place of a return code
# Relative to the time. Steps end this long before a breakpoint, and go on this long after it, so
# that round-off cannot put them on its wrong side.
INSTANT = 1e-14


class Workspace(NamedTuple):
    """The lanes' copy of their runs, and work arrays. Each shape has a last axis of `LANES`.

    Newton's method and the test of a trapping region borrow the arrays of a step.
    """

    held: Ints  # the index of the run in each lane
    state: Floats  # the run's columns: see `columns`
    q: Floats  # the kernels' constants, and after them the conserved quantities
    totals: Floats  # (totals, n + 1): a view of those, each as n weights and its value
    k: Floats  # (STAGES, n): the rates at the stages
    clock: Floats  # (1,): the time of a stage, and at last of the step's end
    trial: Floats  # (n,): the coordinates at that time
    delta: Floats  # (n,): their change in the step
    error: Floats  # (n,): the estimate of the local error
    dense: Floats  # (4, n): the dense output
    linearised: Floats  # (n + n*n,): the rates and their Jacobian, from the kernel
    matrix: Floats  # (n, n): the LU factors of an implicit step
    vectors: Floats  # (STAGES, n): the stages of RODAS, and in the last row its pivots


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
        dense=lanes(4, n),
        linearised=lanes(n + n * n),
        matrix=lanes(n, n),
        vectors=lanes(STAGES, n),
    )
