"""Damped Newton iteration for equilibria, with one run in each lane."""

import numpy as np

from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.columns import SCALE, T
from omnisa.dynamics.integration.conservation import distance
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.linalg import factor, norm, substitute
from omnisa.dynamics.kernels.ops import bitmask, broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import LANES, Pack, call, packs
from omnisa.dynamics.kernels.rows import gather, load, unload
from omnisa.util.arrays import Floats, Ints, Mask

STEP_TOLERANCE = 1e-8  # relative; after a step this small, the error is at the level of round-off
MIN_RELATIVE_SIZE = 1e-6  # a plain state's step is relative down to this fraction of its scale
MAX_NEWTON_STEP = 1.5  # in log size; further out, the linear model says little
MAX_INFLUENCE = 0.01  # drop a species whose effect on all rates is below this times its decline
TINY_RATE = 1e-100  # keeps the norm of a Jacobian above 0


@inner
def linearise(kernel: int, logged: Mask, work: Workspace, width: int) -> Pack:
    """Put the rates and the Jacobian at `work.trial` into `work.linearised` and `work.matrix`.

    The Jacobian is in units of the scales. An absent state is cut off from the others, and decays.
    So does any departure from a conserved total, at the rate that is returned. That leaves the flow
    as it is where the totals hold, and removes their eigenvalues of 0.
    """
    state, z = packs(work.state), packs(work.trial)
    values, jacobian = packs(work.linearised), packs(work.matrix)
    n, scale, totals, normal = len(z), part(state, SCALE), packs(work.totals), packs(work.error)
    call(kernel, state[T:], z, work.q, values, width)
    for i in range(n):
        inverse = 1 / scale[i]
        for j in range(n):
            slope = values[n + i * n + j] * scale[j] * inverse
            jacobian[i, j] = where(minimum(z[i], z[j]) > -np.inf, slope, 0)
    size = norm(jacobian) + TINY_RATE
    pull = 2 * size
    for k in range(len(totals)):
        off = distance(totals[k], z, scale, logged, normal)
        for i in range(n):
            values[i] -= pull * off * normal[i] * scale[i]
            for j in range(n):
                jacobian[i, j] -= pull * normal[i] * normal[j]
    for i in range(n):
        jacobian[i, i] = where(z[i] > -np.inf, jacobian[i, i], -size / n)
    return pull


@inner
def _drop_fading(work: Workspace, can_vanish: Mask) -> bool:
    """Remove the species that decline and hardly matter; they make the Jacobian singular."""
    z, rates, jacobian, dropped = packs(work.trial), packs(work.linearised), packs(work.matrix), 0
    for j in range(len(z)):
        if can_vanish[j]:
            influence = broadcast(0)
            for i in range(len(z)):
                influence = maximum(abs(jacobian[i, j]), influence)
            fading = (z[j] > -np.inf) & (influence < -MAX_INFLUENCE * rates[j])
            z[j], dropped = where(fading, -np.inf, z[j]), dropped | bitmask(fading)
    return dropped != 0


@inner
def _step(work: Workspace, logged: Mask, can_vanish: Mask, busy: Pack) -> Pack:
    """One damped step in the busy lanes. Returns its relative size."""
    z, rates, scale = packs(work.trial), packs(work.linearised), part(packs(work.state), SCALE)
    step, pivots, jacobian = packs(work.delta), packs(work.vectors)[0], packs(work.matrix)
    for i in range(len(z)):
        step[i] = where(z[i] > -np.inf, -rates[i] / scale[i], 0)
    factor(jacobian, pivots)
    substitute(jacobian, pivots, step)
    damping, relative = broadcast(1), broadcast(0)
    for i in range(len(z)):
        damping = minimum(MAX_NEWTON_STEP / abs(step[i]), damping)
        unit = broadcast(1) if logged[i] else abs(z[i]) / scale[i] + MIN_RELATIVE_SIZE
        relative += abs(step[i]) / unit
        if can_vanish[i]:
            # A step below -1 in log size is one to a negative size.
            lost = busy & (step[i] < -1) & (rates[i] < 0)
            z[i], damping = where(lost, -np.inf, z[i]), where(lost, 0, damping)
    for i in range(len(z)):
        z[i] = where(busy, z[i] + damping * step[i] * scale[i], z[i])
    return relative


@compiled
def iterate(
    kernel: int,
    flags: tuple[Mask, Mask],
    tables: tuple[Floats, Floats],
    rows: Ints,
    roots: Floats,
    iterations: int,
    work: Workspace,
) -> None:
    """Replace each starting point in `roots` by its root, or by NaN. See `find_roots`."""
    (logged, can_vanish), z = flags, packs(work.trial)
    for start in range(0, len(rows), LANES):
        width = min(LANES, len(rows) - start)
        gather(tables, rows[start : start + width], work.state, work.q)
        for lane in range(LANES):
            load(roots, start + min(lane, width - 1), work.trial, lane)
        busy, converged = broadcast(0) == 0, broadcast(0) < 0
        for iteration in range(iterations):
            linearise(kernel, logged, work, width)
            if iteration == 0 and _drop_fading(work, can_vanish):
                linearise(kernel, logged, work, width)
            relative = _step(work, logged, can_vanish, busy)
            converged |= busy & (relative <= STEP_TOLERANCE)
            busy &= relative > STEP_TOLERANCE
            if not bitmask(busy) & ((1 << width) - 1):
                break
        for i in range(len(z)):
            z[i] = where(converged, z[i], np.nan)
        for lane in range(width):
            unload(roots, start + lane, work.trial, lane)


def find_roots(batch: Batch, rows: Ints, starts: Floats, iterations: int, drop: bool) -> Floats:
    """The root from each start, (rows, n), or NaN. With `drop`, species may be absent from it."""
    system, roots = batch.system, np.array(starts, order="C")
    flags = system.logged, system.can_vanish & system.logged & drop
    tables = batch.table, batch.q
    with system.calling():
        iterate(system.kernels[1], flags, tables, rows, roots, iterations, batch.lanes())
    return roots
