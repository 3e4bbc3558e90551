"""Local stability where the runs end up: the leading eigenvalue, and the reactivity."""

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.criteria.steady_state import MIN_INSTABILITY
from omnisa.dynamics.equilibria.roots import fastest
from omnisa.dynamics.fates import Fate, failures
from omnisa.dynamics.matrices import among, spectrum
from omnisa.dynamics.measures.linearisation import Linearisation
from omnisa.dynamics.structure.totals import LATE
from omnisa.util.arrays import Floats
from omnisa.util.columns import Column, Reasons
from omnisa.util.failures import Failure

ZERO_EIGENVALUE = 1e-14  # of the largest eigenvalue: what round-off leaves of an eigenvalue of 0
EIGENVALUE_TOLERANCE = 1e-4  # relative, between two computations of the leading eigenvalue


def _not_at_rest(linear: Linearisation, attractors: Attractors, z: Floats) -> Reasons:
    """The reasons why a run has no equilibrium whose Jacobian would tell anything."""
    return failures(attractors.fate) | {
        "no_equilibrium": attractors.fate != Fate.EQUILIBRIUM,
        "forced": np.full(len(z), linear.system.forcing.seasonal),
        Failure.ON_A_SWITCH: linear.off_balance(z),
    }


def leading_eigenvalue(linear: Linearisation, attractors: Attractors) -> Column:
    """The largest real part of an eigenvalue, or the invasion rate of a lost species if larger."""
    z = linear.point_of(attractors)
    rows = np.arange(len(z))
    eigenvalues = linear.eigenvalues(z, rows)
    lost = (z == -np.inf) & (linear.start > -np.inf)
    among_present = eigenvalues.real.max(axis=1)
    invasion = np.where(lost, attractors.growth, -np.inf).max(axis=1)
    leading, rounding = np.maximum(among_present, invasion), ZERO_EIGENVALUE * fastest(eigenvalues)
    neutral = np.abs(leading) < rounding
    neutral |= (leading > 0) & (leading < MIN_INSTABILITY * fastest(eigenvalues))
    # The transpose has the same eigenvalues, and other rounding errors.
    again = linear.eigenvalues(z, rows, transposed=True).real.max(axis=1)
    differs = np.abs(np.maximum(again, invasion) - leading) > EIGENVALUE_TOLERANCE * np.abs(leading)
    differs &= ~neutral & (np.abs(again - among_present) > rounding)
    grows = (leading > 0) & ~neutral
    undefined = {
        Failure.NO_JACOBIAN: np.isnan(leading),  # as at 0/0, after a collapse
        Failure.ILL_CONDITIONED.because("rounding alone moves the leading eigenvalue"): differs,
        Failure.UNSTABLE.because("a disturbance that the run never had would grow"): grows,
    }
    return Column(np.where(neutral, 0.0, leading), _not_at_rest(linear, attractors, z) | undefined)


def reactivity(linear: Linearisation, attractors: Attractors) -> Column:
    """The largest eigenvalue of the Jacobian's symmetric part (Neubert and Caswell 1997)."""
    z, present, n = linear.point_of(attractors), linear.start > -np.inf, linear.system.n
    plain = linear.system.with_plain(np.ones(n, bool))
    sizes = np.where(linear.left_out, 0.0, linear.system.sizes(z))
    jacobian = plain.jacobian(sizes, plain.constants(linear.parameters), np.full(len(z), LATE))
    jacobian = among(jacobian, present, 0.0)
    # No disturbance may change a conserved quantity, or bring in what has never been there.
    totals = linear.totals(z, np.arange(len(z)))[..., :-1]
    barred = np.concatenate([totals, ~present[:, None] * np.eye(n)], axis=1)
    across = np.linalg.pinv(barred) @ barred
    within, size = np.eye(n) - across, np.abs(jacobian).sum(axis=(1, 2), keepdims=True)
    symmetric = within @ (jacobian + jacobian.mT) / 2 @ within - size * across
    largest = spectrum(symmetric).real.max(axis=1)
    reasons = _not_at_rest(linear, attractors, z) | {Failure.NO_JACOBIAN: np.isnan(largest)}
    return Column(largest, reasons)
