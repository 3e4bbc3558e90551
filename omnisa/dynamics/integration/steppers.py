"""One step of an explicit and of an implicit method, in every lane.

Both start from the lanes' time and state, and the rates `k[0]` there. Both leave the step's
change in `delta`, its estimated error in `error`, and its end in `clock`, `trial` and `k[END]`.
The methods and their continuous extensions follow Hairer, Nørsett and Wanner's two volumes.
"""

import numpy as np

from omnisa.dynamics.integration.columns import SLOPE, T, Z
from omnisa.dynamics.integration.conservation import damp_across_totals
from omnisa.dynamics.integration.workspace import END, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.linalg import factor, substitute
from omnisa.dynamics.kernels.ops import broadcast, log, sqrt, where
from omnisa.dynamics.kernels.packs import Pack, Packs, call, packs
from omnisa.util.arrays import Floats, Mask

# fmt: off
# Dormand and Prince (1980), orders 5 and 4.
_FRACTIONS = np.array([1/5, 3/10, 4/5, 8/9, 1, 1])
_TABLEAU = np.array([
    [1/5, 0, 0, 0, 0, 0],
    [3/40, 9/40, 0, 0, 0, 0],
    [44/45, -56/15, 32/9, 0, 0, 0],
    [19372/6561, -25360/2187, 64448/6561, -212/729, 0, 0],
    [9017/3168, -355/33, 46732/5247, 49/176, -5103/18656, 0],
    [35/384, 0, 500/1113, 125/192, -2187/6784, 11/84],
])
_ERROR = np.array([71/57600, 0, -71/16695, 71/1920, -17253/339200, 22/525, -1/40])
_BULGE = np.array([
    -12715105075/11282082432, 0, 87487479700/32700410799, -10690763975/1880347072,
    701980252875/199316789632, -1453857185/822651844, 69997945/29380423,
])

# RODAS of Hairer and Wanner (1996): Rosenbrock, L-stable, orders 4 and 3.
GAMMA = 0.25
_NODES = np.array([0.386, 0.21, 0.63, 1.0, 1.0, 1.0])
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
_BENDS = np.array([
    [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662],
    [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872],
])
# fmt: on

_SLOW = 2.0
"""Times the fourth root of the tolerance: the change in log size up to which a step in the size
itself is accurate enough. At 3, such steps would hold a steadily declining species back."""
_PROBE, _CLOCK = 1e-5, 1e-15
"""The slope in time is taken over this part of the step, and at least this part of the time."""


@inner
def _weighted(k: Packs, weights: Floats, count: int, i: int) -> Pack:
    total = weights[0] * k[0, i]
    for j in range(1, count):
        total += weights[j] * k[j, i]
    return total


@inner
def _set_curve(w: Workspace, i: int, a: Pack, b: Pack, c: Pack) -> None:
    """From the form `s*(delta + (1 - s)*(a + s*(b + (1 - s)*c)))`."""
    curve = packs(w.curve)
    curve[0, i], curve[1, i] = packs(w.delta)[i] + a, b + c - a
    curve[2, i], curve[3, i] = -b - 2 * c, c


@inner
def dormand_prince(rates: int, w: Workspace, h: Pack, width: int) -> None:
    state, k, clock, trial = packs(w.state), packs(w.k), packs(w.clock), packs(w.trial)
    z, delta, error = part(state, Z), packs(w.delta), packs(w.error)
    for s in range(END):
        for i in range(len(z)):
            delta[i] = h * _weighted(k, _TABLEAU[s], s + 1, i)
            trial[i] = z[i] + delta[i]
        clock[0] = state[T] + _FRACTIONS[s] * h
        call(rates, clock, trial, w.q, k[s + 1], width)
    for i in range(len(z)):
        error[i] = h * _weighted(k, _ERROR, len(k), i)


@inner
def dormand_prince_curve(w: Workspace, h: Pack) -> None:
    k, delta = packs(w.k), packs(w.delta)
    for i in range(len(delta)):
        a = h * k[0, i] - delta[i]
        _set_curve(w, i, a, delta[i] - h * k[END, i] - a, h * _weighted(k, _BULGE, len(k), i))


@inner
def _rodas_matrix(
    kernels: tuple[int, int], logged: Mask, plain: Packs, w: Workspace, h: Pack, width: int
) -> None:
    """Factor the step's matrix, and leave the rates' change with time in `w.error`."""
    state, k, clock, trend = packs(w.state), packs(w.k), packs(w.clock), packs(w.error)
    z, linearised, matrix, t = part(state, Z), packs(w.linearised), packs(w.matrix), state[T]
    n = len(z)
    call(kernels[1], state[T:], z, w.q, linearised, width)
    clock[0] = t + _PROBE * h + _CLOCK * abs(t)
    call(kernels[0], clock, z, w.q, trend, width)
    for i in range(n):
        trend[i] = (trend[i] - k[0, i]) * h / (clock[0] - t)
        for j in range(n):
            matrix[i, j] = -linearised[n + i * n + j]
    damp_across_totals(w, logged)
    for i in range(n):
        matrix[i, i] += 1 / (GAMMA * h) - where(plain[i] > 0, k[0, i], 0)
    factor(matrix, packs(w.vectors)[END])


@inner
def rodas(
    kernels: tuple[int, int],
    flags: tuple[Mask, Mask],
    w: Workspace,
    h: Pack,
    tolerance: float,
    width: int,
) -> None:
    """Also leaves the step's `curve`.

    A fast exchange between states is linear in their sizes, but not in their logarithms, where it
    would force short steps. So while a `mixing` state changes slowly, the step is taken in its
    size, as a part of that at the start.
    """
    state, k, clock, trial = packs(w.state), packs(w.k), packs(w.clock), packs(w.trial)
    z, delta, error, u = part(state, Z), packs(w.delta), packs(w.error), packs(w.vectors)
    logged, mixing = flags
    plain, segment, n = packs(w.curve)[0], packs(w.curve)[1], len(z)
    for i in range(n):
        slow = (abs(h * part(state, SLOPE)[i]) < _SLOW * tolerance**0.25) & (z[i] > -np.inf)
        plain[i], segment[i] = where(slow, 1, 0) if mixing[i] else broadcast(0), broadcast(1)
    _rodas_matrix(kernels, logged, plain, w, h, width)
    for s in range(END):
        for i in range(n):
            earlier = _weighted(u, _COUPLING[s], s, i) / h if s else broadcast(0)
            u[s, i] = segment[i] * k[s, i] + _TIME_WEIGHTS[s] * error[i] + earlier
        substitute(packs(w.matrix), u[END], u[s])
        for i in range(n):
            delta[i] = _weighted(u, _STATE_WEIGHTS[s], s + 1, i)
            if mixing[i]:
                segment[i] = where(plain[i] > 0, 1 + delta[i], 1)
                delta[i] = where(plain[i] > 0, log(segment[i]), delta[i])
            trial[i] = z[i] + delta[i]
        clock[0] = state[T] + _NODES[s] * h
        call(kernels[0], clock, trial, w.q, k[s + 1], width)
    for i in range(n):
        error[i], gain, root = u[END - 1, i] / segment[i], segment[i] - 1, sqrt(segment[i])
        # The logarithm's own bend, by its series.
        bend, twist = gain * gain / 2, -gain * gain * gain / 3
        a, b = _weighted(u, _BENDS[0], END - 1, i), _weighted(u, _BENDS[1], END - 1, i)
        _set_curve(w, i, a / root + bend + twist, b / root + twist, broadcast(0))
