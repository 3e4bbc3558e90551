"""The adaptive integrator: each lane has its own step, and takes a new run when it is free."""

from typing import Any

import numpy as np

from omnisa.dynamics.integration import error_control
from omnisa.dynamics.integration.columns import MAX_STEP, SCALE, SLOPE, STEPS, STOP, UNTIL, H, T, Z
from omnisa.dynamics.integration.conservation import conserve
from omnisa.dynamics.integration.events.apply import is_at_break, locate_events, pass_instant
from omnisa.dynamics.integration.events.locate import BREAK, NEXT_SAMPLE, instant
from omnisa.dynamics.integration.events.record import sample
from omnisa.dynamics.integration.events.workspace import EventWorkspace
from omnisa.dynamics.integration.monitors import MonitorFlags, observe, start_segment
from omnisa.dynamics.integration.steppers import (
    Stepper,
    dormand_prince,
    dormand_prince_dense_output,
    rodas,
    stand_still,
)
from omnisa.dynamics.integration.workspace import END, RUNNING, ReturnCode, Workspace, part
from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, fast_power, maximum, minimum, where
from omnisa.dynamics.kernels.packs import LANES, Pack, call, packs
from omnisa.dynamics.kernels.rows import load, unload
from omnisa.util.arrays import Floats, Ints, Mask

ORDER = 5  # of the local error in the step size, as the controller assumes for both steppers
SAFETY = 0.82  # the next step, as a fraction of the one that would just pass
MAX_STEP_GROWTH = 5.0  # the factor from one step to the next
MAX_ERROR = 1e9  # squared, in tolerances; from here on a step is simply cut to a tenth
MIN_STEP = 1e-15  # relative to the time; a shorter step does not move the clock: the run stalls
MIN_FAILING_STEP = 1e-14  # the same for a step at `MAX_ERROR`: a singularity lies just ahead
MIN_ABSOLUTE_STEP = 1e-200  # for a run at time 0

# By state: whether it is logged; whether it is `mixing` (see `rodas`); whether it counts in
# `Batch.squares`; its ceiling; and whether it keeps its sign.
Flags = tuple[Mask, Mask, Mask, Floats, Mask]


@inner
def _accept(work: Workspace, flags: Flags, accepted: Pack) -> Pack:
    """Move to the end of the accepted steps, and return whether a state is past its ceiling."""
    state, k, trial = packs(work.state), packs(work.k), packs(work.trial)
    logged, _, _, ceiling, one_signed = flags
    z, scale, diverged = part(state, Z), part(state, SCALE), accepted & ~accepted
    state[T] = where(accepted, packs(work.clock)[0], state[T])
    for i in range(len(z)):
        z[i], k[0, i] = where(accepted, trial[i], z[i]), where(accepted, k[END, i], k[0, i])
        if not logged[i]:
            scale[i] = where(z[i] > -np.inf, maximum(abs(z[i]), scale[i]), scale[i])
            if one_signed[i]:  # or it could come back from the underflow with either sign
                gone = abs(z[i]) < error_control.MIN_SIZE
                z[i], k[0, i] = where(gone, 0, z[i]), where(gone, 0, k[0, i])
        diverged |= (z[i] if logged[i] else scale[i]) > ceiling[i]
    return diverged


@inner
def _try_step(
    kernels: tuple[int, int],
    flags: Flags,
    work: Workspace,
    stepper: int,
    h: Pack,
    tolerance: float,
    width: int,
) -> Pack:
    """Compute a step of length h in each lane. Returns its squared error, in tolerances."""
    logged, mixing, state = flags[0], flags[1], packs(work.state)
    if stepper == Stepper.NONE.value:
        stand_still(work, h)
        return broadcast(0)
    implicit = stepper == Stepper.RODAS.value
    if implicit:
        if len(work.totals):  # they have moved the state since its rates were taken
            call(kernels[0], state[T:], part(state, Z), work.q, work.k, width)
        rodas(kernels, (logged, mixing), work, h, tolerance, width)
        error_control.forgive_rounding(work, logged, h)
    else:
        dormand_prince(kernels[0], work, h, width)
    error = error_control.local_error(work, logged, flags[3], flags[4])
    error = minimum(error * (1 / tolerance**2), MAX_ERROR)
    if implicit:
        slope, delta = part(state, SLOPE), packs(work.delta)
        for i in range(len(slope)):
            slope[i] = where(error <= 1, delta[i] / h, slope[i])
    return error


@inner
def _step(
    kernels: tuple[int, int],
    flags: Flags,
    work: Workspace,
    events: EventWorkspace | None,
    stepper: int,
    tolerance: float,
    monitor: MonitorFlags,
    width: int,
) -> Pack:
    """Try one step in each lane. Return each run's `ReturnCode`, or `RUNNING` if it goes on."""
    logged, counted, state = flags[0], flags[2], packs(work.state)
    implicit = stepper == Stepper.RODAS.value
    wanted, end = minimum(state[H], state[MAX_STEP]), state[UNTIL]
    if events is not None:
        marks = packs(events.marks)
        end = minimum(marks[BREAK] - instant(marks[BREAK]), end)
        if implicit:  # the dense output of a stiff step can be far less exact than its end
            end = minimum(marks[NEXT_SAMPLE], end)
    h = minimum(wanted, maximum(end - state[T], 0))
    error = _try_step(kernels, flags, work, stepper, h, tolerance, width)
    accepted, closed, cut_at = error <= 1, error < 0, broadcast(-1)
    # A step that was cut short to arrive says little about the next.
    following = h * minimum(SAFETY * fast_power(error, -0.5 / ORDER), MAX_STEP_GROWTH)
    state[H] = where((h < wanted) & (accepted | (h == 0)), maximum(following, wanted), following)

    if stepper == Stepper.DORMAND_PRINCE.value and (monitor.extremes or events is not None):
        dormand_prince_dense_output(work, h)
    if events is not None:
        accepted &= packs(events.lane)[0] < width
        if monitor.signals:
            h, cut_at = locate_events(work, events, h, accepted, width)
        t = packs(work.clock)[0]
        sample(work, events, h, where(accepted, t - 2 * instant(t), -np.inf), width)
    if monitor.extremes:
        closed = observe(work, logged, counted, monitor, h, accepted)
    if monitor.errors:
        error_control.carry_errors(kernels[1], work, implicit, h, accepted, width)
    conserve(work, logged, tolerance, accepted & (cut_at < 0))
    diverged = _accept(work, flags, accepted)

    state[STEPS] += 1
    min_step = where(error < MAX_ERROR, MIN_STEP, MIN_FAILING_STEP)
    shortest = min_step * abs(state[T]) + MIN_ABSOLUTE_STEP
    stop = where(state[STEPS] >= state[STOP], ReturnCode.STEPS.value, RUNNING)
    stop = where(state[H] > shortest, stop, ReturnCode.STALLED.value)
    event_stop = broadcast(RUNNING)
    if events is not None:
        due = (cut_at >= 0) | is_at_break(work, events)
        here = (packs(events.lane)[0] < width) & ~closed & due
        event_stop = _handle_events(kernels[0], logged, work, events, here, cut_at, width)
    stop = where(state[UNTIL] - state[T] <= MIN_STEP * abs(state[T]), ReturnCode.TIME.value, stop)
    stop = where(diverged, ReturnCode.DIVERGED.value, stop)
    stop = where(closed, ReturnCode.RETURNED.value, stop)
    return maximum(event_stop, stop)


@inner
def _handle_events(
    rates: int,
    logged: Mask,
    work: Workspace,
    events: EventWorkspace,
    here: Pack,
    cut_at: Pack,
    width: int,
) -> Pack:
    """Fire the events due in the lanes `here`, and save the samples due. Returns their stops."""
    stop = broadcast(RUNNING)
    if bitmask(here):
        stop = pass_instant(rates, logged, work, events, here, cut_at, width)
    t = packs(work.state)[T]
    sample(work, events, broadcast(0), t + 2 * instant(t), width)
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
    work: Workspace,
    events: EventWorkspace | None,
    stepper: int,
    tolerance: float,
    monitor: MonitorFlags,
) -> None:
    """Advance the given runs, each until it has a `ReturnCode`.

    `tables` are `Batch.table`, `Batch.monitored` and `Batch.q`. On entry, a run's `STOP` is the
    count of steps at which it is to stop; on exit, its return code. The code for events is compiled
    only once `events` is given.
    """
    table, monitored, q = tables
    state, monitored_lanes, held = packs(work.state), work.state[table.shape[1] :], work.held
    width: Any = np.int64(0)  # not a literal, for which numba would compile each callee twice
    waiting, fresh = 0, False
    while width or waiting < len(rows):
        while width < LANES and waiting < len(rows):
            held[width] = row = rows[waiting]
            load(table, row, work.state, width)
            load(q, row, work.q, width)
            if monitor.extremes:
                load(monitored, row, monitored_lanes, width)
            if events is not None:
                load(events.tables[0], row, events.marks, width)
                load(events.tables[1], row, events.q, width)
            work.clock[0, width] = np.nan  # marks the run as new
            width, waiting, fresh = width + 1, waiting + 1, True
        event_stop = broadcast(RUNNING)
        if fresh:
            new = ~(packs(work.clock)[0] > -np.inf)
            if events is not None:
                here = new & (packs(events.lane)[0] < width) & is_at_break(work, events)
                uncut = broadcast(-1)
                event_stop = _handle_events(kernels[0], flags[0], work, events, here, uncut, width)
            call(kernels[0], state[T:], part(state, Z), work.q, work.error, width)
            for i in range(work.k.shape[1]):
                packs(work.k)[0, i] = where(new, packs(work.error)[i], packs(work.k)[0, i])
            if monitor.restart:
                start_segment(work, new)

        stop = _step(kernels, flags, work, events, stepper, tolerance, monitor, width)
        stop = maximum(event_stop, stop)
        state[STOP] = where(stop > RUNNING, stop, state[STOP])
        finished = bitmask(stop > RUNNING) & ((1 << width) - 1)
        fresh = False
        for lane in range(width - 1 if finished else -1, -1, -1):
            if finished >> lane & 1:
                unload(table, held[lane], work.state, lane)
                if monitor.extremes:
                    unload(monitored, held[lane], monitored_lanes, lane)
                if len(work.totals):
                    unload(q, held[lane], work.q, lane)
                # The last lane's run fills the gap, so that the busy lanes stay together.
                width -= 1
                if events is not None:
                    unload(events.tables[0], held[lane], events.marks, lane)
                    _move_lane(events.marks, width, lane)
                    _move_lane(events.q, width, lane)
                held[lane] = held[width]
                for lanes in (work.state, work.q, work.k[0]):
                    _move_lane(lanes, width, lane)
