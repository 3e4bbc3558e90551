"""The iteration of shooting: a lap, a test of the last jump, and the next jump."""

from enum import IntEnum

import numpy as np

from omnisa.dynamics.integration import columns
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.columns import ERROR, HIGH, SCALE, WEIGHT, Z
from omnisa.dynamics.integration.monitors import LEAST_ORBIT, MIN_AMPLITUDE
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.linalg import dot
from omnisa.dynamics.kernels.ops import broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import LANES, Pack, Packs, packs
from omnisa.dynamics.kernels.rows import load, unload
from omnisa.dynamics.shooting import jumps
from omnisa.dynamics.shooting.jumps import (
    JUMP,
    LAPS,
    PERIOD,
    POWER,
    RADIUS,
    SHOT,
    STAYS,
    TOLERANCE,
    Jumps,
    kept,
)
from omnisa.dynamics.shooting.return_map import (
    Lap,
    allocate_lap,
    amplitude,
    extent,
    go_round,
    widest,
)
from omnisa.equations.solver_settings import FINEST
from omnisa.util import effort
from omnisa.util.arrays import Floats, Ints, Mask

MAX_LAPS = 40  # in one attempt; from a wide spiral down to a focus takes about ten
MAX_SETBACKS = 10  # jumps that are undone, or laps that allow none; chaos is soon given up
RADIUS_GROWTH = 1.5  # of the trust region, after a jump that was borne out; it halves otherwise
MAX_MISS = 0.4  # of a jump: its correction by the next lap. Near a Hopf bifurcation it is 0.3
LINEAR_MISS = 0.15  # the same, where a small spiral seems to be linear
MAX_LINEAR_AMPLITUDE = 0.2  # within this, the nonlinear terms of a spiral only shrink
MIN_SLOW_LAPS = 4  # in a longer jump, an error along it only makes the run early or late
JUMP_ERROR = 1 / 3  # of the correction, since the departure from linearity grows as a square
MAX_ERROR = 0.1  # of a state's `extent`; near the edge of a basin, errors grow beyond it
CONVERGED = 1e-4  # of each amplitude: after so small a Newton step, little but noise is left
LAP_PRECISION = 0.1 * CONVERGED  # of the widest amplitude: a lap's tolerance, summed over a jump
FIRST_TOLERANCE = 10  # times the solver's; a step of order 8 stays far below its estimated error

Buffers = tuple[Workspace, Lap, Jumps]
Limits = tuple[int, float]  # the steps of a lap; the depth in log size from which a species is rare


class Shot(IntEnum):
    """The state of one run's iteration."""

    GOING = 0
    CYCLE = 1  # the run has been moved onto a stable cycle
    FOCUS = 2  # it has been moved to a small spiral that shrinks
    FAILED = 3


@inner
def _lay_section(work: Workspace, memory: Packs, logged: Mask) -> None:
    """Leave out of the section any species that has fallen by more than it oscillates."""
    state = packs(work.state)
    for i in range(len(logged)):
        top = kept(memory, jumps.TOP)[i] = maximum(part(state, HIGH)[i], kept(memory, jumps.TOP)[i])
        fallen = top - part(state, HIGH)[i] if logged[i] else broadcast(0)
        counts = (part(state, Z)[i] > -np.inf) & (fallen <= 1 + amplitude(work, i))
        part(state, WEIGHT)[i] = where(counts, 1, 0)


@inner
def _is_small(work: Workspace, own: Jumps) -> Pack:
    """Whether each species is lost, or hardly oscillates and has not drifted in the last jump."""
    jump, stays, small = kept(packs(own.memory), JUMP), packs(own.vectors)[STAYS], broadcast(0) == 0
    for i in range(len(jump)):
        width = amplitude(work, i)
        still = (width < MAX_LINEAR_AMPLITUDE) & (abs(jump[i]) <= 2 * width + CONVERGED)
        small &= still | (stays[i] == 0)
    return small


@inner
def _add_error_of_jump(work: Workspace, own: Jumps, here: Pack) -> None:
    state, jump, vectors = packs(work.state), kept(packs(own.memory), JUMP), packs(own.vectors)
    correction, reach, along, square = (
        vectors[jumps.CORRECTION],
        vectors[jumps.REACH],
        broadcast(0),
        broadcast(0),
    )
    for i in range(len(jump)):
        weighted = jump[i] / (reach[i] * reach[i])
        along, square = along + weighted * correction[i], square + weighted * jump[i]
    along = where((packs(own.memory)[LAPS] > MIN_SLOW_LAPS) & (square > 0), along / square, 0)
    for i in range(len(jump)):
        error = JUMP_ERROR * (correction[i] - along * jump[i]) * part(state, SCALE)[i]
        part(state, ERROR)[i] += where(here & (vectors[STAYS, i] > 0), error, 0)


@inner
def _note_end_of_lap(work: Workspace, own: Jumps, here: Pack) -> None:
    """Keep the end of the lap and its error. Leave the start's error in `work.error`, in scales."""
    state, memory, error = packs(work.state), packs(own.memory), packs(work.error)
    end, end_error = kept(memory, jumps.LAP_END), kept(memory, jumps.LAP_END_ERROR)
    z, scale, d = part(state, Z), part(state, SCALE), packs(own.vectors)[jumps.DISPLACEMENT]
    for i in range(len(z)):
        error[i] = part(state, ERROR)[i] / scale[i]
    for i in range(len(z)):
        end[i] = where(here, z[i] + d[i] * scale[i], end[i])
        carried = dot(packs(own.matrices)[POWER, i], error) * scale[i]
        end_error[i] = where(here, carried, end_error[i])


@inner
def _move(work: Workspace, own: Jumps, undone: Pack, stops: Pack) -> Pack:
    """Make the jump or undo the last, and carry the errors. Returns whose errors are too large."""
    state, memory, power = packs(work.state), packs(own.memory), packs(own.matrices)[POWER]
    z, scale, largest, astray = part(state, Z), part(state, SCALE), widest(work), undone & ~undone
    for i in range(len(z)):
        jump, error = kept(memory, JUMP)[i] * scale[i], dot(power[i], packs(work.error))
        astray |= part(state, WEIGHT)[i] * abs(error) > MAX_ERROR * extent(work, i, largest)
        z[i] = where(undone, kept(memory, jumps.LAP_END)[i], where(stops, z[i], z[i] + jump))
        part(state, ERROR)[i] = where(
            undone, kept(memory, jumps.LAP_END_ERROR)[i], error * scale[i]
        )
        kept(memory, jumps.PREDICTED)[i] = dot(power[i], packs(own.vectors)[jumps.DISPLACEMENT])
        # A section through the centre of a small spiral keeps its map linear.
        outward = jump - part(state, columns.INTEGRAL)[i] / memory[PERIOD]
        kept(memory, jumps.RADIAL)[i] = where(
            (largest < 1) & ~undone & (z[i] > -np.inf), outward, 0
        )
    return astray & ~undone


@inner
def _has_converged(work: Workspace, own: Jumps) -> Pack:
    """Whether the jump is tiny, and the lap precise enough to say so. Sets the next tolerance."""
    memory, sums, stays = (
        packs(own.memory),
        packs(own.matrices)[jumps.SUM],
        packs(own.vectors)[STAYS],
    )
    n, gain, tiny = len(stays), broadcast(1), broadcast(0) == 0
    for i in range(n):
        allowed = CONVERGED * (amplitude(work, i) + MIN_AMPLITUDE)
        tiny &= (stays[i] == 0) | (abs(kept(memory, JUMP)[i]) <= allowed)
        for j in range(n):
            packs(own.last_sum)[i * n + j] = sums[i, j]
            gain = maximum(where(stays[i] > 0, abs(sums[i, j]), 0), gain)
    used, needed = (
        memory[TOLERANCE],
        maximum(LAP_PRECISION * minimum(widest(work), 1) / gain, FINEST),
    )
    memory[TOLERANCE] = minimum(needed, used)
    return tiny & (used <= FIRST_TOLERANCE * needed)


@inner
def _iteration(
    jacobian: int, flags: tuple[Mask, Mask], buffers: Buffers, limits: Limits, width: int
) -> None:
    """One lap and one jump in each lane."""
    (work, lap, own), (steps, rare), memory = buffers, limits, packs(buffers[2].memory)
    radial, tolerance = kept(memory, jumps.RADIAL), memory[TOLERANCE]
    memory[PERIOD], returned = go_round(jacobian, flags, work, lap, radial, tolerance, steps, width)
    jumps.linearise(work, lap, own, flags, rare, returned)

    miss, jump = jumps.judge_last_jump(work, own, packs(lap.k)[0])
    # The miss of Newton's last steps is mostly noise.
    undone = (memory[LAPS] > 1) & ~(returned & (miss <= MAX_MISS * jump + CONVERGED))
    wider = minimum(RADIUS_GROWTH * memory[RADIUS], 1)
    memory[RADIUS] = where(undone, minimum(jump, memory[RADIUS]) / 2, wider)
    _add_error_of_jump(work, own, (memory[LAPS] > 1) & ~undone)

    largest, before = widest(work), memory[jumps.WIDEST]
    memory[jumps.WIDEST] = where(undone, before, largest)
    focus = returned & (largest < (1 - jumps.MAX_JUMP / 2) * before) & (miss < LINEAR_MISS * jump)
    focus = (focus & _is_small(work, own)) | (~undone & (largest < LEAST_ORBIT))

    _lay_section(work, memory, flags[0])
    _note_end_of_lap(work, own, ~undone)
    memory[LAPS], stable = jumps.longest_jump(own, returned & ~undone & ~focus)
    astray, arrived = _move(work, own, undone, focus), _has_converged(work, own) & stable
    memory[jumps.SETBACKS] += where(returned, where(memory[LAPS] == 1, 1, 0), 2)
    shot = where(memory[jumps.SETBACKS] > MAX_SETBACKS, Shot.FAILED.value, Shot.GOING.value)
    shot = where(focus, Shot.FOCUS.value, where(arrived, Shot.CYCLE.value, shot))
    memory[SHOT] = where(astray | ~(undone | (memory[PERIOD] > 0)), Shot.FAILED.value, shot)


@compiled
def iterate_laps(
    jacobian: int,
    flags: tuple[Mask, Mask],
    tables: tuple[Floats, Floats, Floats, Floats, Floats],
    rows: Ints,
    buffers: Buffers,
    limits: Limits,
) -> None:
    """Iterate until no run is going. After each lap, those that are left are gathered anew."""
    (work, _, own), count = buffers, len(rows)
    places = work.state, work.state[tables[0].shape[1] :], own.memory, own.last_sum, work.q
    for _ in range(MAX_LAPS):
        left = 0
        for start in range(0, count, LANES):
            width = min(LANES, count - start)
            for k in range(len(tables)):
                for lane in range(LANES):
                    load(tables[k], rows[start + min(lane, width - 1)], places[k], lane)
            _iteration(jacobian, flags, buffers, limits, width)
            for lane in range(width):
                for k in range(len(tables) - 1):
                    unload(tables[k], rows[start + lane], places[k], lane)
                rows[left] = rows[start + lane]
                left += own.memory[SHOT, lane] == Shot.GOING.value
        count = left


def shoot(batch: Batch, top: Floats, rare: float, max_steps: int) -> tuple[Ints, Floats]:
    """Move each run of the batch towards its cycle. Returns its `Shot` and its last lap's period.

    `top` holds each state's highest coordinate so far, and is kept up to date. A species is lost if
    it falls, `rare` below that. The batch's monitors describe the last lap, of at most `max_steps`.
    """
    system, (runs, n) = batch.system, batch.z.shape
    memory, steps_before = np.zeros((runs, jumps.SCALARS + jumps.VECTORS * n)), batch.steps.sum()
    tops = memory[:, jumps.SCALARS : jumps.SCALARS + n]
    memory[:, TOLERANCE], memory[:, RADIUS] = FIRST_TOLERANCE * batch.settings.tolerance, 1.0
    tops[:] = top
    batch.weight[:] = (batch.z > -np.inf) & ~(system.logged & (top - batch.z > rare))
    tables = batch.table, batch.monitored, memory, np.zeros((runs, n * n)), batch.q
    buffers = batch.lanes(), allocate_lap(n), jumps.allocate_jumps(n)
    flags, limits = (system.logged, ~system.has_inflow), (max_steps, rare)
    with system.calling():
        iterate_laps(system.kernels[1], flags, tables, np.arange(runs), buffers, limits)
    effort.spend(batch.steps.sum() - steps_before)
    top[:] = tops
    return memory[:, SHOT].astype(int), memory[:, PERIOD]
