"""Events and breaks: ending a step at one, and taking the run through that instant."""

import numpy as np

from omnisa.dynamics.integration.columns import CHANGE, ORIGIN, SCALE, H, T, Z
from omnisa.dynamics.integration.conservation import take_new_totals
from omnisa.dynamics.integration.dense_output import shorten
from omnisa.dynamics.integration.events import locate
from omnisa.dynamics.integration.events.locate import AT_END, AT_START, BREAK, MARKS, WITHIN
from omnisa.dynamics.integration.events.record import note_reading, note_step
from omnisa.dynamics.integration.events.workspace import EventWorkspace
from omnisa.dynamics.integration.monitors import note_extreme
from omnisa.dynamics.integration.workspace import RUNNING, ReturnCode, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, call, packs
from omnisa.dynamics.structure.event_functions import Signal
from omnisa.util.arrays import Mask

# For each event: from where in the step it could fire, whether its condition was true, and whether
# it waits for its turn.
ARMED, WAS_TRUE, PENDING = range(3)
PILE = 1e-8
"""As a part of the time. An event that fires again so soon needs more steps than any run has."""
BACK_ON = 0.01
"""An event that leaves this part of the hair by which its condition was true has put the run back
on the threshold."""
NEXT_STEP = 0.4
"""As a part of the time between two firings. Ever shorter bounces then cannot hide in one step."""


@inner
def locate_events(
    w: Workspace, o: EventWorkspace, h: Pack, accepted: Pack, width: int
) -> tuple[Pack, Pack]:
    """End each step at its first trigger, and note what lies before that.

    Returns the steps' lengths, and the part of each at which it was cut, or -1.
    """
    readings, armed, first = packs(o.readings), packs(o.flags)[ARMED], broadcast(locate.NOWHERE)
    locate.read(w, o, h, broadcast(0), readings[AT_START], width)
    locate.read(w, o, h, broadcast(1), readings[AT_END], width)
    for k in range(len(o.kinds)):
        if o.kinds[k] == Signal.TRIGGER.value:
            s, armed[k] = locate.rise(w, o, h, k, accepted, width)
            first = minimum(s, first)
    cut, first = first < locate.NOWHERE, minimum(first + locate.ROOT_PRECISION, 1)
    if bitmask(cut):
        h = shorten(w, h, cut, first)
        locate.read(w, o, h, broadcast(0), readings[AT_START], width)
        locate.read(w, o, h, broadcast(1), readings[AT_END], width)
    note_step(w, o, h, accepted, width)
    return h, where(cut, first, -1)


@inner
def _next_event(o: EventWorkspace, here: Pack, cut_at: Pack) -> Pack:
    """The place of the first event that is due at the reading `WITHIN`, or -1."""
    marks, flags, readings, first = packs(o.marks), packs(o.flags), packs(o.readings), broadcast(-1)
    for k in range(len(o.kinds) - 1, -1, -1):
        now, due = readings[WITHIN, k], flags[PENDING, k] > 0
        if o.kinds[k] == Signal.DUE.value:
            due |= now > marks[MARKS + k]
            marks[MARKS + k] = where(here, now, marks[MARKS + k])
        elif o.kinds[k] == Signal.TRIGGER.value:
            back = (flags[ARMED, k] <= cut_at) & (now < BACK_ON * readings[AT_START, k])
            due = (now > 0) & (due | back | (flags[WAS_TRUE, k] == 0))
            flags[WAS_TRUE, k] = where(now > 0, 1, 0)
        flags[PENDING, k], first = where(here & due, 1, 0), where(here & due, k, first)
    return first


@inner
def _fire(w: Workspace, o: EventWorkspace, event: Pack, width: int) -> Pack:
    """Apply each lane's event. Returns whether it has only just fired."""
    state, marks, clock, new = packs(w.state), packs(o.marks), packs(o.clock), packs(w.trial)
    z, change, piled = part(state, Z), part(state, CHANGE), event < -1
    clock[0], clock[1] = state[T], event
    call(o.kernels[1], clock, z, o.q, new, width)
    for i in range(len(z)):
        present, origin = minimum(z[i], new[i]) > -np.inf, part(state, ORIGIN)[i]
        shift = where(present, change[i] + new[i] - z[i], new[i] - origin)
        change[i] = where(new[i] == z[i], change[i], where(shift >= -np.inf, shift, 0))
        z[i] = new[i]
    for k in range(len(o.kinds)):
        fired, pending = event == k, packs(o.flags)[PENDING]
        pending[k] = where(fired, 0, pending[k])
        if o.kinds[k] == Signal.TRIGGER.value:
            interval = state[T] - marks[MARKS + k]
            piled |= fired & (interval <= PILE * abs(state[T]))
            marks[MARKS + k] = where(fired, state[T], marks[MARKS + k])
            state[H] = where(fired, minimum(NEXT_STEP * interval, state[H]), state[H])
    return piled


@inner
def is_at_break(w: Workspace, o: EventWorkspace) -> Pack:
    due = packs(o.marks)[BREAK]
    return due - packs(w.state)[T] <= 2 * locate.instant(due)


@inner
def pass_instant(
    rates: int, logged: Mask, w: Workspace, o: EventWorkspace, here: Pack, cut_at: Pack, width: int
) -> Pack:
    """Fire the events that are due, in their order, and any that those set off.

    Returns the `ReturnCode` of each run that this ends, else `RUNNING`.
    """
    state, marks = packs(w.state), packs(o.marks)
    flags, readings = packs(o.flags), packs(o.readings)
    z, scale, stop = part(state, Z), part(state, SCALE), broadcast(RUNNING)
    locate.read_here(w, o, readings[AT_START], width)
    for k in range(len(o.kinds)):
        was_true = (readings[AT_START, k] > 0) & ~(flags[ARMED, k] <= cut_at)
        flags[WAS_TRUE, k], flags[PENDING, k] = where(was_true, 1, 0), broadcast(0)
    after = maximum(marks[BREAK], state[T])
    state[T] = where(here & is_at_break(w, o), after + locate.instant(after), state[T])
    while True:
        locate.read_here(w, o, readings[WITHIN], width)
        event = _next_event(o, here & (stop == RUNNING), cut_at)
        if not bitmask(event >= 0):
            break
        stop = where(_fire(w, o, event, width), ReturnCode.ZENO.value, stop)
    marks[BREAK] = where(here, readings[WITHIN, len(o.kinds) - 1], marks[BREAK])
    note_reading(w, o, readings[WITHIN], state[T], here)
    take_new_totals(w, logged, here)
    call(rates, state[T:], z, w.q, w.error, width)
    for i in range(len(z)):
        packs(w.k)[0, i] = where(here, packs(w.error)[i], packs(w.k)[0, i])
        if not logged[i]:
            scale[i] = where(z[i] > -np.inf, maximum(abs(z[i]), scale[i]), scale[i])
        note_extreme(w, i, z[i], state[T], here)
        stop = where(here & ~(z[i] < np.inf), ReturnCode.STALLED.value, stop)
    return stop
