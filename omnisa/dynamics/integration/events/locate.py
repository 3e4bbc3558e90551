"""Event location: evaluating signals on the dense output, and finding their roots and extrema."""

import numpy as np

from omnisa.dynamics.integration.columns import T, Z
from omnisa.dynamics.integration.dense_output import at, quartic_of, slope_at
from omnisa.dynamics.integration.events.workspace import EventWorkspace
from omnisa.dynamics.integration.workspace import INSTANT, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, Packs, call, packs

# The columns of `EventState.marks`: the next breakpoint, the next time to save at, and the count of
# those saved. Then come a time for each signal, and a maximum for each.
BREAK, NEXT_SAMPLE, SAMPLED = range(MARKS := 3)
AT_START, AT_END, WITHIN = range(READINGS := 3)  # where in the step a reading is taken
NOWHERE = 2.0  # in place of a fraction of the step
ROOT_TOLERANCE = 1e-10  # as a fraction of the step
EXTREMUM_TOLERANCE = 1e-7  # looser, since an error in an extremum's place hardly changes its value
SECANT_ITERATIONS = 8  # enough for a smooth signal; after these, every other one is a bisection
MAX_ITERATIONS = 100


@inner
def instant(t: Pack) -> Pack:
    """The shortest time that is safely resolved at t: see `INSTANT`."""
    return INSTANT * abs(t) + 1e-300


@inner
def read_here(work: Workspace, events: EventWorkspace, out: Packs, width: int) -> None:
    """Put the signals' values at the runs' present states into `out`."""
    state, point = packs(work.state), packs(events.point)
    for i in range(len(point) // 2):
        point[i] = part(state, Z)[i]
    call(events.kernels[0], state[T:], point, events.q, out, width)


@inner
def read(work: Workspace, events: EventWorkspace, h: Pack, s: Pack, out: Packs, width: int) -> None:
    """Put the signals' values and slopes at the fraction s of the step into `out`."""
    state, point, clock = packs(work.state), packs(events.point), packs(events.clock)
    z = part(state, Z)
    for i in range(len(z)):
        c = quartic_of(work, i)
        point[i], point[len(z) + i] = z[i] + at(c, s), slope_at(c, s)
    clock[0], clock[1] = state[T] + s * h, h
    call(events.kernels[0], clock, point, events.q, out, width)


# Two fractions of a step, and a value at each: one above 0, and the other not.
Bracket = tuple[Pack, Pack, Pack, Pack]


@inner
def _root(
    work: Workspace,
    events: EventWorkspace,
    h: Pack,
    column: int,
    bracket: Bracket,
    busy: Pack,
    precision: float,
    width: int,
) -> Pack:
    """Narrow a bracket by Dekker's method, and return its upper end. Overwrites `WITHIN`."""
    within, (low, high, _, at_high) = packs(events.readings)[WITHIN], bracket
    older, s, at_older, value = bracket
    for iteration in range(MAX_ITERATIONS):
        guess = s - value * (s - older) / (value - at_older)
        guess = minimum(maximum(guess, low + precision), high - precision)
        usable = (guess > low) & (guess < high) & (abs(value - at_older) > 0)
        if iteration > SECANT_ITERATIONS and iteration % 2:
            usable = usable & ~usable
        older, at_older, s = s, value, where(busy, where(usable, guess, (low + high) / 2), s)
        read(work, events, h, s, within, width)
        value = within[column]
        past = ((value > 0) & (at_high > 0)) | (~(value > 0) & ~(at_high > 0))
        low, high = where(busy & ~past, s, low), where(busy & past, s, high)
        busy &= high - low > 2 * precision
        if not bitmask(busy):
            break
    return high


@inner
def extremum(
    work: Workspace, events: EventWorkspace, h: Pack, k: int, turns: Pack, width: int
) -> tuple[Pack, Pack]:
    """The fraction of the step at which signal k turns in the lanes `turns`, and its value."""
    readings, column = packs(events.readings), len(events.kinds) + k
    bracket = broadcast(0), broadcast(1), readings[AT_START, column], readings[AT_END, column]
    s = _root(work, events, h, column, bracket, turns, EXTREMUM_TOLERANCE, width)
    return s, readings[WITHIN, k]


@inner
def bounds(events: EventWorkspace, k: int) -> tuple[Pack, Pack]:
    """Bounds on signal k's minimum and maximum inside the step, from its slopes at the ends."""
    readings, count = packs(events.readings), len(events.kinds)
    first, last = readings[AT_START, k], readings[AT_END, k]
    rise, arrival = readings[AT_START, count + k], readings[AT_END, count + k]
    ahead, behind = first + 2 * rise, last - 2 * arrival
    lowest = where((rise < 0) & (arrival > 0), minimum(ahead, behind), np.inf)
    return lowest, where((rise > 0) & (arrival < 0), maximum(ahead, behind), -np.inf)


@inner
def upcrossing(
    work: Workspace, events: EventWorkspace, h: Pack, k: int, wanted: Pack, width: int
) -> tuple[Pack, Pack]:
    """The fraction of the step where signal k rises above 0, and an earlier one where it is not.

    Both are `NOWHERE` if it does not rise. It may rise and return within the one step.
    """
    readings, (lowest, highest) = packs(events.readings), bounds(events, k)
    low, high = broadcast(0), broadcast(1)
    at_low, at_high = readings[AT_START, k], readings[AT_END, k]
    hump = wanted & (at_low <= 0) & (at_high <= 0) & (highest > 0)
    dip = wanted & (at_low > 0) & (at_high > 0) & (lowest <= 0)
    if bitmask(hump | dip):
        s, value = extremum(work, events, h, k, hump | dip, width)
        low, at_low = where(dip, s, low), where(dip, value, at_low)
        high, at_high = where(hump, s, high), where(hump, value, at_high)
    rises = wanted & (at_low <= 0) & (at_high > 0)
    if bitmask(rises):
        high = _root(work, events, h, k, (low, high, at_low, at_high), rises, ROOT_TOLERANCE, width)
    return where(rises, high, NOWHERE), where(rises, low, NOWHERE)
