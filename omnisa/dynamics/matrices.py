"""Stacks of matrices, one for each run."""

import numpy as np

from omnisa.util.arrays import Floats, Mask

POWERS = 12
"""So many steps of the power method give the largest eigenvalue's size to about a tenth."""
SWEEPS = 16
"""Of balancing. They bring units that are 1e30 apart to within a factor of ten."""
RELAXATION = 1 / 3
"""Osborne's power is a half. With all states changed at once, that would overshoot."""


def among(matrices: Floats, present: Mask, filler: float | Floats) -> Floats:
    """The matrices, with each absent state cut off and the filler on its diagonal."""
    both = present[..., :, None] & present[..., None, :]
    return np.where(both, matrices, np.eye(matrices.shape[-1]) * np.asarray(filler)[..., None])


def balancing(matrices: Floats) -> Floats:
    """Units of the states in which each matrix has like row and column sums (Osborne 1960)."""
    units, entries = np.ones(matrices.shape[:2]), np.abs(matrices)
    for _ in range(SWEEPS):
        scaled = entries * units[:, None] / units[..., None]
        ratio = scaled.sum(axis=2) / scaled.sum(axis=1)
        units *= np.where((ratio > 0) & (ratio < np.inf), ratio, 1.0) ** RELAXATION
    return units


def spectrum(matrices: Floats) -> np.ndarray:
    """Each matrix's eigenvalues; NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    eigenvalues = np.full(matrices.shape[:2], np.nan, complex)
    eigenvalues[finite] = np.linalg.eigvals(matrices[finite])
    return eigenvalues


def spectral_radius(matrices: Floats) -> Floats:
    """An estimate, at a small part of the eigenvalues' cost."""
    vectors = np.cos(np.arange(matrices.shape[1]))[:, None]
    logs = []
    for _ in range(POWERS):
        vectors = matrices @ vectors
        lengths = np.abs(vectors).max(axis=1, keepdims=True) + np.finfo(float).tiny
        vectors = vectors / lengths
        logs.append(np.log(lengths[:, 0, 0]))
    return np.exp(np.mean(logs[POWERS // 2 :], axis=0))
