"""Sizes that reach 0 or leave it in a finite time, which no step in log size can follow.

The steps stall just before such a moment. One short step of Euler's method, in plain sizes, takes
the run past it. The error that this leaves in a new size fades as the inflow goes on.
"""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.systems.system import System
from omnisa.util.arrays import Floats, Mask

CRASH = -1e-3
"""A log size that falls this far in the moment is reaching 0. At a stall, such falls are near 1."""
FLOOD = 2.0
"""An inflow that would bring this many times a state's size in the moment sets its new size."""
FASTER = 1.001
"""For a size e times smaller. This sees a loss that goes as any power of the size below 0.999."""
FIRST_GUESS = 100.0
"""How far below its typical log size a state is tried, to read its inflow from its rate."""
READABLE = 1e250
"""A rate up to this has not overflowed."""
EXPLOSION = 1e6
"""A size that races on at this many times its typical one becomes infinite in a finite time."""
CANCELLATION = 1e6
"""A growth rate this many times as steep as the run is fast has lost as many digits."""
NUDGE = 1e-12
"""An inflow that opens when the sizes change by this part is held shut only by rounding."""
BORROWED_SCALE = 1e-6
"""A plain state that starts at 0 takes this part of the smallest typical size as its scale."""
UNBALANCE = 1e-3
"""The relative change of the sizes at which that rate is read, in case its terms cancel."""
CHAIN = 3
"""The longest chain of states at 0, each filling the next, through which a unit is followed."""
MOST_GUESSES = 200
"""Enough to halve the way down to any log size that a run can reach."""


class Passage(NamedTuple):
    z: Floats
    touched: Mask
    """The states that have reached 0, or have been filled from it."""
    crossing: Mask
    """Those that go on below 0, or that a threshold holds at 0. They cannot be logged."""
    clear: Mask
    """The runs whose rates are then finite, and slow enough for steps to follow."""


def first_scales(system: System, z: Floats, q: Floats, t: Floats) -> Floats:
    """The magnitudes to which errors are relative at the start: 1 for a log size.

    A plain state at 0 borrows one, unless its rate shows that its unit is far smaller.
    """
    known = np.where(system.logged, 1.0, np.where(np.isfinite(z), np.abs(z), 0.0))
    scales, borrowed = known, BORROWED_SCALE * system.typical.min()
    for _ in range(CHAIN if (known == 0).any() else 0):
        shift = np.where(known == 0, 1.0, UNBALANCE * np.linspace(1, 2, system.n)) * scales
        rates = np.abs(system.rates(z + shift, q, t))
        scales = np.where(known == 0, np.fmin(rates, borrowed), known)
    return np.where(scales > 0, scales, borrowed)


def _filled(system: System, z: Floats, q: Floats, t: Floats, moment: Floats, i: int) -> Floats:
    """The log of what flows into state i in the moment; NaN if no size gives a readable rate."""
    top, z = np.log(system.typical[i]) + 2 * FIRST_GUESS, z.copy()
    # By bisection in the logarithm of the depth, so that any depth is in reach.
    shallow, deep = np.zeros(len(z)), np.full(len(z), FIRST_GUESS)
    guess, found = np.full(len(z), np.log(3 * FIRST_GUESS)), np.full(len(z), np.nan)
    rows = np.arange(len(z))
    for _ in range(MOST_GUESSES):
        z[rows, i] = top - np.exp(guess[rows])
        rate = system.rates(z[rows], q[rows], t[rows])[:, i]
        too_shallow, too_deep = rate * moment[rows] < 1, ~(rate < READABLE)
        found[rows] = np.where(too_shallow | too_deep, np.nan, np.log(rate * moment[rows]))
        shallow[rows[too_shallow]] = guess[rows[too_shallow]]
        deep[rows[too_deep]] = guess[rows[too_deep]]
        if not len(rows := rows[too_shallow | too_deep]):
            break
        guess[rows] = np.minimum((shallow[rows] + deep[rows]) / 2, shallow[rows] + 1)
    return z[:, i] + found


def _running_out(system: System, z: Floats, q: Floats, t: Floats, falling: Mask) -> Mask:
    """Those of the states that fall ever faster as they get smaller. Any other never reaches 0."""
    if not falling.any():
        return falling
    deeper = system.rates(np.where(falling, z - 1, z), q, t)
    return falling & (deeper < FASTER * np.maximum(system.rates(z, q, t), -READABLE))


def step_past_zero(system: System, z: Floats, q: Floats, t: Floats, moment: Floats) -> Passage:
    """The runs, a moment later."""
    shift = moment[:, None] * system.rates(z, q, t)
    emptied = _running_out(system, z, q, t, system.logged & (z > -np.inf) & (shift < CRASH))
    regular = np.isfinite(shift) & (~system.logged | (shift < FLOOD))
    z, later = np.where(emptied, -np.inf, np.where(regular, z + shift, z)), t + moment
    touched, crossing = emptied.copy(), np.zeros(z.shape, bool)
    # Each round fills the next link of a chain, such as exposed, infectious, recovered.
    for _ in range(system.n + 1):
        shift = np.where(system.logged, moment[:, None] * system.rates(z, q, later), 0.0)
        crossing |= (z == -np.inf) & ((shift == -np.inf) | (emptied & (shift == np.inf)))
        drained = _running_out(system, z, q, later, (z > -np.inf) & (shift < -FLOOD) & ~touched)
        flooded = system.has_inflow & (shift > FLOOD) & ~crossing.any(axis=1, keepdims=True)
        if not (drained | flooded).any():
            break
        new = np.where(drained, -np.inf, z)
        for i in np.flatnonzero(flooded.any(axis=0)).tolist():
            rows = flooded[:, i]
            filled = _filled(system, z[rows], q[rows], later[rows], moment[rows], i)
            new[rows, i] = np.fmax(filled, z[rows, i])
        emptied, touched, z = emptied | drained, touched | (new != z), new
    gentle = np.all(np.abs(np.where(touched | (z == -np.inf), 0.0, shift)) <= FLOOD, axis=1)
    finite = np.all(np.isfinite(system.rates(z, q, later)), axis=1)
    return Passage(z, touched, crossing, gentle & finite)


def cancelling(
    system: System, z: Floats, q: Floats, t: Floats, slopes: Floats, speed: Floats
) -> Mask:
    """The logged states whose inflow is a difference, such as N - 1, that rounding has ruined.

    `slopes` is the Jacobian in relative changes, and `speed` each run's fastest true rate.
    """
    ruined = np.abs(slopes).sum(axis=2) > CANCELLATION * speed[:, None]
    if len(rows := np.flatnonzero((system.has_inflow & (z == -np.inf)).any(axis=1))):
        nudge = NUDGE * np.cos(np.arange(system.n)) * np.where(system.logged, 1.0, np.abs(z[rows]))
        below, now, above = (
            np.isinf(system.rates(z[rows] + side * np.nan_to_num(nudge), q[rows], t[rows]))
            for side in (-1, 0, 1)
        )
        ruined[rows] |= (below | above) & ~now
    return ruined & system.has_inflow & system.logged


def exploding(system: System, z: Floats, rates: Floats, moment: Floats) -> Mask:
    """The runs that have stalled for the opposite reason."""
    huge = (z > -np.inf) & (np.abs(system.sizes(z)) > EXPLOSION * system.typical)
    races = moment[:, None] * rates / np.where(system.logged, 1.0, z) > -CRASH
    return np.asarray((huge & races).any(axis=1))
