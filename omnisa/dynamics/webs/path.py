"""A run between its steps, by cubic Hermite interpolation; and its statistics over time."""

from collections.abc import Callable
from typing import Self

import numpy as np

from omnisa.dynamics.kernels.jit import compiled, inner
from omnisa.dynamics.kernels.simd import (
    MAX_EXPONENT,
    WIDTH,
    Vector,
    exp,
    if_above,
    maximum,
    minimum,
    splat,
    total,
    vectors,
)
from omnisa.dynamics.webs.steppers import Record
from omnisa.util.arrays import Floats

NODES = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])  # of Gauss's rule on the unit interval
NODE_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
MAX_LOG_CHANGE = 1.0  # within one piece of a step; Gauss's rule then has a size's mean to 5e-7
MAX_PIECES = 4096  # of one step; only a size far below any that matters falls faster
QUADRATURE_TOLERANCE = 1e-8  # of the integral of a formula's magnitude: the error of one piece
MAX_QUADRATURE_PIECES = 2**14  # so many rough ones are a formula's own rounding, as in N - 1
TIE = 1e-6  # of peaks that agree so closely in log size, the first counts

# The rows of `Statistics.table`.
FIRST, LAST, LOW, HIGH, PEAK_TIME, SIZE_INTEGRAL, RATE_INTEGRAL, LOSS_INTEGRAL, COUNTED = range(9)


@inner
def _cubic(record: Record, k: int, i: int) -> tuple[Vector, Vector, Vector, Vector]:
    """The coefficients of a block's log sizes, in the part of step k that has passed."""
    z, rate, h = vectors(record.z), vectors(record.rate), record.t[k + 1] - record.t[k]
    rise, first, last = z[k + 1, i] - z[k, i], h * rate[k, i], h * rate[k + 1, i]
    return z[k, i], first, 3.0 * rise - 2.0 * first - last, first + last - 2.0 * rise


@inner
def _pieces(record: Record, k: int) -> int:
    """Into how many pieces Gauss's rule must cut step k."""
    z, widest = vectors(record.z), splat(0.0)
    for i in range(record.z.shape[1] // WIDTH):
        low, high = minimum(z[k, i], z[k + 1, i]), maximum(z[k, i], z[k + 1, i])
        widest = maximum(if_above(high, -MAX_EXPONENT, high - low, 0.0), widest)
    change = 0.0
    for j in range(WIDTH):
        change = max(change, widest[j])
    return 1 + int(min(change / MAX_LOG_CHANGE, MAX_PIECES))


@compiled
def _accumulate(record: Record, start: float, table: Floats) -> float:
    """Extend a table of statistics. Return the integral of the square of the total size."""
    v, z = vectors(table), vectors(record.z)
    rate, loss = vectors(record.rate), vectors(record.loss)
    blocks, squares = table.shape[1] // WIDTH, 0.0
    for k in range(len(record.t) - 1):
        t, h, pieces = start + record.t[k], record.t[k + 1] - record.t[k], _pieces(record, k)
        for i in range(blocks):
            a, b, c, d = _cubic(record, k, i)
            s = b / (-2.0 * c - 3.0 * d)  # where the slope would vanish, were it linear
            for _ in range(2):
                s -= (b + s * (2.0 * c + 3.0 * s * d)) / (2.0 * c + 6.0 * s * d)
            s = minimum(maximum(s, 0.0), 1.0)
            turn, end = a + s * (b + s * (c + s * d)), z[k + 1, i]
            v[LOW, i] = minimum(minimum(turn, end), v[LOW, i])
            top, when = maximum(turn, end), t + h * if_above(turn, end, s, 1.0)
            tie = if_above(v[PEAK_TIME, i], t - TIE * h, 0.0, TIE)  # none if it is still rising
            v[PEAK_TIME, i] = if_above(top, v[HIGH, i] + tie, when, v[PEAK_TIME, i])
            v[HIGH, i], v[LAST, i] = maximum(top, v[HIGH, i]), end
            v[RATE_INTEGRAL, i] += h / 2 * (rate[k, i] + rate[k + 1, i])
            v[LOSS_INTEGRAL, i] += h / 2 * (loss[k, i] + loss[k + 1, i])
        for piece in range(pieces):
            for node in range(len(NODES)):
                part, weight = (piece + NODES[node]) / pieces, NODE_WEIGHTS[node] * h / pieces
                sizes = splat(0.0)
                for i in range(blocks):
                    a, b, c, d = _cubic(record, k, i)
                    size = exp(a + part * (b + part * (c + part * d)))
                    v[SIZE_INTEGRAL, i] += weight * size
                    sizes += v[COUNTED, i] * size
                squares += weight * total(sizes) ** 2
    return squares


class Path:
    """Some consecutive steps. Times are counted from `start`, where they keep their digits."""

    def __init__(self, start: float, record: Record, steps: int) -> None:
        self.start, self.record = start, Record(*(field[: steps + 1] for field in record))
        self.t, self.z, self.rate, _ = self.record

    def cubic(self, k: int | np.ndarray) -> Floats:
        """The coefficients of the log sizes in these steps, with the constant term first."""
        h, rise = (self.t[k + 1] - self.t[k])[..., None], self.z[k + 1] - self.z[k]
        first, last = h * self.rate[k], h * self.rate[k + 1]
        return np.array([self.z[k], first, 3 * rise - 2 * first - last, first + last - 2 * rise])

    def at(self, times: Floats) -> Floats:
        """The log sizes, by time and species."""
        k = np.clip(np.searchsorted(self.t, times) - 1, 0, len(self.t) - 2)
        (a, b, c, d), s = self.cubic(k), ((times - self.t[k]) / np.diff(self.t)[k])[:, None]
        return a + s * (b + s * (c + s * d))

    def until(self, k: int, s: float) -> Self:
        """The path up to the part s of step k. This one must not be used again."""
        (a, b, c, d), h = self.cubic(k), self.t[k + 1] - self.t[k]
        self.t[k + 1], self.z[k + 1] = self.t[k] + s * h, a + s * (b + s * (c + s * d))
        self.rate[k + 1] = (b + s * (2 * c + 3 * s * d)) / h
        return type(self)(self.start, self.record, k + 1)

    def integral(self, integrands: Callable[[Floats], Floats]) -> Floats:
        """The integrals of smooth functions of the log sizes, which give a row for each function.

        Gauss's rule begins on pieces in which no size changes much, and halves them as needed.
        """

        def gauss(starts: Floats, lengths: Floats) -> Floats:
            values = integrands(self.at((starts[:, None] + lengths[:, None] * NODES).ravel()))
            return values.reshape(len(values), -1, len(NODES)) @ NODE_WEIGHTS * lengths

        high = np.maximum(self.z[1:], self.z[:-1])
        change = np.where(high > -MAX_EXPONENT, np.abs(np.diff(self.z, axis=0)), 0.0).max(axis=1)
        pieces = np.r_[0, np.cumsum(1 + np.minimum(change // MAX_LOG_CHANGE, MAX_PIECES))]
        edges = np.interp(np.arange(pieces[-1] + 1), pieces, self.t)
        starts, lengths = edges[:-1], np.diff(edges)
        parts = gauss(starts, lengths)
        found, allowed = parts.sum(axis=1), QUADRATURE_TOLERANCE * np.abs(parts).sum(axis=1)
        while 0 < len(starts) < MAX_QUADRATURE_PIECES:
            starts, lengths = np.r_[starts, starts + lengths / 2], np.tile(lengths / 2, 2)
            halves = gauss(starts, lengths)
            error = sum(np.hsplit(halves, 2)) - parts
            found += error.sum(axis=1)
            rough = np.tile(np.any(np.abs(error) > allowed[:, None], axis=0), 2)
            starts, lengths, parts = starts[rough], lengths[rough], halves[:, rough]
        return found


def first_root(cubic: Floats) -> float:
    """The least root of a step's cubic within the step; infinite if it has none."""
    if cubic[0] * cubic.sum() > 0:  # it may still cross twice, about a turning point
        turns = np.roots(cubic[:0:-1] * [3, 2, 1]).real.clip(0, 1)
        ends = turns[cubic[0] * np.polyval(cubic[::-1], turns) <= 0]
        if not len(ends):
            return np.inf
    else:
        ends = np.ones(1)
    from scipy.optimize import brentq

    a, b, c, d = cubic.tolist()
    return float(brentq(lambda s: a + s * (b + s * (c + s * d)), 0.0, ends.min(), xtol=1e-15))


class Statistics:
    """The extremes and integrals of a run since the time t, at which its log sizes were z."""

    def __init__(self, t: float, z: Floats, counted: Floats) -> None:
        self.table = np.zeros((COUNTED + 1, len(z)))
        self.table[:PEAK_TIME], self.table[PEAK_TIME], self.table[COUNTED] = z, t, counted
        self.duration = self.squares = 0.0  # the second is the integral of the total size squared

    def add(self, path: Path) -> None:
        self.squares += _accumulate(path.record, path.start, self.table)
        self.duration += path.t[-1]
