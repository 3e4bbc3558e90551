"""Equilibria with a given set of states present, whether or not any run reaches them."""

import numpy as np

from omnisa.dynamics.equilibria.newton import TINY_RATE, find_roots
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.matrices import among, balancing, spectrum
from omnisa.dynamics.structure.totals import LATE
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Mask

SINGULAR = 1e12
"""The condition number from which a matrix counts as singular: few digits would be left."""
SOLVED = 1e-9
"""A singular system with a residual below this part of its right side has a continuum of roots."""
ITERATIONS_FROM_AFAR = 60
"""Damped steps cover 1.5 in log size, so this reaches any size that a model is likely to have."""
OFF_BALANCE = 1e-3
"""A rate above this part of its slopes would move its state by a thousandth or more."""
ROUNDING = 1e-15
"""An eigenvalue below this part of the Jacobian's size is 0."""
SAME_DIRECTION = 1e-10
"""Two totals whose normals differ by less than this are one."""
TINY = 1e-300
MADE_UP = 0.75
"""An eigenvalue below this part of the made-up decay is that one. True ones reach a half."""


def coefficients(system: System, q: Floats) -> tuple[Floats, Floats]:
    """`b` and `A` of a Lotka-Volterra system, whose growth rates are `b + A @ x`."""
    z = np.zeros((len(q), system.n))
    return system.rates(z - np.inf, q), system.jacobian(z, q)


def linear_roots(b: Floats, a: Floats, present: Mask) -> tuple[Floats, Mask]:
    """The log sizes of the positive equilibrium, or NaN; and which runs have a continuum."""
    with np.errstate(all="ignore"):
        matrix, right = among(a, present, 1.0), np.where(present, -b, 0.0)
        # Balanced first, so that the test of singularity does not depend on the units.
        columns = np.abs(matrix).max(axis=1, keepdims=True) + TINY
        rows = np.abs(matrix / columns).max(axis=2, keepdims=True) + TINY
        matrix, right = np.nan_to_num(matrix / columns / rows), right[..., None] / rows
        singular = ~(np.linalg.cond(matrix, 1) < SINGULAR)
        x = np.full(right.shape, np.nan)
        x[~singular] = np.linalg.solve(matrix[~singular], right[~singular])
        z = np.where(present, np.log(x[..., 0] / columns[:, 0]), -np.inf)
        z[~(np.isfinite(z) | ~present).all(axis=1)] = np.nan
        matrix, right = matrix[singular], right[singular]
        x = np.linalg.pinv(matrix, 10 / SINGULAR) @ right
        solvable = np.abs(matrix @ x - right) <= SOLVED * np.abs(right).max(axis=1, keepdims=True)
        singular[singular] = solvable.all(axis=(1, 2))
    return z, singular


def newton_roots(
    system: System, parameters: Floats, starts: Floats, totals: Floats | None = None
) -> Floats:
    """The root from each start, or NaN. Starts are indexed by attempt, run and state."""
    z = starts.reshape(-1, system.n)
    with np.errstate(all="ignore"):
        batch = Batch(system, np.tile(parameters, (len(starts), 1)), z, Settings(), LATE)
        if totals is not None:
            batch.conserve(np.tile(totals, (len(starts), 1, 1)))
        roots = find_roots(batch, batch.everyone, z, ITERATIONS_FROM_AFAR, drop=False)
    return roots.reshape(starts.shape)


def scattered(system: System, present: Mask, count: int, low: float, high: float) -> Floats:
    """Starts around the typical sizes: the same for every run, so that runs stay independent."""
    factors = np.exp(np.random.default_rng(count).uniform(low, high, (count, 1, system.n)))
    return np.where(present, system.coordinates(system.typical * factors), -np.inf)


def eigenvalues_at(
    system: System,
    z: Floats,
    q: Floats,
    t: Floats | None = None,
    totals: Floats | None = None,
    transposed: bool = False,
) -> np.ndarray:
    """The Jacobian's eigenvalues among the states present, and within the totals.

    In place of each other state, and of each total, there is -inf.
    """
    present = z != -np.inf
    jacobian = among(system.jacobian(z, q, t), present, 0.0)
    # In balanced units, so that the made-up eigenvalues do not drown the true ones.
    units = np.where(system.logged | ~present, 1.0, np.where(z, np.abs(z), system.typical))
    if not system.logged.all():
        units *= balancing(jacobian * units[:, None] / units[..., None])
    jacobian = jacobian * units[:, None] / units[..., None]
    decay = 2 * np.abs(jacobian).sum(axis=(1, 2)) + TINY_RATE
    if totals is not None and totals.size:
        sizes = np.where(present, np.where(system.logged, system.sizes(z), 1.0) * units, 0.0)
        normals = totals[..., :-1] * sizes[:, None]
        normals = np.nan_to_num(normals / np.abs(normals).max(axis=2, keepdims=True))
        across = np.linalg.pinv(normals, SAME_DIRECTION) @ normals
        within = np.eye(system.n) - across
        jacobian = within @ jacobian @ within - decay[:, None, None] * across
    eigenvalues = spectrum(among(jacobian.mT if transposed else jacobian, present, -decay[:, None]))
    eigenvalues[np.abs(eigenvalues) < ROUNDING * decay[:, None]] = 0.0
    return np.where(eigenvalues.real < -MADE_UP * decay[:, None], -np.inf, eigenvalues)


def fastest(eigenvalues: np.ndarray) -> Floats:
    return np.where(np.isinf(eigenvalues), 0.0, np.abs(eigenvalues)).max(axis=1)


def off_balance(system: System, z: Floats, q: Floats, t: Floats) -> Mask:
    """The states whose rates are far from 0, as they are on a switch that holds them."""
    scale = np.where(system.logged, 1.0, np.abs(z) + system.typical)
    slopes = np.abs(system.jacobian(z, q, t)) * scale[:, None]
    return (z != -np.inf) & (np.abs(system.rates(z, q, t)) > OFF_BALANCE * slopes.sum(axis=2))
