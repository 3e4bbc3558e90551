"""The stable equilibrium with every species present, or the reason why there is none."""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.equilibria import roots
from omnisa.dynamics.fates import Fate
from omnisa.ensemble.ensemble import Ensemble, Reasons
from omnisa.models.parameters import Interval
from omnisa.outputs.base import first
from omnisa.util.arrays import Floats, Ints, Mask

# The kinds of root, from the worst to the best.
_NONE, _SADDLE, _OSCILLATORY, _NEUTRAL, _STABLE = range(5)
ROUNDING = 1e-13
"""Of an eigenvalue, as a part of the largest."""
SCATTERED = 12, -3, 2
"""Further starts for Newton's method: their number, and their range in log size."""


class Coexistence(NamedTuple):
    z: Floats
    sizes: Floats
    reasons: Reasons

    def named(self, system: str) -> Reasons:
        """The reasons in brief, for a system that serves for comparison."""
        briefs = []
        for reason, rows in self.reasons.items():
            if not reason.startswith("failed"):
                unstable = reason.startswith(("unstable", "neutral"))
                reason = f"{system}_{'unstable' if unstable else 'infeasible'}"
            briefs.append({reason: rows})
        return first(*briefs)


def _kinds(runs: Ensemble, z: Floats, rows: Ints) -> Ints:
    linearisation = runs.linearisation
    system, present = linearisation.system, linearisation.start[rows] != -np.inf
    sizes, inside = system.sizes(z), np.isfinite(z) | ~present
    for i, state in enumerate(runs.model.states.values()):
        if linearisation.left_out[i]:
            continue
        if state.species and not system.logged[i]:
            inside[:, i] &= sizes[:, i] > 0
        inside[:, i] &= Interval.read(state.domain).holds(sizes[:, i]) | (sizes[:, i] == 0)
    kinds, found = np.full(len(z), _NONE), inside.all(axis=1)
    eigenvalues = linearisation.eigenvalues(z[found], rows[found])
    doubt = ROUNDING * roots.fastest(eigenvalues)[:, None]
    unstable = (eigenvalues.real > doubt).sum(axis=1)
    tests = [(eigenvalues.real < -doubt).all(axis=1), unstable == 0, unstable % 2 == 0]
    kinds[found] = np.select(tests, [_STABLE, _NEUTRAL, _OSCILLATORY], _SADDLE)
    return kinds


def _search(runs: Ensemble, present: Mask) -> tuple[Floats, Ints]:
    """The equilibrium that the run reaches; failing that, the best that Newton's method finds."""
    linearisation, attractors, system = (
        runs.linearisation,
        runs.attractors,
        runs.linearisation.system,
    )
    point = linearisation.point_of(attractors)
    reached = (attractors.fate == Fate.EQUILIBRIUM) & ~linearisation.off_balance(point)
    z = np.where(reached[:, None], point, np.nan)
    kinds = _kinds(runs, z, np.arange(len(runs)))
    # Events might keep a run from any root that it has not reached.
    if len(rows := np.flatnonzero(kinds < _STABLE)) and not system.triggered:
        centre = system.coordinates(attractors.mean[rows])
        start, totals = linearisation.start[rows], linearisation.totals(point[rows], rows)
        centre = np.where(np.isfinite(centre) & present[rows], centre, start)
        starts = [centre, start, *roots.scattered(system, present[rows], *SCATTERED)]
        for root in roots.newton_roots(system, runs.parameters[rows], np.array(starts), totals):
            kind = _kinds(runs, root, rows)
            better = kind > kinds[rows]
            z[rows[better]], kinds[rows[better]] = root[better], kind[better]
    return z, kinds


def _losses(runs: Ensemble, rows: Ints) -> Reasons:
    """For runs without an equilibrium: the lowest species that is lost."""
    some = runs.only(rows) if runs.system.lotka_volterra else runs
    picked = slice(None) if runs.system.lotka_volterra else rows
    lost = (some.attractors.z == -np.inf) & (some.linearisation.start > -np.inf)
    found = dict(some.failures)
    for i, (name, state) in enumerate(runs.model.states.items()):
        if state.species:
            found[f"{state.label or name}_extinct"] = lost[:, i]
    everyone = np.arange(len(runs))
    return {reason: np.isin(everyone, rows[mask[picked]]) for reason, mask in found.items()}


def absences(runs: Ensemble) -> Reasons:
    """The species that start at 0, and so never come."""
    return {
        f"{state.label or name}_absent": (runs.initial[:, i] == 0) & ~runs.system.has_inflow[i]
        for i, (name, state) in enumerate(runs.model.states.items())
        if state.species
    }


def coexistence(runs: Ensemble) -> Coexistence:
    system, present = runs.linearisation.system, runs.linearisation.start != -np.inf
    if not system.forcing.steady:
        missing = np.full(present.shape, np.nan)
        return Coexistence(missing, missing, {"forced": np.ones(len(runs), bool)})
    if system.lotka_volterra:
        z, continuum = roots.linear_roots(
            *roots.coefficients(system, runs.linearisation.q), present
        )
        kinds = np.where(continuum, _NEUTRAL, _kinds(runs, z, np.arange(len(runs))))
    else:
        z, kinds = _search(runs, present)
    z[kinds != _STABLE] = np.nan
    reasons = {
        "unstable_saddle": kinds == _SADDLE,
        "unstable_oscillatory": kinds == _OSCILLATORY,
        "neutral": kinds == _NEUTRAL,
        **(_losses(runs, np.flatnonzero(kinds == _NONE)) if (kinds == _NONE).any() else {}),
        "no_interior_equilibrium": kinds == _NONE,
    }
    return Coexistence(
        z, np.where(runs.linearisation.left_out, np.nan, system.sizes(z)), first(reasons)
    )
