"""Monitors of a trajectory: its extremes, its integrals, and its return to a Poincaré section."""

import math
from typing import NamedTuple

import numpy as np

from omnisa.dynamics.integration import columns
from omnisa.dynamics.integration.columns import CHANGE, HIGH, LOW, ORIGIN, SCALE, T_MAX, T, Z
from omnisa.dynamics.integration.dense_output import Quartic, at, quartic_of, shorten, slope_at
from omnisa.dynamics.integration.workspace import INSTANT, Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, exp, maximum, minimum, where
from omnisa.dynamics.kernels.packs import Pack, packs
from omnisa.util.arrays import Mask

MIN_AMPLITUDE = 1e-3  # in scales; added to each amplitude when judging whether an orbit closes
LEAST_ORBIT = 1e-4  # the least amplitude; explicit steps can keep a focus oscillating at a tenth
SPEED_TOLERANCE = 0.05  # relative; a forced orbit can pass the same point in another season
NEWTON_STEPS = 3  # on the dense output, from the secant's root; each doubles its one digit
TIE = 1e-6  # relative; peaks that differ by less are equal, and the first of them counts
MAX_PANELS = 32  # of the quadrature in a step, which in log size can span many doublings
NEGLIGIBLE_DEPTH = 25.0  # in log size; so far below its maximum, a species adds nothing to its mean

_GAUSS_NODES = np.array([0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15)])
_GAUSS_WEIGHTS = np.array([5 / 18, 8 / 18, 5 / 18])


class MonitorFlags(NamedTuple):
    """What to monitor while integrating. The results are in the arrays of `Batch`."""

    extremes: bool = False  # track minima, maxima and net changes; the next three need this
    restart: bool = False  # start a new segment, with its origin where each run is
    means: bool = False  # integrate the sizes over time
    closure: float = 0.0  # if not 0, stop on returning this close to the origin, in amplitudes
    errors: bool = False  # estimate the global error
    signals: bool = False  # follow the event functions along each step


@inner
def start_segment(work: Workspace, here: Pack) -> None:
    """Reset the monitors in the lanes `here`, with the present state as the origin."""
    state, k = packs(work.state), packs(work.k)
    normal = part(state, columns.SECTION_NORMAL)
    for i in range(k.shape[1]):
        for which in (ORIGIN, LOW, HIGH):
            part(state, which)[i] = where(here, part(state, Z)[i], part(state, which)[i])
        for which in (CHANGE, columns.INTEGRAL):
            part(state, which)[i] = where(here, 0, part(state, which)[i])
        normal[i] = where(here, k[0, i], normal[i])
    state[columns.SQUARES] = where(here, 0, state[columns.SQUARES])


@inner
def _root(start: Pack, c: Quartic, end: Pack) -> Pack:
    """The fraction s at which `start + at(c, s)` is 0, given a change of sign before `end`."""
    s = -start * end / at(c, end)
    for _ in range(NEWTON_STEPS):
        s = minimum(maximum(s - (start + at(c, s)) / slope_at(c, s), 0), end)
    return s


@inner
def _closing(work: Workspace, h: Pack, accepted: Pack, closure: float) -> tuple[Pack, Pack]:
    """Whether the orbit closes in this step, and at what fraction of it.

    It does if it meets the Poincaré section, the plane through the origin and normal to the flow,
    close to the origin. States with no weight are left out.
    """
    state, dense = packs(work.state), packs(work.dense)
    z, scale, weight = part(state, Z), part(state, SCALE), part(state, columns.WEIGHT)
    low, high, change = part(state, LOW), part(state, HIGH), part(state, CHANGE)
    section_normal = part(state, columns.SECTION_NORMAL)
    side = speed = extent = a = b = c = d = broadcast(0)
    for i in range(len(z)):
        counts = (weight[i] > 0) & (minimum(z[i], part(state, ORIGIN)[i]) > -np.inf)
        normal = where(counts, section_normal[i] / (scale[i] * scale[i]), 0)
        side += normal * where(counts, change[i], 0)
        speed += normal * section_normal[i]
        a, b = a + normal * dense[0, i], b + normal * dense[1, i]
        c, d = c + normal * dense[2, i], d + normal * dense[3, i]
    closes = accepted & (side < 0) & (side + a + b + c + d >= 0)
    if not bitmask(closes):
        return closes, broadcast(1)
    s = _root(side, (a, b, c, d), broadcast(1))
    closes &= abs(slope_at((a, b, c, d), s) / h - speed) < (SPEED_TOLERANCE + 2 * closure) * speed
    for i in range(len(z)):
        counts = (weight[i] > 0) & (z[i] > -np.inf)
        amplitude = where(low[i] > -np.inf, (high[i] - low[i]) / scale[i], 1)
        gap = abs(change[i] + at(quartic_of(work, i), s)) / scale[i]
        closes &= ~counts | (gap <= closure * (amplitude + MIN_AMPLITUDE))
        extent = maximum(where(counts, amplitude, 0), extent)
    closes &= extent > LEAST_ORBIT
    return closes, where(closes, s, 1)


@inner
def _integrate_sizes(work: Workspace, logged: Mask, counted: Mask, h: Pack, accepted: Pack) -> None:
    """Add the step to `INTEGRAL` and `SQUARES`, by three-point Gauss-Legendre quadrature."""
    state, delta = packs(work.state), packs(work.delta)
    z, origin, integral = part(state, Z), part(state, ORIGIN), part(state, columns.INTEGRAL)
    panels, base = broadcast(1), packs(work.vectors)[0]
    for i in range(len(z)):
        if logged[i]:
            base[i] = exp(origin[i])
            counts = z[i] + abs(delta[i]) > part(state, HIGH)[i] - NEGLIGIBLE_DEPTH
            panels = maximum(where(counts, minimum(2 * abs(delta[i]), MAX_PANELS), 1), panels)
    for panel in range(MAX_PANELS):
        busy = accepted & (panels > panel)
        if not bitmask(busy):
            break
        length = minimum(panels - panel, 1)
        for node in range(len(_GAUSS_NODES)):
            s = (panel + length * _GAUSS_NODES[node]) / panels
            weight, total = h * length * _GAUSS_WEIGHTS[node] / panels, broadcast(0)
            for i in range(len(z)):
                now = z[i] + at(quartic_of(work, i), s)
                excess = exp(now) - base[i] if logged[i] else now - origin[i]
                excess = excess if logged[i] else where(z[i] > -np.inf, excess, 0)
                integral[i] += where(busy, weight * excess, 0)
                total += excess if counted[i] else broadcast(0)
            state[columns.SQUARES] += where(busy, weight * total * total, 0)


@inner
def updated_maximum(
    record: Pack, since: Pack, value: Pack, t: Pack, tie: Pack, now: Pack
) -> tuple[Pack, Pack]:
    """Update a maximum and its time by a value at time t, in a step that began at `now`."""
    still_rising = since >= now - 4 * INSTANT * abs(now)
    later = (value > record + tie) | ((value > record) & still_rising)
    return maximum(value, record), where(later, t, since)


@inner
def update_extremes(work: Workspace, i: int, z: Pack, t: Pack, here: Pack) -> None:
    state = packs(work.state)
    low, high, t_max = part(state, LOW), part(state, HIGH), part(state, T_MAX)
    low[i], tie = where(here, minimum(z, low[i]), low[i]), TIE * part(state, SCALE)[i]
    value = where(here, z, -np.inf)
    high[i], t_max[i] = updated_maximum(high[i], t_max[i], value, t, tie, state[T])


@inner
def observe(
    work: Workspace, logged: Mask, counted: Mask, monitor: MonitorFlags, h: Pack, accepted: Pack
) -> Pack:
    """Monitor the accepted steps. Cut short those in which an orbit closes, and return which."""
    state, delta, trial = packs(work.state), packs(work.delta), packs(work.trial)
    z, change, closed, end = part(state, Z), part(state, CHANGE), h < 0, broadcast(1)
    if monitor.closure:
        closed, s = _closing(work, h, accepted, monitor.closure)
        if bitmask(closed):
            h = shorten(work, h, closed, s)
    if monitor.means:
        _integrate_sizes(work, logged, counted, h, accepted)
    for i in range(len(z)):
        c = quartic_of(work, i)
        turns = accepted & (c[0] * slope_at(c, end) < 0)
        if bitmask(turns):
            turn = _root(c[0], (2 * c[1], 3 * c[2], 4 * c[3], broadcast(0)), end)
            update_extremes(work, i, z[i] + at(c, turn), state[T] + turn * h, turns)
        update_extremes(work, i, trial[i], packs(work.clock)[0], accepted)
        change[i] += where(accepted, delta[i], 0)
    return closed
