"""The boundary states, in which some species are missing, and the invasion rates of those species.

A face is the set of species that are present. See Hofbauer and Sigmund (1998), chapters 12, 13.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omnisa.dynamics.equilibria.roots import (
    coefficients,
    eigenvalues_at,
    linear_roots,
    scattered,
)
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.permanence.subsystem import Subsystem
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask

DUPLICATE_TOLERANCE = 1e-5  # two states whose log sizes, or invasion rates, are this close are one
MAX_STABLE_REAL_PART = 1e-9  # an eigenvalue's real part below this is not positive
ZERO_INVASION_RATE = 1e-12  # a smaller invasion rate is 0
NEAR_START = 0.6  # of the typical sizes: where the first run on a face starts
START_SPACING = 0.1  # added to that in log size from species to species, to break symmetries
FAR_START = (-4, 0.7)  # the range of log sizes in which the second run starts
# Newton's method: the count of starts, and their range in log size. The second set is for runs in
# which the index theorem shows that a root is missing.
NEWTON_STARTS = ((4, -3, 1.5), (50, -7, 4))


@dataclass(frozen=True)
class BoundaryState:
    """An equilibrium, cycle or irregular attractor on one face, in the runs where it exists."""

    face: Mask  # (species,)
    exists: Mask  # (runs,)
    rates: Floats  # (runs, species): invasion rates; 0 for the residents
    attracting: Mask  # (runs,): whether it attracts within its face
    error: Floats  # (runs,): of the invasion rates
    index: Floats  # (runs,): the sign of det(-J) for an equilibrium; 0 for any other state
    z: Floats | None = None  # (runs, species): the log sizes of an equilibrium


def faces(n: int) -> Iterator[Mask]:
    """All sets of species but the full one, the smaller first."""
    for count in range(n):
        for members in itertools.combinations(range(n), count):
            yield np.isin(np.arange(n), members)


class Boundary:
    """The `states` on all the faces, and masks of the runs for which that list is in doubt."""

    def __init__(self, system: System, parameters: Floats, settings: Settings) -> None:
        self.system, self.parameters, self.settings = system, parameters, settings
        self.q, self.everyone = system.constants(parameters), np.arange(len(parameters))
        self.states: list[BoundaryState] = []
        doubts = np.zeros((4, len(parameters)), bool)
        self.unbounded, self.incomplete, self.continuum, self.unsolved = doubts
        with np.errstate(all="ignore"):
            if system.lotka_volterra:
                self._solve()
            else:
                for face in faces(system.n):
                    self._search(face)

    def _on(self, face: Mask) -> list[BoundaryState]:
        return [state for state in self.states if np.array_equal(state.face, face)]

    def _add(self, face: Mask, rows: Ints, **fields: np.ndarray) -> None:
        """Add a state that exists in `rows`. The `fields` have values for those rows alone."""
        for name, values in fields.items():
            fields[name] = np.zeros((len(self.q), *values.shape[1:]), values.dtype)
            fields[name][rows] = values
        exists = np.zeros(len(self.q), bool)
        exists[rows] = True
        self.states.append(BoundaryState(face, exists, **fields))

    def _add_equilibria(self, face: Mask, rows: Ints, z: Floats) -> None:
        new: Mask = ~np.any(np.isnan(z), axis=1)
        for known in self._on(face):
            if known.z is not None:
                same = (np.abs(known.z[rows] - z)[:, face] < DUPLICATE_TOLERANCE).all(axis=1)
                new &= ~(known.exists[rows] & same)
        if new.any():
            rows, z, q = rows[new], z[new], self.q[rows[new]]
            eigenvalues = eigenvalues_at(self.system, z, q)
            rates = np.where(face, 0.0, self.system.rates(z, q))
            stable = eigenvalues.real.max(axis=1) < MAX_STABLE_REAL_PART
            index = (-1.0) ** ((eigenvalues.real > 0) & (eigenvalues.imag == 0)).sum(axis=1)
            error = np.zeros(len(rows))
            self._add(face, rows, rates=rates, attracting=stable, error=error, index=index, z=z)

    def _follow(self, face: Mask, rows: Ints, subsystem: Subsystem) -> Floats:
        """Add the attractors that two runs on the face reach. Return a point within each."""
        system, centres = self.system, []
        near = np.log(NEAR_START * system.typical) + START_SPACING * np.arange(system.n)
        starts = np.r_[[np.where(face, near, -np.inf)], scattered(system, face, 1, *FAR_START)[0]]
        found = subsystem.attractors(starts, self.settings)
        for start, attractors in zip(starts, found, strict=True):
            self.unbounded[rows] |= attractors.fate == Fate.DIVERGED
            self.unsolved[rows] |= attractors.fate > Fate.DIVERGED
            # An orbit that loses a resident, or drifts to the edge, belongs to a smaller face.
            whole = attractors.low[:, face].min(axis=1) > -np.inf
            resting = whole & (attractors.fate == Fate.EQUILIBRIUM)
            self._add_equilibria(face, rows[resting], attractors.z[resting])
            rates = np.where(face, 0.0, attractors.growth)
            error = attractors.growth_error + np.abs(attractors.growth[:, face]).max(axis=1)
            known_rates = np.isfinite(rates.sum(axis=1) + error)
            self.unsolved[rows] |= whole & ~known_rates
            new = whole & ~resting & known_rates
            for known in self._on(face):
                gap = np.abs(known.rates[rows] - rates).max(axis=1)
                same = gap < DUPLICATE_TOLERANCE + error + known.error[rows]
                new &= ~(known.exists[rows] & known.attracting[rows] & same)
            if new.any():
                fields = {"rates": rates, "attracting": new, "error": error, "index": 0 * error}
                self._add(face, rows[new], **{name: x[new] for name, x in fields.items()})
            centres.append(np.where(whole[:, None], np.log(attractors.mean), start))
        return np.array(centres)

    def _unbalanced(self, face: Mask) -> Mask:
        """The index theorem: in a bounded system, the uninvadable equilibria's indices sum to 1."""
        total = np.zeros(len(self.q))
        for state in self.states:
            if not (state.face & ~face).any():
                total += state.index * (state.rates[:, face] <= 0).all(axis=1)
        return total != 1

    def _search(self, face: Mask) -> None:
        """Add the states of a face: by integration, then by Newton's method from many starts."""
        system, rows = self.system, self.everyone
        if not face.any():
            return self._add_equilibria(face, rows, np.full((len(rows), system.n), -np.inf))
        centres = self._follow(face, rows, subsystem := Subsystem(system, face, self.parameters))
        for count, low, high in NEWTON_STARTS:
            starts = np.repeat(scattered(system, face, count, low, high), len(rows), axis=1)
            starts = np.concatenate([centres[:, rows], starts])
            for z in subsystem.roots(rows, starts):
                self._add_equilibria(face, rows, z)
            if not len(rows := np.flatnonzero(self._unbalanced(face) & ~self.unbounded)):
                break
        self.incomplete[rows] = True
        return None

    def _solve(self) -> None:
        """In a Lotka-Volterra system time averages are equilibria, so linear algebra finds all."""
        b, a = coefficients(self.system, self.q)
        for face in [*faces(self.system.n), np.ones(self.system.n, bool)]:
            z, continuum = linear_roots(b, a, face)
            self._add_equilibria(face, self.everyone, z)
            self.continuum |= continuum & ~face.all()
            neutral = np.zeros(len(b), bool)
            for state in self.states:
                invasion_rates = state.rates[:, face & ~state.face]
                neutral |= state.exists & (np.abs(invasion_rates) < ZERO_INVASION_RATE).any(axis=1)
            self.unbounded |= self._unbalanced(face) & ~continuum & ~neutral
            for state in self._on(face) if 2 < face.sum() < len(face) else ():
                # An unstable equilibrium may lie within an attractor, which has the same rates.
                rows = np.flatnonzero(state.exists & ~state.attracting & ~self.unbounded)
                known = len(self.states)
                self._follow(face, rows, Subsystem(self.system, face, self.parameters[rows]))
                for attractor in self.states[known:]:
                    state.attracting[attractor.exists] = True
                del self.states[known:]
        self.states = [state for state in self.states if not state.face.all()]
