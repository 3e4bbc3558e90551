"""The local error of a step, and an estimate of the global error."""

import numpy as np

from omnisa.dynamics.integration.columns import ERROR, SCALE, WORST_ERROR, T, Z
from omnisa.dynamics.integration.steppers import GAMMA
from omnisa.dynamics.integration.workspace import END, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.linalg import dot, substitute
from omnisa.dynamics.kernels.ops import broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, call, packs
from omnisa.util.arrays import Floats, Mask

CLOCK_PRECISION = 1e-14  # relative to the time; no step can place a jump in the rates better
MAX_JUMP_ERROR = 1e-4  # relative; a larger error from such a jump is not excused: see `zeros`
CHANGE_ROUND_OFF = 1e-10  # per unit of a log size's change in a step, which may be thousands
DEPTH_ROUND_OFF = 1e-15  # per unit of a log size, which may lie far below 0
RATE_ROUND_OFF = 1e-15  # the error of a rate, relative to its terms
MAX_FORGIVEN = 1e-5  # the most error that this may excuse in a step
MIN_SIGNED_SIZE = 1e-3  # of its scale: a plain state's error is absolute below, so it can cross 0
MIN_SIZE = 1e-290  # the same bound, near underflow, for a plain state that keeps its sign

# The stability polynomial of Dormand and Prince's method, as the factors of Horner's scheme.
_STABILITY = np.array([1 / 5, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 1])
# RODAS has factored R = 1/(1 - hJ/4). Then R³ + R² - R is exp(hJ) to second order, and L-stable.
_RESOLVENTS = np.array([1.0, 1.0, -1.0])


@inner
def local_error(work: Workspace, logged: Mask, ceiling: Floats, one_signed: Mask) -> Pack:
    """The squared norm of the step's relative error in the sizes, less what is unavoidable."""
    state, k, trial = packs(work.state), packs(work.k), packs(work.trial)
    z, scale = part(state, Z), part(state, SCALE)
    delta, error = packs(work.delta), packs(work.error)
    total, instant = broadcast(0), CLOCK_PRECISION * abs(state[T])
    for i in range(len(z)):
        unavoidable = instant * abs(k[END, i] - k[0, i])
        if logged[i]:
            unit, depth = broadcast(1), where(z[i] > -np.inf, abs(z[i]), 0)
            unavoidable = where(unavoidable < MAX_JUMP_ERROR, unavoidable, 0)
            unavoidable += CHANGE_ROUND_OFF * abs(delta[i]) + DEPTH_ROUND_OFF * depth
        else:
            if ceiling[i] < np.inf:  # an accumulator starts at 0, so any jump is excused
                unavoidable = where(unavoidable < MAX_JUMP_ERROR * scale[i], unavoidable, 0)
            floor = broadcast(MIN_SIZE) if one_signed[i] else MIN_SIGNED_SIZE * scale[i]
            unit = maximum(maximum(abs(z[i]), abs(trial[i])), floor)
        relative = maximum(broadcast(0), abs(error[i]) - unavoidable) / unit
        # A NaN in the rates after the step must reject it too, and so must a change that overflows.
        total += relative * relative + 0 * (k[END, i] + delta[i])
    return total


@inner
def forgive_rounding(work: Workspace, logged: Mask, h: Pack) -> None:
    """Discount round-off in the rates, which alone could reject a very long implicit step."""
    z, error, jacobian = part(packs(work.state), Z), packs(work.error), packs(work.linearised)
    n = len(z)
    for i in range(n):
        terms = broadcast(0)
        for j in range(n if logged[i] else 0):
            if logged[j]:
                terms += where(z[j] > -np.inf, abs(jacobian[n + i * n + j]) * (1 + abs(z[j])), 0)
        forgiven = minimum(RATE_ROUND_OFF * terms * h, MAX_FORGIVEN)
        error[i] = maximum(broadcast(0), abs(error[i]) - forgiven)


@inner
def _carry_explicitly(jacobian: int, work: Workspace, h: Pack, width: int) -> None:
    linearised, vectors = packs(work.linearised), packs(work.vectors)
    carried, current, following = part(packs(work.state), ERROR), vectors[0], vectors[1]
    call(jacobian, packs(work.clock), packs(work.trial), work.q, linearised, width)
    n = len(carried)
    for i in range(n):
        current[i] = carried[i]
    for factor in _STABILITY:  # an even number, so that the result is in the first vector
        for i in range(n):
            row = linearised[n + i * n : n + i * n + n]
            following[i] = carried[i] + factor * h * dot(row, current)
        current, following = following, current


@inner
def _carry_implicitly(work: Workspace, h: Pack) -> None:
    carried, current = part(packs(work.state), ERROR), packs(work.vectors)[0]
    for i in range(len(current)):
        current[i] = broadcast(0)
    for factor in _RESOLVENTS:
        for i in range(len(current)):
            current[i] = (current[i] + factor * carried[i]) / (GAMMA * h)
        substitute(packs(work.matrix), packs(work.vectors)[END], current)


@inner
def carry_errors(
    jacobian: int, work: Workspace, implicit: bool, h: Pack, accepted: Pack, width: int
) -> None:
    """Propagate the global error through the linearised step, and add the local error.

    The estimate is of the result of lower order, and so some ten times the true error.
    """
    if implicit:
        _carry_implicitly(work, h)
    else:
        _carry_explicitly(jacobian, work, h, width)
    state, current, error = packs(work.state), packs(work.vectors)[0], packs(work.error)
    z, carried = part(state, Z), part(state, ERROR)
    for i in range(len(z)):
        carried[i] = where(accepted & (z[i] > -np.inf), current[i] + error[i], carried[i])
        # `minimum` turns a NaN into the worst of errors.
        relative = minimum(abs(carried[i]) / part(state, SCALE)[i], np.inf)
        state[WORST_ERROR] = maximum(relative, state[WORST_ERROR])
