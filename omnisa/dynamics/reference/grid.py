"""A path on a grid that is finer than its steps."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from omnisa.arrays import Floats, Mask
from omnisa.dynamics.reference.path import Piece
from omnisa.quiet import no_warnings

MOST_DOUBLINGS = 20
"""A step that is easy in log size gets more points for each doubling, up to this many."""


def _refined(piece: Piece, logged: Mask, fine: int, even: Floats) -> tuple[Floats, Floats]:
    t, first = np.unique(piece.t, return_index=True)
    z = piece.z[first]
    if len(t) > 1:
        doublings = np.abs(np.diff(z[:, piece.logged], axis=0)).max(axis=1, initial=0)
        counts = fine * np.clip(np.ceil(doublings), 1, MOST_DOUBLINGS).astype(int)
        places = np.r_[0, np.cumsum(counts)]
        within = np.interp(np.arange(places[-1] + 1), places, t)
        grid = np.union1d(within, even[(t[0] < even) & (even < t[-1])])
        with no_warnings():  # of steps of very different lengths
            spline = CubicSpline((t - t[0]) / (t[-1] - t[0]), z)
        t, z = grid, spline((grid - t[0]) / (t[-1] - t[0]))
    other = np.where(logged, np.log(np.maximum(z, 0)), np.exp(z))
    return t, np.where(piece.logged == logged, z, other)


def refined(pieces: Sequence[Piece], logged: Mask, fine: int, parts: int) -> tuple[Floats, Floats]:
    """The times and coordinates at `fine` points in each step, and at the ends of even parts.

    The time of an event stands twice, with the states before it and after it.
    """
    even = np.linspace(pieces[0].t[0], pieces[-1].t[-1], parts + 1)
    t, z = zip(*(_refined(piece, logged, fine, even) for piece in pieces), strict=True)
    return np.concatenate(t), np.concatenate(z)
