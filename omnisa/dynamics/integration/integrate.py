"""The adaptive integrator: each lane has its own step, and takes a new run when it is free."""

from typing import Any

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.integration.steppers import Lanes, dormand_prince, rodas
from omnisa.dynamics.integration.table import (
    MAX_STEP,
    PEAK,
    STEPS,
    STOP,
    UNTIL,
    H,
    Stop,
    T,
    Z,
    load,
    part,
    unload,
)
from omnisa.dynamics.integration.watching import Watch, observe, set_anchor
from omnisa.dynamics.kernels.cache import compiled, inner
from omnisa.dynamics.kernels.packs import (
    LANES,
    Pack,
    bits,
    call,
    least,
    most,
    packs,
    rough_power,
    spread,
    where,
)


@inner
def _error(w: Lanes, logged: Mask) -> Pack:
    """The square of the step's relative error in the sizes."""
    state, k, trial = packs(w.state), packs(w.k), packs(w.trial)
    z, peak, delta, error = part(state, Z), part(state, PEAK), packs(w.delta), packs(w.error)
    total = spread(0)
    for i in range(len(z)):
        if logged[i]:
            relative = error[i] / (1 + 1e-4 * abs(delta[i]))
        else:
            # Where a rate jumps, no step can do better than the clock's precision.
            excess = most(spread(0), abs(error[i]) - 1e-14 * state[T] * abs(k[6, i] - k[0, i]))
            relative = excess / most(most(abs(z[i]), abs(trial[i])), 1e-3 * peak[i])
        # A NaN in the rates after the step must reject it too.
        total += relative * relative + 0 * k[6, i]
    return total


@inner
def _accept(w: Lanes, logged: Mask, ceiling: Floats, accepted: Pack) -> Pack:
    """Move to the end of the accepted steps, and return whether a state is past its ceiling."""
    state, k, trial = packs(w.state), packs(w.k), packs(w.trial)
    z, peak, diverged = part(state, Z), part(state, PEAK), accepted & ~accepted
    state[T] = where(accepted, packs(w.clock)[0], state[T])
    for i in range(len(z)):
        z[i], k[0, i] = where(accepted, trial[i], z[i]), where(accepted, k[6, i], k[0, i])
        if not logged[i]:
            peak[i] = most(abs(z[i]), peak[i])
        diverged |= (z[i] if logged[i] else peak[i]) > ceiling[i]
    return diverged


@compiled
def advance(
    kernels: tuple[int, int],
    logged: Mask,
    counted: Mask,
    ceiling: Floats,
    tables: tuple[Floats, Floats, Floats],
    rows: Ints,
    w: Lanes,
    budget: int,
    tolerance: float,
    watch: Watch,
) -> None:
    """Move the given runs on, each until one of the reasons in `Stop` applies."""
    (rates, jacobian), (table, notes, q) = kernels, tables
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
            w.state[STOP, width] = table[row, STEPS] + budget  # until the reason is known
            width, waiting, fresh = width + 1, waiting + 1, True
        if fresh:
            call(rates, state[T:], part(state, Z), w.q, w.k, width)
            if watch.anew:
                set_anchor(w, state[STOP] - state[STEPS] == budget)

        h = least(least(state[H], state[MAX_STEP]), state[UNTIL] - state[T])
        if len(w.matrix):
            rodas(rates, jacobian, w, h, width)
        else:
            dormand_prince(rates, w, h, width)
        ratio = least(_error(w, logged) * (1 / tolerance**2), 1e9)
        state[H] = h * least(0.82 * rough_power(ratio, -0.1), 5)
        state[STEPS] += 1
        accepted, closed = ratio <= 1, ratio < 0
        if watch.extremes:
            closed = observe(w, logged, counted, watch, h, accepted)
        diverged = _accept(w, logged, ceiling, accepted)

        stop = where(state[STEPS] >= state[STOP], Stop.STEPS.value, -1)
        stop = where(state[H] > 1e-15 * state[T] + 1e-100, stop, Stop.STALLED.value)
        stop = where(state[T] >= state[UNTIL] * (1 - 1e-15), Stop.TIME.value, stop)
        stop = where(closed, Stop.RETURNED.value, where(diverged, Stop.DIVERGED.value, stop))
        state[STOP] = where(stop >= 0, stop, state[STOP])
        finished = bits(stop >= 0) & ((1 << width) - 1)
        fresh = finished != 0
        for lane in range(width - 1 if fresh else -1, -1, -1):
            if finished >> lane & 1:
                unload(table, held[lane], w.state, lane)
                if watch.extremes:
                    unload(notes, held[lane], noted, lane)
                # The last lane's run fills the gap, so that the busy lanes stay together.
                width -= 1
                held[lane] = held[width]
                for lanes in (w.state, w.q):
                    for i in range(len(lanes) if lane < width else 0):
                        lanes[i, lane] = lanes[i, width]
