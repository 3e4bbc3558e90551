"""Recording what outputs need of a trajectory: peaks, first times, and states at given times."""

import numpy as np

from omnisa.dynamics.integration.columns import SCALARS, T
from omnisa.dynamics.integration.events import locate
from omnisa.dynamics.integration.events.locate import AT_END, AT_START, MARKS, NEXT_SAMPLE, SAMPLED
from omnisa.dynamics.integration.events.workspace import EventWorkspace
from omnisa.dynamics.integration.monitors import TIE, updated_maximum
from omnisa.dynamics.integration.workspace import Workspace
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, where
from omnisa.dynamics.kernels.packs import Pack, Packs, packs
from omnisa.dynamics.structure.event_functions import Signal


@inner
def _record(
    work: Workspace, events: EventWorkspace, k: int, value: Pack, t: Pack, here: Pack
) -> None:
    """Update signal k's maximum and its time. A NaN stays.

    A condition counts as 1 or 0, so the time of its maximum is the first time that it holds.
    """
    marks, time, top = packs(events.marks), MARKS + k, MARKS + len(events.kinds) + k
    lacking = here & ~(value >= -np.inf)
    if events.kinds[k] == Signal.CONDITION.value:
        value = where(value > 0, 1, 0)
    if events.kinds[k] != Signal.TRIGGER.value:
        value, tie = where(here, value, -np.inf), TIE * abs(marks[top])
        now = packs(work.state)[T]
        marks[top], marks[time] = updated_maximum(marks[top], marks[time], value, t, tie, now)
    marks[top] = where(lacking, np.nan, marks[top])


@inner
def record_reading(
    work: Workspace, events: EventWorkspace, reading: Packs, t: Pack, here: Pack
) -> None:
    for k in range(len(events.kinds) - 1):
        if events.kinds[k] != Signal.DUE.value:
            _record(work, events, k, reading[k], t, here)


@inner
def record_step(
    work: Workspace, events: EventWorkspace, h: Pack, accepted: Pack, width: int
) -> None:
    """Record peaks and first times within a step, given the readings at both its ends."""
    readings, marks, t = packs(events.readings), packs(events.marks), packs(work.state)[T]
    record_reading(work, events, readings[AT_START], t, accepted)
    for k in range(len(events.kinds)):
        top = marks[MARKS + len(events.kinds) + k]
        if events.kinds[k] == Signal.CONDITION.value:
            s, _ = locate.upcrossing(work, events, h, k, accepted & (top < 1), width)
            _record(work, events, k, broadcast(1), t + s * h, s < locate.NOWHERE)
        elif events.kinds[k] == Signal.PEAK.value:
            turns = accepted & (locate.bounds(events, k)[1] > top)
            if bitmask(turns):
                s, value = locate.extremum(work, events, h, k, turns, width)
                _record(work, events, k, value, t + s * h, turns)
    record_reading(work, events, readings[AT_END], t + h, accepted)


@inner
def sample(work: Workspace, events: EventWorkspace, h: Pack, until: Pack, width: int) -> None:
    """Save the states at the requested times up to `until`, from the dense output if h > 0."""
    if not bitmask(packs(events.marks)[NEXT_SAMPLE] <= until):
        return
    packs(events.clock)[0], packs(events.clock)[1] = until, h
    for lane in range(width):
        k, length = int(events.marks[SAMPLED, lane]), events.clock[1, lane]
        while events.times[k] <= events.clock[0, lane]:
            s = (events.times[k] - work.state[T, lane]) / length
            for i in range(events.samples.shape[2]):
                c, z = work.dense[:, i, lane], work.state[SCALARS + i, lane]
                change = s * (c[0] + s * (c[1] + s * (c[2] + s * c[3])))
                events.samples[work.held[lane], k, i] = z + (change if length else 0.0)
            k += 1
        events.marks[SAMPLED, lane], events.marks[NEXT_SAMPLE, lane] = k, events.times[k]
