"""The Jacobians and eigenvalues of a system at its equilibria."""

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.equilibria import roots
from omnisa.dynamics.structure.totals import LATE
from omnisa.dynamics.systems.system import UNEVEN, System
from omnisa.util.arrays import Floats, Ints, Mask

ZERO_RETURN_RATE = 1e-12  # of the Jacobian's size: what round-off gives to a conserved quantity
ZERO_BY_DIFFERENCES = 1e-8  # the same, where the Jacobian comes from finite differences
THRESHOLD_DISTANCE = 1e-5  # an equilibrium's stated accuracy; a threshold this near may hold it


class Linearisation:
    """A system in the coordinates in which its equilibria are studied.

    States with an inflow are plain here, so that a group of them that is lost keeps its
    eigenvalues. Accumulators are left out, as if they were absent.
    """

    def __init__(self, system: System, parameters: Floats, initial: Floats) -> None:
        self.left_out, self.parameters = system.left_out, parameters
        self.system = system.with_plain(system.has_inflow | self.left_out)
        self.q = self.system.constants(parameters)
        self.start = np.where(self.left_out, -np.inf, self.system.coordinates(initial))

    def point_of(self, attractors: Attractors) -> Floats:
        z = self.system.converted(attractors.z, attractors.logged)
        return np.where(self.left_out, -np.inf, z)

    def jacobian(self, z: Floats, rows: Ints) -> Floats:
        return self.system.jacobian(z, self.q[rows], np.full(len(z), LATE))

    def totals(self, z: Floats, rows: Ints) -> Floats:
        """The conserved quantities, which no disturbance of the equilibrium may change.

        A sum that the equations restore to 1 is not one of them, unless it is a sum of shares.
        """
        system = self.system
        known = np.where(np.isnan(z), self.start[rows], z)
        # A lost species takes part in a conserved quantity all the same.
        totals = system.totals(self.parameters[rows], known, self.start[rows] > -np.inf)
        if totals.size and not system.logged.all():
            weights, jacobian = totals[..., :-1], self.jacobian(known, rows)
            sizes = np.where(system.logged, system.sizes(known), 1.0)[:, None]
            # With what is left of each growth rate, so that a total is kept beside a root too.
            growth = system.rates(known, self.q[rows], np.full(len(z), LATE))
            growth = np.where(system.logged & np.isfinite(growth), growth, 0.0)
            jacobian = jacobian + growth[..., None] * np.eye(system.n)
            # For a change of each size by its own magnitude, so that units do not matter.
            units = np.where(np.isfinite(known) & (known != 0), np.abs(known), system.typical)
            jacobian = jacobian * np.where(system.logged, 1.0, units)[:, None]
            change = np.einsum("rki,rij->rkj", weights * sizes, np.nan_to_num(jacobian))
            flows = np.einsum("rki,rij->rk", np.abs(weights * sizes), np.abs(jacobian))
            zero = ZERO_BY_DIFFERENCES if callable(system.equations.rates) else ZERO_RETURN_RATE
            restored = (change * np.sign(weights)).sum(axis=2) < -zero * flows
            totals[restored & (weights * ~system.logged).any(axis=2)] = 0.0
        return totals

    def eigenvalues(self, z: Floats, rows: Ints, transposed: bool = False) -> np.ndarray:
        t, totals = np.full(len(z), LATE), self.totals(z, rows)
        return roots.eigenvalues_at(self.system, z, self.q[rows], t, totals, transposed)

    def off_balance(self, z: Floats) -> Mask:
        """By run, whether the rates fail to vanish at or beside z, as on a threshold."""
        system, t = self.system, np.full(len(z), LATE)
        unit = np.where(system.logged | np.isinf(z), 1.0, np.abs(z) + (z == 0) * system.typical)
        offset = THRESHOLD_DISTANCE * unit * np.linspace(*UNEVEN, system.n)
        sides = (0, 1, -1) if system.may_jump else (0,)
        return np.any([roots.off_balance(system, z + k * offset, self.q, t) for k in sides], (0, 2))
