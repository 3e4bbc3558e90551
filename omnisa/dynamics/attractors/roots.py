"""Equilibria with a given set of states present, whether or not any run reaches them."""

import numpy as np

from omnisa.arrays import Floats, Mask
from omnisa.dynamics.attractors.newton import find_roots
from omnisa.dynamics.integration.batch import Batch, spectrum
from omnisa.dynamics.settings import Settings
from omnisa.dynamics.system import System


def coefficients(system: System, q: Floats) -> tuple[Floats, Floats]:
    """`b` and `A` of a Lotka-Volterra system, whose growth rates are `b + A @ x`."""
    z = np.zeros((len(q), system.n))
    return system.rates(z - np.inf, q), system.jacobian(z, q)


def among(matrices: Floats, present: Mask, filler: float | Floats) -> Floats:
    """The matrices, with each absent state cut off and the filler on its diagonal."""
    both = present[..., :, None] & present[..., None, :]
    return np.where(both, matrices, np.eye(matrices.shape[-1]) * np.asarray(filler)[..., None])


def linear_roots(b: Floats, a: Floats, present: Mask) -> tuple[Floats, Mask]:
    """The log sizes of the positive equilibrium, or NaN; and which runs have a continuum."""
    with np.errstate(all="ignore"):
        matrix, right = among(a, present, 1.0), np.where(present, -b, 0.0)
        # Balanced first, so that the test of singularity does not depend on the units.
        columns = np.abs(matrix).max(axis=1, keepdims=True) + 1e-300
        rows = np.abs(matrix / columns).max(axis=2, keepdims=True) + 1e-300
        matrix, right = np.nan_to_num(matrix / columns / rows), right[..., None] / rows
        singular = ~(np.linalg.cond(matrix, 1) < 1e12)
        x = np.full(right.shape, np.nan)
        x[~singular] = np.linalg.solve(matrix[~singular], right[~singular])
        z = np.where(present, np.log(x[..., 0] / columns[:, 0]), -np.inf)
        z[~(np.isfinite(z) | ~present).all(axis=1)] = np.nan
        matrix, right = matrix[singular], right[singular]
        x = np.linalg.pinv(matrix, 1e-11) @ right
        solvable = np.abs(matrix @ x - right) <= 1e-9 * np.abs(right).max(axis=1, keepdims=True)
        singular[singular] = solvable.all(axis=(1, 2))
    return z, singular


def newton_roots(system: System, parameters: Floats, starts: Floats) -> Floats:
    """The root from each start, or NaN. Starts are indexed by attempt, run and state."""
    z = starts.reshape(-1, system.n)
    roots, found = np.empty(z.shape), np.full(z.shape, np.nan)
    with np.errstate(all="ignore"):
        batch = Batch(system, np.tile(parameters, (len(starts), 1)), z, Settings())
        rows = find_roots(batch, batch.everyone, roots, 60, np.zeros(system.n, bool))
    found[rows] = roots[rows]
    return found.reshape(starts.shape)


def scattered(system: System, present: Mask, count: int, low: float, high: float) -> Floats:
    """Starts around the typical sizes: the same for every run, so that runs stay independent."""
    factors = np.exp(np.random.default_rng(count).uniform(low, high, (count, 1, system.n)))
    return np.where(present, system.coordinates(system.typical * factors), -np.inf)


def eigenvalues_at(system: System, z: Floats, q: Floats, t: Floats | None = None) -> np.ndarray:
    """The Jacobian's eigenvalues among the states present, and a negative one for each other."""
    jacobian, present = system.jacobian(z, q, t), z != -np.inf
    decay = -np.abs(among(jacobian, present, 0.0)).sum(axis=(1, 2)) - 1e-100
    return spectrum(among(jacobian, present, decay[:, None]))


def off_balance(system: System, z: Floats, q: Floats, t: Floats) -> Mask:
    """The states whose rates are far from 0, as they are on a switch that holds them."""
    scale = np.where(system.logged, 1.0, np.abs(z) + system.typical)
    slopes = np.abs(system.jacobian(z, q, t)) * scale[:, None]
    return (z != -np.inf) & (np.abs(system.rates(z, q, t)) > 1e-3 * slopes.sum(axis=2))


def remembers(system: System, z: Floats, q: Floats, t: Floats) -> Mask:
    """Whether some push is never undone, as one to a conserved total is."""
    present = z != -np.inf
    # With this diagonal, the eigenvalues are those of plain sizes, also away from equilibrium.
    diagonal = np.where(system.logged, system.rates(z, q, t), 0.0)[:, None] * np.eye(system.n)
    sizes = np.abs(spectrum(among(system.jacobian(z, q, t) + diagonal, present, 0.0)))
    return (sizes <= 1e-7 * sizes.max(axis=1, keepdims=True)).sum(axis=1) > (~present).sum(axis=1)
