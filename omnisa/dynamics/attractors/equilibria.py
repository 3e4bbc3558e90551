"""Newton's method, and the test that a run is bound for the root that it found."""

from typing import NamedTuple

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.integration.orbits import PEAK, T, Z, columns, gather, part, unload
from omnisa.dynamics.kernels.cache import compiled, inner
from omnisa.dynamics.kernels.linalg import dot, factor, lyapunov, norm, substitute
from omnisa.dynamics.kernels.packs import (
    LANES,
    Pack,
    Packs,
    bits,
    call,
    lanes,
    least,
    most,
    packs,
    spread,
    sqrt,
    where,
)


class Block(NamedTuple):
    """The lanes' copy of a block of runs, and room to work on it."""

    state: Floats
    q: Floats
    root: Floats
    linearised: Floats
    jacobian: Floats
    vectors: Floats
    matrices: Floats
    level: Floats


def allocate(n: int, constants: int) -> Block:
    return Block(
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
def _linearise(kernel: int, b: Block, width: int) -> None:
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
def _drop_fading(b: Block, can_vanish: Mask) -> bool:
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
def newton(
    kernel: int,
    logged: Mask,
    can_vanish: Mask,
    tables: tuple[Floats, Floats],
    rows: Ints,
    iterations: int,
    roots: Floats,
    found: Mask,
    b: Block,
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
            _linearise(kernel, b, len(block))
            if iteration == 0 and _drop_fading(b, can_vanish):
                _linearise(kernel, b, len(block))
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


@inner
def _flow(kernel: int, b: Block, way: Packs, reach: Pack, flow: Packs, width: int) -> None:
    """The rates at `root + reach * way`, with the species that the root lacks as they are now."""
    state, root, point = packs(b.state), packs(b.root), packs(b.vectors)[4]
    now, unit = part(state, Z), part(state, PEAK)
    for i in range(len(root)):
        point[i] = where(root[i] > -np.inf, root[i] + reach * way[i] * unit[i], now[i])
    call(kernel, state[T:], point, b.q, flow, width)
    for i in range(len(root)):
        flow[i] /= unit[i]


@inner
def _points_inward(kernel: int, b: Block, way: Packs, level: Pack, width: int) -> Pack:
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
def _margin(kernel: int, b: Block, width: int) -> Pack:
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
def certify(
    kernels: tuple[int, int],
    tables: tuple[Floats, Floats],
    rows: Ints,
    roots: Floats,
    trapped: Mask,
    levels: Floats,
    b: Block,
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
        _linearise(jacobian, b, width)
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
