"""Whether every species recovers from rarity: strictly, or from the boundary's attractors."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.permanence.boundary import Boundary, faces
from omnisa.dynamics.permanence.invasion import Verdict, judge
from omnisa.ensemble.ensemble import Ensemble
from omnisa.equations.solver_settings import FINEST
from omnisa.outputs.base import Column, Output
from omnisa.util.arrays import Floats, Ints
from omnisa.util.errors import InputError

MAX_SPECIES = 10
_SINGULAR = "not_applicable: a growth rate has no finite value where a species is absent"
EXACT = 1e-8
"""An invasion rate with a smaller error would gain nothing from a second try."""
LONGER, TIGHTER = 10, 100
"""The steps and the tolerance of that try."""


def _obstacle(runs: Ensemble) -> str:
    """Why the theory of the boundary does not apply to the model; "" if it does."""
    system = runs.system
    if system.forcing.switches or not system.forcing.steady:
        return "not_applicable: the rates depend on time"
    if system.triggered:
        return "not_applicable: the model has events"
    if not (system.counted & system.logged & ~system.has_inflow & ~system.accumulators).all():
        return "not_applicable: a state is no population, or can arise from nothing"
    if runs.model.permanent:
        return "not_applicable: permanent for all positive parameters; analyse min_log_size"
    if not system.can_vanish.all():
        return _SINGULAR
    if system.n > MAX_SPECIES:
        raise InputError(
            f"permanence visits every set of species, so it takes at most {MAX_SPECIES}, and "
            f"{runs.model.name} has {system.n}. Use persistence."
        )
    return ""


def _judged(runs: Ensemble, boundary: Boundary, strict: bool, retry: bool) -> tuple[Ints, Floats]:
    verdict, margin = judge(boundary.states, strict)
    rough = np.any([state.error > EXACT for state in boundary.states], axis=0)
    if retry and len(rows := np.flatnonzero((verdict == Verdict.NEAR_ZERO) & rough)):
        solver = runs.model.solver
        longer = {
            "max_steps": LONGER * solver.max_steps,
            "tolerance": max(solver.tolerance / TIGHTER, FINEST),
        }
        again = Boundary(runs.system, runs.parameters[rows], solver.model_copy(update=longer))
        verdict[rows], margin[rows] = _judged(runs, again, strict, retry=False)
    return verdict, margin


def _boundary(runs: Ensemble) -> Boundary:
    return Boundary(runs.system, runs.parameters, runs.model.solver)


def _permanence(runs: Ensemble, strict: bool) -> tuple[Column, Column]:
    if obstacle := _obstacle(runs):
        nothing = Column(np.full(len(runs), np.nan), {obstacle: np.ones(len(runs), bool)})
        return nothing, nothing
    system, boundary = runs.system, runs.shared(_boundary)
    verdict, margin = _judged(runs, boundary, strict, retry=True)
    unbounded, smooth = boundary.unbounded, np.ones(len(runs), bool)
    if not system.lotka_volterra:
        unbounded = unbounded | (runs.attractors.fate == Fate.DIVERGED)
        z = np.tile(np.log(system.typical), (len(runs), 1))
        limits = [system.has_limit(z, ~face, boundary.q) for face in faces(system.n)]
        smooth = np.all(limits, axis=(0, 2))
    # A no rests on a state in hand. Anything else also needs the search to be complete.
    open_ = verdict != Verdict.NO
    void = {_SINGULAR: ~smooth, "not_applicable: a size grows without bound": unbounded}
    undecided = {
        "undecided: an invasion rate is too near 0": verdict == Verdict.NEAR_ZERO,
        "undecided: a cycle of boundary states may attract": verdict == Verdict.CYCLE,
        "undecided: a boundary holds a continuum of equilibria": open_ & boundary.continuum,
        "undecided: a boundary equilibrium was missed": open_ & boundary.incomplete & strict,
        "undecided: a run on the boundary failed": open_ & boundary.unsolved,
    }
    return Column(verdict.astype(float), void | undecided), Column(margin, void)


class Permanence(Output):
    meanings: ClassVar = {
        "permanence": "1 if every boundary state repels",
        "permanence_margin": "the invasion rate that decides permanence",
        "attractor_permanence": "1 if every attractor of the boundary repels",
        "attractor_permanence_margin": "the invasion rate that decides attractor permanence",
    }

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        verdict, margin = runs.shared(_permanence, not self.name.startswith("attractor"))
        return {"": margin if self.name.endswith("margin") else verdict}
