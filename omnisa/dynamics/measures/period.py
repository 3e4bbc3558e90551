"""The least period of a cycle. The search stops at any whole number of periods."""

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.criteria.repetition import repeats_after
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.monitors import MIN_AMPLITUDE
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.structure.seasons import SPANS
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats

PERIOD_TOLERANCE = 1e-3  # of each state's amplitude: the stated accuracy of a cycle
SAME_LAP = 0.3  # of that: laps that stay this close are one; a cycle may keep a drift of 0.1
# The fraction of its span by which a run first moves on. It may have stopped right on an event,
# where its state has two values; the golden section is unlike any simple fraction of a period.
PHASE_OFFSET = 0.381966
_DIVISORS = [k for k in range(2 * SPANS[-1], 1, -1) if 2 * SPANS[-1] % k == 0]


def _allowed_gap(batch: Batch, attractors: Attractors) -> Floats:
    amplitude = np.nan_to_num(attractors.high - attractors.low, posinf=1)
    return PERIOD_TOLERANCE * (amplitude + MIN_AMPLITUDE * batch.scale)


def _unforced_laps(batch: Batch, span: Floats) -> Floats:
    """How many periods the span of an unforced run holds, by its first return to where it is."""
    batch.until[:], batch.weight[:] = batch.t + span / 2 * (1 + PERIOD_TOLERANCE), 1.0
    batch.segment(batch.everyone, batch.settings.most_steps, PERIOD_TOLERANCE)
    laps = span / batch.duration(batch.everyone)
    whole = np.abs(laps / laps.round() - 1) < PERIOD_TOLERANCE
    whole &= batch.stop == ReturnCode.RETURNED
    return np.where(whole, laps.round(), 1.0)


def _forced_laps(batch: Batch, attractors: Attractors) -> Floats:
    """How many periods the span of a forced run holds. Each is a multiple of half the forcing's."""
    start, began, speed = batch.z.copy(), batch.t.copy(), batch.rates(batch.everyone)
    allowed = _allowed_gap(batch, attractors)
    allowed_turn = np.sqrt(PERIOD_TOLERANCE) * np.abs(speed)
    # The square of a wave repeats after half its period.
    halves = 1 if batch.system.equations.events else 2
    units, laps = np.rint(attractors.span / batch.seasons.year) * halves, np.ones(len(start))
    for k in _DIVISORS:
        if len(tried := np.flatnonzero(batch.seasons.periodic & (units % k == 0) & (laps == 1))):
            rows = batch.advance_to(tried, began + attractors.span / k)
            # At the same point, since the rate of a stiff state would magnify the steps' errors.
            again = batch.system.rates(start[rows], batch.q[rows], batch.t[rows])
            turn = np.abs(again - speed[rows]) - allowed_turn[rows]
            differs = np.abs(batch.z[rows] - start[rows]) > allowed[rows]
            differs |= turn * (attractors.span[rows, None] / k) > allowed[rows]
            laps[rows[~(differs & (start[rows] > -np.inf)).any(axis=1)]] = k
    return laps


def _least_period(batch: Batch, attractors: Attractors) -> Floats:
    """The span over the most laps that it seems to hold, or over the most of them that repeat."""
    span, everyone, seasonal = attractors.span, batch.everyone, batch.system.forcing.seasonal
    if not seasonal:
        batch.advance_to(everyone, batch.t + PHASE_OFFSET * span)
    trial = batch.copy(everyone)
    most = _forced_laps(trial, attractors) if seasonal else _unforced_laps(trial, span)
    laps, allowed = np.ones(len(span)), SAME_LAP * _allowed_gap(batch, attractors)
    for k in range(int(most.max()), 1, -1):
        if len(rows := np.flatnonzero((most % k == 0) & (laps == 1))):
            laps[rows[repeats_after(batch, rows, span[rows] / k, allowed[rows])]] = k
    return span / laps


def periods(
    system: System, parameters: Floats, attractors: Attractors, settings: Settings
) -> Floats:
    """Each run's least period; NaN for a run that is on no cycle."""
    found = np.full(len(parameters), np.nan)
    for form, rows in attractors.by_form(system):
        if len(rows := rows[attractors.fate[rows] == Fate.CYCLE]):
            z = attractors.point(form, rows)
            batch = Batch(form, parameters[rows], z, settings, attractors.t[rows])
            batch.scale[:] = np.fmax(batch.scale, attractors.scale[rows])
            with np.errstate(all="ignore"):
                found[rows] = _least_period(batch, attractors.only(rows))
    return found
