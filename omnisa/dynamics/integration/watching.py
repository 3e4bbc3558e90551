"""What is noted about a run along the way: extremes, averages, and its return to the anchor."""

import math
from typing import NamedTuple

import numpy as np

from omnisa.arrays import Mask
from omnisa.dynamics.integration.table import (
    ANCHOR,
    CHANGE,
    HEADING,
    HIGH,
    INTEGRAL,
    LOW,
    SCALE,
    SQUARES,
    WEIGHT,
    Lanes,
    T,
    Z,
    part,
)
from omnisa.dynamics.kernels.cache import inner
from omnisa.dynamics.kernels.packs import Pack, bits, exp, least, most, packs, spread, where

LEAST_SWING = 1e-3
"""A state that swings less than this part of its scale need close only as well as one that does."""
LEAST_ORBIT = 1e-4
"""No orbit is smaller: the errors of explicit steps can keep a focus swinging at a tenth of it."""
SAME_SPEED = 0.05
"""A forced orbit can pass the same point at another speed, in another season."""
NEWTON_STEPS = 3
"""On a step's curve, from the secant's root. That has one digit, and each doubles them."""
MOST_PIECES = 32
"""A step that is easy in log size can span many doublings, so its mean is taken in pieces."""

_GAUSS_NODES = np.array([0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15)])
_GAUSS_WEIGHTS = np.array([5 / 18, 8 / 18, 5 / 18])

Curve = tuple[Pack, Pack, Pack, Pack]


class Watch(NamedTuple):
    extremes: bool = False
    anew: bool = False
    """Start a new stretch, anchored where each run is now."""
    means: bool = False
    closure: float = 0.0
    """Stop on returning this close to the anchor, as a part of each state's range."""
    errors: bool = False
    """Carry the steps' errors along."""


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
def _curve(w: Lanes, i: int) -> Curve:
    curve = packs(w.curve)
    return curve[0, i], curve[1, i], curve[2, i], curve[3, i]


@inner
def _at(c: Curve, s: Pack) -> Pack:
    return s * (c[0] + s * (c[1] + s * (c[2] + s * c[3])))


@inner
def _slope(c: Curve, s: Pack) -> Pack:
    return c[0] + s * (2 * c[1] + s * (3 * c[2] + s * 4 * c[3]))


@inner
def _root(start: Pack, c: Curve, end: Pack) -> Pack:
    """Where `start` plus the curve is 0, given that it changes sign before `end`."""
    s = -start * end / _at(c, end)
    for _ in range(NEWTON_STEPS):
        s = least(most(s - (start + _at(c, s)) / _slope(c, s), 0), end)
    return s


@inner
def _closing(w: Lanes, h: Pack, accepted: Pack, closure: float) -> tuple[Pack, Pack]:
    """Whether the orbit closes in this step, and at what part of it.

    It does if it meets the Poincaré section, the plane through the anchor and across the flow,
    close to the anchor. States with no weight are left out.
    """
    state, curve = packs(w.state), packs(w.curve)
    z, scale, heading = part(state, Z), part(state, SCALE), part(state, HEADING)
    low, high, change = part(state, LOW), part(state, HIGH), part(state, CHANGE)
    weight = part(state, WEIGHT)
    side = speed = extent = a = b = c = d = spread(0)
    for i in range(len(z)):
        counts = (weight[i] > 0) & (low[i] > -np.inf)
        normal = where(counts, heading[i] / (scale[i] * scale[i]), 0)
        side, speed = side + normal * where(counts, change[i], 0), speed + normal * heading[i]
        a, b = a + normal * curve[0, i], b + normal * curve[1, i]
        c, d = c + normal * curve[2, i], d + normal * curve[3, i]
    closes = accepted & (side < 0) & (side + a + b + c + d >= 0)
    if not bits(closes):
        return closes, spread(1)
    s = _root(side, (a, b, c, d), spread(1))
    closes &= abs(_slope((a, b, c, d), s) / h - speed) < (SAME_SPEED + 2 * closure) * speed
    for i in range(len(z)):
        counts = (weight[i] > 0) & (z[i] > -np.inf)
        swing = where(low[i] > -np.inf, (high[i] - low[i]) / scale[i], 1)
        gap = abs(change[i] + _at(_curve(w, i), s)) / scale[i]
        closes &= ~counts | (gap <= closure * (swing + LEAST_SWING))
        extent = most(where(counts, swing, 0), extent)
    closes &= extent > LEAST_ORBIT
    return closes, where(closes, s, 1)


@inner
def _note_means(w: Lanes, logged: Mask, counted: Mask, h: Pack, accepted: Pack, end: Pack) -> None:
    state, delta = packs(w.state), packs(w.delta)
    z, anchor, integral = part(state, Z), part(state, ANCHOR), part(state, INTEGRAL)
    pieces = spread(1)
    for i in range(len(z)):
        if logged[i]:
            pieces = most(where(z[i] > -np.inf, least(2 * abs(delta[i]), MOST_PIECES), 1), pieces)
    for piece in range(MOST_PIECES):
        busy = accepted & (pieces > piece)
        if not bits(busy):
            break
        length = least(pieces - piece, 1)
        for node in range(len(_GAUSS_NODES)):
            s = end * (piece + length * _GAUSS_NODES[node]) / pieces
            weight, total = end * h * length * _GAUSS_WEIGHTS[node] / pieces, spread(0)
            for i in range(len(z)):
                now = z[i] + _at(_curve(w, i), s)
                excess = exp(now) - exp(anchor[i]) if logged[i] else now - anchor[i]
                excess = excess if logged[i] else where(z[i] > -np.inf, excess, 0)
                integral[i] += where(busy, weight * excess, 0)
                total += excess if counted[i] else spread(0)
            state[SQUARES] += where(busy, weight * total * total, 0)


@inner
def observe(w: Lanes, logged: Mask, counted: Mask, watch: Watch, h: Pack, accepted: Pack) -> Pack:
    """Note the accepted steps. Cut short those in which an orbit closes, and return which."""
    state, delta, trial = packs(w.state), packs(w.delta), packs(w.trial)
    z, low, high, change = part(state, Z), part(state, LOW), part(state, HIGH), part(state, CHANGE)
    closed, end = h < 0, spread(1)
    if watch.closure:
        closed, end = _closing(w, h, accepted, watch.closure)
    if watch.means:
        _note_means(w, logged, counted, h, accepted, end)
    for i in range(len(z)):
        c, extreme = _curve(w, i), z[i]
        turns = accepted & (c[0] * _slope(c, end) < 0)
        if bits(turns):
            turn = _root(c[0], (2 * c[1], 3 * c[2], 4 * c[3], spread(0)), end)
            extreme = where(turns, z[i] + _at(c, turn), extreme)
        delta[i] = where(closed, _at(c, end), delta[i])
        trial[i] = where(closed, z[i] + delta[i], trial[i])
        low[i] = where(accepted, least(least(extreme, trial[i]), low[i]), low[i])
        high[i] = where(accepted, most(most(extreme, trial[i]), high[i]), high[i])
        change[i] += where(accepted, delta[i], 0)
    clock = packs(w.clock)
    clock[0] = where(closed, state[T] + end * h, clock[0])
    return closed
