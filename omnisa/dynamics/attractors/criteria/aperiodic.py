"""The criterion for runs that never repeat: chaotic, quasi-periodic, or on very long cycles.

Concludes: the run's averages over a long interval stand for those over all time.
Evidence: it has used many steps without another verdict. The interval is cut into parts, and these
    show no trend, and agree on the means. In a system that dissipates, such as a food web, the
    averages begin early, at the coarse tolerance, which also carries a run quickly through slow
    drifts. They alternate with segments at the full tolerance. Without `shortcuts`, all steps are
    at the full one.
Can be wrong: for transient chaos that ends after the interval. How long it lasts is sensitive to
    round-off, and the study's own check says so where it meets such a run.
"""

import numpy as np

from omnisa.dynamics.attractors import shortcuts
from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.history import DEEP_TROUGH, RARE_LOG_DEPTH
from omnisa.dynamics.attractors.search_state import MAX_RESTING_AMPLITUDE, Averages, SearchState
from omnisa.dynamics.attractors.shortcuts.coarse_pass import COARSE_FACTOR
from omnisa.dynamics.attractors.shortcuts.slow_drift import move_towards_refuges
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.monitors import LEAST_ORBIT
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.util.arrays import Floats, Ints, Mask

# The schedule, in fractions of `max_steps`.
FIRST_AVERAGE = 1 / 3  # when an average begins; it takes twice as many steps again
FIRST_COARSE_AVERAGE = 1 / 200  # when one begins in a system that dissipates
MIN_COARSE_AVERAGE = 1 / 25  # the shortest that counts there
DEEP_TROUGH_PATIENCE = 1 / 4  # when the vague mean of a species with deep troughs is given up

FULL_TOLERANCE_SHARE = 1 / 8  # of the steps so far: those between averages, for a cycle to close
MAX_FRAGILE_AMPLITUDE = 0.1  # below this, coarse steps may damp a run that was pushed off a focus
PILOT_STEPS = 500  # to measure the mean step before an average
IMPLICIT_TRIAL_STEPS = 100  # enough for them to reach their own length; 0.1 s at 100 species
PARTS = 16  # of equal duration, in one average
PART_BUDGET_FACTOR = 8  # a part may take this many times the steps that were foreseen for it

MAX_DRIFT_LEFT = 0.01  # of a size: the drift still to come that a coarse average may ignore
MAX_AMPLITUDE_LOSS = 0.02  # that drift over the amplitude; a run that loses more may reach a focus
MIN_TREND_CORRELATION = 0.75  # of the parts with time; chance reaches it once in a thousand times
MIN_DRIFT = 1e-4  # of the amplitude; the steps' errors can make a neutral torus drift by less
MAX_STANDARD_ERROR = 0.03  # of a mean, relative: under a third of the stated accuracy
MIN_Z_SCORE = 4.0  # in standard errors of the parts' rates; chance hardly ever gives it
# A transient has just ended if the last parts' amplitude is below this fraction of the median
# part's, or below its cube of the largest.
MIN_FINAL_AMPLITUDE = 0.2

# A smooth window: the mean of a quasi-periodic run then converges far faster than 1/time.
_WEIGHTS = np.sin(np.pi * (np.arange(PARTS) + 0.5) / PARTS) ** 2 * 2 / PARTS


def steps_between_averages(batch: Batch, budget: int) -> Floats:
    """The steps of each run's next segment: few, where coarse averages make the headway."""
    if not batch.system.dissipates:
        return np.full(len(batch.t), budget)
    least = min(budget, FIRST_COARSE_AVERAGE * batch.settings.max_steps)
    return np.maximum(least, FULL_TOLERANCE_SHARE * batch.steps)


def _go_on(batch: Batch, rows: Ints, steps: int, loosening: float = 1.0) -> None:
    """Integrate a segment, no longer than an average: a run at rest would leap to `FOREVER`."""
    batch.until[rows] = batch.t[rows] + PARTS * batch.duration(rows)
    batch.segment(rows, steps, slack=loosening)


def try_implicit_steps(search: SearchState, rows: Ints) -> None:
    """Take a few implicit steps after a coarse average, to see whether they pay.

    Coarse steps are near their stability limit, so most runs then seem stiff. In a large web a
    whole segment of implicit steps would cost seconds.
    """
    batch = search.batch
    averaged = search.history.next_average[rows] > 0
    if batch.system.dissipates and len(rows := rows[batch.implicit[rows] & averaged]):
        _go_on(batch, rows, IMPLICIT_TRIAL_STEPS)
        batch.choose_steppers(rows)


def _steps_to_average(batch: Batch, rows: Ints) -> Floats:
    settings, steps = batch.settings, batch.steps[rows]
    most = np.maximum(settings.most_steps - steps, settings.max_steps)
    if batch.system.dissipates:  # its drifts are long, and should not be overshot by far
        most = np.minimum(most, np.maximum(MIN_COARSE_AVERAGE * settings.max_steps, steps / 2))
    return np.minimum(2 * steps, most)


def _follow_in_parts(search: SearchState, rows: Ints) -> tuple[Averages, Mask]:
    """Integrate one average. Return its statistics by part and run, and which runs completed it."""
    batch = search.batch
    loosening = COARSE_FACTOR if batch.coarse else 1
    if batch.system.dissipates:
        _go_on(batch, rows, PILOT_STEPS, loosening)
    mean_step, period = batch.mean_step[rows], batch.seasons.year[rows]
    length = _steps_to_average(batch, rows) / PARTS * mean_step
    length = np.where(period > 0, np.ceil(length / period) * period, length)
    budget = np.zeros(len(batch.t))
    foreseen = np.minimum(length / mean_step, batch.settings.max_steps)
    budget[rows] = np.ceil(PART_BUDGET_FACTOR * foreseen)
    parts, complete = [], np.isfinite(length) & batch.sound(rows)
    for _ in range(PARTS):
        batch.until[rows[complete]] = (batch.t[rows] + length)[complete]
        batch.segment(rows[complete], budget, means=True, slack=loosening)
        search.history.note_turns(batch, rows[complete])
        complete &= batch.stop[rows] == ReturnCode.TIME
        # Coarse steps are near their stability limit in any case.
        batch.choose_steppers(rows[complete & (batch.implicit[rows] | (loosening == 1))])
        parts.append(Averages.of_latest_segment(batch, rows))
    return Averages(*map(np.array, zip(*parts, strict=True))), complete


def _trends(series: Floats, least: Floats) -> Mask:
    """By run and state, whether `series` has a linear trend over the parts of more than `least`."""
    time = np.linspace(-1, 1, PARTS)[:, None, None]
    covariance = (time * (series - series[0])).mean(axis=0)
    rise = 2 * covariance / time.var()
    correlated = np.abs(covariance) > MIN_TREND_CORRELATION * time.std() * series.std(axis=0)
    return correlated & (np.abs(rise) > least)


def _dying_away(parts: Averages) -> Mask:
    """By run and state, whether the extremes' drifts are geometric series with a small sum."""
    thirds = np.split(np.stack([parts.low, parts.high], axis=1)[PARTS % 3 :], 3)
    first, middle, last = (np.array([x[:, 0].min(axis=0), x[:, 1].max(axis=0)]) for x in thirds)
    early, late = np.abs(middle - first), np.abs(last - middle)
    common = last[1] > last[1].max(axis=1, keepdims=True) - RARE_LOG_DEPTH
    widest = np.where(common, last[1] - last[0], 0.0).max(axis=1, keepdims=True)
    allowed = np.minimum(MAX_DRIFT_LEFT, MAX_AMPLITUDE_LOSS * widest)
    small = (late**2 <= allowed * (early - late)) & (early < allowed)
    return small.all(axis=0)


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
    if batch.coarse:
        trends &= ~_dying_away(parts)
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


def _wandering(parts: Averages) -> Mask:
    """The species that become rare, and are not surely recovering."""
    error = parts.growth.std(axis=0) / np.sqrt(PARTS)
    rare = parts.low.min(axis=0) < -RARE_LOG_DEPTH
    return rare & (parts.growth.mean(axis=0) < MIN_Z_SCORE * error)


def _give_up_means(
    search: SearchState, rows: Ints, parts: Averages, unsettled: Mask, lost: Mask
) -> None:
    """Finish as `INTERMITTENT` the runs whose `unsettled` species have had their share of steps.

    A species with occasional bursts, or one that wanders at a tiny size, would take minutes to get
    a steady mean. The lowest sizes are known well enough without.
    """
    low, high, batch = parts.low.min(axis=0), parts.high.max(axis=0), search.batch
    deep = (unsettled & (high - low > DEEP_TROUGH)).any(axis=1)
    patience = np.where(deep, DEEP_TROUGH_PATIENCE, 1) * batch.settings.max_steps
    given_up = unsettled.any(axis=1) & (batch.steps[rows] > patience)
    search.finish(rows[given_up], Fate.INTERMITTENT)
    search.attractors.low[rows[given_up]] = np.where(lost, -np.inf, low)[given_up]


def find_irregular(search: SearchState, rows: Ints, budget: int) -> None:
    """Average the runs that are due for it, and record those whose averages are stationary."""
    batch, history = search.batch, search.history
    dissipates, max_steps = batch.system.dissipates, batch.settings.max_steps
    leaving = history.kicked[rows] & (batch.amplitude(rows) < MAX_FRAGILE_AMPLITUDE).all(axis=1)
    first = np.where(dissipates & ~leaving, FIRST_COARSE_AVERAGE, FIRST_AVERAGE) * max_steps
    if not len(rows := rows[batch.steps[rows] >= np.maximum(first, history.next_average[rows])]):
        return
    rare = history.rare(batch, rows)
    long_enough = batch.steps[rows] >= MIN_COARSE_AVERAGE * max_steps
    parts, complete = _follow_in_parts(search, rows)
    history.note(batch, rows)
    history.next_average[rows] = batch.steps[rows] + steps_between_averages(batch, budget)[rows]
    averages = _combined(parts, batch.system.counted)
    lost = lost_in_motion(search, rows, _falling(parts, averages.growth), averages.growth)
    level, unsteady = _stationary(batch, rows, parts)
    done, vague = complete & (level | lost).all(axis=1), (unsteady & ~lost).any(axis=1)
    if dissipates:
        if shortcuts.allowed(batch.system, batch.settings):
            move_towards_refuges(search, rows, parts.high, ~level & ~lost & complete[:, None])
        done &= long_enough
        overdue = batch.steps[rows] > max_steps
        known = complete & (level | lost | _wandering(parts) & overdue[:, None]).all(axis=1)
        _give_up_means(search, rows, parts, (unsteady | ~level) & ~lost & known[:, None], lost)
    else:  # without a species that has only now become rare, the orbit may yet close
        done &= ~(lost & ~rare).any(axis=1)
    done &= ~vague
    if batch.system.forcing.steady:
        # The errors of explicit steps can keep a focus oscillating, and implicit steps end that.
        faint = ((batch.amplitude(rows) < LEAST_ORBIT) | lost).all(axis=1)
        done &= ~faint
        batch.implicit[rows[faint & complete]] = True
        _go_on(batch, rows[faint & complete], budget)
    search.record_averages(rows[done], Fate.IRREGULAR, averages.only(done), lost[done])
    early, late = (half.mean(axis=0) for half in np.split(parts.growth, 2))
    search.attractors.growth_error[rows[done]] = np.abs(late - early).max(axis=1)[done]
    monotone = (parts.growth > 0).all(axis=0) | (parts.growth < 0).all(axis=0)
    change = np.abs((parts.growth * parts.span[..., None]).sum(axis=0))
    search.attractors.drift[rows] = np.where(monotone, change, 0.0)
    search.attractors.drift_time[rows] = parts.span.sum(axis=0)
