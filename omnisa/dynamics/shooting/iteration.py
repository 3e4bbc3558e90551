"""Shooting for a stable cycle: Newton's method on the Poincaré map, damped so as to follow the run.

With d the displacement in one lap and A the map's derivative, k laps of the linearised map move a
run by `(I + A + ... + A**(k-1)) d`. Each iteration doubles k while this jump stays within a trust
region. Where the powers of A vanish, all Floquet multipliers are below 1 and the jump is Newton's
step. Otherwise it leads away from an unstable orbit, as the run itself would go.

The next lap tests each jump. If its displacement is not the predicted one, the jump is undone.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from omnisa.dynamics.integration import columns
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.columns import CHANGE, ERROR, HIGH, SCALE, WEIGHT, Z
from omnisa.dynamics.integration.conservation import distance
from omnisa.dynamics.integration.monitors import LEAST_ORBIT, MIN_AMPLITUDE
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.linalg import dot
from omnisa.dynamics.kernels.ops import bitmask, broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import LANES, Pack, Packs, lanes, packs, row_viewer
from omnisa.dynamics.kernels.rows import load, unload
from omnisa.dynamics.shooting.return_map import (
    Lap,
    across,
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
MAX_SETBACKS = 6  # jumps that are undone, or laps that allow none; chaos is soon given up
MAX_DOUBLINGS = 22  # a multiplier within 2e-6 of 1 is not told from that of a neutral cycle
VANISHED = 1e-3  # the largest entry of a power of A that counts as 0
MAX_JUMP = 0.25  # of a state's `extent`: at most half way to the centre of a spiral
MAX_FALL = 0.7  # of its depth below its highest size: the jump of a species that has become rare
RADIUS_GROWTH = 1.5  # of the trust region, after a jump that was borne out; it halves otherwise
MAX_MISS = 0.4  # of a jump: its correction by the next lap. Near a Hopf bifurcation it is 0.3
LINEAR_MISS = 0.15  # the same, where a small spiral seems to be linear
MAX_LINEAR_AMPLITUDE = 0.2  # within this, the nonlinear terms of a spiral only shrink
MAX_ERROR = 0.03  # of a state's `extent`: the most that an error in the start may grow to
CONVERGED = (
    1e-4  # of each amplitude: after a Newton step this small, little more than noise is left
)
LAP_PRECISION = 0.1 * CONVERGED  # of the widest amplitude: a lap's tolerance times what sums it


class Shot(IntEnum):
    """The state of one run's iteration."""

    GOING = 0
    CYCLE = 1  # the run has been moved onto a stable cycle
    FOCUS = 2  # it has been moved to a small spiral that shrinks
    FAILED = 3


# What a run keeps from lap to lap: scalars, then vectors. The matrix of the last jump is apart.
SCALARS, VECTORS = 7, 6
SHOT, PERIOD, TOLERANCE, RADIUS, SETBACKS, LAPS, WIDEST = range(SCALARS)
TOP, RADIAL, JUMP, PREDICTED, LAP_END, LAP_END_ERROR = range(VECTORS)
kept = row_viewer(SCALARS, VECTORS)


class _Shooting(NamedTuple):
    memory: Floats  # the columns above
    sums: Floats  # (n*n,): I + A + ... of the last jump, which is in scales, as JUMP and PREDICTED
    matrices: Floats  # (3, n, n): a power of A, the sum of the powers below it, and a product
    vectors: Floats  # (4, n): the displacement, the largest jumps, 1 unless lost, and a product


@inner
def _lay_section(work: Workspace, memory: Packs, logged: Mask) -> None:
    """Leave out of the section any species that has fallen by more than it oscillates."""
    state = packs(work.state)
    for i in range(len(logged)):
        top = kept(memory, TOP)[i] = maximum(part(state, HIGH)[i], kept(memory, TOP)[i])
        fallen = top - part(state, HIGH)[i] if logged[i] else broadcast(0)
        counts = (part(state, Z)[i] > -np.inf) & (fallen <= 1 + amplitude(work, i))
        part(state, WEIGHT)[i] = where(counts, 1, 0)


@inner
def _linearise(
    work: Workspace, lap: Lap, own: _Shooting, flags: tuple[Mask, Mask], rare: float, returned: Pack
) -> None:
    """Put the displacement, A, the largest jumps and the states that are not lost into `own`."""
    state, point, rates = packs(work.state), packs(lap.point), packs(lap.k)[0]
    z, scale, change = part(state, Z), part(state, SCALE), part(state, CHANGE)
    a, vectors, n = packs(own.matrices)[0], packs(own.vectors), len(z)
    d, reach, stays, column = vectors[0], vectors[1], vectors[2], vectors[3]
    speed, largest, (logged, one_signed) = across(work, rates), widest(work), flags
    speed = where(returned, speed, np.inf)  # an orbit that did not return ends where it is
    late = across(work, change) / speed
    for i in range(n):
        change[i] = where(z[i] > -np.inf, change[i] - late * rates[i], 0)
        d[i], reach[i] = change[i] / scale[i], MAX_JUMP * minimum(extent(work, i, largest), 4)
        lost = z[i] == -np.inf
        if logged[i]:
            depth = kept(packs(own.memory), TOP)[i] - part(state, HIGH)[i]
            lost |= (depth > rare) & (d[i] < 0)
            sunk = part(state, WEIGHT)[i] == 0
            reach[i] = where(sunk, maximum(MAX_FALL * (depth - 1), reach[i]), reach[i])
        elif one_signed[i]:
            reach[i] = minimum(MAX_FALL * abs(z[i]) / scale[i] + FINEST, reach[i])
        reach[i], stays[i] = where(lost, np.inf, reach[i]), where(lost, 0, 1)
    for j in range(n):
        for i in range(n):
            column[i] = point[n + i * n + j]
        late = across(work, column) / speed
        for i in range(n):
            slope = (column[i] - late * rates[i]) * scale[j] / scale[i]
            a[i, j] = where((minimum(z[i], z[j]) > -np.inf) & (stays[i] <= stays[j]), slope, 0)
    # Each conserved total would give a multiplier of 1, so A is made to restore it at once.
    for k in range(len(work.totals)):
        off = distance(packs(work.totals)[k], z, scale, logged, column) + dot(column, d)
        for j in range(n):
            d[j], normal = d[j] - off * column[j], broadcast(0)
            for i in range(n):
                normal += column[i] * a[i, j]
            for i in range(n):
                a[i, j] -= normal * column[i]


@inner
def _miss(work: Workspace, own: _Shooting, start_rates: Packs) -> tuple[Pack, Pack]:
    """The correction of the last jump by the lap after it, and that jump; both in largest jumps."""
    memory, vectors, scale = packs(own.memory), packs(own.vectors), part(packs(work.state), SCALE)
    d, reach, stays, surprise, n = vectors[0], vectors[1], vectors[2], vectors[3], len(scale)
    for i in range(n):
        surprise[i] = (d[i] - kept(memory, PREDICTED)[i]) * scale[i]
    late = across(work, surprise) / across(work, start_rates)  # the section has turned since
    for i in range(n):
        surprise[i] = where(stays[i] > 0, (surprise[i] - late * start_rates[i]) / scale[i], 0)
    miss = jump = broadcast(0)
    for i in range(n):
        correction = dot(packs(own.sums)[i * n : i * n + n], surprise)
        miss = maximum(abs(correction) / reach[i], miss) + 0 * correction
        jump = maximum(abs(kept(memory, JUMP)[i]) / reach[i], jump)
    return miss, jump


@inner
def _is_small(work: Workspace, own: _Shooting) -> Pack:
    """Whether each species is lost, or hardly oscillates and has not drifted in the last jump."""
    jump, stays, small = kept(packs(own.memory), JUMP), packs(own.vectors)[2], broadcast(0) == 0
    for i in range(len(jump)):
        width = amplitude(work, i)
        still = (width < MAX_LINEAR_AMPLITUDE) & (abs(jump[i]) <= 2 * width + CONVERGED)
        small &= still | (stays[i] == 0)
    return small


@inner
def _times_power(own: _Shooting, which: int, keep: float, here: Pack) -> None:
    """In the lanes `here`, multiply one of the matrices by `keep` plus the power of A."""
    matrices = packs(own.matrices)
    power, matrix, product, n = matrices[0], matrices[which], matrices[2], matrices.shape[1]
    for i in range(n):
        for j in range(n):
            total = keep * matrix[i, j]
            for m in range(n):
                total += power[i, m] * matrix[m, j]
            product[i, j] = total
    for i in range(n):
        for j in range(n):
            matrix[i, j] = where(here, product[i, j], matrix[i, j])


@inner
def _longest_jump(own: _Shooting, going: Pack) -> tuple[Pack, Pack]:
    """Put the jump into `JUMP`. Returns its number of laps, and whether it is Newton's step."""
    memory, matrices, vectors = packs(own.memory), packs(own.matrices), packs(own.vectors)
    power, jump, laps, vanished = matrices[0], kept(memory, JUMP), broadcast(1), going & ~going
    d, reach, stays, longer, n = vectors[0], vectors[1], vectors[2], vectors[3], len(power)
    for i in range(n):
        jump[i] = d[i]
        for j in range(n):
            matrices[1, i, j] = broadcast(1.0 if i == j else 0.0)
    for _ in range(MAX_DOUBLINGS):
        small = going
        for i in range(n):
            longer[i] = jump[i] + dot(power[i], jump)
            for j in range(n):
                small &= (stays[i] == 0) | (abs(power[i, j]) < VANISHED)
            going &= abs(longer[i]) <= memory[RADIUS] * reach[i]
        vanished, going = vanished | small, going & ~small
        if not bitmask(going):
            break
        for i in range(n):
            jump[i] = where(going, longer[i], jump[i])
        _times_power(own, 1, 1.0, going)
        _times_power(own, 0, 0.0, going)
        laps = where(going, 2 * laps, laps)
    return laps, vanished


@inner
def _jump(
    work: Workspace, own: _Shooting, jumps: Pack, undone: Pack, stops: Pack
) -> tuple[Pack, Pack]:
    """Move the runs, and carry their errors. Returns which have arrived, and which have failed."""
    state, memory, matrices = packs(work.state), packs(own.memory), packs(own.matrices)
    z, scale, error, n = part(state, Z), part(state, SCALE), part(state, ERROR), len(work.error)
    d, stays, lap_error = packs(own.vectors)[0], packs(own.vectors)[2], packs(work.delta)
    start_error, largest, sums = packs(work.error), widest(work), broadcast(1)
    for i in range(n):
        start_error[i] = error[i] / scale[i]
    for i in range(n):
        lap_error[i] = dot(matrices[0, i], start_error) * scale[i]
    laps, arrived = _longest_jump(own, jumps)
    failed = largest < 0
    for i in range(n):
        jump, end, end_error = (
            kept(memory, JUMP)[i],
            kept(memory, LAP_END),
            kept(memory, LAP_END_ERROR),
        )
        arrived &= (stays[i] == 0) | (abs(jump) <= CONVERGED * (amplitude(work, i) + MIN_AMPLITUDE))
        kept(memory, PREDICTED)[i], carried = (
            dot(matrices[0, i], d),
            dot(matrices[0, i], start_error),
        )
        failed |= (
            part(state, WEIGHT)[i] * abs(carried) > MAX_ERROR * extent(work, i, largest)
        ) & ~undone
        end[i] = where(undone, end[i], z[i] + d[i] * scale[i])
        end_error[i] = where(undone, end_error[i], lap_error[i])
        z[i] = where(stops, z[i], where(undone, end[i], z[i] + jump * scale[i]))
        error[i] = where(undone, end_error[i], carried * scale[i])
        # A section through the centre of a small spiral keeps its map linear.
        outward = jump * scale[i] - part(state, columns.INTEGRAL)[i] / memory[PERIOD]
        kept(memory, RADIAL)[i] = where((largest < 1) & jumps & (z[i] > -np.inf), outward, 0)
        for j in range(n):
            packs(own.sums)[i * n + j] = matrices[1, i, j]
            sums = maximum(where(stays[i] > 0, abs(matrices[1, i, j]), 0), sums)
    # The errors of a lap add up over a jump.
    needed = maximum(LAP_PRECISION * minimum(largest, 1) / sums, FINEST)
    arrived &= memory[TOLERANCE] <= 4 * needed
    memory[TOLERANCE] = minimum(needed, memory[TOLERANCE])
    memory[LAPS] = laps
    return arrived, failed


@inner
def _iteration(
    jacobian: int,
    flags: tuple[Mask, Mask],
    buffers: tuple[Workspace, Lap, _Shooting],
    limits: tuple[int, float, int],
    width: int,
) -> None:
    """One lap and one jump in each lane."""
    (work, lap, own), (steps, rare, _), memory = buffers, limits, packs(buffers[2].memory)
    radial, tolerance = kept(memory, RADIAL), memory[TOLERANCE]
    memory[PERIOD], returned = go_round(jacobian, flags, work, lap, radial, tolerance, steps, width)
    _linearise(work, lap, own, flags, rare, returned)
    miss, jump = _miss(work, own, packs(lap.k)[0])
    # The miss of Newton's last steps is mostly noise.
    undone = (memory[LAPS] > 1) & ~(returned & (miss <= MAX_MISS * jump + CONVERGED))
    largest = widest(work)
    shrinks = largest < (1 - MAX_JUMP / 2) * memory[WIDEST]
    focus = returned & shrinks & (miss < LINEAR_MISS * jump) & _is_small(work, own)
    focus |= ~undone & (largest < LEAST_ORBIT)
    wider = minimum(RADIUS_GROWTH * memory[RADIUS], 1)
    memory[RADIUS] = where(undone, minimum(jump, memory[RADIUS]) / 2, wider)
    memory[WIDEST] = where(undone, memory[WIDEST], largest)
    _lay_section(work, memory, flags[0])
    arrived, astray = _jump(work, own, returned & ~undone & ~focus, undone, focus)
    memory[SETBACKS] += where(returned, where(memory[LAPS] == 1, 1, 0), 2)
    shot = where(memory[SETBACKS] > MAX_SETBACKS, Shot.FAILED.value, Shot.GOING.value)
    shot = where(focus, Shot.FOCUS.value, where(arrived, Shot.CYCLE.value, shot))
    memory[SHOT] = where(~undone & (astray | ~(memory[PERIOD] > 0)), Shot.FAILED.value, shot)


@compiled
def iterate_laps(
    jacobian: int,
    flags: tuple[Mask, Mask],
    tables: tuple[Floats, Floats, Floats, Floats, Floats],
    rows: Ints,
    buffers: tuple[Workspace, Lap, _Shooting],
    limits: tuple[int, float, int],
) -> None:
    """Iterate until no run is going. After each lap, those that are left are gathered anew.

    `limits` are the steps of a lap, and the depth in log size from which a species is rare.
    """
    (work, _, own), count = buffers, len(rows)
    places = work.state, work.state[tables[0].shape[1] :], own.memory, own.sums, work.q
    for _ in range(limits[2]):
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
    memory, steps_before = np.zeros((runs, SCALARS + VECTORS * n)), batch.steps.sum()
    tops = memory[:, SCALARS : SCALARS + n]
    memory[:, TOLERANCE], memory[:, RADIUS], tops[:] = 10 * batch.settings.tolerance, 1.0, top
    batch.weight[:] = (batch.z > -np.inf) & ~(system.logged & (top - batch.z > rare))
    own = _Shooting(lanes(memory.shape[1]), lanes(n * n), lanes(3, n, n), lanes(4, n))
    tables = batch.table, batch.monitored, memory, np.zeros((runs, n * n)), batch.q
    buffers, flags = (batch.lanes(), allocate_lap(n), own), (system.logged, ~system.has_inflow)
    with system.calling():
        iterate_laps(
            system.kernels[1], flags, tables, np.arange(runs), buffers, (max_steps, rare, MAX_LAPS)
        )
    effort.spend(batch.steps.sum() - steps_before)
    top[:] = tops
    return memory[:, SHOT].astype(int), memory[:, PERIOD]
