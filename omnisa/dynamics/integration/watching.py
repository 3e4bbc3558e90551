"""What is noted about a run along the way: extremes, averages, and its return to the anchor."""

import math
from typing import NamedTuple

import numpy as np

from omnisa.arrays import Mask
from omnisa.dynamics.integration.steppers import Lanes
from omnisa.dynamics.integration.table import (
    ANCHOR,
    CHANGE,
    HEADING,
    HIGH,
    INTEGRAL,
    LOW,
    PEAK,
    SQUARES,
    T,
    Z,
    part,
)
from omnisa.dynamics.kernels.cache import inner
from omnisa.dynamics.kernels.packs import Pack, bits, exp, least, most, packs, spread, where


class Watch(NamedTuple):
    extremes: bool = False
    anew: bool = False
    """Start a new stretch, anchored where each run is now."""
    means: bool = False
    closure: float = 0.0
    """Stop on returning this close to the anchor, as a part of each state's range."""


_GAUSS_NODES = np.array([0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15)])
_GAUSS_WEIGHTS = np.array([5 / 18, 8 / 18, 5 / 18])


@inner
def set_anchor(w: Lanes, here: Pack) -> None:
    state, k = packs(w.state), packs(w.k)
    for i in range(k.shape[1]):
        for which in (ANCHOR, LOW, HIGH):
            part(state, which)[i] = where(here, part(state, Z)[i], part(state, which)[i])
        for which in (CHANGE, INTEGRAL):
            part(state, which)[i] = where(here, 0, part(state, which)[i])
        part(state, HEADING)[i] = where(here, k[0, i], part(state, HEADING)[i])
    state[SQUARES] = where(here, 0, state[SQUARES])


@inner
def _hermite(start: Pack, end: Pack, delta: Pack, s: Pack) -> Pack:
    """The change after the part s of a step, from its whole change and its end slopes."""
    return s * (start + s * (3 * delta - 2 * start - end + s * (start + end - 2 * delta)))


@inner
def _closing(w: Lanes, h: Pack, accepted: Pack, closure: float) -> tuple[Pack, Pack]:
    """Whether the orbit closes in this step, and at what part of it.

    It does if it meets the plane through the anchor, across the flow, close to the anchor.
    """
    state, k, delta = packs(w.state), packs(w.k), packs(w.delta)
    z, peak, heading = part(state, Z), part(state, PEAK), part(state, HEADING)
    low, high, change = part(state, LOW), part(state, HIGH), part(state, CHANGE)
    side = start = end = step = speed = extent = spread(0)
    for i in range(len(z)):
        normal = where(z[i] > -np.inf, heading[i] / (peak[i] * peak[i]), 0)
        side, step = side + normal * change[i], step + normal * delta[i]
        start, end = start + normal * h * k[0, i], end + normal * h * k[6, i]
        speed += normal * heading[i]
    closes = accepted & (side < 0) & (side + step >= 0)
    if not bits(closes):
        return closes, spread(1)
    s, slope = -side / step, step
    for _ in range(4):
        slope = start + s * (6 * step - 4 * start - 2 * end + 3 * s * (start + end - 2 * step))
        s = least(most(s - (side + _hermite(start, end, step, s)) / slope, 0), 1)
    # A forced orbit can pass the same point at another speed, in another season.
    closes &= abs(slope / h - speed) < (0.05 + 5 * closure) * speed
    for i in range(len(z)):
        gap = abs(change[i] + _hermite(h * k[0, i], h * k[6, i], delta[i], s))
        closes &= (z[i] == -np.inf) | (gap <= closure * (high[i] - low[i] + 1e-3 * peak[i]))
        extent = most((high[i] - low[i]) / peak[i], extent)
    closes &= extent > min(10 * closure, 1e-4)
    return closes, where(closes, s, 1)


@inner
def _note_means(w: Lanes, logged: Mask, counted: Mask, h: Pack, accepted: Pack, end: Pack) -> None:
    state, k, delta = packs(w.state), packs(w.k), packs(w.delta)
    z, anchor, integral = part(state, Z), part(state, ANCHOR), part(state, INTEGRAL)
    # A step that is easy in log size can span many doublings, so it is taken in pieces.
    pieces = spread(1)
    for i in range(len(z)):
        if logged[i]:
            pieces = most(where(z[i] > -np.inf, least(2 * abs(delta[i]), 32), 1), pieces)
    for piece in range(32):
        busy = accepted & (pieces > piece)
        if not bits(busy):
            break
        length = least(pieces - piece, 1)
        for node in range(3):
            s = end * (piece + length * _GAUSS_NODES[node]) / pieces
            weight, total = end * h * length * _GAUSS_WEIGHTS[node] / pieces, spread(0)
            for i in range(len(z)):
                now = z[i] + _hermite(h * k[0, i], h * k[6, i], delta[i], s)
                excess = exp(now) - exp(anchor[i]) if logged[i] else now - anchor[i]
                integral[i] += where(busy, weight * excess, 0)
                total += excess if counted[i] else spread(0)
            state[SQUARES] += where(busy, weight * total * total, 0)


@inner
def observe(w: Lanes, logged: Mask, counted: Mask, watch: Watch, h: Pack, accepted: Pack) -> Pack:
    """Note the accepted steps. Cut short those in which an orbit closes, and return which."""
    state, k, delta, trial = packs(w.state), packs(w.k), packs(w.delta), packs(w.trial)
    z, low, high, change = part(state, Z), part(state, LOW), part(state, HIGH), part(state, CHANGE)
    closed, end = h < 0, spread(1)
    if watch.closure:
        closed, end = _closing(w, h, accepted, watch.closure)
    if watch.means:
        _note_means(w, logged, counted, h, accepted, end)
    for i in range(len(z)):
        before, after = h * k[0, i], h * k[6, i]
        turn = where(before * after < 0, least(before / (before - after), end), 0)
        extreme = z[i] + _hermite(before, after, delta[i], turn)
        delta[i] = where(closed, _hermite(before, after, delta[i], end), delta[i])
        trial[i] = where(closed, z[i] + delta[i], trial[i])
        low[i] = where(accepted, least(least(extreme, trial[i]), low[i]), low[i])
        high[i] = where(accepted, most(most(extreme, trial[i]), high[i]), high[i])
        change[i] += where(accepted, delta[i], 0)
    clock = packs(w.clock)
    clock[0] = where(closed, state[T] + end * h, clock[0])
    return closed
