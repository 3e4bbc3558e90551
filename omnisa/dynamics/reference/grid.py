"""The dense output of a trajectory: its sizes between the steps, from cubic splines."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from omnisa.dynamics.reference.events import TIME_TOLERANCE
from omnisa.dynamics.reference.path import UNSEEN_DEPTH, Piece
from omnisa.util.arrays import Floats
from omnisa.util.quiet import no_warnings

FLAT_TOLERANCE = 1e-8  # a piece that changes by less than this part of its sizes needs no spline
MAX_REFINEMENT = 20  # a step gets more points for each unit of change in log size, up to this many


class DenseOutput(NamedTuple):
    """Sizes on a grid of times; shape (times, states). The logs hold where the sizes underflow."""

    t: Floats
    sizes: Floats
    log_sizes: Floats

    def mean(self, y: Floats) -> Floats:
        """The mean of y, under a smooth window that averages a cycle without knowing its period."""
        part = (self.t - self.t[0]) / np.ptp(self.t)
        weights = np.sin(np.pi * part) ** 4
        return np.trapezoid(weights * y.T, part) / np.trapezoid(weights, part)


def _interpolated(piece: Piece, times: Floats) -> DenseOutput:
    t, first = np.unique(piece.t, return_index=True)
    unit = np.where(piece.logged, 1.0, np.abs(piece.z[0]))
    if len(t) == 1 or (np.ptp(piece.z, axis=0) <= FLAT_TOLERANCE * unit).all():
        z = np.transpose([np.interp(times, piece.t, column) for column in piece.z.T])
    else:
        with no_warnings():  # of steps of very different lengths
            spline = CubicSpline((t - t[0]) / (t[-1] - t[0]), piece.z[first])
        z = spline((times - t[0]) / (t[-1] - t[0]))
    sizes = np.where(piece.logged, np.exp(z), z)
    return DenseOutput(times, sizes, np.where(piece.logged, z, np.log(np.maximum(z, 0))))


def _finer(piece: Piece, fine: int, even: Floats) -> Floats:
    logs = piece.z[:, piece.logged]
    visible = np.maximum(logs, logs.max(axis=0) - UNSEEN_DEPTH)
    changes = np.abs(np.diff(visible, axis=0)).max(axis=1, initial=0)
    counts = fine * np.clip(np.ceil(changes), 1, MAX_REFINEMENT).astype(int)
    places = np.r_[0, np.cumsum(counts)]
    within = np.interp(np.arange(places[-1] + 1), places, piece.t)
    return np.union1d(within, even[(piece.t[0] < even) & (even < piece.t[-1])])


def _joined(grids: Sequence[DenseOutput]) -> DenseOutput:
    return DenseOutput(*map(np.concatenate, zip(*grids, strict=True)))


def refined(pieces: Sequence[Piece], fine: int, parts: int) -> DenseOutput:
    """The trajectory at `fine` points in each step, and at the ends of `parts` equal intervals.

    The time of an event stands twice, with the states before it and after it.
    """
    even = np.linspace(pieces[0].t[0], pieces[-1].t[-1], parts + 1)
    return _joined([_interpolated(piece, _finer(piece, fine, even)) for piece in pieces])


def at_times(pieces: Sequence[Piece], times: Floats) -> DenseOutput:
    """The trajectory at rising times. At the time of an event, the states are those after it."""
    starts = [piece.t[0] for piece in pieces]
    places = np.searchsorted(starts, times + TIME_TOLERANCE * np.abs(times), side="right") - 1
    return _joined([_interpolated(pieces[k], times[places == k]) for k in np.unique(places)])
