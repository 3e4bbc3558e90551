"""What outputs want noted along the way: peaks, first times, and the states at given times."""

import numpy as np

from omnisa.dynamics.integration.columns import SCALARS, T
from omnisa.dynamics.integration.events import locate
from omnisa.dynamics.integration.events.locate import AT_END, AT_START, MARKS, NEXT_SAMPLE, SAMPLED
from omnisa.dynamics.integration.events.workspace import EventWorkspace
from omnisa.dynamics.integration.monitors import TIE, raised
from omnisa.dynamics.integration.workspace import Workspace
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, where
from omnisa.dynamics.kernels.packs import Pack, Packs, packs
from omnisa.dynamics.structure.event_functions import Signal


@inner
def _note(w: Workspace, o: EventWorkspace, k: int, value: Pack, t: Pack, here: Pack) -> None:
    """A condition counts as 1 or 0, so its first time is that of its peak. A NaN stays."""
    marks, time, top = packs(o.marks), MARKS + k, MARKS + len(o.kinds) + k
    lacking = here & ~(value >= -np.inf)
    if o.kinds[k] == Signal.CONDITION.value:
        value = where(value > 0, 1, 0)
    if o.kinds[k] != Signal.TRIGGER.value:
        value, tie = where(here, value, -np.inf), TIE * abs(marks[top])
        marks[top], marks[time] = raised(marks[top], marks[time], value, t, tie, packs(w.state)[T])
    marks[top] = where(lacking, np.nan, marks[top])


@inner
def note_reading(w: Workspace, o: EventWorkspace, reading: Packs, t: Pack, here: Pack) -> None:
    for k in range(len(o.kinds) - 1):
        if o.kinds[k] != Signal.DUE.value:
            _note(w, o, k, reading[k], t, here)


@inner
def note_step(w: Workspace, o: EventWorkspace, h: Pack, accepted: Pack, width: int) -> None:
    """With the readings at both ends of the step."""
    readings, marks, t = packs(o.readings), packs(o.marks), packs(w.state)[T]
    note_reading(w, o, readings[AT_START], t, accepted)
    for k in range(len(o.kinds)):
        top = marks[MARKS + len(o.kinds) + k]
        if o.kinds[k] == Signal.CONDITION.value:
            s, _ = locate.rise(w, o, h, k, accepted & (top < 1), width)
            _note(w, o, k, broadcast(1), t + s * h, s < locate.NOWHERE)
        elif o.kinds[k] == Signal.PEAK.value:
            turns = accepted & (locate.reach(o, k)[1] > top)
            if bitmask(turns):
                s, value = locate.turn(w, o, h, k, turns, width)
                _note(w, o, k, value, t + s * h, turns)
    note_reading(w, o, readings[AT_END], t + h, accepted)


@inner
def sample(w: Workspace, o: EventWorkspace, h: Pack, until: Pack, width: int) -> None:
    """Keep the states at the wanted times up to `until`: along the step, or as now if h is 0."""
    if not bitmask(packs(o.marks)[NEXT_SAMPLE] <= until):
        return
    packs(o.clock)[0], packs(o.clock)[1] = until, h
    for lane in range(width):
        k, length = int(o.marks[SAMPLED, lane]), o.clock[1, lane]
        while o.times[k] <= o.clock[0, lane]:
            s = (o.times[k] - w.state[T, lane]) / length
            for i in range(o.samples.shape[2]):
                c, z = w.curve[:, i, lane], w.state[SCALARS + i, lane]
                change = s * (c[0] + s * (c[1] + s * (c[2] + s * c[3])))
                o.samples[w.held[lane], k, i] = z + (change if length else 0.0)
            k += 1
        o.marks[SAMPLED, lane], o.marks[NEXT_SAMPLE, lane] = k, o.times[k]
