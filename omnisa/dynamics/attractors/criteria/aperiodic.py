"""The criterion for runs that never repeat: chaotic, quasi-periodic, or on very long cycles.

Concludes: the run's averages over a long interval stand for those over all time.
Evidence: it has used many steps without another verdict. The interval is cut into parts, and these
    show no trend, and agree on the means.
Can be wrong: for transient chaos that ends after the interval. How long it lasts is sensitive to
    round-off, and the study's own check says so where it meets such a run.

In a study, a run that outlasts the budget is averaged in the same way, with no test: `UNSETTLED`.
"""

import numpy as np

from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.search_state import MAX_RESTING_AMPLITUDE, Averages, SearchState
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.monitors import LEAST_ORBIT
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.util.arrays import Floats, Ints, Mask

FIRST_AVERAGE = 1 / 3  # of `max_steps`: when an average begins; it takes twice as many again
LAST_AVERAGE = 1 / 2  # of a study's budget: when the average of an unsettled run begins
PARTS = 16  # of equal duration, in one average
PART_BUDGET_FACTOR = 8  # a part may take this many times the steps that were foreseen for it

MIN_TREND_CORRELATION = 0.75  # of the parts with time; chance reaches it once in a thousand times
MIN_DRIFT = 1e-4  # of the amplitude; the steps' errors can make a neutral torus drift by less
MAX_STANDARD_ERROR = 0.03  # of a mean, relative: under a third of the stated accuracy
MIN_Z_SCORE = 4.0  # in standard errors of the parts' rates; chance hardly ever gives it
# A transient has just ended if the last parts' amplitude is below this fraction of the median
# part's, or below its cube of the largest.
MIN_FINAL_AMPLITUDE = 0.2

# A smooth window: the mean of a quasi-periodic run then converges far faster than 1/time.
_WEIGHTS = np.sin(np.pi * (np.arange(PARTS) + 0.5) / PARTS) ** 2 * 2 / PARTS


def _follow_in_parts(search: SearchState, rows: Ints, steps: Floats) -> tuple[Averages, Mask]:
    """Average over about `steps`. Return each part's statistics, and which runs finished."""
    batch = search.batch
    mean_step, period = batch.mean_step[rows], batch.seasons.year[rows]
    length = steps / PARTS * mean_step
    length = np.where(period > 0, np.ceil(length / period) * period, length)
    budget = np.zeros(len(batch.t))
    foreseen = np.minimum(length / mean_step, batch.settings.max_steps)
    budget[rows] = np.ceil(PART_BUDGET_FACTOR * foreseen)
    parts, complete = [], np.isfinite(length) & batch.sound(rows)
    for _ in range(PARTS):
        batch.until[rows[complete]] = (batch.t[rows] + length)[complete]
        batch.segment(rows[complete], budget, means=True)
        search.history.note_turns(batch, rows[complete])
        complete &= batch.stop[rows] == ReturnCode.TIME
        batch.choose_steppers(rows[complete])
        parts.append(Averages.of_latest_segment(batch, rows))
    search.history.note(batch, rows)
    return Averages(*map(np.array, zip(*parts, strict=True))), complete


def _trends(series: Floats, least: Floats) -> Mask:
    """By run and state, whether `series` has a linear trend over the parts of more than `least`."""
    time = np.linspace(-1, 1, PARTS)[:, None, None]
    covariance = (time * (series - series[0])).mean(axis=0)
    rise = 2 * covariance / time.var()
    correlated = np.abs(covariance) > MIN_TREND_CORRELATION * time.std() * series.std(axis=0)
    return correlated & (np.abs(rise) > least)


def _falling(parts: Averages, growth: Floats) -> Mask:
    """The species that decline beyond chance. One that oscillates widely shows it in its highs."""
    highs = np.maximum(parts.high[::2], parts.high[1::2])
    steadily = (np.diff(highs, axis=0) < 0).all(axis=0) & (growth < 0)
    return steadily | (growth < -MIN_Z_SCORE * parts.growth.std(axis=0) / np.sqrt(PARTS))


def _stationary(batch: Batch, rows: Ints, parts: Averages) -> tuple[Mask, Mask]:
    """By run and state: whether it has no trend, and whether its mean is still vague."""
    scale, logged, amplitudes = batch.scale[rows], batch.system.logged, parts.high - parts.low
    step_error = MAX_RESTING_AMPLITUDE * batch.settings.tolerance * scale
    usual = np.median(amplitudes, axis=0)
    least = MIN_DRIFT * np.minimum(usual, scale) + step_error
    size = np.where(logged, parts.mean.mean(axis=0), np.abs(parts.mean).max(axis=0) + usual)
    trends = _trends(parts.low, least) | _trends(parts.high, least)
    trends |= _trends(parts.mean, least * np.where(logged, size, 1.0))
    # An exponential growth is mostly in the last part, and so has a low correlation with time.
    trends |= (np.diff(amplitudes, axis=0) > 0).all(axis=0) & (amplitudes[-1] > usual + least)
    latest, widest = amplitudes[-2:].max(axis=0), amplitudes.max(axis=0)
    ended = latest < np.maximum(MIN_FINAL_AMPLITUDE * usual, MIN_FINAL_AMPLITUDE**3 * widest)
    ended &= widest > step_error
    # A species that has begun to die out lies far below all its earlier troughs.
    ended |= parts.high[-1] < parts.low[: PARTS // 2].min(axis=0) - step_error
    allowed = np.sqrt(PARTS) * (MAX_STANDARD_ERROR * size + step_error * ~logged)
    return ~(trends | ended), parts.mean.std(axis=0) > allowed


def _combined(parts: Averages, counted: Mask) -> Averages:
    """The statistics of the whole average, from those of its parts."""
    mean, growth = ((_WEIGHTS[:, None, None] * x).sum(axis=0) for x in (parts.mean, parts.growth))
    totals = np.where(counted & np.isfinite(mean), parts.mean - mean, 0.0).sum(axis=2)
    spread = np.sqrt((_WEIGHTS[:, None] * (parts.spread**2 + totals**2)).sum(axis=0))
    low, high = parts.low.min(axis=0), parts.high.max(axis=0)
    return Averages(mean, low, high, growth, spread, parts.span[0])


def _record(
    search: SearchState, rows: Ints, fate: Fate, parts: Averages, done: Mask, lost: Mask
) -> None:
    averages = _combined(parts, search.batch.system.counted)
    search.record_averages(rows[done], fate, averages.only(done), lost[done])
    early, late = (half.mean(axis=0) for half in np.split(parts.growth, 2))
    search.attractors.growth_error[rows[done]] = np.abs(late - early).max(axis=1)[done]


def _lost(search: SearchState, rows: Ints, parts: Averages) -> Mask:
    growth = _combined(parts, search.batch.system.counted).growth
    return lost_in_motion(search, rows, _falling(parts, growth), growth)


def _is_faint(batch: Batch, rows: Ints, lost: Mask) -> Mask:
    """Whether a run moves no more than the errors of explicit steps can keep a focus moving."""
    faint: Mask = np.all((batch.amplitude(rows) < LEAST_ORBIT) | lost, axis=1)
    return faint & batch.system.forcing.steady


def find_irregular(search: SearchState, rows: Ints, budget: int) -> None:
    """Average the runs that are due for it, and record those whose averages are stationary."""
    batch, history, settings = search.batch, search.history, search.batch.settings
    first = np.maximum(FIRST_AVERAGE * batch.patience, history.next_average[rows])
    if not len(rows := rows[batch.steps[rows] >= first]):
        return
    rare, steps = history.rare(batch, rows), batch.steps[rows]
    most = np.maximum(settings.most_steps - steps, settings.max_steps)
    parts, complete = _follow_in_parts(search, rows, np.minimum(2 * steps, most))
    history.next_average[rows] = batch.steps[rows] + budget
    lost, (level, vague) = _lost(search, rows, parts), _stationary(batch, rows, parts)
    faint = _is_faint(batch, rows, lost)
    # Without a species that has only now become rare, the orbit may yet close.
    done = complete & ~faint & np.where(lost, rare, level & ~vague).all(axis=1)
    _record(search, rows, Fate.IRREGULAR, parts, done, lost)
    monotone = (parts.growth > 0).all(axis=0) | (parts.growth < 0).all(axis=0)
    change = np.abs((parts.growth * parts.span[..., None]).sum(axis=0))
    search.attractors.drift[rows] = np.where(monotone, change, 0.0)
    search.attractors.drift_time[rows] = parts.span.sum(axis=0)
    # Implicit steps end a faint oscillation. A run at rest must not leap to the end of time.
    batch.implicit[rows := rows[faint & complete]] = True
    batch.until[rows] = batch.t[rows] + PARTS * batch.duration(rows)
    batch.segment(rows, budget)


def leave_unsettled(search: SearchState, rows: Ints, budget: int) -> None:
    """Spend the rest of a study's budget on an average, and record the runs that still move."""
    batch, most = search.batch, search.batch.settings.steps_until_unsettled
    if not len(rows := rows[batch.steps[rows] >= LAST_AVERAGE * most]):
        return
    parts, complete = _follow_in_parts(search, rows, np.full(len(rows), (1 - LAST_AVERAGE) * most))
    lost = _lost(search, rows, parts)
    # A run that hardly moves may be leaving an unstable equilibrium, so it is not averaged yet.
    done = complete & ~_is_faint(batch, rows, lost)
    _record(search, rows, Fate.UNSETTLED, parts, done, lost)
    search.attractors.drift[rows[done]] = 0.0
