"""Adaptive steps in log sizes: implicit by the NDF formulas, or explicit by Dormand and Prince.

The NDFs are those of Shampine and Reichelt (1997), in backward differences as in SciPy's `BDF`.
Many steps share one factorisation. Both steppers record each step's end in a `Record`.
"""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.simd import WIDTH, Vectors, if_above, maximum, splat, total, vectors
from omnisa.dynamics.webs.layout import LOSS, Web
from omnisa.dynamics.webs.lu import factorise, solve
from omnisa.dynamics.webs.rates import linearise, rates
from omnisa.util.arrays import Floats

MAX_ORDER = 5
# The rows of `Stepper.state`. After the log sizes come their differences, or the explicit stages.
Z = 0
TRIAL = MAX_ORDER + 3
CORRECTION, HISTORY, RATE, WEIGHT, THRESHOLD, STATE_ROWS = range(TRIAL + 1, TRIAL + 7)
# The entries of `Stepper.memory`. All are 0 after a restart.
STEP = 0
ORDER = 1
EQUAL_STEPS = 2  # how many steps of this length have been taken in a row
FACTORISED = 3  # the step / ALPHA for which the factors hold; 0 if there are none
COLUMNS = 4  # of those factors
MEMORY_SIZE = 5

SAFETY = 0.8  # factor on the step that would just meet the tolerance
MIN_FACTOR, MAX_FACTOR = 0.2, 10.0  # on the step, at one change
MAX_EULER_FACTOR = 1e3  # at order 1, which is stable under any change of step
MAX_EXPLICIT_FACTOR = 3.0  # explicit steps are often near their limit of stability
MIN_GROWTH = 1.2  # a smaller factor is not worth the change
DIVERGENCE_FACTOR = 0.3  # on the step, when Newton's method fails with a fresh Jacobian
MAX_STALENESS = 1.67  # ratio of the step to that of the factors, or the reverse
NEWTON_ITERATIONS = 4
NEWTON_TOLERANCE = 0.3  # in tolerances: the estimate of the next correction
# In tolerances, a first correction that needs no second. One with old factors is unstable.
SMALL_WHEN_FRESH, SMALL_WHEN_STALE = 3.0, 1e-4
SLOW_CONTRACTION, NO_CONTRACTION = 0.4, 0.9  # ratios of two corrections: renew the factors; give up

_KAPPA = np.array([0, -0.185, -1 / 9, -0.0823, -0.0415, 0, 0])
GAMMA = np.r_[0, np.cumsum(1 / np.arange(1, MAX_ORDER + 2))]
ALPHA = (1 - _KAPPA) * GAMMA
ERROR_CONSTANT = _KAPPA * GAMMA + 1 / np.arange(1, MAX_ORDER + 3)
DORMAND_PRINCE = np.array(  # the stages, and then the error
    [
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ]
)
STAGES = len(DORMAND_PRINCE)


class Stepper(NamedTuple):
    """What a run keeps from step to step, and the limits on its steps."""

    state: Floats
    memory: Floats
    tolerance: float  # of a log size z, as a part of 1 + |z|
    max_step: float
    max_order: int


class Record(NamedTuple):
    """The start, and the end of each step. No more steps are tried than it has room for."""

    t: Floats  # since the start
    z: Floats
    rate: Floats
    loss: Floats  # the part of the rate that is lost to consumers


@inner
def _norm(state: Vectors, which: int, blocks: int) -> float:
    """The root mean square of a row, in tolerances."""
    squares = splat(1e-60)
    for i in range(blocks):
        weighed = state[which, i] * state[WEIGHT, i]
        squares += weighed * weighed
    return np.sqrt(total(squares) / (WIDTH * blocks))


@inner
def _note(web: Web, stepper: Stepper, record: Record, count: int, t: float, rate: int) -> bool:
    """Record the point, and weigh the next error. Has a species fallen to its threshold?"""
    state, z, crossings = vectors(stepper.state), vectors(record.z), splat(0.0)
    record.t[count] = t
    for i in range(len(web.places) // WIDTH):
        z[count, i] = now = state[Z, i]
        vectors(record.rate)[count, i] = state[rate, i]
        vectors(record.loss)[count, i] = vectors(web.table)[LOSS, i]
        state[WEIGHT, i] = 1.0 / (stepper.tolerance * (1.0 + maximum(now, 0.0 - now)))
        was_above = if_above(z[max(count - 1, 0), i], state[THRESHOLD, i], 1.0, 0.0)
        crossings += if_above(now, state[THRESHOLD, i], 0.0, was_above)
    return total(crossings) > 0


@inner
def _first_step(stepper: Stepper, rate: int, blocks: int) -> float:
    """A step that changes the log sizes by the root of the tolerance."""
    speed = _norm(vectors(stepper.state), rate, blocks) * np.sqrt(stepper.tolerance)
    return min(1 / speed, stepper.max_step)


@inner
def _rescale(stepper: Stepper, factor: float, blocks: int) -> None:
    """Change the step by this factor, and the differences with it."""
    state, order = vectors(stepper.state), int(stepper.memory[ORDER])
    for j in range(1, order + 1):
        for k in range(j, order + 1):
            # The jth difference, at the new spacing, of the kth polynomial of Newton's basis.
            share, binomial = 0.0, 1.0
            for back in range(1, j + 1):
                term = binomial = binomial * (back - 1 - j) / back
                for r in range(k):
                    term *= (r - factor * back) / (r + 1)
                share += term
            for i in range(blocks):
                part = share * state[k, i]
                state[j, i] = state[j, i] + part if k > j else part
    stepper.memory[STEP] *= factor
    stepper.memory[EQUAL_STEPS] = 0


@inner
def _correct(web: Web, stepper: Stepper, c: float, fresh: bool) -> bool:
    """Solve `rates(TRIAL) = HISTORY + CORRECTION / c` by Newton's method. Did that converge?"""
    state, memory, blocks = vectors(stepper.state), stepper.memory, len(web.places) // WIDTH
    size = np.inf
    for iteration in range(NEWTON_ITERATIONS):
        rates(web, state, TRIAL, RATE)
        if fresh and not iteration:
            memory[COLUMNS], memory[FACTORISED] = linearise(web, c), c
            factorise(web, int(memory[COLUMNS]), 1 / c)
        relaxation = 2 * c / (c + memory[FACTORISED])  # between what slow and fast modes need
        for i in range(blocks):
            residual = state[RATE, i] - state[HISTORY, i] - state[CORRECTION, i] * (1 / c)
            state[RATE, i] = relaxation * residual
        solve(web, int(memory[COLUMNS]), state, RATE)
        for i in range(blocks):
            state[TRIAL, i] += state[RATE, i]
            state[CORRECTION, i] += state[RATE, i]
        before, size = size, _norm(state, RATE, blocks)
        if not iteration:
            if size < (SMALL_WHEN_FRESH if fresh else SMALL_WHEN_STALE):
                return True
        elif size * size < NEWTON_TOLERANCE * before:
            if iteration > 1 or size > SLOW_CONTRACTION * before:
                memory[FACTORISED] = 0
            return True
        if not size < NO_CONTRACTION * before:
            break
    memory[FACTORISED] = 0
    return False


@inner
def _adapt(stepper: Stepper, blocks: int) -> float:
    """Choose the order that allows the longest step. Return the factor on the step."""
    order, best, factor = int(stepper.memory[ORDER]), 0, 0.0
    for k in range(max(order - 1, 1), min(order + 1, stepper.max_order) + 1):
        error = ERROR_CONSTANT[k] * _norm(vectors(stepper.state), k + 1, blocks)
        allowed = SAFETY * error ** (-1 / (k + 1))
        if allowed > factor:
            best, factor = k, allowed
    if not best or (best == order and 1 < factor < MIN_GROWTH):
        return 1.0
    stepper.memory[ORDER] = best
    return min(factor, MAX_FACTOR if best > 1 else MAX_EULER_FACTOR)


@compiled
def implicit_steps(web: Web, stepper: Stepper, record: Record, duration: float) -> tuple[int, int]:
    """Step for a duration, or past a threshold. Return the numbers of steps taken and tried."""
    state, memory, blocks = vectors(stepper.state), stepper.memory, len(web.places) // WIDTH
    t, count, tried, factor = 0.0, 0, 0, 1.0
    if not memory[STEP]:
        rates(web, state, Z, RATE)
    crossed = _note(web, stepper, record, count, t, RATE)
    if not memory[STEP]:
        memory[STEP], memory[ORDER] = min(_first_step(stepper, RATE, blocks), duration), 1
        for i in range(blocks):
            state[1, i] = memory[STEP] * state[RATE, i]
    memory[ORDER] = min(memory[ORDER], stepper.max_order)
    while t < duration and tried < len(record.t) - 1 and not crossed:
        h = min(factor * memory[STEP], stepper.max_step, duration - t)
        if h != memory[STEP]:
            _rescale(stepper, h / memory[STEP], blocks)
        order, memory[STEP], tried = int(memory[ORDER]), h, tried + 1
        for i in range(blocks):
            change = history = splat(0.0)
            for k in range(1, order + 1):
                change, history = change + state[k, i], history + GAMMA[k] * state[k, i]
            state[TRIAL, i], state[HISTORY, i] = state[Z, i] + change, history * (1 / h)
            state[CORRECTION, i] = 0.0
        c = h / ALPHA[order]
        fresh = not memory[FACTORISED] / MAX_STALENESS < c < memory[FACTORISED] * MAX_STALENESS
        if not _correct(web, stepper, c, fresh):
            factor = DIVERGENCE_FACTOR if fresh else 1.0
            continue
        error = ERROR_CONSTANT[order] * _norm(state, CORRECTION, blocks)
        if error > 1:
            factor = max(MIN_FACTOR, SAFETY * error ** (-1 / (order + 1)))
            continue
        for i in range(blocks):
            difference = state[CORRECTION, i]
            state[RATE, i] = state[HISTORY, i] + difference * (1 / c)
            state[order + 2, i], state[order + 1, i] = difference - state[order + 1, i], difference
            for k in range(order, -1, -1):
                difference += state[k, i]
                state[k, i] = difference
        t, count = duration if h == duration - t else t + h, count + 1
        crossed = _note(web, stepper, record, count, t, RATE)
        memory[EQUAL_STEPS] += 1
        factor = _adapt(stepper, blocks) if memory[EQUAL_STEPS] > order else 1.0
    if factor != 1:
        _rescale(stepper, factor, blocks)
    for i in range(blocks):
        state[RATE, i] = vectors(record.rate)[count, i]
    return count, tried


@compiled
def explicit_steps(web: Web, stepper: Stepper, record: Record, duration: float) -> tuple[int, int]:
    """As `implicit_steps`. Row k of the state holds stage k."""
    state, memory, blocks = vectors(stepper.state), stepper.memory, len(web.places) // WIDTH
    t, count, tried = 0.0, 0, 0
    rates(web, state, Z, 1)
    crossed = _note(web, stepper, record, count, t, 1)
    if not memory[STEP]:
        memory[STEP] = _first_step(stepper, 1, blocks)
    while t < duration and tried < len(record.t) - 1 and not crossed:
        h, tried = min(memory[STEP], stepper.max_step, duration - t), tried + 1
        for stage in range(1, STAGES + 1):
            for i in range(blocks):
                slope = splat(0.0)
                for k in range(stage):
                    slope += DORMAND_PRINCE[stage - 1, k] * state[k + 1, i]
                if stage < STAGES:
                    state[TRIAL, i] = state[Z, i] + h * slope
                else:
                    state[CORRECTION, i] = h * slope
            if stage < STAGES:
                rates(web, state, TRIAL, stage + 1)
        error = _norm(state, CORRECTION, blocks)
        if error <= 1:
            for i in range(blocks):
                state[Z, i], state[1, i] = state[TRIAL, i], state[STAGES, i]
            t, count = duration if h == duration - t else t + h, count + 1
            crossed = _note(web, stepper, record, count, t, 1)
        factor = SAFETY * error ** (-1 / 5)
        memory[STEP] = h * (min(factor, MAX_EXPLICIT_FACTOR) if factor > MIN_FACTOR else MIN_FACTOR)
    return count, tried


@compiled
def newton_step(web: Web, stepper: Stepper, duration: float) -> int:
    """Take a linearly implicit Euler step, which for a long duration is one of Newton's method.

    `CORRECTION` is the step. The rates in `RATE`, and the matrix as `linearise` leaves it, are then
    those at its end. Return the matrix's number of columns.
    """
    state, blocks = vectors(stepper.state), len(web.places) // WIDTH
    rates(web, state, Z, CORRECTION)
    columns = linearise(web, duration)
    factorise(web, columns, 1 / duration)
    solve(web, columns, state, CORRECTION)
    for i in range(blocks):
        state[Z, i] += state[CORRECTION, i]
    rates(web, state, Z, RATE)
    return linearise(web, duration)
