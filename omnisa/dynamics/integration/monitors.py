"""What is noted about a run along the way: extremes, averages, and its return to the anchor."""

import math
from typing import NamedTuple

import numpy as np

from omnisa.dynamics.integration.columns import (
    CHANGE,
    HIGH,
    INTEGRAL,
    LOW,
    ORIGIN,
    SCALE,
    SECTION_NORMAL,
    SQUARES,
    T_MAX,
    WEIGHT,
    T,
    Z,
)
from omnisa.dynamics.integration.dense_output import Curve, at, curve_of, shorten, slope_at
from omnisa.dynamics.integration.workspace import INSTANT, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, exp, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, packs
from omnisa.util.arrays import Mask

MIN_AMPLITUDE = 1e-3
"""A state that swings less than this part of its scale need close only as well as one that does."""
LEAST_ORBIT = 1e-4
"""No orbit is smaller: the errors of explicit steps can keep a focus swinging at a tenth of it."""
SAME_SPEED = 0.05
"""A forced orbit can pass the same point at another speed, in another season."""
NEWTON_STEPS = 3
"""On a step's curve, from the secant's root. That has one digit, and each doubles them."""
TIE = 1e-6
"""Peaks that differ by less than this part are equal, and the first of them counts."""
MOST_PIECES = 32
"""A step that is easy in log size can span many doublings, so its mean is taken in pieces."""
NEGLIGIBLE = 25.0
"""In log size: so far below its high, a species adds nothing to its mean."""

_GAUSS_NODES = np.array([0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15)])
_GAUSS_WEIGHTS = np.array([5 / 18, 8 / 18, 5 / 18])


class MonitorFlags(NamedTuple):
    extremes: bool = False
    anew: bool = False
    """Start a new stretch, anchored where each run is now."""
    means: bool = False
    closure: float = 0.0
    """Stop on returning this close to the anchor, as a part of each state's range."""
    errors: bool = False
    """Carry the steps' errors along."""
    signals: bool = False
    """Read the agenda's signals along each step."""


@inner
def set_anchor(w: Workspace, here: Pack) -> None:
    state, k = packs(w.state), packs(w.k)
    for i in range(k.shape[1]):
        for which in (ORIGIN, LOW, HIGH):
            part(state, which)[i] = where(here, part(state, Z)[i], part(state, which)[i])
        for which in (CHANGE, INTEGRAL):
            part(state, which)[i] = where(here, 0, part(state, which)[i])
        part(state, SECTION_NORMAL)[i] = where(here, k[0, i], part(state, SECTION_NORMAL)[i])
    state[SQUARES] = where(here, 0, state[SQUARES])


@inner
def _root(start: Pack, c: Curve, end: Pack) -> Pack:
    """Where `start` plus the curve is 0, given that it changes sign before `end`."""
    s = -start * end / at(c, end)
    for _ in range(NEWTON_STEPS):
        s = minimum(maximum(s - (start + at(c, s)) / slope_at(c, s), 0), end)
    return s


@inner
def _closing(w: Workspace, h: Pack, accepted: Pack, closure: float) -> tuple[Pack, Pack]:
    """Whether the orbit closes in this step, and at what part of it.

    It does if it meets the Poincaré section, the plane through the anchor and across the flow,
    close to the anchor. States with no weight are left out.
    """
    state, curve = packs(w.state), packs(w.curve)
    z, scale, section_normal = part(state, Z), part(state, SCALE), part(state, SECTION_NORMAL)
    low, high, change = part(state, LOW), part(state, HIGH), part(state, CHANGE)
    weight = part(state, WEIGHT)
    side = speed = extent = a = b = c = d = broadcast(0)
    for i in range(len(z)):
        counts = (weight[i] > 0) & (minimum(z[i], part(state, ORIGIN)[i]) > -np.inf)
        normal = where(counts, section_normal[i] / (scale[i] * scale[i]), 0)
        side += normal * where(counts, change[i], 0)
        speed += normal * section_normal[i]
        a, b = a + normal * curve[0, i], b + normal * curve[1, i]
        c, d = c + normal * curve[2, i], d + normal * curve[3, i]
    closes = accepted & (side < 0) & (side + a + b + c + d >= 0)
    if not bitmask(closes):
        return closes, broadcast(1)
    s = _root(side, (a, b, c, d), broadcast(1))
    closes &= abs(slope_at((a, b, c, d), s) / h - speed) < (SAME_SPEED + 2 * closure) * speed
    for i in range(len(z)):
        counts = (weight[i] > 0) & (z[i] > -np.inf)
        amplitude = where(low[i] > -np.inf, (high[i] - low[i]) / scale[i], 1)
        gap = abs(change[i] + at(curve_of(w, i), s)) / scale[i]
        closes &= ~counts | (gap <= closure * (amplitude + MIN_AMPLITUDE))
        extent = maximum(where(counts, amplitude, 0), extent)
    closes &= extent > LEAST_ORBIT
    return closes, where(closes, s, 1)


@inner
def _note_means(w: Workspace, logged: Mask, counted: Mask, h: Pack, accepted: Pack) -> None:
    state, delta = packs(w.state), packs(w.delta)
    z, origin, integral = part(state, Z), part(state, ORIGIN), part(state, INTEGRAL)
    pieces, base = broadcast(1), packs(w.vectors)[0]
    for i in range(len(z)):
        if logged[i]:
            base[i] = exp(origin[i])
            counts = z[i] + abs(delta[i]) > part(state, HIGH)[i] - NEGLIGIBLE
            pieces = maximum(where(counts, minimum(2 * abs(delta[i]), MOST_PIECES), 1), pieces)
    for piece in range(MOST_PIECES):
        busy = accepted & (pieces > piece)
        if not bitmask(busy):
            break
        length = minimum(pieces - piece, 1)
        for node in range(len(_GAUSS_NODES)):
            s = (piece + length * _GAUSS_NODES[node]) / pieces
            weight, total = h * length * _GAUSS_WEIGHTS[node] / pieces, broadcast(0)
            for i in range(len(z)):
                now = z[i] + at(curve_of(w, i), s)
                excess = exp(now) - base[i] if logged[i] else now - origin[i]
                excess = excess if logged[i] else where(z[i] > -np.inf, excess, 0)
                integral[i] += where(busy, weight * excess, 0)
                total += excess if counted[i] else broadcast(0)
            state[SQUARES] += where(busy, weight * total * total, 0)


@inner
def raised(
    record: Pack, since: Pack, value: Pack, t: Pack, tie: Pack, now: Pack
) -> tuple[Pack, Pack]:
    """A highest value and its time, after this value at the time t in a step that began `now`."""
    still_rising = since >= now - 4 * INSTANT * abs(now)
    later = (value > record + tie) | ((value > record) & still_rising)
    return maximum(value, record), where(later, t, since)


@inner
def note_extreme(w: Workspace, i: int, z: Pack, t: Pack, here: Pack) -> None:
    state = packs(w.state)
    low, high, t_max = part(state, LOW), part(state, HIGH), part(state, T_MAX)
    low[i], tie = where(here, minimum(z, low[i]), low[i]), TIE * part(state, SCALE)[i]
    high[i], t_max[i] = raised(high[i], t_max[i], where(here, z, -np.inf), t, tie, state[T])


@inner
def observe(
    w: Workspace, logged: Mask, counted: Mask, watch: MonitorFlags, h: Pack, accepted: Pack
) -> Pack:
    """Note the accepted steps. Cut short those in which an orbit closes, and return which."""
    state, delta, trial = packs(w.state), packs(w.delta), packs(w.trial)
    z, change, closed, end = part(state, Z), part(state, CHANGE), h < 0, broadcast(1)
    if watch.closure:
        closed, s = _closing(w, h, accepted, watch.closure)
        if bitmask(closed):
            h = shorten(w, h, closed, s)
    if watch.means:
        _note_means(w, logged, counted, h, accepted)
    for i in range(len(z)):
        c = curve_of(w, i)
        turns = accepted & (c[0] * slope_at(c, end) < 0)
        if bitmask(turns):
            turn = _root(c[0], (2 * c[1], 3 * c[2], 4 * c[3], broadcast(0)), end)
            note_extreme(w, i, z[i] + at(c, turn), state[T] + turn * h, turns)
        note_extreme(w, i, trial[i], packs(w.clock)[0], accepted)
        change[i] += where(accepted, delta[i], 0)
    return closed
