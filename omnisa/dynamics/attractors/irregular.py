"""Runs that never repeat: chaotic or quasi-periodic ones, and those on very long cycles.

Concludes: the run's averages over a long stretch stand for those over all time.
Evidence: it has used many steps without another verdict. The stretch is cut into parts, and these
    show no trend, and agree on the means.
Can be wrong: for chaos that ends after the stretch. How long such a transient lasts hangs on
    rounding, and the study's own check says so where it meets one.
"""

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.verdicts import MOTIONLESS, Averages, Verdicts
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import Stop
from omnisa.dynamics.integration.watching import LEAST_ORBIT

STEPS_BEFORE_AVERAGING = 1 / 3
"""As a part of `max_steps`. The average takes twice as many again, which makes up the rest."""
PARTS = 16
TREND = 0.75
"""A correlation of the parts with time. Chance reaches it once in a thousand times."""
LEAST_DRIFT = 1e-4
"""As a part of a state's swing. The steps' errors can make a neutral torus drift by less."""
STANDARD_ERROR = 0.03
"""The most that a mean may have, as a part of itself: under a third of the stated accuracy."""
DWINDLED = 0.2
"""If the last parts swing less than this part of the usual, or its cube of the widest, a
transient has just ended."""
SURE_DECLINE = 4.0
"""In standard errors of the parts' rates: the fall that chance hardly ever gives."""
SLOW_PART = 8
"""A part may take this many times the steps that were foreseen for it."""

# A smooth window: the mean of a quasi-periodic run then converges far faster than 1/time.
_WEIGHTS = np.sin(np.pi * (np.arange(PARTS) + 0.5) / PARTS) ** 2 * 2 / PARTS


def _follow_in_parts(batch: Batch, rows: Ints) -> tuple[Averages, Mask]:
    """The parts' averages, by part and run; and which runs got through them all."""
    left = np.maximum(batch.settings.most_steps - batch.steps[rows], batch.settings.max_steps)
    steps, year = np.minimum(2 * batch.steps[rows], left) / PARTS, batch.seasons.year[rows]
    length, pace = steps * batch.pace[rows], batch.pace[rows]
    length = np.where(year > 0, np.ceil(length / year) * year, length)
    budget = np.zeros(len(batch.t))
    budget[rows] = np.ceil(SLOW_PART * np.minimum(length / pace, batch.settings.max_steps))
    parts, whole = [], np.isfinite(length)
    for _ in range(PARTS):
        batch.until[rows[whole]] = (batch.t[rows] + length)[whole]
        batch.stretch(rows[whole], budget, means=True)
        whole &= batch.stop[rows] == Stop.TIME
        batch.choose_steppers(rows[whole])
        parts.append(Averages.of_latest_stretch(batch, rows))
    return Averages(*map(np.array, zip(*parts, strict=True))), whole


def _trends(series: Floats, least: Floats) -> Mask:
    time = np.linspace(-1, 1, PARTS)[:, None, None]
    covariance = (time * (series - series[0])).mean(axis=0)
    rise = 2 * covariance / time.var()
    return (np.abs(covariance) > TREND * time.std() * series.std(axis=0)) & (np.abs(rise) > least)


def _stationary(batch: Batch, rows: Ints, parts: Averages) -> Mask:
    """By run and state."""
    scale, logged, swings = batch.scale[rows], batch.system.logged, parts.high - parts.low
    noise = MOTIONLESS * batch.settings.tolerance * scale
    usual = np.median(swings, axis=0)
    least = LEAST_DRIFT * np.minimum(usual, scale) + noise
    size = np.where(logged, parts.mean.mean(axis=0), np.abs(parts.mean).max(axis=0) + usual)
    trends = _trends(parts.low, least) | _trends(parts.high, least)
    trends |= _trends(parts.mean, least * np.where(logged, size, 1.0))
    latest, widest = swings[-2:].max(axis=0), swings.max(axis=0)
    ended = (latest < np.maximum(DWINDLED * usual, DWINDLED**3 * widest)) & (widest > noise)
    # A species that has begun to die out lies far below all its earlier troughs.
    ended |= parts.high[-1] < parts.low[: PARTS // 2].min(axis=0) - noise
    vague = parts.mean.std(axis=0) > np.sqrt(PARTS) * (STANDARD_ERROR * size + noise * ~logged)
    return ~(trends | ended | vague)


def _together(parts: Averages, counted: Mask) -> Averages:
    mean, growth = ((_WEIGHTS[:, None, None] * x).sum(axis=0) for x in (parts.mean, parts.growth))
    totals = np.where(counted & np.isfinite(mean), parts.mean - mean, 0.0).sum(axis=2)
    spread = np.sqrt((_WEIGHTS[:, None] * (parts.spread**2 + totals**2)).sum(axis=0))
    return Averages(
        mean, parts.low.min(axis=0), parts.high.max(axis=0), growth, spread, parts.span[0]
    )


def _damp(batch: Batch, rows: Ints, budget: int) -> None:
    batch.implicit[rows], batch.until[rows] = True, batch.t[rows] + PARTS * batch.duration(rows)
    batch.stretch(rows, budget)


def find_irregular(verdicts: Verdicts, rows: Ints, budget: int) -> None:
    batch, history = verdicts.batch, verdicts.history
    first = STEPS_BEFORE_AVERAGING * batch.settings.max_steps
    if not len(rows := rows[batch.steps[rows] >= np.maximum(first, history.next_average[rows])]):
        return
    rare = history.rare(batch, rows)
    parts, whole = _follow_in_parts(batch, rows)
    history.note(batch, rows)
    history.next_average[rows] = batch.steps[rows] + budget
    averages = _together(parts, batch.system.counted)
    falling = averages.growth < -SURE_DECLINE * parts.growth.std(axis=0) / np.sqrt(PARTS)
    lost = lost_in_motion(verdicts, rows, falling, averages.growth)
    done = whole & (_stationary(batch, rows, parts) | lost).all(axis=1)
    # Without a species that has only now become rare, the orbit may yet close.
    done &= ~(lost & ~rare).any(axis=1)
    if batch.system.forcing.steady:
        # The errors of explicit steps can keep a focus swinging, and implicit steps end that.
        faint = ((batch.swing(rows) < LEAST_ORBIT) | lost).all(axis=1)
        done &= ~faint
        _damp(batch, rows[faint & whole], budget)
    verdicts.record_averages(rows[done], Fate.IRREGULAR, averages.only(done), lost[done])
    early, late = (half.mean(axis=0) for half in np.split(parts.growth, 2))
    verdicts.ending.doubt[rows[done]] = np.abs(late - early).max(axis=1)[done]
