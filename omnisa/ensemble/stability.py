"""Measures of stability on the runs' attractors."""

import numpy as np

from omnisa.dynamics.fates import Fate, failures
from omnisa.dynamics.measures import stability
from omnisa.dynamics.measures.lyapunov import exponents
from omnisa.dynamics.measures.period import periods
from omnisa.ensemble.ensemble import Ensemble
from omnisa.util.columns import Column
from omnisa.util.failures import Failure

TOO_STIFF = Failure.TOO_STIFF.because("neighbouring runs merge too fast to be followed")


def leading_eigenvalue(runs: Ensemble) -> Column:
    return stability.leading_eigenvalue(runs.linearisation, runs.attractors)


def reactivity(runs: Ensemble) -> Column:
    return stability.reactivity(runs.linearisation, runs.attractors)


def period(runs: Ensemble) -> Column:
    fate = runs.attractors.fate
    values = periods(runs.system, runs.parameters, runs.attractors, runs.model.solver)
    return Column(values, failures(fate) | {"no_cycle": fate != Fate.CYCLE})


def lyapunov_exponent(runs: Ensemble) -> Column:
    """The largest Lyapunov exponent. At an equilibrium it is the leading eigenvalue."""
    system, attractors, failed = runs.system, runs.attractors, failures(runs.attractors.fate)
    spans = np.full(len(runs), np.nan) if system.forcing.steady else runs.shared(period).values
    values = exponents(system, runs.parameters, attractors, runs.model.solver, spans)
    if not system.forcing.seasonal and (rests := attractors.fate == Fate.EQUILIBRIUM).any():
        leading = runs.shared(leading_eigenvalue)
        values = np.where(rests, leading.values, values)
        failed = {reason: rows & rests for reason, rows in leading.reasons.items()} | failed
    return Column(values, failed | {TOO_STIFF: np.isnan(values)})
