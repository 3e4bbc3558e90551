"""Projection onto conserved quantities (totals), which steps in log size do not keep exactly."""

import numpy as np

from omnisa.dynamics.integration.columns import SCALE, Z
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import broadcast, exp, minimum, sqrt, where
from omnisa.dynamics.kernels.packs import Pack, Packs, packs
from omnisa.util.arrays import Mask

MAX_DRIFT = 1000  # tolerances in one step; a total that drifts more has an unforeseen leak
DAMPING = 1e-5  # relative to the fastest rates: holds round-off to 1e-10, yet bends no step


@inner
def distance(total: Packs, z: Packs, scale: Packs, logged: Mask, normal: Packs) -> Pack:
    """The signed distance from z to where the total has its value, in the states' scales.

    `total` is n weights and the value. `normal` becomes the total's unit gradient, or 0 if the
    weights are all 0.
    """
    excess, square = -total[len(z)], broadcast(0)
    for i in range(len(z)):
        size = exp(z[i]) if logged[i] else where(z[i] > -np.inf, z[i], 0)
        normal[i] = total[i] * (size if logged[i] else scale[i])
        excess, square = excess + total[i] * size, square + normal[i] * normal[i]
    inverse = where(square > 0, 1 / sqrt(square), 0)
    for i in range(len(z)):
        normal[i] *= inverse
    return excess * inverse


@inner
def _presence(z: Packs, scale: Packs, logged: Mask, i: int) -> Pack:
    """The weight of state i in a correction. A plain state in a deep trough must take none."""
    return broadcast(1) if logged[i] else minimum(z[i] * z[i] / (scale[i] * scale[i]), broadcast(1))


@inner
def take_new_totals(work: Workspace, logged: Mask, here: Pack) -> None:
    """Reset the totals' values in the lanes `here`, since an event may have changed them."""
    z, totals = part(packs(work.state), Z), packs(work.totals)
    for k in range(len(totals)):
        value = broadcast(0)
        for i in range(len(z)):
            value += totals[k, i] * (exp(z[i]) if logged[i] else where(z[i] > -np.inf, z[i], 0))
        totals[k, len(z)] = where(here, value, totals[k, len(z)])


@inner
def damp_across_totals(work: Workspace, logged: Mask) -> None:
    """Add a faint decay normal to each total to `work.matrix`, which holds minus the Jacobian.

    Nothing restores a total, so round-off in the rates would move it in proportion to the length of
    an implicit step.
    """
    state, totals, matrix = packs(work.state), packs(work.totals), packs(work.matrix)
    z, scale, normal, damping = part(state, Z), part(state, SCALE), packs(work.delta), broadcast(0)
    for i in range(len(z) if len(totals) else 0):
        damping += where(z[i] > -np.inf, DAMPING * abs(matrix[i, i]), 0)
        for j in range(i):
            loop = abs(matrix[i, j] * matrix[j, i])
            damping += where(minimum(z[i], z[j]) > -np.inf, DAMPING * sqrt(loop), 0)
    for k in range(len(totals)):
        distance(totals[k], z, scale, logged, normal)
        for i in range(len(z)):
            row = damping * normal[i] * _presence(z, scale, logged, i) * scale[i]
            for j in range(len(z)):
                matrix[i, j] += row * normal[j] / scale[j]


@inner
def conserve(work: Workspace, logged: Mask, tolerance: float, accepted: Pack) -> None:
    """Project the step's end onto each total. The largest states take the correction."""
    totals, trial, normal = packs(work.totals), packs(work.trial), packs(work.vectors)[0]
    scale = part(packs(work.state), SCALE)
    for k in range(len(totals)):
        off = distance(totals[k], trial, scale, logged, normal)
        leaks, reach = accepted & (abs(off) > MAX_DRIFT * tolerance), broadcast(0)
        for i in range(len(trial)):
            share = normal[i] * _presence(trial, scale, logged, i)
            reach, normal[i] = reach + share * normal[i], share
        moves, off = accepted & ~leaks & (reach > 0), off / reach
        for i in range(len(trial)):
            trial[i] -= where(moves, off * normal[i] * scale[i], 0)
            totals[k, i] = where(leaks, 0, totals[k, i])
