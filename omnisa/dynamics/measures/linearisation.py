"""A system in the form in which its equilibria are studied."""

import numpy as np

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.equilibria import roots
from omnisa.dynamics.structure.totals import LATE
from omnisa.dynamics.systems.system import UNEVEN, System
from omnisa.util.arrays import Floats, Ints, Mask

NEUTRAL = 1e-12
"""As a part of the Jacobian's size: the rate of return that only rounding gives to a total."""
NUDGE = 1e-5
"""The stated accuracy of an equilibrium. A threshold that is nearer may be what holds it."""


class Linearisation:
    """States with an inflow are plain here, so that a group of them that is lost keeps its
    eigenvalues. Tallies are left out, as if they were absent."""

    def __init__(self, system: System, parameters: Floats, initial: Floats) -> None:
        self.left_out = system.left_out
        self.system, self.parameters = (
            system.with_plain(system.has_inflow | self.left_out),
            parameters,
        )
        self.q = self.system.constants(parameters)
        self.start = np.where(self.left_out, -np.inf, self.system.coordinates(initial))

    def point_of(self, attractors: Attractors) -> Floats:
        return np.where(
            self.left_out, -np.inf, self.system.converted(attractors.z, attractors.logged)
        )

    def jacobian(self, z: Floats, rows: Ints) -> Floats:
        return self.system.jacobian(z, self.q[rows], np.full(len(z), LATE))

    def totals(self, z: Floats, rows: Ints) -> Floats:
        """Those that no disturbance of the equilibrium may change.

        A sum that the equations restore to 1 is none, unless it is one of shares.
        """
        system = self.system
        known = np.where(np.isnan(z), self.start[rows], z)
        # A lost species takes part in a total all the same.
        totals = system.totals(self.parameters[rows], known, self.start[rows] > -np.inf)
        if totals.size and not system.logged.all():
            weights, jacobian = totals[..., :-1], self.jacobian(known, rows)
            sizes = np.where(system.logged, system.sizes(known), 1.0)[:, None]
            change = np.einsum("rki,rij->rkj", weights * sizes, np.nan_to_num(jacobian))
            flows = np.einsum("rki,rij->rk", np.abs(weights * sizes), np.abs(jacobian))
            restored = (change * weights).sum(axis=2) < -NEUTRAL * flows
            totals[restored & (weights * ~system.logged).any(axis=2)] = 0.0
        return totals

    def eigenvalues(self, z: Floats, rows: Ints, transposed: bool = False) -> np.ndarray:
        t = np.full(len(z), LATE)
        return roots.eigenvalues_at(
            self.system, z, self.q[rows], t, self.totals(z, rows), transposed
        )

    def off_balance(self, z: Floats) -> Mask:
        """The runs that a threshold in the rates holds at z, on either side of it."""
        system, t = self.system, np.full(len(z), LATE)
        nudge = NUDGE * np.where(
            system.logged | np.isinf(z), 1.0, np.abs(z) + (z == 0) * system.typical
        )
        nudge *= np.linspace(*UNEVEN, system.n)
        sides = (0, 1, -1) if system.may_jump else (0,)
        return np.any([roots.off_balance(system, z + k * nudge, self.q, t) for k in sides], (0, 2))
