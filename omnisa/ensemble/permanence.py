"""Permanence of the runs. The boundary is searched once, for both of its definitions."""

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.permanence import decision
from omnisa.dynamics.permanence.boundary import Boundary
from omnisa.ensemble.ensemble import Ensemble
from omnisa.util.columns import Column


def obstacle(runs: Ensemble) -> str:
    """The reason why permanence is not defined for the model; "" if it is."""
    return decision.obstacle(runs.system, runs.model.permanent)


def _boundary(runs: Ensemble) -> Boundary:
    return Boundary(runs.system, runs.parameters, runs.model.solver)


def permanence(runs: Ensemble, strict: bool) -> tuple[Column, Column]:
    """The verdict as 1 or 0, and its margin."""
    if reason := obstacle(runs):
        nothing = Column(np.full(len(runs), np.nan), {reason: np.ones(len(runs), bool)})
        return nothing, nothing
    diverged = not runs.system.lotka_volterra and runs.attractors.fate == Fate.DIVERGED
    return decision.decide(runs.shared(_boundary), strict, diverged)
