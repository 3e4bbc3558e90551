"""The stable equilibrium with every species present, or the reason why there is none."""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.equilibria import roots
from omnisa.dynamics.fates import Fate, failures
from omnisa.ensemble.ensemble import Ensemble
from omnisa.models.parameters import Interval
from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.columns import Reasons, first
from omnisa.util.failures import Failure, has_code

_NONE, _SADDLE, _OSCILLATORY, _NEUTRAL, _STABLE = range(5)  # classes of a root, the worst first
_UNSTABLE = {"unstable_saddle": _SADDLE, "unstable_oscillatory": _OSCILLATORY, "neutral": _NEUTRAL}
ZERO_REAL_PART = 1e-13  # of the largest eigenvalue: what rounding leaves of a real part of 0
EXTRA_STARTS = 12  # of Newton's method, beside the run's own start and its mean
START_RANGE = -3, 2  # of those starts, in log size about the typical sizes


class Coexistence(NamedTuple):
    """Each run's interior equilibrium, as coordinates and as sizes; NaN where there is none."""

    z: Floats
    sizes: Floats
    reasons: Reasons

    def brief_reasons(self, system: str) -> Reasons:
        """The reasons in brief, such as `chain_unstable`, where this serves for comparison."""
        briefs = []
        for reason, rows in self.reasons.items():
            brief = f"{system}_{'unstable' if reason in _UNSTABLE else 'infeasible'}"
            briefs.append({reason if has_code(reason, Failure.FAILED) else brief: rows})
        return first(*briefs)


def _classify(runs: Ensemble, z: Floats, rows: Ints) -> Ints:
    """Classify the roots z of these runs by their feasibility and their eigenvalues."""
    linear = runs.linearisation
    system, present = linear.system, linear.start[rows] != -np.inf
    sizes, inside = system.sizes(z), np.isfinite(z) | ~present
    for i, state in enumerate(runs.model.states.values()):
        if linear.left_out[i]:
            continue
        if state.species and not system.logged[i]:
            inside[:, i] &= sizes[:, i] > 0
        inside[:, i] &= Interval.read(state.domain).holds(sizes[:, i]) | (sizes[:, i] == 0)
    classes, found = np.full(len(z), _NONE), inside.all(axis=1)
    eigenvalues = linear.eigenvalues(z[found], rows[found])
    zero = ZERO_REAL_PART * roots.fastest(eigenvalues)[:, None]
    unstable = (eigenvalues.real > zero).sum(axis=1)
    tests = [(eigenvalues.real < -zero).all(axis=1), unstable == 0, unstable % 2 == 0]
    classes[found] = np.select(tests, [_STABLE, _NEUTRAL, _OSCILLATORY], _SADDLE)
    return classes


def _search(runs: Ensemble, present: Mask) -> tuple[Floats, Ints]:
    """The equilibrium that each run reaches; failing that, the best that Newton's method finds."""
    linear, attractors, system = runs.linearisation, runs.attractors, runs.linearisation.system
    point = linear.point_of(attractors)
    reached = (attractors.fate == Fate.EQUILIBRIUM) & ~linear.off_balance(point)
    z = np.where(reached[:, None], point, np.nan)
    classes = _classify(runs, z, np.arange(len(runs)))
    # Events might keep a run from any root that it has not reached.
    if len(rows := np.flatnonzero(classes < _STABLE)) and not system.triggered:
        centre = system.coordinates(attractors.mean[rows])
        start, totals = linear.start[rows], linear.totals(point[rows], rows)
        centre = np.where(np.isfinite(centre) & present[rows], centre, start)
        extra = roots.scattered(system, present[rows], EXTRA_STARTS, *START_RANGE)
        starts = np.array([centre, start, *extra])
        for root in roots.newton_roots(system, runs.parameters[rows], starts, totals):
            root_class = _classify(runs, root, rows)
            better = root_class > classes[rows]
            z[rows[better]], classes[rows[better]] = root[better], root_class[better]
    return z, classes


def _extinctions(runs: Ensemble, rows: Ints) -> Reasons:
    """For these runs, which have no interior equilibrium: the first species that each loses."""
    some, picked = (runs.only(rows), slice(None)) if runs.system.lotka_volterra else (runs, rows)
    lost = (some.attractors.z == -np.inf) & (some.linearisation.start > -np.inf)
    found = failures(some.attractors.fate)
    for i, (name, state) in enumerate(runs.model.states.items()):
        if state.species:
            found[f"{state.label or name}_extinct"] = lost[:, i]
    everyone = np.arange(len(runs))
    return {reason: np.isin(everyone, rows[mask[picked]]) for reason, mask in found.items()}


def absences(runs: Ensemble) -> Reasons:
    """The runs in which a species starts at 0 and has no inflow, by species."""
    return {
        f"{state.label or name}_absent": (runs.initial[:, i] == 0) & ~runs.system.has_inflow[i]
        for i, (name, state) in enumerate(runs.model.states.items())
        if state.species
    }


def is_found_by_integration(runs: Ensemble) -> bool:
    """Whether `coexistence` needs the attractors. Lotka-Volterra equations need linear algebra."""
    return runs.system.forcing.steady and not runs.system.lotka_volterra


def coexistence(runs: Ensemble) -> Coexistence:
    """Find each run's stable equilibrium of all the species, or the reason why it has none."""
    linear = runs.linearisation
    system, present = linear.system, linear.start != -np.inf
    if not system.forcing.steady:
        missing = np.full(present.shape, np.nan)
        return Coexistence(missing, missing, {"forced": np.ones(len(runs), bool)})
    if system.lotka_volterra:
        z, continuum = roots.linear_roots(*roots.coefficients(system, linear.q), present)
        classes = np.where(continuum, _NEUTRAL, _classify(runs, z, np.arange(len(runs))))
    else:
        z, classes = _search(runs, present)
    z[classes != _STABLE] = np.nan
    reasons = {reason: classes == root_class for reason, root_class in _UNSTABLE.items()}
    if (none := classes == _NONE).any():
        reasons |= _extinctions(runs, np.flatnonzero(none)) | {"no_interior_equilibrium": none}
    return Coexistence(z, np.where(linear.left_out, np.nan, system.sizes(z)), first(reasons))
