"""One step of an explicit and of an implicit method, in every lane.

Both start from the lanes' time and state, and the rates `k[0]` there. Both leave the step's
change in `delta`, its estimated error in `error`, and its end in `clock`, `trial` and `k[END]`.
The methods and their continuous extensions follow Hairer, Nørsett and Wanner's two volumes.
"""

from enum import IntEnum

import numpy as np

from omnisa.dynamics.integration.columns import SLOPE, T, Z
from omnisa.dynamics.integration.conservation import damp_across_totals
from omnisa.dynamics.integration.workspace import END, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.linalg import factor, substitute
from omnisa.dynamics.kernels.ops import broadcast, log, sqrt, where
from omnisa.dynamics.kernels.packs import Pack, Packs, call, packs
from omnisa.util.arrays import Floats, Mask


class Stepper(IntEnum):
    DORMAND_PRINCE = 0
    RODAS = 1
    NONE = 2  # for a map, whose states stand still between its events


# fmt: off
# Dormand and Prince (1980), orders 5 and 4: the nodes c, the matrix a, whose last row is the
# weights b, and the weights of the error estimate and of the dense output.
_DP_NODES = np.array([1/5, 3/10, 4/5, 8/9, 1, 1])
_DP_TABLEAU = np.array([
    [1/5, 0, 0, 0, 0, 0],
    [3/40, 9/40, 0, 0, 0, 0],
    [44/45, -56/15, 32/9, 0, 0, 0],
    [19372/6561, -25360/2187, 64448/6561, -212/729, 0, 0],
    [9017/3168, -355/33, 46732/5247, 49/176, -5103/18656, 0],
    [35/384, 0, 500/1113, 125/192, -2187/6784, 11/84],
])
_DP_ERROR = np.array([71/57600, 0, -71/16695, 71/1920, -17253/339200, 22/525, -1/40])
_DP_DENSE = np.array([
    -12715105075/11282082432, 0, 87487479700/32700410799, -10690763975/1880347072,
    701980252875/199316789632, -1453857185/822651844, 69997945/29380423,
])

# RODAS of Hairer and Wanner (1996): Rosenbrock, L-stable, orders 4 and 3. In their transformed
# variables, the time weights are d, the state weights are a, and the coupling is c.
GAMMA = 0.25
_RODAS_NODES = np.array([0.386, 0.21, 0.63, 1.0, 1.0, 1.0])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
_STATE_WEIGHTS = np.array([
    [1.544, 0, 0, 0, 0, 0],
    [0.9466785280815826, 0.2557011698983284, 0, 0, 0, 0],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0, 0],
    [*_LAST, 0, 0],
    [*_LAST, 1, 0],
    [*_LAST, 1, 1],
])
_COUPLING = np.array([
    [0, 0, 0, 0, 0],
    [-5.6688, 0, 0, 0, 0],
    [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
    [8.083246795922522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054],
])
_RODAS_DENSE = np.array([
    [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662],
    [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872],
])
# fmt: on

# Times the fourth root of the tolerance: the change in log size up to which a step in the size
# itself is accurate enough. At 3, such steps would hold a steadily declining species back.
_MAX_SLOW_CHANGE = 2.0
_TIME_DIFFERENCE = 1e-5  # of the step: the finite difference for the rates' derivative in time
_MIN_TIME_DIFFERENCE = 1e-15  # relative to the time; added so that the clock moves


@inner
def _weighted(k: Packs, weights: Floats, count: int, i: int) -> Pack:
    total = weights[0] * k[0, i]
    for j in range(1, count):
        total += weights[j] * k[j, i]
    return total


@inner
def _set_dense_output(work: Workspace, i: int, a: Pack, b: Pack, c: Pack) -> None:
    """Store `s*(delta + (1 - s)*(a + s*(b + (1 - s)*c)))` in powers of s, for state i."""
    dense = packs(work.dense)
    dense[0, i], dense[1, i] = packs(work.delta)[i] + a, b + c - a
    dense[2, i], dense[3, i] = -b - 2 * c, c


@inner
def dormand_prince(rates: int, work: Workspace, h: Pack, width: int) -> None:
    """One explicit Runge-Kutta step. Its last stage is the first of the next step."""
    state, k, clock, trial = packs(work.state), packs(work.k), packs(work.clock), packs(work.trial)
    z, delta, error = part(state, Z), packs(work.delta), packs(work.error)
    for s in range(END):
        for i in range(len(z)):
            delta[i] = h * _weighted(k, _DP_TABLEAU[s], s + 1, i)
            trial[i] = z[i] + delta[i]
        clock[0] = state[T] + _DP_NODES[s] * h
        call(rates, clock, trial, work.q, k[s + 1], width)
    for i in range(len(z)):
        error[i] = h * _weighted(k, _DP_ERROR, len(k), i)


@inner
def dormand_prince_dense_output(work: Workspace, h: Pack) -> None:
    k, delta = packs(work.k), packs(work.delta)
    for i in range(len(delta)):
        a = h * k[0, i] - delta[i]
        b, c = delta[i] - h * k[END, i] - a, h * _weighted(k, _DP_DENSE, len(k), i)
        _set_dense_output(work, i, a, b, c)


@inner
def stand_still(work: Workspace, h: Pack) -> None:
    """The exact step of a system whose rates are all 0, with its dense output."""
    state, zero = packs(work.state), broadcast(0)
    packs(work.clock)[0] = state[T] + h
    for i in range(len(work.delta)):
        packs(work.trial)[i] = part(state, Z)[i]
        packs(work.delta)[i] = packs(work.k)[END, i] = zero
        _set_dense_output(work, i, zero, zero, zero)


@inner
def _rodas_matrix(
    kernels: tuple[int, int], logged: Mask, plain: Packs, work: Workspace, h: Pack, width: int
) -> None:
    """Factor `1/(GAMMA*h) - J`, and leave h times the rates' time derivative in `work.error`."""
    state, k, clock = packs(work.state), packs(work.k), packs(work.clock)
    z, linearised, matrix, t = part(state, Z), packs(work.linearised), packs(work.matrix), state[T]
    n, time_slope = len(z), packs(work.error)
    call(kernels[1], state[T:], z, work.q, linearised, width)
    clock[0] = t + _TIME_DIFFERENCE * h + _MIN_TIME_DIFFERENCE * abs(t)
    call(kernels[0], clock, z, work.q, time_slope, width)
    for i in range(n):
        time_slope[i] = (time_slope[i] - k[0, i]) * h / (clock[0] - t)
        for j in range(n):
            matrix[i, j] = -linearised[n + i * n + j]
    damp_across_totals(work, logged)
    for i in range(n):
        matrix[i, i] += 1 / (GAMMA * h) - where(plain[i] > 0, k[0, i], 0)
    factor(matrix, packs(work.vectors)[END])


@inner
def rodas(
    kernels: tuple[int, int],
    flags: tuple[Mask, Mask],
    work: Workspace,
    h: Pack,
    tolerance: float,
    width: int,
) -> None:
    """One linearly implicit step, with its dense output. `flags` are `logged` and `mixing`.

    A fast exchange between states is linear in their sizes, but not in their logarithms, where it
    would force short steps. So while a `mixing` state changes slowly, the step is taken in the
    `ratio` of its size to that at the start.
    """
    state, k, clock, trial = packs(work.state), packs(work.k), packs(work.clock), packs(work.trial)
    z, delta, error, u = part(state, Z), packs(work.delta), packs(work.error), packs(work.vectors)
    (logged, mixing), max_change = flags, _MAX_SLOW_CHANGE * tolerance**0.25
    plain, ratio, n = packs(work.dense)[0], packs(work.dense)[1], len(z)
    for i in range(n):
        slow = (abs(h * part(state, SLOPE)[i]) < max_change) & (z[i] > -np.inf)
        plain[i], ratio[i] = where(slow, 1, 0) if mixing[i] else broadcast(0), broadcast(1)
    _rodas_matrix(kernels, logged, plain, work, h, width)
    for s in range(END):
        for i in range(n):
            earlier = _weighted(u, _COUPLING[s], s, i) / h if s else broadcast(0)
            u[s, i] = ratio[i] * k[s, i] + _TIME_WEIGHTS[s] * error[i] + earlier
        substitute(packs(work.matrix), u[END], u[s])
        for i in range(n):
            delta[i] = _weighted(u, _STATE_WEIGHTS[s], s + 1, i)
            if mixing[i]:
                ratio[i] = where(plain[i] > 0, 1 + delta[i], 1)
                delta[i] = where(plain[i] > 0, log(ratio[i]), delta[i])
            trial[i] = z[i] + delta[i]
        clock[0] = state[T] + _RODAS_NODES[s] * h
        call(kernels[0], clock, trial, work.q, k[s + 1], width)
    for i in range(n):
        error[i], gain, root = u[END - 1, i] / ratio[i], ratio[i] - 1, sqrt(ratio[i])
        # The logarithm's own curvature, by its series.
        bend, twist = gain * gain / 2, -gain * gain * gain / 3
        a, b = _weighted(u, _RODAS_DENSE[0], END - 1, i), _weighted(u, _RODAS_DENSE[1], END - 1, i)
        _set_dense_output(work, i, a / root + bend + twist, b / root + twist, broadcast(0))
