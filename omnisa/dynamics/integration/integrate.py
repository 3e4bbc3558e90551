"""The adaptive integrator: each lane has its own step, and takes a new run when it is free."""

from typing import Any

import numpy as np

from omnisa.dynamics.integration.columns import MAX_STEP, SCALE, SLOPE, STEPS, STOP, UNTIL, H, T, Z
from omnisa.dynamics.integration.conservation import conserve
from omnisa.dynamics.integration.error_control import (
    SMALLEST,
    carry_errors,
    forgive_rounding,
    local_error,
)
from omnisa.dynamics.integration.events.apply import is_at_break, locate_events, pass_instant
from omnisa.dynamics.integration.events.locate import BREAK, NEXT_SAMPLE, instant
from omnisa.dynamics.integration.events.record import sample
from omnisa.dynamics.integration.events.workspace import EventWorkspace
from omnisa.dynamics.integration.monitors import MonitorFlags, observe, set_anchor
from omnisa.dynamics.integration.steppers import dormand_prince, dormand_prince_curve, rodas
from omnisa.dynamics.integration.workspace import END, RUNNING, ReturnCode, Workspace, part
from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, fast_power, maximum, minimum, where
from omnisa.dynamics.kernels.packs import LANES, Pack, call, packs
from omnisa.dynamics.kernels.rows import load, unload
from omnisa.util.arrays import Floats, Ints, Mask

SAFETY, MOST_GROWTH = 0.82, 5.0
"""The next step is this part of the one that would just pass, and at most this many of the last."""
HOPELESS = 1e9
"""The squared error, in tolerances, beyond which a step is simply cut to a tenth."""
ORDER = 5
TICK = 1e-15
"""As a part of the time. A shorter step does not move the clock, and the run has stalled."""
FEW_TICKS = 1e-14
"""So has one whose step is this short and still hopeless: something infinite lies just ahead."""
SHORTEST_STEP = 1e-200
"""For a run at time 0."""

Flags = tuple[Mask, Mask, Mask, Floats, Mask]
"""The states that are logged, that mix, and that count; their ceilings; those of one sign."""


@inner
def _accept(w: Workspace, flags: Flags, accepted: Pack) -> Pack:
    """Move to the end of the accepted steps, and return whether a state is past its ceiling."""
    state, k, trial = packs(w.state), packs(w.k), packs(w.trial)
    logged, _, _, ceiling, one_signed = flags
    z, scale, diverged = part(state, Z), part(state, SCALE), accepted & ~accepted
    state[T] = where(accepted, packs(w.clock)[0], state[T])
    for i in range(len(z)):
        z[i], k[0, i] = where(accepted, trial[i], z[i]), where(accepted, k[END, i], k[0, i])
        if not logged[i]:
            scale[i] = where(z[i] > -np.inf, maximum(abs(z[i]), scale[i]), scale[i])
            if one_signed[i]:  # or it could come back from the underflow with either sign
                gone = abs(z[i]) < SMALLEST
                z[i], k[0, i] = where(gone, 0, z[i]), where(gone, 0, k[0, i])
        diverged |= (z[i] if logged[i] else scale[i]) > ceiling[i]
    return diverged


@inner
def _try_step(
    kernels: tuple[int, int],
    flags: Flags,
    w: Workspace,
    implicit: bool,
    h: Pack,
    tolerance: float,
    width: int,
) -> Pack:
    """Returns the squared error, in tolerances."""
    logged, mixing, state = flags[0], flags[1], packs(w.state)
    if implicit:
        if len(w.totals):  # they have moved the state since its rates were taken
            call(kernels[0], state[T:], part(state, Z), w.q, w.k, width)
        rodas(kernels, (logged, mixing), w, h, tolerance, width)
        forgive_rounding(w, logged, h)
    else:
        dormand_prince(kernels[0], w, h, width)
    error = minimum(local_error(w, logged, flags[3], flags[4]) * (1 / tolerance**2), HOPELESS)
    if implicit:
        slope, delta = part(state, SLOPE), packs(w.delta)
        for i in range(len(slope)):
            slope[i] = where(error <= 1, delta[i] / h, slope[i])
    return error


@inner
def _step(
    kernels: tuple[int, int],
    flags: Flags,
    w: Workspace,
    o: EventWorkspace | None,
    implicit: bool,
    tolerance: float,
    watch: MonitorFlags,
    width: int,
) -> Pack:
    """Try one step in each lane. Return each run's `ReturnCode`, or `RUNNING` if it goes on."""
    logged, counted, state = flags[0], flags[2], packs(w.state)
    wanted, end = minimum(state[H], state[MAX_STEP]), state[UNTIL]
    if o is not None:
        marks = packs(o.marks)
        end = minimum(marks[BREAK] - instant(marks[BREAK]), end)
        if implicit:  # the curve of a stiff step can be far less exact than its end
            end = minimum(marks[NEXT_SAMPLE], end)
    h = minimum(wanted, maximum(end - state[T], 0))
    error = _try_step(kernels, flags, w, implicit, h, tolerance, width)
    accepted, closed, cut_at = error <= 1, error < 0, broadcast(-1)
    # A step that was cut short to arrive says little about the next.
    following = h * minimum(SAFETY * fast_power(error, -0.5 / ORDER), MOST_GROWTH)
    state[H] = where((h < wanted) & (accepted | (h == 0)), maximum(following, wanted), following)

    if not implicit and (watch.extremes or o is not None):
        dormand_prince_curve(w, h)
    if o is not None:
        accepted &= packs(o.lane)[0] < width
        if watch.signals:
            h, cut_at = locate_events(w, o, h, accepted, width)
        t = packs(w.clock)[0]
        sample(w, o, h, where(accepted, t - 2 * instant(t), -np.inf), width)
    if watch.extremes:
        closed = observe(w, logged, counted, watch, h, accepted)
    if watch.errors:
        carry_errors(kernels[1], w, implicit, h, accepted, width)
    conserve(w, logged, tolerance, accepted & (cut_at < 0))
    diverged = _accept(w, flags, accepted)

    state[STEPS] += 1
    shortest = where(error < HOPELESS, TICK, FEW_TICKS) * abs(state[T]) + SHORTEST_STEP
    stop = where(state[STEPS] >= state[STOP], ReturnCode.STEPS.value, RUNNING)
    stop = where(state[H] > shortest, stop, ReturnCode.STALLED.value)
    broken = broadcast(RUNNING)
    if o is not None:
        here = (packs(o.lane)[0] < width) & ~closed & ((cut_at >= 0) | is_at_break(w, o))
        broken = _look_out(kernels[0], logged, w, o, here, cut_at, width)
    stop = where(state[UNTIL] - state[T] <= TICK * abs(state[T]), ReturnCode.TIME.value, stop)
    stop = where(diverged, ReturnCode.DIVERGED.value, stop)
    stop = where(closed, ReturnCode.RETURNED.value, stop)
    return maximum(broken, stop)


@inner
def _look_out(
    rates: int, logged: Mask, w: Workspace, o: EventWorkspace, here: Pack, cut_at: Pack, width: int
) -> Pack:
    stop = broadcast(RUNNING)
    if bitmask(here):
        stop = pass_instant(rates, logged, w, o, here, cut_at, width)
    t = packs(w.state)[T]
    sample(w, o, broadcast(0), t + 2 * instant(t), width)
    return stop


@inner
def _move_lane(lanes: Floats, source: int, target: int) -> None:
    for i in range(len(lanes) if target < source else 0):
        lanes[i, target] = lanes[i, source]


@compiled
def advance(
    kernels: tuple[int, int],
    flags: Flags,
    tables: tuple[Floats, Floats, Floats],
    rows: Ints,
    w: Workspace,
    o: EventWorkspace | None,
    implicit: bool,
    tolerance: float,
    watch: MonitorFlags,
) -> None:
    """Move the given runs on, each until one of the reasons in `ReturnCode` applies.

    On entry, a run's `STOP` is the count of steps at which it is to stop. The code for a lookout is
    compiled only once one is given.
    """
    table, notes, q = tables
    state, noted, held = packs(w.state), w.state[table.shape[1] :], w.held
    width: Any = np.int64(0)  # not a literal, for which numba would compile each callee twice
    waiting, fresh = 0, False
    while width or waiting < len(rows):
        while width < LANES and waiting < len(rows):
            held[width] = row = rows[waiting]
            load(table, row, w.state, width)
            load(q, row, w.q, width)
            if watch.extremes:
                load(notes, row, noted, width)
            if o is not None:
                load(o.tables[0], row, o.marks, width)
                load(o.tables[1], row, o.q, width)
            w.clock[0, width] = np.nan  # marks the run as new
            width, waiting, fresh = width + 1, waiting + 1, True
        broken = broadcast(RUNNING)
        if fresh:
            new = ~(packs(w.clock)[0] > -np.inf)
            if o is not None:
                here = new & (packs(o.lane)[0] < width) & is_at_break(w, o)
                broken = _look_out(kernels[0], flags[0], w, o, here, broadcast(-1), width)
            call(kernels[0], state[T:], part(state, Z), w.q, w.error, width)
            for i in range(w.k.shape[1]):
                packs(w.k)[0, i] = where(new, packs(w.error)[i], packs(w.k)[0, i])
            if watch.anew:
                set_anchor(w, new)

        stop = maximum(broken, _step(kernels, flags, w, o, implicit, tolerance, watch, width))
        state[STOP] = where(stop > RUNNING, stop, state[STOP])
        finished = bitmask(stop > RUNNING) & ((1 << width) - 1)
        fresh = False
        for lane in range(width - 1 if finished else -1, -1, -1):
            if finished >> lane & 1:
                unload(table, held[lane], w.state, lane)
                if watch.extremes:
                    unload(notes, held[lane], noted, lane)
                if len(w.totals):
                    unload(q, held[lane], w.q, lane)
                # The last lane's run fills the gap, so that the busy lanes stay together.
                width -= 1
                if o is not None:
                    unload(o.tables[0], held[lane], o.marks, lane)
                    _move_lane(o.marks, width, lane)
                    _move_lane(o.q, width, lane)
                held[lane] = held[width]
                for lanes in (w.state, w.q, w.k[0]):
                    _move_lane(lanes, width, lane)
