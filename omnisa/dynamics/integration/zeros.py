"""Sizes that reach 0 or leave it in a finite time, which no step in log size can follow.

The steps stall just before such a time. One short step of Euler's method, in plain sizes, takes
the run past it. The error that this leaves in a new size fades as the inflow goes on.
"""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.systems.system import System
from omnisa.util.arrays import Floats, Mask

CRASH_CHANGE = -1e-3  # a log size that falls further in dt is reaching 0; stalls show about -1
MAX_INFLOW = 2.0  # in dt, relative to the size; a larger inflow sets the state's new size
MIN_ACCELERATION = 1.001  # of a fall, at a size e times smaller; detects losses like x**0.999
FIRST_GUESS = 100.0  # in log size: how far below its typical size a state's inflow is first read
MAX_RATE = 1e250  # a rate up to this has not overflowed
EXPLOSION = 1e6  # a size that races on at this many times its typical one blows up in finite time
MAX_CANCELLATION = 1e6  # a growth rate's derivatives over the run's speed; more has lost 6 digits
GATE_PERTURBATION = 1e-12  # relative; an inflow that this opens is held shut only by round-off
BORROWED_SCALE = 1e-6  # of the smallest typical size: the scale of a plain state at 0
SCALE_PERTURBATION = 1e-3  # relative; that state's rate is read there, in case its terms cancel
MAX_CHAIN = 3  # states at 0, each filling the next, through which a scale is followed
MAX_BISECTIONS = 200  # enough for any log size that a run can reach


class ZeroPassage(NamedTuple):
    z: Floats  # (runs, n): the coordinates after the step
    touched: Mask  # (runs, n): the states that have reached 0, or have been filled from it
    crossing: Mask  # (runs, n): the states that go below 0, or that a threshold holds at 0
    clear: Mask  # (runs,): whether the rates are then finite, and slow enough for steps to follow


def first_scales(system: System, z: Floats, q: Floats, t: Floats) -> Floats:
    """The magnitudes to which errors are relative at the start: 1 for a log size.

    A plain state at 0 borrows one, unless its rate shows that its unit is far smaller.
    """
    known = np.where(system.logged, 1.0, np.where(np.isfinite(z), np.abs(z), 0.0))
    scales, borrowed = known, BORROWED_SCALE * system.typical.min()
    for _ in range(MAX_CHAIN if (known == 0).any() else 0):
        shift = np.where(known == 0, 1.0, SCALE_PERTURBATION * np.linspace(1, 2, system.n)) * scales
        rates = np.abs(system.rates(z + shift, q, t))
        scales = np.where(known == 0, np.fmin(rates, borrowed), known)
    return np.where(scales > 0, scales, borrowed)


def _filled(system: System, z: Floats, q: Floats, t: Floats, dt: Floats, i: int) -> Floats:
    """The log of what flows into state i in the time dt; NaN if no size gives a usable rate."""
    top, z = np.log(system.typical[i]) + 2 * FIRST_GUESS, z.copy()
    # By bisection in the logarithm of the depth, so that any depth is in reach.
    shallow, deep = np.zeros(len(z)), np.full(len(z), FIRST_GUESS)
    guess, found = np.full(len(z), np.log(3 * FIRST_GUESS)), np.full(len(z), np.nan)
    rows = np.arange(len(z))
    for _ in range(MAX_BISECTIONS):
        z[rows, i] = top - np.exp(guess[rows])
        rate = system.rates(z[rows], q[rows], t[rows])[:, i]
        too_shallow, too_deep = rate * dt[rows] < 1, ~(rate < MAX_RATE)
        found[rows] = np.where(too_shallow | too_deep, np.nan, np.log(rate * dt[rows]))
        shallow[rows[too_shallow]] = guess[rows[too_shallow]]
        deep[rows[too_deep]] = guess[rows[too_deep]]
        if not len(rows := rows[too_shallow | too_deep]):
            break
        guess[rows] = np.minimum((shallow[rows] + deep[rows]) / 2, shallow[rows] + 1)
    return z[:, i] + found


def _running_out(system: System, z: Floats, q: Floats, t: Floats, falling: Mask) -> Mask:
    """The `falling` states that fall ever faster as they shrink. No other reaches 0."""
    if not falling.any():
        return falling
    deeper = system.rates(np.where(falling, z - 1, z), q, t)
    return falling & (deeper < MIN_ACCELERATION * np.maximum(system.rates(z, q, t), -MAX_RATE))


def step_past_zero(system: System, z: Floats, q: Floats, t: Floats, dt: Floats) -> ZeroPassage:
    """Take one Euler step of length dt, (runs,), in which states may empty or fill from 0."""
    shift = dt[:, None] * system.rates(z, q, t)
    emptied = _running_out(system, z, q, t, system.logged & (z > -np.inf) & (shift < CRASH_CHANGE))
    regular = np.isfinite(shift) & (~system.logged | (shift < MAX_INFLOW))
    z, later = np.where(emptied, -np.inf, np.where(regular, z + shift, z)), t + dt
    touched, crossing = emptied.copy(), np.zeros(z.shape, bool)
    # Each round fills the next link of a chain, such as exposed, infectious, recovered.
    for _ in range(system.n + 1):
        shift = np.where(system.logged, dt[:, None] * system.rates(z, q, later), 0.0)
        crossing |= (z == -np.inf) & ((shift == -np.inf) | (emptied & (shift == np.inf)))
        falling = (z > -np.inf) & (shift < -MAX_INFLOW) & ~touched
        drained = _running_out(system, z, q, later, falling)
        flooded = system.has_inflow & (shift > MAX_INFLOW) & ~crossing.any(axis=1, keepdims=True)
        if not (drained | flooded).any():
            break
        new = np.where(drained, -np.inf, z)
        for i in np.flatnonzero(flooded.any(axis=0)).tolist():
            rows = flooded[:, i]
            filled = _filled(system, z[rows], q[rows], later[rows], dt[rows], i)
            new[rows, i] = np.fmax(filled, z[rows, i])
        emptied, touched, z = emptied | drained, touched | (new != z), new
    gentle = np.all(np.abs(np.where(touched | (z == -np.inf), 0.0, shift)) <= MAX_INFLOW, axis=1)
    finite = np.all(np.isfinite(system.rates(z, q, later)), axis=1)
    return ZeroPassage(z, touched, crossing, gentle & finite)


def cancelling(
    system: System, z: Floats, q: Floats, t: Floats, slopes: Floats, speed: Floats
) -> Mask:
    """The logged states whose inflow is a difference, such as N - 1, that rounding has ruined.

    `slopes` is the Jacobian in relative changes, and `speed` each run's fastest true rate.
    """
    ruined = np.abs(slopes).sum(axis=2) > MAX_CANCELLATION * speed[:, None]
    if len(rows := np.flatnonzero((system.has_inflow & (z == -np.inf)).any(axis=1))):
        units = np.where(system.logged, 1.0, np.abs(z[rows]))
        nudge = GATE_PERTURBATION * np.cos(np.arange(system.n)) * units
        below, now, above = (
            np.isinf(system.rates(z[rows] + side * np.nan_to_num(nudge), q[rows], t[rows]))
            for side in (-1, 0, 1)
        )
        ruined[rows] |= (below | above) & ~now
    return ruined & system.has_inflow & system.logged


def exploding(system: System, z: Floats, rates: Floats, dt: Floats) -> Mask:
    """Whether each run has stalled because a size blows up in finite time."""
    huge = (z > -np.inf) & (np.abs(system.sizes(z)) > EXPLOSION * system.typical)
    races = dt[:, None] * rates / np.where(system.logged, 1.0, z) > -CRASH_CHANGE
    return np.asarray((huge & races).any(axis=1))
