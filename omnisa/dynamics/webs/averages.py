"""Averages over a stretch of a run that keeps moving, and the criterion for irregular runs.

Concludes: the averages over a long stretch stand for those over all time.
Evidence: the stretch is cut into parts. These show no trend, and agree on the means, for all but
    the lost species. Those are rare, and would decline however rare they were.
Can be wrong: for transient chaos that ends after the stretch.
"""

from collections.abc import Sequence

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.webs import path
from omnisa.dynamics.webs.ending import Ending
from omnisa.dynamics.webs.layout import ABSENT
from omnisa.dynamics.webs.run import RARE_LOG_DEPTH, Run
from omnisa.util.arrays import Floats, Mask

PARTS = 16  # of one average, with equal numbers of steps
MAX_DRIFT_LEFT = 0.01  # of a size: the drift still to come that an average may ignore
MAX_AMPLITUDE_LOSS = 0.02  # that drift over the amplitude; a run that loses more may reach a focus
MIN_TREND_CORRELATION = 0.75  # of the parts with time; chance reaches it once in a thousand times
MIN_DRIFT = 1e-4  # of the amplitude; the steps' errors can cause less
STEP_ERROR = 100  # in tolerances: the amplitude that the steps' errors can cause
MAX_STANDARD_ERROR = 0.03  # of a mean, relative: under a third of the stated accuracy
MIN_Z_SCORE = 4.0  # in standard errors of the parts' rates; chance hardly ever gives it
# A transient has just ended if the last parts' amplitude is below this fraction of the median
# part's, or below its cube of the largest.
MIN_FINAL_AMPLITUDE = 0.2
LEAPS = 2.0 ** np.arange(8)  # the times that rare species may skip, in durations of the average


class Average:
    """The statistics of consecutive parts of a run, which ends with the last of them.

    The parts are weighed by a smooth window, so that the mean of a quasi-periodic run converges
    far faster than 1/time. `lows`, `highs`, `means` and `rates` have a row for each part.
    """

    def __init__(self, run: Run, parts: Sequence[path.Statistics]) -> None:
        self.run, count = run, len(parts)
        table = np.stack([part.table for part in parts], axis=1)
        durations = np.array([part.duration for part in parts])
        weights = durations * np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
        self.duration, self.weights = durations.sum(), weights / weights.sum()
        self.lows, self.highs = table[path.LOW], table[path.HIGH]
        self.low, self.high = self.lows.min(axis=0), self.highs.max(axis=0)
        self.changes = table[path.LAST] - table[path.FIRST]
        self.changes = np.where(table[path.LAST] > ABSENT, self.changes, table[path.RATE_INTEGRAL])
        self.means, self.rates, losses = (
            np.array([table[path.SIZE_INTEGRAL], self.changes, table[path.LOSS_INTEGRAL]])
            / durations[:, None]
        )
        self.mean, self.growth = self.weights @ self.means, self.weights @ self.rates
        # With a Hill exponent above 1, consumers spare a species that is rare enough.
        self.rates_when_rare = self.rates + losses * (run.web.hill > 1)
        self.growth_when_rare = self.weights @ self.rates_when_rare
        squares = self.weights @ ([part.squares for part in parts] / durations)
        self.spread = np.sqrt(max(squares - (self.mean @ run.counted) ** 2, 0.0))
        self.present = table[path.FIRST, 0] > ABSENT  # at the start
        run.top = np.maximum(run.top, self.high)
        self.rare, self.absent = run.rare(self.high), run.z == ABSENT

    def error(self, series: Floats) -> Floats:
        """The standard error of the mean of a quantity, from its values in the parts."""
        return np.sqrt(self.weights @ (series - self.weights @ series) ** 2 / len(series))

    def ending(self, fate: Fate, lost: Mask) -> Ending:
        run, lost = self.run, lost | self.absent
        z, low, high = np.where(lost, ABSENT, [run.z, self.low, self.high])
        mean, last = np.where(lost, 0.0, self.mean), run.z.copy()
        growth = np.where(lost, self.growth_when_rare, self.growth)
        return Ending(fate, run.t, last, z, mean, low, high, growth, self.spread, self.duration)

    def irregular_ending(self, fate: Fate, lost: Mask) -> Ending:
        early, late = (half.mean(axis=0) for half in np.split(self.rates, 2))
        monotone = (self.changes > 0).all(axis=0) | (self.changes < 0).all(axis=0)
        return self.ending(fate, lost)._replace(
            span=self.duration / PARTS,
            growth_error=np.abs(late - early).max(where=self.run.top > ABSENT, initial=0.0),
            drift=np.abs(self.changes.sum(axis=0)) * monotone,
            drift_time=self.duration,
        )


def _steadily(average: Average, sign: Floats | float) -> Mask:
    """The species whose highs move in this direction from each pair of parts to the next."""
    highs = np.maximum(average.highs[::2], average.highs[1::2])
    return np.all(sign * np.diff(highs, axis=0) > 0, axis=0)


def lost_species(average: Average) -> Mask:
    """The rare species that would decline at any depth, beyond chance."""
    growth, error = average.growth_when_rare, average.error(average.rates_when_rare)
    surely = growth < -MIN_Z_SCORE * error
    return average.rare & (surely | _steadily(average, -1.0) & (growth < 0))


def _trends(series: Floats, least: Floats) -> Mask:
    """By species, whether the parts have a linear trend of more than `least` in all."""
    time = np.linspace(-1, 1, len(series))
    covariance = np.abs(time @ (series - series[0])) / len(series)
    correlated = covariance > MIN_TREND_CORRELATION * time.std() * series.std(axis=0)
    return correlated & (2 * covariance / time.var() > least)


def _dying_away(average: Average) -> Mask:
    """By species, whether its extremes' drifts are geometric series with a small sum."""
    lows, highs = (x[PARTS % 3 :].reshape(3, PARTS // 3, -1) for x in (average.lows, average.highs))
    first, middle, last = np.stack([lows.min(axis=1), highs.max(axis=1)], axis=1)
    early, late = np.abs(middle - first), np.abs(last - middle)
    widest = np.max(last[1] - last[0], where=last[1] > last[1].max() - RARE_LOG_DEPTH, initial=0)
    allowed = min(MAX_DRIFT_LEFT, MAX_AMPLITUDE_LOSS * widest)
    return np.all((late**2 <= allowed * (early - late)) & (early < allowed), axis=0)


def drifting_species(average: Average, tolerance: float) -> Mask:
    """The species that have a trend, or whose transient has only just ended."""
    lows, highs, step_error = average.lows, average.highs, STEP_ERROR * tolerance
    usual = np.median(amplitudes := highs - lows, axis=0)
    least = MIN_DRIFT * np.minimum(usual, 1.0) + step_error
    trends = _trends(lows, least) | _trends(highs, least)
    trends |= _trends(average.means, least * average.mean)
    latest, widest = amplitudes[-2:].max(axis=0), amplitudes.max(axis=0)
    ended = latest < np.maximum(MIN_FINAL_AMPLITUDE * usual, MIN_FINAL_AMPLITUDE**3 * widest)
    ended &= widest > step_error
    # A species that has begun to die out lies far below all its earlier troughs.
    ended |= highs[-1] < lows[: PARTS // 2].min(axis=0) - step_error
    return trends & ~_dying_away(average) | ended


def vague_species(average: Average) -> Mask:
    """The species on whose mean the parts do not agree."""
    return average.error(average.means) > MAX_STANDARD_ERROR * average.mean


def wandering_species(average: Average) -> Mask:
    """The species that become rare, and are not surely recovering."""
    recovering = average.growth >= MIN_Z_SCORE * average.error(average.rates)
    return (average.low < -RARE_LOG_DEPTH) & ~recovering


def leap(average: Average, drifting: Mask, lost: Mask) -> None:
    """A short cut: skip time for the rare species that drift, while the common ones have no trend.

    A rare species' mean growth is `g - loss * B**(h - 1)`, a Bernoulli equation. It can take a
    million steps to reach the refuge where that is 0. No leap makes a species common.
    """
    run, trend, growth = average.run, average.growth, average.growth_when_rare
    sure = _steadily(average, trend) | (np.abs(trend) > MIN_Z_SCORE * average.error(average.rates))
    if np.any(drifting & ~average.rare) or not (moved := drifting & sure & ~lost).any():
        return
    times = average.duration * np.r_[0.5, 0.5 + LEAPS][:, None]  # since the average's middle
    if (power := run.web.hill - 1) > 0:
        shifts = -np.log1p(trend / growth * np.expm1(-power * growth * times)) / power
        shifts = np.where(growth > 0, shifts, growth * times)
    else:
        shifts = trend * times
    shifts = np.where(moved | lost, shifts[1:] - shifts[0], 0.0)
    safe = np.all(run.rare(average.high + shifts) == average.rare, axis=1)
    if safe.any():
        run.restart(run.t, run.z + shifts[safe][-1])
