"""Newton's method."""

from typing import NamedTuple

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import PEAK, T, Z, columns, gather, part, unload
from omnisa.dynamics.kernels.cache import compiled, inner
from omnisa.dynamics.kernels.linalg import factor, norm, substitute
from omnisa.dynamics.kernels.packs import (
    LANES,
    bits,
    call,
    lanes,
    least,
    most,
    packs,
    spread,
    where,
)


class Lanes(NamedTuple):
    """The lanes' copy of a block of runs, and room to work on it."""

    state: Floats
    q: Floats
    root: Floats
    linearised: Floats
    jacobian: Floats
    vectors: Floats
    matrices: Floats
    level: Floats


def allocate(n: int, constants: int) -> Lanes:
    return Lanes(
        state=lanes(columns(n)),
        q=lanes(constants),
        root=lanes(n),
        linearised=lanes(n + n * n),
        jacobian=lanes(n, n),
        vectors=lanes(5, n),
        matrices=lanes(4, n, n),
        level=lanes(1),
    )


@inner
def linearise(kernel: int, b: Lanes, width: int) -> None:
    """The Jacobian at the root, in units of the peaks. An absent state is cut off and decays."""
    state, z, values, jacobian = (
        packs(b.state),
        packs(b.root),
        packs(b.linearised),
        packs(b.jacobian),
    )
    n, unit = len(z), part(state, PEAK)
    call(kernel, state[T:], z, b.q, values, width)
    for i in range(n):
        inverse = 1 / unit[i]
        for j in range(n):
            slope = values[n + i * n + j] * unit[j] * inverse
            jacobian[i, j] = where(least(z[i], z[j]) > -np.inf, slope, 0)
    decay = -norm(jacobian) / n - 1e-100
    for i in range(n):
        jacobian[i, i] = where(z[i] > -np.inf, jacobian[i, i], decay)


@inner
def _drop_fading(b: Lanes, can_vanish: Mask) -> bool:
    """Remove the species that decline and no longer matter; they make the Jacobian singular."""
    z, rates, jacobian, dropped = packs(b.root), packs(b.linearised), packs(b.jacobian), 0
    for j in range(len(z)):
        if can_vanish[j]:
            influence = spread(0)
            for i in range(len(z)):
                influence = most(abs(jacobian[i, j]), influence)
            fading = (z[j] > -np.inf) & (influence < -0.01 * rates[j])
            z[j], dropped = where(fading, -np.inf, z[j]), dropped | bits(fading)
    return dropped != 0


@compiled
def _newton(
    kernel: int,
    logged: Mask,
    can_vanish: Mask,
    tables: tuple[Floats, Floats],
    rows: Ints,
    iterations: int,
    roots: Floats,
    found: Mask,
    b: Lanes,
) -> None:
    """Seek a root from each run's state; a species that `can_vanish` may be absent from it."""
    n, state, z, rates = len(logged), packs(b.state), packs(b.root), packs(b.linearised)
    unit, jacobian = part(state, PEAK), packs(b.jacobian)
    step, pivots = packs(b.vectors)[0], packs(b.vectors)[1]
    for start in range(0, len(rows), LANES):
        block = rows[start : start + LANES]
        gather(tables[0], block, b.state)
        gather(tables[1], block, b.q)
        for i in range(n):
            z[i] = part(state, Z)[i]
        busy, converged = spread(0) == 0, spread(0) < 0
        for iteration in range(iterations):
            linearise(kernel, b, len(block))
            if iteration == 0 and _drop_fading(b, can_vanish):
                linearise(kernel, b, len(block))
            for i in range(n):
                step[i] = where(z[i] > -np.inf, -rates[i] / unit[i], 0)
            factor(jacobian, pivots)
            substitute(jacobian, pivots, step)
            damping, relative = spread(1), spread(0)
            for i in range(n):
                damping = least(1.5 / abs(step[i]), damping)
                relative += abs(step[i]) / (spread(1) if logged[i] else abs(z[i]) / unit[i] + 1e-6)
                if can_vanish[i]:
                    # A step below -1 in log size is one to a negative size.
                    lost = busy & (step[i] < -1) & (rates[i] < 0)
                    z[i], damping = where(lost, -np.inf, z[i]), where(lost, 0, damping)
            for i in range(n):
                z[i] = where(busy, z[i] + damping * step[i] * unit[i], z[i])
            converged |= busy & (relative <= 1e-8)
            busy &= relative > 1e-8
            if not bits(busy) & ((1 << len(block)) - 1):
                break
        for lane in range(len(block)):
            found[start + lane] = bits(converged) >> lane & 1
            unload(roots, block[lane], b.root, lane)


def find_roots(batch: Batch, rows: Ints, roots: Floats, iterations: int, can_vanish: Mask) -> Ints:
    """Fill `roots` by Newton's method from the runs' states. Return the runs that have one."""
    system, found = batch.system, np.zeros(len(rows), bool)
    given = system.kernels[1], system.logged, can_vanish, (batch.table, batch.q)
    _newton(*given, rows, iterations, roots, found, allocate(system.n, batch.q.shape[1]))
    system.raise_pending()
    return rows[found]
