"""The response of the interior equilibrium to extra mortality of one species."""

import numpy as np

from omnisa.dynamics.matrices import among
from omnisa.ensemble.coexistence import Coexistence, coexistence
from omnisa.ensemble.ensemble import Ensemble
from omnisa.util.arrays import Floats, Mask
from omnisa.util.columns import first

RESPONSE_ROUNDING = 1e-12  # of a run's largest relative response
ROOT_ROUNDING = 1e-13  # relative, of each of the two equilibria in a finite difference


def _derivative(runs: Ensemble, before: Coexistence, shifted: int, closed: Mask) -> Floats:
    """The response to a vanishing shift, by the implicit function theorem."""
    linear, response = runs.linearisation, np.full(before.z.shape, np.nan)
    logged, rows = linear.system.logged, np.flatnonzero(~np.isnan(before.z).any(axis=1) & ~closed)
    z, sizes = before.z[rows], np.nan_to_num(before.sizes[rows])
    jacobian = among(linear.jacobian(z, rows), z > -np.inf, 1.0)
    push = np.where(logged, 1.0, sizes) * (np.arange(len(logged)) == shifted)
    moves = np.linalg.solve(jacobian, push[..., None])[..., 0]
    response[rows] = moves * np.where(logged, sizes, 1.0)
    return np.where(linear.left_out, np.nan, response)


def response(runs: Ensemble, shifted: int, shift: float) -> Coexistence:
    """The equilibrium, whose `sizes` are here their changes per unit of extra death rate."""
    before = runs.shared(coexistence)
    if shift:
        after = coexistence(runs.with_equations(runs.model.equations.with_death(shifted, shift)))
        change = (after.sizes - before.sizes) / shift
        reasons = first(before.reasons, after.brief_reasons("shifted"))
    else:
        # Extra deaths would drain a conserved total for ever.
        closed = runs.linearisation.totals(before.z, np.arange(len(runs))).any(axis=(1, 2))
        change = _derivative(runs, before, shifted, closed)
        reasons = first(before.reasons, {"neutral": closed})
    # In a chain many responses are exactly 0; rounding must not pass for one.
    relative = np.nan_to_num(np.abs(change / before.sizes), posinf=0)
    rounding = RESPONSE_ROUNDING * relative.max(axis=1, keepdims=True)
    rounding += ROOT_ROUNDING / abs(shift) if shift else 0
    change = np.where((relative > 0) & (relative < rounding), 0.0, change)
    return Coexistence(before.z, change, reasons)
