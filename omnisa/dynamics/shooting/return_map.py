"""The Poincaré map of an unforced system, with its derivative, for one run in each lane.

A lap is the orbit from a point to its next near return to a plane through that point. Its steps are
of order 8, by DOP853 (Hairer, Nørsett and Wanner 1993), which at tight tolerances needs half the
work of order 5. The variational equations take the same steps, and give the monodromy matrix.
"""

import functools
from typing import NamedTuple

import numpy as np

from omnisa.dynamics.integration import columns
from omnisa.dynamics.integration.columns import CHANGE, HIGH, INTEGRAL, LOW, SCALE, H, T, Z
from omnisa.dynamics.integration.error_control import MIN_SIGNED_SIZE, MIN_SIZE
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, fast_power, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, Packs, call, lanes, packs
from omnisa.util.arrays import Floats, Mask

STAGES = 12
SAFETY = 0.8  # the next step, as a fraction of the one that would just pass
MAX_STEP_GROWTH = 3.0  # the factor from one step to the next
MAX_ERROR = 1e12  # squared, in tolerances; from here on a step is simply cut to a seventh
LANDING = 10  # in tolerances, of a step: how near the section a lap ends; the multipliers feel it
MAX_LOOPS = 3  # crossings of the section that are far from the start, after which a lap is ended
MAX_GAP = 0.3  # of a state's `extent`: a return further from the start belongs to another loop


class Lap(NamedTuple):
    """Work arrays. A point is n coordinates, and then their n*n derivatives by the start's."""

    tableau: Floats  # (STAGES + 2, STAGES + 1): the rows a and b, and two error estimates
    point: Floats
    trial: Floats
    k: Floats  # (STAGES + 1, n + n*n): the rates at the stages, and at the step's end


@functools.cache
def _tableau() -> Floats:
    from scipy.integrate import DOP853

    weights = np.pad(np.vstack([DOP853.A[1:], DOP853.B]), [(0, 0), (0, 1)])
    return np.vstack([weights, DOP853.E5, DOP853.E3])


def allocate_lap(n: int) -> Lap:
    return Lap(_tableau(), lanes(n + n * n), lanes(n + n * n), lanes(STAGES + 1, n + n * n))


@inner
def _variational_rates(
    jacobian: int, work: Workspace, point: Packs, out: Packs, width: int
) -> None:
    values, row, n = packs(work.linearised), packs(work.error), len(work.error)
    call(jacobian, packs(work.state)[T:], point, work.q, values, width)
    for i in range(n):
        out[i] = values[i]
        for j in range(n):
            row[j] = where(minimum(point[i], point[j]) > -np.inf, values[n + i * n + j], 0)
        for j in range(n):
            total = row[0] * point[n + j]
            for m in range(1, n):
                total += row[m] * point[n + m * n + j]
            out[n + i * n + j] = total


@inner
def _combination(k: Packs, weights: Floats, count: int, i: int) -> Pack:
    total = weights[0] * k[0, i]
    # From the sixth stage on, DOP853 gives no weight to the second and the third.
    for j in range(1 if count < 5 else 3, count):
        total += weights[j] * k[j, i]
    return total


@inner
def _dop853(
    jacobian: int, flags: tuple[Mask, Mask], work: Workspace, lap: Lap, h: Pack, width: int
) -> Pack:
    """One step from `lap.point` to `lap.trial`. Returns its squared relative error."""
    point, trial, k, (logged, one_signed) = packs(lap.point), packs(lap.trial), packs(lap.k), flags
    for s in range(STAGES):
        for i in range(len(point)):
            trial[i] = point[i] + h * _combination(k, lap.tableau[s], s + 1, i)
        _variational_rates(jacobian, work, trial, k[s + 1], width)
    fifth = third = broadcast(0)
    for i in range(len(logged)):
        unit, scale = broadcast(1), part(packs(work.state), SCALE)[i]
        if not logged[i]:
            floor = broadcast(MIN_SIZE) if one_signed[i] else MIN_SIGNED_SIZE * scale
            unit = maximum(maximum(abs(point[i]), abs(trial[i])), floor)
        packs(work.delta)[i] = h * _combination(k, lap.tableau[STAGES - 1], STAGES, i)
        a = _combination(k, lap.tableau[STAGES], len(k), i) / unit
        b = _combination(k, lap.tableau[STAGES + 1], len(k), i) / unit
        fifth, third = fifth + a * a, third + b * b
    return h * h * fifth * fifth / (fifth + 0.01 * third + MIN_SIZE)


@inner
def amplitude(work: Workspace, i: int) -> Pack:
    """The peak-to-peak range of state i in the lap so far, in its scale; 0 if it is absent."""
    state = packs(work.state)
    low, high = part(state, LOW)[i], part(state, HIGH)[i]
    return where(low > -np.inf, (high - low) / part(state, SCALE)[i], 0)


@inner
def widest(work: Workspace) -> Pack:
    """The largest amplitude among the states that have a weight."""
    weight, largest = part(packs(work.state), columns.WEIGHT), broadcast(0)
    for i in range(len(weight)):
        largest = maximum(weight[i] * amplitude(work, i), largest)
    return largest


@inner
def extent(work: Workspace, i: int, largest: Pack) -> Pack:
    """The unit of a distance in state i. A slow state hardly oscillates, and goes by the widest."""
    return maximum(amplitude(work, i), minimum(largest, 1))


@inner
def across(work: Workspace, vector: Packs) -> Pack:
    """The product of a vector with the normal of the Poincaré section."""
    normal, total = part(packs(work.state), columns.SECTION_NORMAL), broadcast(0)
    for i in range(len(normal)):
        total += where(normal[i] == 0, 0, normal[i] * vector[i])
    return total


@inner
def _start(jacobian: int, work: Workspace, lap: Lap, radial: Packs, width: int) -> None:
    """Lay the section through the start: along `radial`, and otherwise normal to the flow."""
    state, point, rates = packs(work.state), packs(lap.point), packs(lap.k)[0]
    z, scale, normal = part(state, Z), part(state, SCALE), part(state, columns.SECTION_NORMAL)
    n, weight = len(z), part(state, columns.WEIGHT)
    for i in range(n):
        point[i] = part(state, LOW)[i] = part(state, HIGH)[i] = z[i]
        part(state, CHANGE)[i] = part(state, INTEGRAL)[i] = broadcast(0)
        for j in range(n):
            point[n + i * n + j] = broadcast(1.0 if i == j else 0.0)
    _variational_rates(jacobian, work, point, rates, width)
    for i in range(n):
        normal[i] = where(weight[i] > 0, radial[i] / (scale[i] * scale[i]), 0)
    along = across(work, rates) / (across(work, radial) + MIN_SIZE)
    for i in range(n):
        normal[i] = where(weight[i] > 0, (rates[i] - along * radial[i]) / (scale[i] * scale[i]), 0)


@inner
def _accept(work: Workspace, lap: Lap, h: Pack, accepted: Pack) -> None:
    state, point, k, delta = packs(work.state), packs(lap.point), packs(lap.k), packs(work.delta)
    low, high, change = part(state, LOW), part(state, HIGH), part(state, CHANGE)
    for i in range(len(delta)):
        # The mean over the step, by Hermite's rule.
        mean = change[i] + delta[i] / 2 + h * (k[0, i] - k[STAGES, i]) / 12
        part(state, INTEGRAL)[i] += where(accepted, h * mean, 0)
        change[i] += where(accepted, delta[i], 0)
    for i in range(len(point)):
        point[i] = where(accepted, packs(lap.trial)[i], point[i])
        k[0, i] = where(accepted, k[STAGES, i], k[0, i])
    for i in range(len(delta)):
        low[i], high[i] = minimum(point[i], low[i]), maximum(point[i], high[i])


@inner
def _is_near(work: Workspace, beyond: Pack) -> Pack:
    """Whether the orbit was near its start, the fraction `beyond` of the latest step ago."""
    state, largest = packs(work.state), widest(work)
    near = largest > 0
    for i in range(len(work.delta)):
        gap = abs(part(state, CHANGE)[i] - beyond * packs(work.delta)[i]) / part(state, SCALE)[i]
        near &= (part(state, columns.WEIGHT)[i] == 0) | (gap <= MAX_GAP * extent(work, i, largest))
    return near


@inner
def go_round(
    jacobian: int,
    flags: tuple[Mask, Mask],
    work: Workspace,
    lap: Lap,
    radial: Packs,
    tolerance: Pack,
    max_steps: int,
    width: int,
) -> tuple[Pack, Pack]:
    """Integrate one lap from `Z`. Returns its duration, and whether the run came back.

    The duration is NaN if the run does not even cross the section again.

    `flags` are the logged states, and those that keep their sign. The monitors `LOW`, `HIGH`,
    `CHANGE` and `INTEGRAL` (of the change) then describe the lap, from the ends of its steps. The
    last step ends next to the section; `across` gives what is left.
    """
    state, rates = packs(work.state), packs(lap.k)[0]
    _start(jacobian, work, lap, radial, width)
    h, t, side, loops = state[H], broadcast(0), broadcast(0), broadcast(0)
    busy, landing = h > 0, h < 0
    for _ in range(max_steps):
        if not bitmask(busy) & ((1 << width) - 1):
            break
        error = _dop853(jacobian, flags, work, lap, h, width) / (tolerance * tolerance)
        error, before = minimum(error, MAX_ERROR), side
        accepted = busy & (error <= 1)
        _accept(work, lap, h, accepted)
        state[columns.STEPS] += where(busy, 1, 0)
        t, side = t + where(accepted, h, 0), across(work, part(state, CHANGE))
        following = h * minimum(SAFETY * fast_power(error, -1 / 16), MAX_STEP_GROWTH)
        state[H] = where(busy & ~landing, minimum(following, state[columns.MAX_STEP]), state[H])
        # Once past the section, go back to it: by the secant, and then by Newton's method.
        back, beyond = -side / across(work, rates), side / (side - before)
        busy &= ~(landing & (abs(back) < LANDING * tolerance * state[H]))
        crossed = busy & ~landing & (before < 0) & (side >= 0)
        if bitmask(crossed):
            near = _is_near(work, beyond)
            crossed, loops = crossed & near, loops + where(crossed & ~near, 1, 0)
            busy &= loops < MAX_LOOPS
        h = where(crossed, -beyond * h, where(landing, back, state[H]))
        landing |= crossed
    returned = landing & ~busy
    return where(returned | (loops > 0), t, np.nan), returned
