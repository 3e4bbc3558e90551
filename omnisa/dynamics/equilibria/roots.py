"""Equilibria with a given set of states present, whether or not any run reaches them."""

import numpy as np

from omnisa.dynamics.equilibria.newton import TINY_RATE, find_roots
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.matrices import among, balancing, spectrum
from omnisa.dynamics.structure.totals import LATE
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Mask

MAX_CONDITION = 1e12  # from this condition number a matrix is singular: few digits would be left
RESIDUAL_TOLERANCE = 1e-9  # relative; a singular system solved so well has a continuum of roots
MAX_ITERATIONS = 60  # at 1.5 in log size each, these reach any size that a model is likely to have
BALANCE_TOLERANCE = 1e-3  # a rate over its derivatives: about the relative distance to its root
EIGENVALUE_TOLERANCE = 1e-15  # relative to the Jacobian's size; a smaller eigenvalue is 0
PARALLEL_TOLERANCE = 1e-10  # two conserved quantities whose normals differ by less are one
TINY = 1e-300  # keeps a divisor above 0
MAX_TRUE_DECAY = 0.75  # as a fraction of the artificial decay; true eigenvalues reach a half


def coefficients(system: System, q: Floats) -> tuple[Floats, Floats]:
    """The b, (runs, n), and A, (runs, n, n), of Lotka-Volterra growth rates `b + A @ x`."""
    z = np.zeros((len(q), system.n))
    return system.rates(z - np.inf, q), system.jacobian(z, q)


def linear_roots(b: Floats, a: Floats, present: Mask) -> tuple[Floats, Mask]:
    """Solve `b + a @ x = 0` among the states present.

    Returns the log sizes, (runs, n), NaN unless all are positive; and whether each run has a
    continuum of roots.
    """
    with np.errstate(all="ignore"):
        matrix, right = among(a, present, 1.0), np.where(present, -b, 0.0)
        # Balanced first, so that the test of singularity does not depend on the units.
        columns = np.abs(matrix).max(axis=1, keepdims=True) + TINY
        rows = np.abs(matrix / columns).max(axis=2, keepdims=True) + TINY
        matrix, right = np.nan_to_num(matrix / columns / rows), right[..., None] / rows
        singular = ~(np.linalg.cond(matrix, 1) < MAX_CONDITION)
        x = np.full(right.shape, np.nan)
        x[~singular] = np.linalg.solve(matrix[~singular], right[~singular])
        z = np.where(present, np.log(x[..., 0] / columns[:, 0]), -np.inf)
        z[~(np.isfinite(z) | ~present).all(axis=1)] = np.nan
        matrix, right = matrix[singular], right[singular]
        x = np.linalg.pinv(matrix, 10 / MAX_CONDITION) @ right
        allowed = RESIDUAL_TOLERANCE * np.abs(right).max(axis=1, keepdims=True)
        solvable = np.abs(matrix @ x - right) <= allowed
        singular[singular] = solvable.all(axis=(1, 2))
    return z, singular


def newton_roots(
    system: System, parameters: Floats, starts: Floats, totals: Floats | None = None
) -> Floats:
    """The root from each start, or NaN. Both are (attempts, runs, n)."""
    z = starts.reshape(-1, system.n)
    with np.errstate(all="ignore"):
        batch = Batch(system, np.tile(parameters, (len(starts), 1)), z, Settings(), LATE)
        if totals is not None:
            batch.conserve(np.tile(totals, (len(starts), 1, 1)))
        roots = find_roots(batch, batch.everyone, z, MAX_ITERATIONS, drop=False)
    return roots.reshape(starts.shape)


def scattered(system: System, present: Mask, count: int, low: float, high: float) -> Floats:
    """Random starts around the typical sizes, shared by all runs to keep them independent."""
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
    """The Jacobian's eigenvalues, (runs, n), among the states present and with totals fixed.

    Each absent state and each conserved quantity gives an eigenvalue of -inf.
    """
    present = z != -np.inf
    jacobian = among(system.jacobian(z, q, t), present, 0.0)
    # In balanced units, so that the artificial eigenvalues do not drown the true ones.
    units = np.where(system.logged | ~present, 1.0, np.where(z, np.abs(z), system.typical))
    if not system.logged.all():
        units *= balancing(jacobian * units[:, None] / units[..., None])
    jacobian = jacobian * units[:, None] / units[..., None]
    decay = 2 * np.abs(jacobian).sum(axis=(1, 2)) + TINY_RATE
    if totals is not None and totals.size:
        sizes = np.where(present, np.where(system.logged, system.sizes(z), 1.0) * units, 0.0)
        normals = totals[..., :-1] * sizes[:, None]
        normals = np.nan_to_num(normals / np.abs(normals).max(axis=2, keepdims=True))
        across = np.linalg.pinv(normals, PARALLEL_TOLERANCE) @ normals
        within = np.eye(system.n) - across
        jacobian = within @ jacobian @ within - decay[:, None, None] * across
    eigenvalues = spectrum(among(jacobian.mT if transposed else jacobian, present, -decay[:, None]))
    eigenvalues[np.abs(eigenvalues) < EIGENVALUE_TOLERANCE * decay[:, None]] = 0.0
    return np.where(eigenvalues.real < -MAX_TRUE_DECAY * decay[:, None], -np.inf, eigenvalues)


def fastest(eigenvalues: np.ndarray) -> Floats:
    """The largest modulus among each run's finite eigenvalues."""
    return np.where(np.isinf(eigenvalues), 0.0, np.abs(eigenvalues)).max(axis=1)


def off_balance(system: System, z: Floats, q: Floats, t: Floats) -> Mask:
    """The states whose rates are far from 0, as they are on a switch that holds them."""
    scale = np.where(system.logged, 1.0, np.abs(z) + system.typical)
    slopes = np.abs(system.jacobian(z, q, t)) * scale[:, None]
    return (z != -np.inf) & (np.abs(system.rates(z, q, t)) > BALANCE_TOLERANCE * slopes.sum(axis=2))
