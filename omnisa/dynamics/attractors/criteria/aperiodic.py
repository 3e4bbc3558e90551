"""Runs that never repeat: chaotic or quasi-periodic ones, and those on very long cycles.

Concludes: the run's averages over a long stretch stand for those over all time.
Evidence: it has used many steps without another verdict. The stretch is cut into parts, and these
    show no trend, and agree on the means. In a system that dissipates, such as a food web, the
    averages begin early, at a looser tolerance, and take turns with stretches at the full one.
    Without `shortcuts`, all its steps are at the full one.
Can be wrong: for chaos that ends after the stretch. How long such a transient lasts hangs on
    rounding, and the study's own check says so where it meets one.
"""

import numpy as np

from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.history import DEEP, RARE_LOG_DEPTH
from omnisa.dynamics.attractors.search_state import MOTIONLESS, Averages, SearchState
from omnisa.dynamics.attractors.shortcuts.coarse_pass import SLACK
from omnisa.dynamics.attractors.shortcuts.slow_drift import move_towards_refuges
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.monitors import LEAST_ORBIT
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.util.arrays import Floats, Ints, Mask

STEPS_BEFORE_AVERAGING = 1 / 3
"""As a part of `max_steps`. The average takes twice as many again, which makes up the rest."""
STEPS_BEFORE_ROUGH, ROUGH_AVERAGE = 1 / 200, 1 / 25
"""Likewise, for a system that dissipates: when its averages begin, and the shortest that counts.
They are rough, at the first pass's tolerance, and so also carry it quickly through slow drifts."""
BETWEEN_ROUGH = 1 / 8
"""As a part of a run's steps so far: those at the full tolerance, in which a cycle may close."""
STEPS_WITH_PLUNGES = 1 / 4
"""After this part of `max_steps`, the vague mean of a species with deep troughs is given up."""
FRAGILE_SWING = 0.1
"""Until a run that was pushed off a focus swings this widely, rough steps may damp it again."""
STEPS_FOR_PACE = 500
STEPS_ON_TRIAL = 100
"""Enough for implicit steps to reach their own length, and a tenth of a second at 100 species."""
LEFT_TO_DRIFT, SWING_LEFT_TO_DRIFT = 0.01, 0.02
"""A rough average may keep a drift that slows so fast that only this part of a size is left, and
this part of the run's swing. A swing that loses more may be on its way to a focus."""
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


def steps_between_averages(batch: Batch, budget: int) -> Floats:
    """By run. Where rough averages make the headway, they get most of the steps."""
    if not batch.system.dissipates:
        return np.full(len(batch.t), budget)
    least = min(budget, STEPS_BEFORE_ROUGH * batch.settings.max_steps)
    return np.maximum(least, BETWEEN_ROUGH * batch.steps)


def _go_on(batch: Batch, rows: Ints, steps: int, slack: float = 1.0) -> None:
    """A run at rest would leap to the end of time, so none goes further than an average would."""
    batch.until[rows] = batch.t[rows] + PARTS * batch.duration(rows)
    batch.segment(rows, steps, slack=slack)


def try_implicit_steps(search: SearchState, rows: Ints) -> None:
    """Rough steps are near their limit of stability, so after an average most runs seem stiff. In a
    large web a whole stretch of implicit steps would cost seconds, and a few tell if they pay."""
    batch = search.batch
    averaged = search.history.next_average[rows] > 0
    if batch.system.dissipates and len(rows := rows[batch.implicit[rows] & averaged]):
        _go_on(batch, rows, STEPS_ON_TRIAL)
        batch.choose_steppers(rows)


def _steps_to_average(batch: Batch, rows: Ints) -> Floats:
    settings, steps = batch.settings, batch.steps[rows]
    most = np.maximum(settings.most_steps - steps, settings.max_steps)
    if batch.system.dissipates:  # its drifts are long, and should not be overshot by far
        most = np.minimum(most, np.maximum(ROUGH_AVERAGE * settings.max_steps, steps / 2))
    return np.minimum(2 * steps, most)


def _follow_in_parts(search: SearchState, rows: Ints) -> tuple[Averages, Mask]:
    """The parts' averages, by part and run; and which runs got through them all."""
    batch = search.batch
    slack = SLACK if batch.coarse else 1
    if batch.system.dissipates:
        _go_on(batch, rows, STEPS_FOR_PACE, slack)
    mean_step, year = batch.mean_step[rows], batch.seasons.year[rows]
    length = _steps_to_average(batch, rows) / PARTS * mean_step
    length = np.where(year > 0, np.ceil(length / year) * year, length)
    budget = np.zeros(len(batch.t))
    budget[rows] = np.ceil(SLOW_PART * np.minimum(length / mean_step, batch.settings.max_steps))
    parts, whole = [], np.isfinite(length) & batch.sound(rows)
    for _ in range(PARTS):
        batch.until[rows[whole]] = (batch.t[rows] + length)[whole]
        batch.segment(rows[whole], budget, means=True, slack=slack)
        search.history.note_turns(batch, rows[whole])
        whole &= batch.stop[rows] == ReturnCode.TIME
        # Rough steps are near their limit of stability in any case.
        batch.choose_steppers(rows[whole & (batch.implicit[rows] | (slack == 1))])
        parts.append(Averages.of_latest_segment(batch, rows))
    return Averages(*map(np.array, zip(*parts, strict=True))), whole


def _trends(series: Floats, least: Floats) -> Mask:
    time = np.linspace(-1, 1, PARTS)[:, None, None]
    covariance = (time * (series - series[0])).mean(axis=0)
    rise = 2 * covariance / time.var()
    return (np.abs(covariance) > TREND * time.std() * series.std(axis=0)) & (np.abs(rise) > least)


def _dying_away(parts: Averages) -> Mask:
    """Whether the extremes' drifts add up to little, as geometric series."""
    thirds = np.split(np.stack([parts.low, parts.high], axis=1)[PARTS % 3 :], 3)
    first, middle, last = (np.array([x[:, 0].min(axis=0), x[:, 1].max(axis=0)]) for x in thirds)
    early, late = np.abs(middle - first), np.abs(last - middle)
    common = last[1] > last[1].max(axis=1, keepdims=True) - RARE_LOG_DEPTH
    widest = np.where(common, last[1] - last[0], 0.0).max(axis=1, keepdims=True)
    allowed = np.minimum(LEFT_TO_DRIFT, SWING_LEFT_TO_DRIFT * widest)
    small = (late**2 <= allowed * (early - late)) & (early < allowed)
    return small.all(axis=0)


def _falling(parts: Averages, growth: Floats) -> Mask:
    """Beyond chance. A species that swings widely as it falls shows it better in its highs."""
    highs = np.maximum(parts.high[::2], parts.high[1::2])
    steadily = (np.diff(highs, axis=0) < 0).all(axis=0) & (growth < 0)
    return steadily | (growth < -SURE_DECLINE * parts.growth.std(axis=0) / np.sqrt(PARTS))


def _stationary(batch: Batch, rows: Ints, parts: Averages) -> tuple[Mask, Mask]:
    """By run and state: whether it has no trend, and whether its mean is still vague."""
    scale, logged, amplitudes = batch.scale[rows], batch.system.logged, parts.high - parts.low
    noise = MOTIONLESS * batch.settings.tolerance * scale
    usual = np.median(amplitudes, axis=0)
    least = LEAST_DRIFT * np.minimum(usual, scale) + noise
    size = np.where(logged, parts.mean.mean(axis=0), np.abs(parts.mean).max(axis=0) + usual)
    trends = _trends(parts.low, least) | _trends(parts.high, least)
    trends |= _trends(parts.mean, least * np.where(logged, size, 1.0))
    if batch.coarse:
        trends &= ~_dying_away(parts)
    latest, widest = amplitudes[-2:].max(axis=0), amplitudes.max(axis=0)
    ended = (latest < np.maximum(DWINDLED * usual, DWINDLED**3 * widest)) & (widest > noise)
    # A species that has begun to die out lies far below all its earlier troughs.
    ended |= parts.high[-1] < parts.low[: PARTS // 2].min(axis=0) - noise
    vague = parts.mean.std(axis=0) > np.sqrt(PARTS) * (STANDARD_ERROR * size + noise * ~logged)
    return ~(trends | ended), vague


def _together(parts: Averages, counted: Mask) -> Averages:
    mean, growth = ((_WEIGHTS[:, None, None] * x).sum(axis=0) for x in (parts.mean, parts.growth))
    totals = np.where(counted & np.isfinite(mean), parts.mean - mean, 0.0).sum(axis=2)
    spread = np.sqrt((_WEIGHTS[:, None] * (parts.spread**2 + totals**2)).sum(axis=0))
    return Averages(
        mean, parts.low.min(axis=0), parts.high.max(axis=0), growth, spread, parts.span[0]
    )


def _wandering(parts: Averages) -> Mask:
    """The species that reach the depths, and are not surely on their way back."""
    error = parts.growth.std(axis=0) / np.sqrt(PARTS)
    return (parts.low.min(axis=0) < -RARE_LOG_DEPTH) & (
        parts.growth.mean(axis=0) < SURE_DECLINE * error
    )


def _give_up_means(
    search: SearchState, rows: Ints, parts: Averages, unsettled: Mask, lost: Mask
) -> None:
    """A species that bursts now and then, or wanders in the depths, would take minutes to get a
    steady mean. The lowest sizes are known well enough without."""
    low, high, batch = parts.low.min(axis=0), parts.high.max(axis=0), search.batch
    plunges = (unsettled & (high - low > DEEP)).any(axis=1)
    patience = np.where(plunges, STEPS_WITH_PLUNGES, 1) * batch.settings.max_steps
    given_up = unsettled.any(axis=1) & (batch.steps[rows] > patience)
    search.finish(rows[given_up], Fate.INTERMITTENT)
    search.attractors.low[rows[given_up]] = np.where(lost, -np.inf, low)[given_up]


def _damp(batch: Batch, rows: Ints, budget: int) -> None:
    batch.implicit[rows] = True
    _go_on(batch, rows, budget)


def find_irregular(search: SearchState, rows: Ints, budget: int) -> None:
    batch, history = search.batch, search.history
    dissipates, max_steps = batch.system.dissipates, batch.settings.max_steps
    leaving = history.kicked[rows] & (batch.amplitude(rows) < FRAGILE_SWING).all(axis=1)
    first = np.where(dissipates & ~leaving, STEPS_BEFORE_ROUGH, STEPS_BEFORE_AVERAGING) * max_steps
    if not len(rows := rows[batch.steps[rows] >= np.maximum(first, history.next_average[rows])]):
        return
    rare = history.rare(batch, rows)
    long_enough = batch.steps[rows] >= ROUGH_AVERAGE * max_steps
    parts, whole = _follow_in_parts(search, rows)
    history.note(batch, rows)
    history.next_average[rows] = batch.steps[rows] + steps_between_averages(batch, budget)[rows]
    averages = _together(parts, batch.system.counted)
    lost = lost_in_motion(search, rows, _falling(parts, averages.growth), averages.growth)
    level, unsteady = _stationary(batch, rows, parts)
    done, vague = whole & (level | lost).all(axis=1), (unsteady & ~lost).any(axis=1)
    if dissipates:
        move_towards_refuges(search, rows, parts.high, ~level & ~lost & whole[:, None])
        done &= long_enough
        tired = batch.steps[rows] > max_steps
        known = whole & (level | lost | _wandering(parts) & tired[:, None]).all(axis=1)
        _give_up_means(search, rows, parts, (unsteady | ~level) & ~lost & known[:, None], lost)
    else:  # without a species that has only now become rare, the orbit may yet close
        done &= ~(lost & ~rare).any(axis=1)
    done &= ~vague
    if batch.system.forcing.steady:
        # The errors of explicit steps can keep a focus swinging, and implicit steps end that.
        faint = ((batch.amplitude(rows) < LEAST_ORBIT) | lost).all(axis=1)
        done &= ~faint
        _damp(batch, rows[faint & whole], budget)
    search.record_averages(rows[done], Fate.IRREGULAR, averages.only(done), lost[done])
    early, late = (half.mean(axis=0) for half in np.split(parts.growth, 2))
    search.attractors.doubt[rows[done]] = np.abs(late - early).max(axis=1)[done]
    one_way = (parts.growth > 0).all(axis=0) | (parts.growth < 0).all(axis=0)
    change = np.abs((parts.growth * parts.span[..., None]).sum(axis=0))
    search.attractors.drift[rows] = np.where(one_way, change, 0.0)
    search.attractors.lap[rows] = parts.span.sum(axis=0)
