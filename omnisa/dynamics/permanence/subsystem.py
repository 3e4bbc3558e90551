"""The dynamics within one face, solved once for all the runs that share them.

The parameters of absent species have no effect there, so many rows of a design have the same
subsystem. Those parameters are put at their defaults, so that no result depends on the other runs.
"""

import functools

import numpy as np
import sympy

from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.settle import settle
from omnisa.dynamics.equilibria.roots import newton_roots
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.structure.symbols import parameter, size
from omnisa.dynamics.systems.compiled import CompiledSystem
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask


@functools.lru_cache(maxsize=2**12)
def _acting(system: System, face: tuple[bool, ...]) -> list[bool] | bool:
    """By parameter, whether it is left in the residents' rates once the other sizes are 0."""
    if not isinstance(system, CompiledSystem):
        return True
    absent = {size(i): sympy.S.Zero for i, present in enumerate(face) if not present}
    rates = sympy.Tuple(*(system.parts[i].growth for i in np.flatnonzero(face))).xreplace(absent)
    count = len(system.equations.parameters)
    return rates.has(sympy.nan, sympy.zoo) or [rates.has(parameter(j)) for j in range(count)]


def _distinct(table: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and each row's place among those."""
    padded = np.ascontiguousarray(np.c_[table, np.zeros(len(table))])  # a model may have no columns
    as_bytes = padded.view(f"V{padded.itemsize * padded.shape[1]}")[:, 0]
    return np.unique(as_bytes, return_index=True, return_inverse=True)[1:]


class Subsystem:
    """The species of `face` alone, in runs with these `parameters`."""

    def __init__(self, system: System, face: Mask, parameters: Floats) -> None:
        self.system, self.parameters, self.q = system, parameters, system.constants(parameters)
        reduced = np.where(_acting(system, tuple(face)), parameters, system.equations.defaults)
        # Putting in 0 can miss a limit, as in x/max(x, 0), so the rates must confirm it.
        z = np.tile(np.where(face, np.log(system.typical), -np.inf), (len(parameters), 1))
        same = system.rates(z, system.constants(reduced)) == system.rates(z, self.q)
        self.reduced = np.where(same[:, face].all(axis=1, keepdims=True), reduced, parameters)
        self.first, self.place = _distinct(self.reduced)

    def roots(self, rows: Ints, starts: Floats) -> Floats:
        """Newton's root from each start, or NaN. Both are (attempts, rows, n)."""
        _, first, place = np.unique(self.place[rows], return_index=True, return_inverse=True)
        return newton_roots(self.system, self.reduced[rows[first]], starts[:, first])[:, place]

    def attractors(self, starts: Floats, settings: Settings) -> list[Attractors]:
        """The runs' attractors from each of the `starts`, with the absent species' mean growth."""
        count, distinct = len(self.first), self.reduced[self.first]
        given = np.tile(distinct, (len(starts), 1)), np.repeat(starts, count, axis=0)
        shared = settle(self.system, *given, settings.in_study())
        found = [shared.only(k * count + self.place) for k in range(len(starts))]
        for start, own in zip(starts, found, strict=True):
            resting = own.fate == Fate.EQUILIBRIUM
            rates = self.system.rates(own.z[resting], self.q[resting])
            own.growth[resting] = np.where(own.z[resting] == -np.inf, rates, 0.0)
            cycles = np.flatnonzero((own.fate == Fate.CYCLE) & own.logged.all(axis=1))
            own.growth[cycles] = self._mean_growth(cycles, own, settings)
            known = resting | (own.fate == Fate.DIVERGED)
            known[cycles] = np.isfinite(own.growth[cycles]).all(axis=1)
            # No one lap stands for any other attractor, so each such run is followed to its end.
            if len(rows := np.flatnonzero(~known)):
                z = np.tile(start, (len(rows), 1))
                own.adopt(rows, settle(self.system, self.parameters[rows], z, settings.unlimited()))
        return found

    def _mean_growth(self, rows: Ints, cycles: Attractors, settings: Settings) -> Floats:
        """The growth rates over whole periods, at each run's own parameters; NaN on failure."""
        batch = Batch(self.system, self.parameters[rows], cycles.z[rows], settings, 0.0)
        batch.until[:] = cycles.span[rows]
        batch.segment(batch.everyone, settings.budget)
        return np.where(batch.stop[:, None] == ReturnCode.TIME, batch.trend(batch.everyone), np.nan)
