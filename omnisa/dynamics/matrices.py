"""Stacks of matrices, one for each run."""

import numpy as np

from omnisa.arrays import Floats, Mask


def among(matrices: Floats, present: Mask, filler: float | Floats) -> Floats:
    """The matrices, with each absent state cut off and the filler on its diagonal."""
    both = present[..., :, None] & present[..., None, :]
    return np.where(both, matrices, np.eye(matrices.shape[-1]) * np.asarray(filler)[..., None])


def spectrum(matrices: Floats) -> np.ndarray:
    """Each matrix's eigenvalues; NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    eigenvalues = np.full(matrices.shape[:2], np.nan, complex)
    eigenvalues[finite] = np.linalg.eigvals(matrices[finite])
    return eigenvalues
