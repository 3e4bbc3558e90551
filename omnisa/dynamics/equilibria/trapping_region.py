"""The test that a run is trapped near a stable root.

The Jacobian there gives a quadratic Lyapunov function `e @ P @ e`, whose level sets are ellipsoids.
A run is trapped if the true flow points into an ellipsoid that holds it, and the species that the
root lacks decline there. That is tried where the ellipsoid meets each axis, where it is extreme in
each coordinate, and along the way from the run to the root.
"""

import numpy as np
from scipy import linalg

from omnisa.dynamics.equilibria.newton import linearise
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.columns import ERROR, SCALE, T, Z
from omnisa.dynamics.integration.conservation import distance
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.linalg import GROWN, dot, factor, lyapunov, norm, substitute
from omnisa.dynamics.kernels.ops import bitmask, broadcast, sqrt, where
from omnisa.dynamics.kernels.packs import LANES, Pack, Packs, call, lanes, packs
from omnisa.dynamics.kernels.rows import gather, load
from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.quiet import no_warnings

ROOM = 1.5
"""The ellipsoid's level, in multiples of the run's own."""
ROOM_FOR_ERRORS = 3.0
"""And of the level of its error. With the above, `(a + b)**2 <= 1.5*a**2 + 3*b**2`."""
ROOM_FOR_PUSH = 64.0
"""The ellipsoid is also eight times as wide as the dropped species could push the others."""
ROUNDING = 1e-18
"""And wide enough, at 1e-9, that the flow on it is more than rounding."""
WAYPOINTS = np.array([0.75, 0.5, 0.25])
"""Parts of the way from the root to the run. Another equilibrium would lie between them."""
LEAST_INFLOW = 0.5
"""There the flow must be this part of the linear one. It slows well before it stands still."""
MOST_IN_LANES = 45
"""States. For more, LAPACK finds P sooner than the lanes do."""

Flow = tuple[int, Mask, Pack, int]
"""The kernel of the rates, the logged states, the pull of the totals, and the lanes in use."""


@inner
def _flow(flow: Flow, w: Workspace, way: Packs, reach: Pack, with_dropped: bool) -> None:
    """Leave in `w.k[0]` the rates at `root + reach * way`, in units of the scales.

    The species that the root lacks are there as they are now, or else not at all.
    """
    (kernel, logged, pull, width), state, root = flow, packs(w.state), packs(w.trial)
    now, scale, totals = part(state, Z), part(state, SCALE), packs(w.totals)
    rates, point, normal = packs(w.k)[0], packs(w.k)[1], packs(w.k)[2]
    for i in range(len(root)):
        dropped = now[i] if with_dropped else root[i]
        point[i] = where(root[i] > -np.inf, root[i] + reach * way[i] * scale[i], dropped)
    call(kernel, state[T:], point, w.q, rates, width)
    for i in range(len(root)):
        rates[i] /= scale[i]
    for k in range(len(totals)):
        off = distance(totals[k], point, scale, logged, normal)
        for i in range(len(root)):
            rates[i] -= where(root[i] > -np.inf, pull * off * normal[i], 0)


@inner
def _outflow(w: Workspace, normal: Packs) -> Pack:
    total = broadcast(0)
    for i in range(len(normal)):
        total += where(packs(w.trial)[i] > -np.inf, normal[i] * packs(w.k)[0, i], 0)
    return total


@inner
def _level(p: Packs, way: Packs, normal: Packs) -> Pack:
    for i in range(len(way)):
        normal[i] = dot(p[i], way)
    return dot(way, normal)


@inner
def _points_inward(flow: Flow, w: Workspace, p: Packs, way: Packs, level: Pack) -> Pack:
    """Whether the flow enters the ellipsoid, and the dropped species fall, at both its ends."""
    root, now, normal = packs(w.trial), part(packs(w.state), Z), packs(w.error)
    square = _level(p, way, normal)
    reach, inward = where(square > 0, sqrt(level / square), 0), square >= 0
    for sign in (1.0, -1.0):
        _flow(flow, w, way, sign * reach, True)
        inward &= (square == 0) | (sign * _outflow(w, normal) < 0)
        for i in range(len(root)):
            inward &= (root[i] > -np.inf) | (now[i] == -np.inf) | (packs(w.k)[0, i] < 0)
    return inward


@inner
def _way_is_clear(flow: Flow, w: Workspace, p: Packs, way: Packs, least_level: Pack) -> Pack:
    jacobian, normal, linear = packs(w.matrix), packs(w.error), broadcast(0)
    level = _level(p, way, normal)
    for i in range(len(way)):
        linear += normal[i] * dot(jacobian[i], way)
    clear = level >= 0
    for fraction in WAYPOINTS:
        _flow(flow, w, way, broadcast(fraction), False)
        clear &= _outflow(w, normal) <= LEAST_INFLOW * fraction * linear
    return clear | (level <= least_level / WAYPOINTS[-1] ** 2)


@inner
def _level_of_push(flow: Flow, w: Workspace, p: Packs) -> Pack:
    """Per unit of P's trace: where the linear flow matches the dropped species' effect."""
    root, push, scale = packs(w.trial), packs(w.k)[0], part(packs(w.state), SCALE)
    _flow(flow, w, scale, broadcast(0), True)
    for i in range(len(root)):
        push[i] = where(root[i] > -np.inf, push[i] - packs(w.linearised)[i] / scale[i], 0)
    force, speed = broadcast(0), norm(packs(w.matrix)) / len(root) ** 0.5
    for i in range(len(root)):
        component = dot(p[i], push) / speed
        force += component * component
    return force


@inner
def _holds_all_round(flow: Flow, w: Workspace, matrices: Packs, level: Pack, holds: Pack) -> Pack:
    root, way, pivots = packs(w.trial), packs(w.delta), packs(w.vectors)[0]
    n, p, factors = len(root), matrices[0], matrices[1]
    for i in range(n):
        for j in range(n):
            factors[i, j] = p[i, j]
    factor(factors, pivots)
    for j in range(n):
        if not bitmask(holds):
            break
        for i in range(n):
            way[i] = where(root[i] > -np.inf, 1.0 if i == j else 0.0, 0)
        holds &= _points_inward(flow, w, p, way, level)
        substitute(factors, pivots, way)
        holds &= _points_inward(flow, w, p, way, level)
    return holds


@inner
def _is_trapped(flow: Flow, w: Workspace, matrices: Packs, holds: Pack) -> Pack:
    """In the lanes where the root is stable, and P is the first of the matrices."""
    state, root, growth, p = packs(w.state), packs(w.trial), packs(w.linearised), matrices[0]
    now, scale, way, error = part(state, Z), part(state, SCALE), packs(w.delta), packs(w.vectors)[1]
    trace, normal = broadcast(0), packs(w.error)
    for i in range(len(root)):
        present = root[i] > -np.inf
        way[i] = where(present, (now[i] - root[i]) / scale[i], 0)
        error[i] = where(present, part(state, ERROR)[i] / scale[i], 0)
        holds &= present | (now[i] == -np.inf) | (growth[i] < 0)
        trace += p[i, i]
    level = ROOM * _level(p, way, normal) + ROOM_FOR_ERRORS * _level(p, error, normal)
    level += trace * (ROOM_FOR_PUSH * _level_of_push(flow, w, p) + ROUNDING)
    holds &= _points_inward(flow, w, p, way, level)
    holds &= _way_is_clear(flow, w, p, way, trace * ROUNDING)
    return _holds_all_round(flow, w, matrices, level, holds)


@compiled
def examine(
    kernels: tuple[int, int],
    logged: Mask,
    tables: tuple[Floats, Floats],
    rows: Ints,
    roots: Floats,
    forms: Floats,
    trapped: Mask,
    room: tuple[Workspace, Floats, Floats],
) -> None:
    """`forms` has each run's P as a row, or is empty. The room's last array is a view for those."""
    w, matrices = room[0], packs(room[1])
    for start in range(0, len(rows), LANES):
        width = min(LANES, len(rows) - start)
        gather(tables, rows[start : start + width], w.state, w.q)
        for lane in range(LANES):
            load(roots, start + min(lane, width - 1), w.trial, lane)
            load(forms, start + min(lane, width - 1), room[2], lane)
        flow = kernels[0], logged, linearise(kernels[1], logged, w, width), width
        stable = matrices[0, 0, 0] > 0
        if not forms.shape[1]:
            stable = lyapunov(packs(w.matrix), matrices[0], matrices[1:], packs(w.vectors)[0])
        holds = bitmask(_is_trapped(flow, w, matrices, stable))
        for lane in range(width):
            trapped[start + lane] = holds >> lane & 1


def _forms_of_survivors(batch: Batch, rows: Ints, roots: Floats) -> Floats:
    """The same P as `lyapunov` gives, or 0 if the root is unstable. In a large system, LAPACK on
    the states that are present is far quicker than the lanes on all of them."""
    scale, identity = batch.scale[rows], np.eye(batch.system.n)
    jacobians = batch.system.jacobian(roots, batch.q[rows], batch.t[rows])
    jacobians, forms = jacobians * scale[:, None] / scale[..., None], np.zeros_like(jacobians)
    for form, jacobian, present in zip(forms, jacobians, roots > -np.inf, strict=True):
        own = jacobian[block := np.ix_(present, present)]
        shift = 0.5 * np.linalg.norm(own) / len(identity) ** 0.5
        if not present.any():
            form[:] = identity
        elif 0 < shift < np.inf:
            shifted = shift * identity[block] - own
            with no_warnings():  # of a pair of eigenvalues that add up to 0
                p = linalg.solve_continuous_lyapunov(own.T, -shifted.T @ shifted / (2 * shift))
            if np.abs(p).max() < GROWN and np.linalg.eigvalsh(p := (p + p.T) / 2)[0] > 0:
                form[:], form[block] = identity, p
    return forms.reshape(len(rows), identity.size)


def trapped(batch: Batch, rows: Ints, roots: Floats) -> Mask:
    """Whether each run is trapped near its root."""
    system, result, n = batch.system, np.zeros(len(rows), bool), batch.system.n
    large = n > MOST_IN_LANES and not batch.totals.size
    forms = _forms_of_survivors(batch, rows, roots) if large else np.empty((len(rows), 0))
    room = batch.lanes(), (matrices := lanes(4, n, n)), matrices[0].reshape(n * n, LANES)
    tables = batch.table, batch.q
    with system.calling():
        examine(system.kernels, system.logged, tables, rows, roots, forms, result, room)
    return result
