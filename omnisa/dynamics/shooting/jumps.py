"""The linearised Poincaré map of the latest lap, and the jumps along it. All is in scales."""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.integration.columns import CHANGE, HIGH, SCALE, WEIGHT, Z
from omnisa.dynamics.integration.conservation import distance
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.linalg import dot
from omnisa.dynamics.kernels.ops import bitmask, broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, Packs, lanes, packs, row_viewer
from omnisa.dynamics.shooting.return_map import (
    Lap,
    across,
    extent,
    widest,
)
from omnisa.equations.solver_settings import FINEST
from omnisa.util.arrays import Floats, Mask

MAX_JUMP = 0.25  # of a state's `extent`: at most half way to the centre of a spiral
MAX_EXTENT = 4.0  # in log size; a cycle with deep troughs is no more linear for them
MAX_FALL = 0.7  # of its depth below its highest size: the jump of a species that has become rare
MAX_DOUBLINGS = 22  # a multiplier within 2e-6 of 1 is not told from that of a neutral cycle
VANISHED = 1e-3  # the largest entry of a power of A that counts as 0

# What a run keeps from lap to lap. Scalars: its `Shot`; the last lap's duration; the next one's
# tolerance; the trust region, as a part of the largest jumps; the count of setbacks; the laps in
# the last jump; and the widest amplitude before it.
SCALARS = 7
SHOT, PERIOD, TOLERANCE, RADIUS, SETBACKS, LAPS, WIDEST = range(SCALARS)
# Vectors: the highest coordinates; the way from the spiral's centre; the last jump, and the
# displacement that it predicts; and the end of the lap before it, with its error, to go back to.
VECTORS = 6
TOP, RADIAL, JUMP, PREDICTED, LAP_END, LAP_END_ERROR = range(VECTORS)
kept = row_viewer(SCALARS, VECTORS)

POWER, SUM, PRODUCT = range(3)  # the matrices: A**k, the sum of the powers below it, and scratch
# The vectors: d; the largest jumps; 1 for a state that is not lost; and scratch, twice.
DISPLACEMENT, REACH, STAYS, SCRATCH, CORRECTION = range(5)


class Jumps(NamedTuple):
    """Work arrays, with a last axis of `LANES`."""

    memory: Floats  # the columns that a run keeps
    last_sum: Floats  # (n*n,): the matrix `SUM` of the last jump, which it keeps too
    matrices: Floats  # (3, n, n)
    vectors: Floats  # (5, n)


def allocate_jumps(n: int) -> Jumps:
    return Jumps(lanes(SCALARS + VECTORS * n), lanes(n * n), lanes(3, n, n), lanes(5, n))


@inner
def linearise(
    work: Workspace, lap: Lap, own: Jumps, flags: tuple[Mask, Mask], rare: float, returned: Pack
) -> None:
    """Put the displacement, A, the largest jumps and the states that are not lost into `own`."""
    state, point, rates = packs(work.state), packs(lap.point), packs(lap.k)[0]
    z, scale, change = part(state, Z), part(state, SCALE), part(state, CHANGE)
    a, vectors, n = packs(own.matrices)[POWER], packs(own.vectors), len(z)
    d, reach, stays = vectors[DISPLACEMENT], vectors[REACH], vectors[STAYS]
    column = vectors[SCRATCH]
    speed, largest, (logged, one_signed) = across(work, rates), widest(work), flags
    speed = where(returned, speed, np.inf)  # an orbit that did not return ends where it is
    late = across(work, change) / speed
    for i in range(n):
        change[i] = where(z[i] > -np.inf, change[i] - late * rates[i], 0)
        d[i], reach[i] = (
            change[i] / scale[i],
            MAX_JUMP * minimum(extent(work, i, largest), MAX_EXTENT),
        )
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
def judge_last_jump(work: Workspace, own: Jumps, rates: Packs) -> tuple[Pack, Pack]:
    """Put the last jump's correction by this lap into `CORRECTION`.

    Returns the sizes of the correction and of the jump, as parts of the largest jumps.
    """
    memory, vectors, scale = packs(own.memory), packs(own.vectors), part(packs(work.state), SCALE)
    reach, surprise, correction, n = (
        vectors[REACH],
        vectors[SCRATCH],
        vectors[CORRECTION],
        len(scale),
    )
    for i in range(n):
        surprise[i] = (vectors[DISPLACEMENT, i] - kept(memory, PREDICTED)[i]) * scale[i]
    late = across(work, surprise) / across(work, rates)  # the section has turned since
    for i in range(n):
        surprise[i] = where(vectors[STAYS, i] > 0, (surprise[i] - late * rates[i]) / scale[i], 0)
    miss = jump = broadcast(0)
    for i in range(n):
        correction[i] = dot(packs(own.last_sum)[i * n : i * n + n], surprise)
        miss = maximum(abs(correction[i]) / reach[i], miss) + 0 * correction[i]  # keeps a NaN
        jump = maximum(abs(kept(memory, JUMP)[i]) / reach[i], jump)
    return miss, jump


@inner
def _times_power(own: Jumps, which: int, keep: float, here: Pack) -> None:
    """In the lanes `here`, multiply one of the matrices by `keep` plus the power of A."""
    matrices = packs(own.matrices)
    power, matrix, product, n = (
        matrices[POWER],
        matrices[which],
        matrices[PRODUCT],
        matrices.shape[1],
    )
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
def longest_jump(own: Jumps, going: Pack) -> tuple[Pack, Pack]:
    """Put the jump into `JUMP`. Returns its number of laps, and whether it is Newton's step."""
    memory, matrices, vectors = packs(own.memory), packs(own.matrices), packs(own.vectors)
    power, jump, laps, vanished = matrices[POWER], kept(memory, JUMP), broadcast(1), going & ~going
    d, reach, stays = vectors[DISPLACEMENT], vectors[REACH], vectors[STAYS]
    longer, n = vectors[SCRATCH], len(power)
    for i in range(n):
        jump[i] = d[i]
        for j in range(n):
            matrices[SUM, i, j] = broadcast(1.0 if i == j else 0.0)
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
        _times_power(own, SUM, 1.0, going)
        _times_power(own, POWER, 0.0, going)
        laps = where(going, 2 * laps, laps)
    return laps, vanished
