"""Holding runs to their conserved totals, which steps in log size keep only approximately."""

import numpy as np

from omnisa.dynamics.integration.columns import SCALE, Z
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import broadcast, exp, minimum, sqrt, where
from omnisa.dynamics.kernels.packs import Pack, Packs, packs
from omnisa.util.arrays import Mask

LEAK = 1000
"""In tolerances. A total that changes by more in one step has a leak that was not foreseen."""
FAINT_PULL = 1e-5
"""As a part of the fastest rates: enough to hold rounding to 1e-10, too little to bend a step."""


@inner
def distance(total: Packs, z: Packs, scale: Packs, logged: Mask, normal: Packs) -> Pack:
    """How far z is from where the total has its value, in units of the states' scales.

    `normal` becomes the direction in which the total grows fastest; 0 if there is no total.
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
def take_new_totals(w: Workspace, logged: Mask, here: Pack) -> None:
    """An event may change a total, which is then kept at its new value."""
    z, totals = part(packs(w.state), Z), packs(w.totals)
    for k in range(len(totals)):
        value = broadcast(0)
        for i in range(len(z)):
            value += totals[k, i] * (exp(z[i]) if logged[i] else where(z[i] > -np.inf, z[i], 0))
        totals[k, len(z)] = where(here, value, totals[k, len(z)])


@inner
def damp_across_totals(w: Workspace, logged: Mask) -> None:
    """For an implicit step, with minus the Jacobian in `w.matrix`.

    Nothing restores a total, so the rounding in the rates would move it in proportion to the step.
    """
    state, totals, matrix = packs(w.state), packs(w.totals), packs(w.matrix)
    z, scale, normal, pull = part(state, Z), part(state, SCALE), packs(w.delta), broadcast(0)
    for i in range(len(z) if len(totals) else 0):
        pull += where(z[i] > -np.inf, FAINT_PULL * abs(matrix[i, i]), 0)
        for j in range(i):
            loop = abs(matrix[i, j] * matrix[j, i])
            pull += where(minimum(z[i], z[j]) > -np.inf, FAINT_PULL * sqrt(loop), 0)
    for k in range(len(totals)):
        distance(totals[k], z, scale, logged, normal)
        for i in range(len(z)):
            for j in range(len(z)):
                matrix[i, j] += pull * normal[i] * scale[i] * normal[j] / scale[j]


@inner
def conserve(w: Workspace, logged: Mask, tolerance: float, accepted: Pack) -> None:
    """Move the step's end back onto each total. The largest states take the correction."""
    totals, trial, normal = packs(w.totals), packs(w.trial), packs(w.vectors)[0]
    scale = part(packs(w.state), SCALE)
    for k in range(len(totals)):
        off = distance(totals[k], trial, scale, logged, normal)
        leaks = accepted & (abs(off) > LEAK * tolerance)
        for i in range(len(trial)):
            trial[i] -= where(accepted & ~leaks, off * normal[i] * scale[i], 0)
            totals[k, i] = where(leaks, 0, totals[k, i])
