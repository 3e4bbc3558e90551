"""Small disturbances of a run: Jacobians by finite differences, and what they lead to."""

import numpy as np
from scipy.linalg import eig, expm, null_space

from omnisa.dynamics.reference.grid import DenseOutput
from omnisa.dynamics.reference.path import Integration
from omnisa.util.arrays import Floats, Mask

JACOBIAN_STEP = 1e-5  # of each state's scale
SECOND_OFFSET = 1e-7  # of the scale: how far from the equilibrium a second Jacobian is taken
SECOND_STEP = 1e-8  # of the scale: the difference step for that one
RANK_TOLERANCE = 1e-10  # of the largest singular value: a smaller one is round-off
MIN_EXCITATION = 1e-6  # of the states' scales: a mode that changes less was never excited
TANGENT_STEP = 1e-6  # of a difference along a trajectory, in log size or as a part of the peak


def _jacobian(path: Integration, point: Floats, steps: Floats) -> Floats:
    """The Jacobian by second-order forward differences, since a size at 0 cannot be lowered."""
    here = path.rates.plain(path.t, point)
    near, far = (
        np.array([path.rates.plain(path.t, point + shift) for shift in np.diag(k * steps)]) - here
        for k in (1, 2)
    )
    return (4 * near - far).T / (2 * steps)


def jacobians(path: Integration, point: Floats, scale: Floats) -> Floats:
    """Two Jacobians of the plain rates: at the point, and beside it with a finer difference.

    What follows from them differs by its error, and widely if the rates are not smooth there.
    """
    beside = point + SECOND_OFFSET * scale * np.linspace(1, 2, len(point))
    first = _jacobian(path, point, JACOBIAN_STEP * scale)
    return np.array([first, _jacobian(path, beside, SECOND_STEP * scale)])


def free_directions(path: Integration, states: Mask) -> Floats:
    """An orthonormal basis of the changes of these states that alter no conserved quantity.

    It spans the rates at random sizes. The basis is NaN if some of those have no value.
    """
    count, peak = int(states.sum()), path.peak[states]
    points = np.tile(path.sizes, (2 * count + 2, 1))
    points[:, states] = peak * np.random.default_rng(0).uniform(0.1, 1, (len(points), count))
    rates = np.array([path.rates.plain(path.t, point)[states] for point in points])
    if not np.isfinite(rates).all():
        return np.full((count, count), np.nan)
    speeds = np.abs(rates).max(axis=0)
    speeds[speeds == 0] = 1.0
    totals = null_space(rates / speeds, RANK_TOLERANCE).T / speeds
    if not len(totals):
        return np.eye(count)
    return null_space(totals / np.linalg.norm(totals, axis=1, keepdims=True), RANK_TOLERANCE)


def excites_every_mode(jacobian: Floats, sizes: Floats, scale: Floats) -> bool:
    """Whether a run, by time and state, has moved along each mode of its equilibrium.

    If not, it may be held to a surface, as shares are that add up to 1.
    """
    modes = eig(jacobian, left=True, right=False)[1].conj()
    moved = np.abs((sizes - sizes[-1]) @ modes).max(axis=0)
    return bool((moved > MIN_EXCITATION * (scale @ np.abs(modes))).all())


def stretching(path: Integration, grid: DenseOutput, states: Mask) -> Floats:
    """The rate at which a small disturbance of these states grows, in each interval of the grid.

    The variational equations are solved by the exponential midpoint rule.
    """
    rates, z = path.rates.in_floats(path.logged), np.where(path.logged, grid.log_sizes, grid.sizes)
    unit = np.where(path.logged, 1.0, path.peak)
    shifts = np.r_[np.zeros((1, len(unit))), np.diag(TANGENT_STEP * unit)[states]]
    middles = zip((grid.t[1:] + grid.t[:-1]) / 2, (z[1:] + z[:-1]) / 2, strict=True)
    values = np.array([[rates(t, near) for near in point + shifts] for t, point in middles])
    slopes = ((values[:, 1:] - values[:, :1]) / (TANGENT_STEP * unit))[..., states].mT
    intervals = np.diff(grid.t)
    direction, growth = np.cos(np.arange(states.sum())), np.zeros(len(intervals))
    for k, flow in enumerate(expm(slopes * intervals[:, None, None])):
        direction = flow @ direction
        growth[k] = np.linalg.norm(direction)
        direction /= growth[k]
    return np.where(intervals > 0, np.log(growth) / intervals, 0.0)
