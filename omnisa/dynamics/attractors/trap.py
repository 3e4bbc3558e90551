"""The test that a run is bound for a root."""

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.attractors.newton import Lanes, allocate, linearise
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import PEAK, T, Z, gather, part
from omnisa.dynamics.kernels.cache import compiled, inner
from omnisa.dynamics.kernels.linalg import dot, factor, lyapunov, norm, substitute
from omnisa.dynamics.kernels.packs import (
    LANES,
    Pack,
    Packs,
    bits,
    call,
    packs,
    spread,
    sqrt,
    where,
)


@inner
def _flow(kernel: int, b: Lanes, way: Packs, reach: Pack, flow: Packs, width: int) -> None:
    """The rates at `root + reach * way`, with the species that the root lacks as they are now."""
    state, root, point = packs(b.state), packs(b.root), packs(b.vectors)[4]
    now, unit = part(state, Z), part(state, PEAK)
    for i in range(len(root)):
        point[i] = where(root[i] > -np.inf, root[i] + reach * way[i] * unit[i], now[i])
    call(kernel, state[T:], point, b.q, flow, width)
    for i in range(len(root)):
        flow[i] /= unit[i]


@inner
def _points_inward(kernel: int, b: Lanes, way: Packs, level: Pack, width: int) -> Pack:
    """Whether the flow enters the ellipsoid, and the fading species fade, at both ends of a way."""
    root, now, p = packs(b.root), part(packs(b.state), Z), packs(b.matrices)[0]
    normal, flow = packs(b.vectors)[2], packs(b.vectors)[3]
    for i in range(len(root)):
        normal[i] = dot(p[i], way)
    square = dot(way, normal)
    reach, inward = sqrt(level / (square + 1e-200)), square >= 0
    for sign in (1.0, -1.0):
        _flow(kernel, b, way, sign * reach, flow, width)
        inward &= (square == 0) | (sign * dot(normal, flow) < 0)
        for i in range(len(root)):
            inward &= (root[i] > -np.inf) | (now[i] == -np.inf) | (flow[i] < 0)
    return inward


@inner
def _margin(kernel: int, b: Lanes, width: int) -> Pack:
    """The level beyond which the linear flow outweighs rounding, and the fading species' push."""
    root, rates, p = packs(b.root), packs(b.linearised), packs(b.matrices)[0]
    push, unit = packs(b.vectors)[3], part(packs(b.state), PEAK)
    _flow(kernel, b, unit, spread(0), push, width)
    for i in range(len(root)):
        push[i] = where(root[i] > -np.inf, push[i] - rates[i] / unit[i], 0)
    force, trace, speed = spread(0), spread(0), norm(packs(b.jacobian)) / len(root) ** 0.5
    for i in range(len(root)):
        component = dot(p[i], push) / speed
        force, trace = force + component * component, trace + p[i, i]
    return trace * (64 * force + 1e-18)


@compiled
def _certify(
    kernels: tuple[int, int],
    tables: tuple[Floats, Floats],
    rows: Ints,
    roots: Floats,
    trapped: Mask,
    levels: Floats,
    b: Lanes,
) -> None:
    """Whether each run is trapped near its root; and its level `e @ P @ e`, if that is stable.

    A run is trapped if the true flow points into an ellipsoid of P that holds it, and the
    species that the root lacks decline there. This is checked in the run's own direction,
    where the ellipsoid meets each axis, and where it is extreme in each coordinate.
    """
    (rates, jacobian), state, root = kernels, packs(b.state), packs(b.root)
    n, now, unit, growth = len(root), part(state, Z), part(state, PEAK), packs(b.linearised)
    way, pivots = packs(b.vectors)[0], packs(b.vectors)[1]
    p, room = packs(b.matrices)[0], packs(b.matrices)[1:]
    for start in range(0, len(rows), LANES):
        block = rows[start : start + LANES]
        width = len(block)
        gather(tables[0], block, b.state)
        gather(tables[1], block, b.q)
        gather(roots, block, b.root)
        linearise(jacobian, b, width)
        holds = lyapunov(packs(b.jacobian), p, room, pivots)
        for i in range(n):
            holds &= (root[i] > -np.inf) | (now[i] == -np.inf) | (growth[i] < 0)
            way[i] = where(root[i] > -np.inf, (now[i] - root[i]) / unit[i], 0)
        level = spread(0)
        for i in range(n):
            level += way[i] * dot(p[i], way)
            for j in range(n):
                room[0, i, j] = p[i, j]
        packs(b.level)[0] = where(holds, level, np.nan)
        level = 1.5 * level + _margin(rates, b, width)
        holds &= _points_inward(rates, b, way, level, width)
        factor(room[0], pivots)
        for j in range(n):
            if not bits(holds):
                break
            for i in range(n):
                way[i] = where(root[i] > -np.inf, 1.0 if i == j else 0.0, 0)
            holds &= _points_inward(rates, b, way, level, width)
            substitute(room[0], pivots, way)
            holds &= _points_inward(rates, b, way, level, width)
        for lane in range(width):
            trapped[start + lane], levels[start + lane] = bits(holds) >> lane & 1, b.level[0, lane]


def certify(batch: Batch, rows: Ints, roots: Floats) -> tuple[Mask, Floats]:
    result = np.zeros(len(rows), bool), np.zeros(len(rows))
    room = allocate(batch.system.n, batch.q.shape[1])
    _certify(batch.system.kernels, (batch.table, batch.q), rows, roots, *result, room)
    batch.system.raise_pending()
    return result
