"""Events and breakpoints: ending a step at one, and taking the run through that instant."""

import numpy as np

from omnisa.dynamics.integration.columns import CHANGE, ORIGIN, SCALE, H, T, Z
from omnisa.dynamics.integration.conservation import take_new_totals
from omnisa.dynamics.integration.dense_output import shorten
from omnisa.dynamics.integration.events import locate
from omnisa.dynamics.integration.events.locate import AT_END, AT_START, BREAK, MARKS, WITHIN
from omnisa.dynamics.integration.events.record import record_reading, record_step
from omnisa.dynamics.integration.events.workspace import EventWorkspace
from omnisa.dynamics.integration.monitors import update_extremes
from omnisa.dynamics.integration.workspace import RUNNING, ReturnCode, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, call, packs
from omnisa.dynamics.structure.event_functions import Signal
from omnisa.util.arrays import Mask

# The rows of `EventWorkspace.flags`. For each event: the fraction of the step from which it could
# fire, whether its condition was true, and whether it waits for its turn.
ARMED, WAS_TRUE, PENDING = range(3)
MIN_INTERVAL = 1e-8  # relative to the time; firing again so soon needs more steps than any run has
REARM_FRACTION = 0.01  # of a trigger's overshoot; an event that leaves less ends on the threshold
MAX_STEP_AFTER = 0.4  # of the time between two firings, so that no shorter bounce hides in a step


@inner
def locate_events(
    work: Workspace, events: EventWorkspace, h: Pack, accepted: Pack, width: int
) -> tuple[Pack, Pack]:
    """End each step at its first trigger, and record the signals up to there.

    Returns the steps' lengths, and the fraction at which each was cut, or -1.
    """
    readings, armed = packs(events.readings), packs(events.flags)[ARMED]
    first = broadcast(locate.NOWHERE)
    locate.read(work, events, h, broadcast(0), readings[AT_START], width)
    locate.read(work, events, h, broadcast(1), readings[AT_END], width)
    for k in range(len(events.kinds)):
        if events.kinds[k] == Signal.TRIGGER.value:
            s, armed[k] = locate.upcrossing(work, events, h, k, accepted, width)
            first = minimum(s, first)
    cut, first = first < locate.NOWHERE, minimum(first + locate.ROOT_TOLERANCE, 1)
    if bitmask(cut):
        h = shorten(work, h, cut, first)
        locate.read(work, events, h, broadcast(0), readings[AT_START], width)
        locate.read(work, events, h, broadcast(1), readings[AT_END], width)
    record_step(work, events, h, accepted, width)
    return h, where(cut, first, -1)


@inner
def _next_event(events: EventWorkspace, here: Pack, cut_at: Pack) -> Pack:
    """The index of the first event that is due at the reading `WITHIN`, or -1."""
    marks, flags, readings = packs(events.marks), packs(events.flags), packs(events.readings)
    first = broadcast(-1)
    for k in range(len(events.kinds) - 1, -1, -1):
        now, due = readings[WITHIN, k], flags[PENDING, k] > 0
        if events.kinds[k] == Signal.DUE.value:
            due |= now > marks[MARKS + k]
            marks[MARKS + k] = where(here, now, marks[MARKS + k])
        elif events.kinds[k] == Signal.TRIGGER.value:
            back = (flags[ARMED, k] <= cut_at) & (now < REARM_FRACTION * readings[AT_START, k])
            due = (now > 0) & (due | back | (flags[WAS_TRUE, k] == 0))
            flags[WAS_TRUE, k] = where(now > 0, 1, 0)
        flags[PENDING, k], first = where(here & due, 1, 0), where(here & due, k, first)
    return first


@inner
def _fire(work: Workspace, events: EventWorkspace, event: Pack, width: int) -> Pack:
    """Apply each lane's event. Returns whether it fired before within `MIN_INTERVAL`."""
    state, new = packs(work.state), packs(work.trial)
    marks, clock = packs(events.marks), packs(events.clock)
    z, change, zeno = part(state, Z), part(state, CHANGE), event < -1
    clock[0], clock[1] = state[T], event
    call(events.kernels[1], clock, z, events.q, new, width)
    for i in range(len(z)):
        present, origin = minimum(z[i], new[i]) > -np.inf, part(state, ORIGIN)[i]
        shift = where(present, change[i] + new[i] - z[i], new[i] - origin)
        change[i] = where(new[i] == z[i], change[i], where(shift >= -np.inf, shift, 0))
        z[i] = new[i]
    for k in range(len(events.kinds)):
        fired, pending = event == k, packs(events.flags)[PENDING]
        pending[k] = where(fired, 0, pending[k])
        if events.kinds[k] == Signal.TRIGGER.value:
            interval = state[T] - marks[MARKS + k]
            zeno |= fired & (interval <= MIN_INTERVAL * abs(state[T]))
            marks[MARKS + k] = where(fired, state[T], marks[MARKS + k])
            state[H] = where(fired, minimum(MAX_STEP_AFTER * interval, state[H]), state[H])
    return zeno


@inner
def is_at_break(work: Workspace, events: EventWorkspace) -> Pack:
    due = packs(events.marks)[BREAK]
    return due - packs(work.state)[T] <= 2 * locate.instant(due)


@inner
def pass_instant(
    rates: int,
    logged: Mask,
    work: Workspace,
    events: EventWorkspace,
    here: Pack,
    cut_at: Pack,
    width: int,
) -> Pack:
    """Fire the events that are due, in their order, and any that those set off.

    Returns the `ReturnCode` of each run that this ends, else `RUNNING`.
    """
    state, marks = packs(work.state), packs(events.marks)
    flags, readings = packs(events.flags), packs(events.readings)
    z, scale, stop = part(state, Z), part(state, SCALE), broadcast(RUNNING)
    locate.read_here(work, events, readings[AT_START], width)
    for k in range(len(events.kinds)):
        was_true = (readings[AT_START, k] > 0) & ~(flags[ARMED, k] <= cut_at)
        flags[WAS_TRUE, k], flags[PENDING, k] = where(was_true, 1, 0), broadcast(0)
    after = maximum(marks[BREAK], state[T])
    state[T] = where(here & is_at_break(work, events), after + locate.instant(after), state[T])
    while True:
        locate.read_here(work, events, readings[WITHIN], width)
        event = _next_event(events, here & (stop == RUNNING), cut_at)
        if not bitmask(event >= 0):
            break
        stop = where(_fire(work, events, event, width), ReturnCode.ZENO.value, stop)
    marks[BREAK] = where(here, readings[WITHIN, len(events.kinds) - 1], marks[BREAK])
    record_reading(work, events, readings[WITHIN], state[T], here)
    take_new_totals(work, logged, here)
    call(rates, state[T:], z, work.q, work.error, width)
    for i in range(len(z)):
        packs(work.k)[0, i] = where(here, packs(work.error)[i], packs(work.k)[0, i])
        if not logged[i]:
            scale[i] = where(z[i] > -np.inf, maximum(abs(z[i]), scale[i]), scale[i])
        update_extremes(work, i, z[i], state[T], here)
        stop = where(here & ~(z[i] < np.inf), ReturnCode.STALLED.value, stop)
    return stop
