"""Linear algebra on stacks of matrices, (runs, n, n)."""

import numpy as np

from omnisa.util.arrays import Floats, Mask

POWER_ITERATIONS = 12  # enough to give the spectral radius to about a tenth
BALANCING_SWEEPS = 16  # enough to bring units that are 1e30 apart to within a factor of ten
RELAXATION = 1 / 3  # Osborne's exponent of 1/2 would overshoot, as all states change at once


def among(matrices: Floats, present: Mask, filler: float | Floats) -> Floats:
    """Restrict matrices to the states present. An absent one keeps a diagonal `filler`."""
    both = present[..., :, None] & present[..., None, :]
    return np.where(both, matrices, np.eye(matrices.shape[-1]) * np.asarray(filler)[..., None])


def balancing(matrices: Floats) -> Floats:
    """Units of the states, (runs, n), that balance row and column sums (Osborne 1960)."""
    units, entries = np.ones(matrices.shape[:2]), np.abs(matrices)
    for _ in range(BALANCING_SWEEPS):
        scaled = entries * units[:, None] / units[..., None]
        ratio = scaled.sum(axis=2) / scaled.sum(axis=1)
        units *= np.where((ratio > 0) & (ratio < np.inf), ratio, 1.0) ** RELAXATION
    return units


def spectrum(matrices: Floats) -> np.ndarray:
    """The eigenvalues, (runs, n); NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    eigenvalues = np.full(matrices.shape[:2], np.nan, complex)
    eigenvalues[finite] = np.linalg.eigvals(matrices[finite])
    return eigenvalues


def spectral_radius(matrices: Floats) -> Floats:
    """Estimate the spectral radii by the power method, which is far cheaper than `spectrum`."""
    vectors = np.cos(np.arange(matrices.shape[1]))[:, None]
    logs = []
    for _ in range(POWER_ITERATIONS):
        vectors = matrices @ vectors
        lengths = np.abs(vectors).max(axis=1, keepdims=True) + np.finfo(float).tiny
        vectors = vectors / lengths
        logs.append(np.log(lengths[:, 0, 0]))
    return np.exp(np.mean(logs[POWER_ITERATIONS // 2 :], axis=0))
