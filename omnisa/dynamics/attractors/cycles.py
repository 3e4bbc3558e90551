"""Runs that keep moving: whether they repeat, and their averages."""

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.attractors.ending import Fate
from omnisa.dynamics.attractors.verdicts import Verdicts
from omnisa.dynamics.integration.batch import FOREVER, Batch
from omnisa.dynamics.integration.orbits import Stop


def find_cycles(verdicts: Verdicts, rows: Ints, budget: int) -> None:
    """Runs that close twice with one period. Chaos can come back close, but only once."""
    batch, o = verdicts.batch, verdicts.batch.orbits
    if len(rows := rows[o.stop[rows] == Stop.RETURNED]):
        first, extremes = batch.duration(rows), np.array([o.low[rows], o.high[rows]])
        o.until[rows] = o.t[rows] + 1.01 * first
        batch.stretch(rows, 2 * budget, batch.closure, means=True)
        turns = first / batch.duration(rows)
        again = np.abs(turns / turns.round() - 1) < 10 * batch.closure
        again &= o.stop[rows] == Stop.RETURNED
        if not batch.system.forcing.steady:
            again &= _in_season(batch, rows, extremes)
        verdicts.record_averages(rows[again], Fate.CYCLE)


def _in_season(batch: Batch, rows: Ints, extremes: Floats) -> Mask:
    """Whether the forcing repeats too, and the run does not drift through its phases."""
    o, period = batch.orbits, batch.duration(rows)
    reach = 10 * batch.closure * (o.high[rows] - o.low[rows] + 1e-3 * o.peak[rows])
    agrees = ~(np.abs([o.low[rows], o.high[rows]] - extremes) > reach).any(axis=(0, 2))
    for part in (0.0, 0.3):
        now, before = (
            batch.system.rates(o.z[rows], o.q[rows], o.t[rows] + (part - back) * period)
            for back in (0, 1)
        )
        agrees &= ~(np.abs(now - before) * period[:, None] > reach).any(axis=1)
    # A shorter cycle may belong to one season only.
    return agrees & (period > 0.49 * batch.seasons.year[rows])


def _gap(batch: Batch, rows: Ints) -> Floats:
    o = batch.orbits
    return np.where(o.z[rows] > -np.inf, o.change[rows] / o.peak[rows], 0.0)


def miss(batch: Batch, rows: Ints) -> Floats:
    """How far the latest stretch ended from its start, as a part of its swing."""
    return (np.abs(_gap(batch, rows)) / (batch.swing(rows) + 1e-3)).max(axis=1)


def find_yearly_cycles(verdicts: Verdicts, rows: Ints, budget: int) -> None:
    """Periodically forced runs that are the same after whole years, twice in a row."""
    batch, o = verdicts.batch, verdicts.batch.orbits
    rows = rows[miss(batch, rows) <= batch.closure]
    first, span = _gap(batch, rows), batch.duration(rows)
    o.until[rows] = o.t[rows] + span
    batch.stretch(rows, 2 * budget, means=True)
    second, allowed = _gap(batch, rows), 10 * batch.closure * (batch.swing(rows) + 1e-3)
    # The gaps to come are about a geometric series, whose sum must be small too.
    arrived = second**2 <= allowed * np.abs(first - second)
    years = (span / batch.seasons.year[rows])[:, None]
    arrived |= np.abs(second) <= 10 * batch.settings.tolerance * years
    again = (o.stop[rows] == Stop.TIME) & (miss(batch, rows) <= batch.closure)
    verdicts.record_averages(rows[again & arrived.all(axis=1)], Fate.CYCLE)


def _trending(batch: Batch, rows: Ints, budget: int) -> Mask:
    """Whether a peak or a trough moves one way, six stretches in a row: a slow transient."""
    o, extremes = batch.orbits, []
    for _ in range(6):
        batch.stretch(rows, budget // 6 + 1)
        extremes.append(np.array([o.low[rows], o.high[rows]]))
    moves = np.diff(extremes, axis=0) / o.peak[rows]
    one_way = (moves > 0).all(axis=0) | (moves < 0).all(axis=0)
    swing = np.clip(batch.swing(rows), 1e-3, 1)
    return np.any(one_way & (np.abs(moves.sum(axis=0)) > 1e-3 * swing), axis=(0, 2))


def average_irregular(verdicts: Verdicts, rows: Ints, budget: int) -> None:
    """Average the runs that have used up their steps, unless they are still on their way."""
    batch, o, ending = verdicts.batch, verdicts.batch.orbits, verdicts.ending
    if len(rows):
        before = batch.trend(batch.everyone)
        o.until[rows] = o.t[rows] + FOREVER
        rows = rows[~_trending(batch, rows, budget)]
        batch.stretch(rows, 2 * budget, means=True)
        # One that got to the end of time has come to rest, and is left to the test for that.
        rows = rows[o.stop[rows] == Stop.STEPS]
        verdicts.record_averages(rows, Fate.IRREGULAR)
        ending.doubt[rows] = np.abs(batch.trend(rows) - before[rows]).max(axis=1)
