"""Reading an agenda's signals along a step, and finding where they turn or cross 0."""

import numpy as np

from omnisa.dynamics.integration.columns import T, Z
from omnisa.dynamics.integration.dense_output import at, curve_of, slope_at
from omnisa.dynamics.integration.events.workspace import EventWorkspace
from omnisa.dynamics.integration.workspace import INSTANT, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, Packs, call, packs

# A run's marks are these numbers, and then for each signal a time and a highest value.
BREAK, NEXT_SAMPLE, SAMPLED = range(MARKS := 3)
AT_START, AT_END, WITHIN = range(READINGS := 3)
NOWHERE = 2.0
"""In place of a part of the step."""
ROOT_PRECISION, TURN_PRECISION = 1e-10, 1e-7
"""As parts of a step. An error in the place of a turn hardly changes the value there."""
SECANTS, MOST_ITERATIONS = 8, 100
"""A smooth signal takes fewer than the first. After them, every other iteration is a bisection."""


@inner
def instant(t: Pack) -> Pack:
    return INSTANT * abs(t) + 1e-300


@inner
def read_here(w: Workspace, o: EventWorkspace, into: Packs, width: int) -> None:
    """The values at the runs' present states."""
    state, point = packs(w.state), packs(o.point)
    for i in range(len(point) // 2):
        point[i] = part(state, Z)[i]
    call(o.kernels[0], state[T:], point, o.q, into, width)


@inner
def read(w: Workspace, o: EventWorkspace, h: Pack, s: Pack, into: Packs, width: int) -> None:
    """The values and slopes after the part s of the step."""
    state, point, clock = packs(w.state), packs(o.point), packs(o.clock)
    z = part(state, Z)
    for i in range(len(z)):
        c = curve_of(w, i)
        point[i], point[len(z) + i] = z[i] + at(c, s), slope_at(c, s)
    clock[0], clock[1] = state[T] + s * h, h
    call(o.kernels[0], clock, point, o.q, into, width)


Bracket = tuple[Pack, Pack, Pack, Pack]
"""Two parts of a step, and a reading at each: one above 0, and the other not."""


@inner
def _root(
    w: Workspace,
    o: EventWorkspace,
    h: Pack,
    column: int,
    bracket: Bracket,
    busy: Pack,
    precision: float,
    width: int,
) -> Pack:
    """The end of a bracket that Dekker's method has narrowed. Its last reading is `WITHIN`."""
    within, (low, high, _, at_high) = packs(o.readings)[WITHIN], bracket
    older, s, at_older, value = bracket
    for iteration in range(MOST_ITERATIONS):
        guess = s - value * (s - older) / (value - at_older)
        guess = minimum(maximum(guess, low + precision), high - precision)
        usable = (guess > low) & (guess < high) & (abs(value - at_older) > 0)
        if iteration > SECANTS and iteration % 2:
            usable = usable & ~usable
        older, at_older, s = s, value, where(busy, where(usable, guess, (low + high) / 2), s)
        read(w, o, h, s, within, width)
        value = within[column]
        past = ((value > 0) & (at_high > 0)) | (~(value > 0) & ~(at_high > 0))
        low, high = where(busy & ~past, s, low), where(busy & past, s, high)
        busy &= high - low > 2 * precision
        if not bitmask(busy):
            break
    return high


@inner
def turn(
    w: Workspace, o: EventWorkspace, h: Pack, k: int, turns: Pack, width: int
) -> tuple[Pack, Pack]:
    """Where a signal turns, given that its slope changes sign; and its value there."""
    readings, column = packs(o.readings), len(o.kinds) + k
    bracket = broadcast(0), broadcast(1), readings[AT_START, column], readings[AT_END, column]
    return _root(w, o, h, column, bracket, turns, TURN_PRECISION, width), readings[WITHIN, k]


@inner
def reach(o: EventWorkspace, k: int) -> tuple[Pack, Pack]:
    """How low and how high a signal might get if it turns in the step: at most, by its slopes."""
    readings, count = packs(o.readings), len(o.kinds)
    first, last = readings[AT_START, k], readings[AT_END, k]
    rise, arrival = readings[AT_START, count + k], readings[AT_END, count + k]
    ahead, behind = first + 2 * rise, last - 2 * arrival
    lowest = where((rise < 0) & (arrival > 0), minimum(ahead, behind), np.inf)
    return lowest, where((rise > 0) & (arrival < 0), maximum(ahead, behind), -np.inf)


@inner
def rise(
    w: Workspace, o: EventWorkspace, h: Pack, k: int, wanted: Pack, width: int
) -> tuple[Pack, Pack]:
    """Where in the step a signal rises above 0, and since where it was not; else `NOWHERE`.

    It may do so and return within the one step.
    """
    readings, (lowest, highest) = packs(o.readings), reach(o, k)
    low, high = broadcast(0), broadcast(1)
    at_low, at_high = readings[AT_START, k], readings[AT_END, k]
    hump = wanted & (at_low <= 0) & (at_high <= 0) & (highest > 0)
    dip = wanted & (at_low > 0) & (at_high > 0) & (lowest <= 0)
    if bitmask(hump | dip):
        s, value = turn(w, o, h, k, hump | dip, width)
        low, at_low = where(dip, s, low), where(dip, value, at_low)
        high, at_high = where(hump, s, high), where(hump, value, at_high)
    rises = wanted & (at_low <= 0) & (at_high > 0)
    if bitmask(rises):
        high = _root(w, o, h, k, (low, high, at_low, at_high), rises, ROOT_PRECISION, width)
    return where(rises, high, NOWHERE), where(rises, low, NOWHERE)
