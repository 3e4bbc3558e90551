"""The test that a run lies in a trapping region around a stable root.

The Jacobian there gives a quadratic Lyapunov function `e @ P @ e`, whose level sets are ellipsoids.
A run is trapped if the true flow points into an ellipsoid that holds it, and the species that the
root lacks decline there. That is tried where the ellipsoid meets each axis, where it is extreme in
each coordinate, and on the line from the run to the root.
"""

import numpy as np
from scipy import linalg

from omnisa.dynamics.equilibria.newton import linearise
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.columns import ERROR, SCALE, T, Z
from omnisa.dynamics.integration.conservation import distance
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.linalg import MAX_NORM, dot, factor, norm, solve_lyapunov, substitute
from omnisa.dynamics.kernels.ops import bitmask, broadcast, sqrt, where
from omnisa.dynamics.kernels.packs import LANES, Pack, Packs, call, lanes, packs
from omnisa.dynamics.kernels.rows import gather, load
from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.quiet import no_warnings

STATE_MARGIN = 1.5  # the ellipsoid's level, in multiples of that of the run's displacement a
ERROR_MARGIN = 3.0  # plus this times that of its error b: (a + b)**2 <= 1.5*a**2 + 3*b**2
PUSH_MARGIN = 64.0  # plus this times that of the shift which the dropped species cause
MIN_LEVEL = 1e-18  # plus a radius of 1e-9, squared, so that the flow on it exceeds round-off
WAYPOINTS = np.array([0.75, 0.5, 0.25])  # from the root to the run, to catch a root between them
MIN_INWARD_FLOW = 0.5  # there, relative to the linear flow; it slows well before it stands still
MOST_IN_LANES = 45  # states; for more, LAPACK finds P sooner than the lanes do

# The kernel of the rates, the logged states, the decay rate that `linearise` returns, and the
# number of lanes in use.
Flow = tuple[int, Mask, Pack, int]


@inner
def _rates_at(flow: Flow, work: Workspace, direction: Packs, reach: Pack, dropped: bool) -> None:
    """Leave in `work.k[0]` the rates at `root + reach * direction`, in units of the scales.

    With `dropped`, the species that the root lacks are at their present sizes; else absent.
    """
    (kernel, logged, pull, width), state, root = flow, packs(work.state), packs(work.trial)
    now, scale, totals = part(state, Z), part(state, SCALE), packs(work.totals)
    rates, point, normal = packs(work.k)[0], packs(work.k)[1], packs(work.k)[2]
    for i in range(len(root)):
        absent = now[i] if dropped else root[i]
        point[i] = where(root[i] > -np.inf, root[i] + reach * direction[i] * scale[i], absent)
    call(kernel, state[T:], point, work.q, rates, width)
    for i in range(len(root)):
        rates[i] /= scale[i]
    for k in range(len(totals)):
        off = distance(totals[k], point, scale, logged, normal)
        for i in range(len(root)):
            rates[i] -= where(root[i] > -np.inf, pull * off * normal[i], 0)


@inner
def _outflow(work: Workspace, normal: Packs) -> Pack:
    """The component of the rates in `work.k[0]` along the ellipsoid's normal."""
    total = broadcast(0)
    for i in range(len(normal)):
        total += where(packs(work.trial)[i] > -np.inf, normal[i] * packs(work.k)[0, i], 0)
    return total


@inner
def _level(p: Packs, direction: Packs, normal: Packs) -> Pack:
    """Return the level `direction @ p @ direction`, and put `p @ direction` into `normal`."""
    for i in range(len(direction)):
        normal[i] = dot(p[i], direction)
    return dot(direction, normal)


@inner
def _points_inward(flow: Flow, work: Workspace, p: Packs, direction: Packs, level: Pack) -> Pack:
    """Whether the flow enters the ellipsoid, and dropped species fall, at both ends of an axis."""
    root, now, normal = packs(work.trial), part(packs(work.state), Z), packs(work.error)
    square = _level(p, direction, normal)
    reach, inward = where(square > 0, sqrt(level / square), 0), square >= 0
    for sign in (1.0, -1.0):
        _rates_at(flow, work, direction, sign * reach, True)
        inward &= (square == 0) | (sign * _outflow(work, normal) < 0)
        for i in range(len(root)):
            inward &= (root[i] > -np.inf) | (now[i] == -np.inf) | (packs(work.k)[0, i] < 0)
    return inward


@inner
def _line_is_clear(
    flow: Flow, work: Workspace, p: Packs, direction: Packs, min_level: Pack
) -> Pack:
    """Whether the flow points inward at each of `WAYPOINTS` between the root and the run."""
    jacobian, normal, linear = packs(work.matrix), packs(work.error), broadcast(0)
    level = _level(p, direction, normal)
    for i in range(len(direction)):
        linear += normal[i] * dot(jacobian[i], direction)
    clear = level >= 0
    for fraction in WAYPOINTS:
        _rates_at(flow, work, direction, broadcast(fraction), False)
        clear &= _outflow(work, normal) <= MIN_INWARD_FLOW * fraction * linear
    return clear | (level <= min_level / WAYPOINTS[-1] ** 2)


@inner
def _level_of_push(flow: Flow, work: Workspace, p: Packs) -> Pack:
    """The level, over P's trace, at which the linear flow balances the dropped species' effect."""
    root, push, scale = packs(work.trial), packs(work.k)[0], part(packs(work.state), SCALE)
    _rates_at(flow, work, scale, broadcast(0), True)
    for i in range(len(root)):
        push[i] = where(root[i] > -np.inf, push[i] - packs(work.linearised)[i] / scale[i], 0)
    force, speed = broadcast(0), norm(packs(work.matrix)) / len(root) ** 0.5
    for i in range(len(root)):
        component = dot(p[i], push) / speed
        force += component * component
    return force


@inner
def _test_axes(flow: Flow, work: Workspace, matrices: Packs, level: Pack, holds: Pack) -> Pack:
    """Test the ellipsoid where it meets each axis, and where each coordinate is extreme."""
    root, direction, pivots = packs(work.trial), packs(work.delta), packs(work.vectors)[0]
    n, p, factors = len(root), matrices[0], matrices[1]
    for i in range(n):
        for j in range(n):
            factors[i, j] = p[i, j]
    factor(factors, pivots)
    for j in range(n):
        if not bitmask(holds):
            break
        for i in range(n):
            direction[i] = where(root[i] > -np.inf, 1.0 if i == j else 0.0, 0)
        holds &= _points_inward(flow, work, p, direction, level)
        substitute(factors, pivots, direction)
        holds &= _points_inward(flow, work, p, direction, level)
    return holds


@inner
def _is_trapped(flow: Flow, work: Workspace, matrices: Packs, holds: Pack) -> Pack:
    """Run the whole test in the lanes that `holds` marks as stable. P is `matrices[0]`."""
    state, root, growth = packs(work.state), packs(work.trial), packs(work.linearised)
    p, now, scale = matrices[0], part(state, Z), part(state, SCALE)
    direction, error = packs(work.delta), packs(work.vectors)[1]
    trace, normal = broadcast(0), packs(work.error)
    for i in range(len(root)):
        present = root[i] > -np.inf
        direction[i] = where(present, (now[i] - root[i]) / scale[i], 0)
        error[i] = where(present, part(state, ERROR)[i] / scale[i], 0)
        holds &= present | (now[i] == -np.inf) | (growth[i] < 0)
        trace += p[i, i]
    level = STATE_MARGIN * _level(p, direction, normal) + ERROR_MARGIN * _level(p, error, normal)
    level += trace * (PUSH_MARGIN * _level_of_push(flow, work, p) + MIN_LEVEL)
    holds &= _points_inward(flow, work, p, direction, level)
    holds &= _line_is_clear(flow, work, p, direction, trace * MIN_LEVEL)
    return _test_axes(flow, work, matrices, level, holds)


@compiled
def examine(
    kernels: tuple[int, int],
    logged: Mask,
    tables: tuple[Floats, Floats],
    rows: Ints,
    roots: Floats,
    forms: Floats,
    trapped: Mask,
    buffers: tuple[Workspace, Floats, Floats],
) -> None:
    """Fill `trapped` for these rows. `forms` has each run's P as a row, or has no columns.

    `buffers` holds a workspace, four matrices, and a flat view of the first of them.
    """
    work, matrices = buffers[0], packs(buffers[1])
    for start in range(0, len(rows), LANES):
        width = min(LANES, len(rows) - start)
        gather(tables, rows[start : start + width], work.state, work.q)
        for lane in range(LANES):
            load(roots, start + min(lane, width - 1), work.trial, lane)
            load(forms, start + min(lane, width - 1), buffers[2], lane)
        flow = kernels[0], logged, linearise(kernels[1], logged, work, width), width
        stable = matrices[0, 0, 0] > 0
        if not forms.shape[1]:
            jacobian, pivots = packs(work.matrix), packs(work.vectors)[0]
            stable = solve_lyapunov(jacobian, matrices[0], matrices[1:], pivots)
        holds = bitmask(_is_trapped(flow, work, matrices, stable))
        for lane in range(width):
            trapped[start + lane] = holds >> lane & 1


def _forms_of_survivors(batch: Batch, rows: Ints, roots: Floats) -> Floats:
    """The P of `solve_lyapunov` by LAPACK, (rows, n*n); 0 if the root is unstable.

    In a large system, LAPACK on the states present is far quicker than the lanes on all states.
    """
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
            if np.abs(p).max() < MAX_NORM and np.linalg.eigvalsh(p := (p + p.T) / 2)[0] > 0:
                form[:], form[block] = identity, p
    return forms.reshape(len(rows), identity.size)


def trapped(batch: Batch, rows: Ints, roots: Floats) -> Mask:
    """Whether each run is in a trapping region around its root. `roots` is (rows, n)."""
    system, result, n = batch.system, np.zeros(len(rows), bool), batch.system.n
    large = n > MOST_IN_LANES and not batch.totals.size
    forms = _forms_of_survivors(batch, rows, roots) if large else np.empty((len(rows), 0))
    buffers = batch.lanes(), (matrices := lanes(4, n, n)), matrices[0].reshape(n * n, LANES)
    tables = batch.table, batch.q
    with system.calling():
        examine(system.kernels, system.logged, tables, rows, roots, forms, result, buffers)
    return result
