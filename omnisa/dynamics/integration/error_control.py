"""The error of one step, and what has become of the errors of all the steps before it."""

import numpy as np

from omnisa.dynamics.integration.columns import ERROR, SCALE, WORST_ERROR, T, Z
from omnisa.dynamics.integration.steppers import GAMMA
from omnisa.dynamics.integration.workspace import END, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.linalg import dot, substitute
from omnisa.dynamics.kernels.ops import broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, call, packs
from omnisa.util.arrays import Floats, Mask

CLOCK_PRECISION = 1e-14
"""As a part of the time. Where a rate jumps, no step can place the jump better than this."""
PER_CHANGE, PER_DEPTH = 1e-10, 1e-15
"""What rounding does to a log size that changes by thousands in a step, or lies far below 0."""
FLOOD = 1e-4
"""A state that moves by this part in that instant is out of the steps' reach: see `zeros`."""
ROUNDING, MOST_FORGIVEN = 1e-15, 1e-5
"""The error of a rate, as a part of its terms; and the most that it may excuse in a step."""
NEAR_0 = 1e-3
"""A plain state's error is relative down to this part of its scale, so that it can cross 0."""
SMALLEST = 1e-290
"""That of one with no inflow, which keeps its sign, is relative down to here, near underflow."""

# The stability polynomial of Dormand and Prince's method, as the factors of Horner's scheme.
_STABILITY = np.array([1 / 5, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 1])
# RODAS has factored R = 1/(1 - hJ/4). Then R³ + R² - R is exp(hJ) to second order, and L-stable.
_RESOLVENTS = np.array([1.0, 1.0, -1.0])


@inner
def local_error(w: Workspace, logged: Mask, ceiling: Floats, one_signed: Mask) -> Pack:
    """The square of the step's relative error in the sizes."""
    state, k, trial = packs(w.state), packs(w.k), packs(w.trial)
    z, scale, delta, error = part(state, Z), part(state, SCALE), packs(w.delta), packs(w.error)
    total, instant = broadcast(0), CLOCK_PRECISION * abs(state[T])
    for i in range(len(z)):
        unavoidable = instant * abs(k[END, i] - k[0, i])
        if logged[i]:
            unit, depth = broadcast(1), where(z[i] > -np.inf, abs(z[i]), 0)
            unavoidable = where(unavoidable < FLOOD, unavoidable, 0)
            unavoidable += PER_CHANGE * abs(delta[i]) + PER_DEPTH * depth
        else:
            if ceiling[i] < np.inf:  # a tally starts from nothing, and so may jump by any part
                unavoidable = where(unavoidable < FLOOD * scale[i], unavoidable, 0)
            floor = broadcast(SMALLEST) if one_signed[i] else NEAR_0 * scale[i]
            unit = maximum(maximum(abs(z[i]), abs(trial[i])), floor)
        relative = maximum(broadcast(0), abs(error[i]) - unavoidable) / unit
        # A NaN in the rates after the step must reject it too, and so must a change that overflows.
        total += relative * relative + 0 * (k[END, i] + delta[i])
    return total


@inner
def forgive_rounding(w: Workspace, logged: Mask, h: Pack) -> None:
    """An implicit step can be so long that the rounding in the rates alone would reject it."""
    z, error, jacobian = part(packs(w.state), Z), packs(w.error), packs(w.linearised)
    n = len(z)
    for i in range(n):
        terms = broadcast(0)
        for j in range(n if logged[i] else 0):
            if logged[j]:
                terms += where(z[j] > -np.inf, abs(jacobian[n + i * n + j]) * (1 + abs(z[j])), 0)
        forgiven = minimum(ROUNDING * terms * h, MOST_FORGIVEN)
        error[i] = maximum(broadcast(0), abs(error[i]) - forgiven)


@inner
def _carry_explicitly(jacobian: int, w: Workspace, h: Pack, width: int) -> None:
    linearised, vectors = packs(w.linearised), packs(w.vectors)
    carried, now, then = part(packs(w.state), ERROR), vectors[0], vectors[1]
    call(jacobian, packs(w.clock), packs(w.trial), w.q, linearised, width)
    n = len(carried)
    for i in range(n):
        now[i] = carried[i]
    for factor in _STABILITY:  # an even number, so that the result is in the first vector
        for i in range(n):
            then[i] = carried[i] + factor * h * dot(linearised[n + i * n : n + i * n + n], now)
        now, then = then, now


@inner
def _carry_implicitly(w: Workspace, h: Pack) -> None:
    carried, now = part(packs(w.state), ERROR), packs(w.vectors)[0]
    for i in range(len(now)):
        now[i] = broadcast(0)
    for factor in _RESOLVENTS:
        for i in range(len(now)):
            now[i] = (now[i] + factor * carried[i]) / (GAMMA * h)
        substitute(packs(w.matrix), packs(w.vectors)[END], now)


@inner
def carry_errors(
    jacobian: int, w: Workspace, implicit: bool, h: Pack, accepted: Pack, width: int
) -> None:
    """Add the step's error to the earlier ones, which it has shrunk or magnified.

    The estimate is of the result of lower order, and so some ten times the true error.
    """
    if implicit:
        _carry_implicitly(w, h)
    else:
        _carry_explicitly(jacobian, w, h, width)
    state, now, error = packs(w.state), packs(w.vectors)[0], packs(w.error)
    z, carried = part(state, Z), part(state, ERROR)
    for i in range(len(z)):
        carried[i] = where(accepted & (z[i] > -np.inf), now[i] + error[i], carried[i])
        # `minimum` turns a NaN into the worst of errors.
        relative = minimum(abs(carried[i]) / part(state, SCALE)[i], np.inf)
        state[WORST_ERROR] = maximum(relative, state[WORST_ERROR])
