"""One step of an explicit and of an implicit method, in every lane.

Both start from the lanes' time and state, and the rates `k[0]` there. Both leave the step's
change in `delta`, its estimated error in `error`, and its end in `clock`, `trial` and `k[6]`.
"""

from typing import NamedTuple

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.dynamics.integration.table import T, Z, columns, part
from omnisa.dynamics.kernels.cache import inner
from omnisa.dynamics.kernels.linalg import factor, substitute
from omnisa.dynamics.kernels.packs import LANES, Pack, Packs, call, lanes, packs, spread


class Lanes(NamedTuple):
    """The lanes' copy of the runs that they hold, and room for a step."""

    held: Ints
    state: Floats
    q: Floats
    k: Floats
    clock: Floats
    trial: Floats
    delta: Floats
    error: Floats
    linearised: Floats
    matrix: Floats
    increments: Floats


def allocate(n: int, constants: int, implicit: bool) -> Lanes:
    m = n if implicit else 0
    return Lanes(
        held=np.zeros(LANES, np.int64),
        state=lanes(columns(n)),
        q=lanes(constants),
        k=lanes(7, n),
        clock=lanes(1),
        trial=lanes(n),
        delta=lanes(n),
        error=lanes(n),
        linearised=lanes(m + m * m),
        matrix=lanes(m, m),
        increments=lanes(7, m),
    )


@inner
def _weighted(k: Packs, weights: Floats, count: int, i: int) -> Pack:
    total = weights[0] * k[0, i]
    for j in range(1, count):
        total += weights[j] * k[j, i]
    return total


# Dormand and Prince (1980), orders 5 and 4.
_FRACTIONS = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_TABLEAU = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


@inner
def dormand_prince(rates: int, w: Lanes, h: Pack, width: int) -> None:
    state, k, clock, trial = packs(w.state), packs(w.k), packs(w.clock), packs(w.trial)
    z, delta, error = part(state, Z), packs(w.delta), packs(w.error)
    for s in range(6):
        for i in range(len(z)):
            delta[i] = h * _weighted(k, _TABLEAU[s], s + 1, i)
            trial[i] = z[i] + delta[i]
        clock[0] = state[T] + _FRACTIONS[s] * h
        call(rates, clock, trial, w.q, k[s + 1], width)
    for i in range(len(z)):
        error[i] = h * _weighted(k, _ERROR, len(k), i)


# RODAS of Hairer and Wanner (1996): Rosenbrock, L-stable, orders 4 and 3.
_GAMMA = 0.25
_NODES = np.array([0.386, 0.21, 0.63, 1.0, 1.0, 1.0])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
_STATE_WEIGHTS = np.array(
    [
        [1.544, 0, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0, 0],
        [*_LAST, 0, 0],
        [*_LAST, 1, 0],
        [*_LAST, 1, 1],
    ]
)
_COUPLING = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
        [
            8.083246795922522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ],
    ]
)


@inner
def rodas(rates: int, jacobian: int, w: Lanes, h: Pack, width: int) -> None:
    state, k, clock, trial = packs(w.state), packs(w.k), packs(w.clock), packs(w.trial)
    z, delta, error = part(state, Z), packs(w.delta), packs(w.error)
    linearised, matrix, u = packs(w.linearised), packs(w.matrix), packs(w.increments)
    n, t, trend, pivots = len(z), state[T], error, u[6]
    call(jacobian, state[T:], z, w.q, linearised, width)
    clock[0] = t + 1e-5 * h + 1e-15 * t
    call(rates, clock, z, w.q, trend, width)
    for i in range(n):
        trend[i] = (trend[i] - k[0, i]) * h / (clock[0] - t)
        for j in range(n):
            matrix[i, j] = -linearised[n + i * n + j]
        matrix[i, i] += 1 / (_GAMMA * h)
    factor(matrix, pivots)
    for s in range(6):
        for i in range(n):
            earlier = _weighted(u, _COUPLING[s], s, i) / h if s else spread(0)
            u[s, i] = k[s, i] + _TIME_WEIGHTS[s] * trend[i] + earlier
        substitute(matrix, pivots, u[s])
        for i in range(n):
            delta[i] = _weighted(u, _STATE_WEIGHTS[s], s + 1, i)
            trial[i] = z[i] + delta[i]
        clock[0] = t + _NODES[s] * h
        call(rates, clock, trial, w.q, k[s + 1], width)
    for i in range(n):
        error[i] = u[5, i]
