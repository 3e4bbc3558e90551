"""How runs behave where they end up."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from omnisa.dynamics.attractors.criteria.steady_state import UNSTABLE
from omnisa.dynamics.equilibria.roots import fastest
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.matrices import among, spectrum
from omnisa.dynamics.measures.lyapunov import exponents
from omnisa.dynamics.measures.period import periods
from omnisa.dynamics.structure.totals import LATE
from omnisa.ensemble.ensemble import Ensemble, Reasons
from omnisa.outputs.base import Column, Output
from omnisa.util.arrays import Floats

NEUTRAL = 1e-14
"""As a part of the largest eigenvalue: what rounding leaves of an eigenvalue of 0."""
SAME_EIGENVALUE = 1e-4
"""The part by which two computations of the leading eigenvalue may differ."""
ILL_CONDITIONED = "ill_conditioned: rounding alone moves the leading eigenvalue"
TOO_STIFF = "too_stiff: neighbouring runs merge too fast to be followed"


class Regime(Output):
    """Every table of runs that were followed to their end has this label; asking makes sure."""

    meanings: ClassVar = {"regime": "equilibrium, cycle, irregular, diverged or failed"}
    of_species: ClassVar = False

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        _ = runs.attractors
        return {}


def _not_at_rest(runs: Ensemble, z: Floats) -> Reasons:
    """Why a run has no equilibrium whose Jacobian would tell anything."""
    return runs.failures | {
        "no_equilibrium": runs.attractors.fate != Fate.EQUILIBRIUM,
        "forced": np.full(len(runs), runs.system.forcing.seasonal),
        "on_a_switch": runs.linearisation.off_balance(z),
    }


def _leading_eigenvalue(runs: Ensemble) -> Column:
    attractors, z = runs.attractors, runs.linearisation.point_of(runs.attractors)
    eigenvalues = runs.linearisation.eigenvalues(z, np.arange(len(runs)))
    # A species that is lost adds its invasion rate to the eigenvalues.
    lost = (z == -np.inf) & (runs.linearisation.start > -np.inf)
    among_present = eigenvalues.real.max(axis=1)
    invasion = np.where(lost, attractors.growth, -np.inf).max(axis=1)
    leading, rounding = np.maximum(among_present, invasion), NEUTRAL * fastest(eigenvalues)
    neutral = np.abs(leading) < rounding
    neutral |= (leading > 0) & (leading < UNSTABLE * fastest(eigenvalues))
    # The transpose has the same eigenvalues, and other rounding errors.
    again = runs.linearisation.eigenvalues(z, np.arange(len(runs)), transposed=True).real.max(
        axis=1
    )
    differs = np.abs(np.maximum(again, invasion) - leading) > SAME_EIGENVALUE * np.abs(leading)
    undefined = {
        "no_jacobian": np.isnan(leading),  # as at 0/0, after a collapse
        ILL_CONDITIONED: differs & ~neutral & (np.abs(again - among_present) > rounding),
        "unstable: a disturbance that the run never had would grow": (leading > 0) & ~neutral,
    }
    return Column(np.where(neutral, 0.0, leading), _not_at_rest(runs, z) | undefined)


class Resilience(Output):
    meanings: ClassVar = {"resilience": "the rate of return to equilibrium"}
    of_species: ClassVar = False

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        leading = runs.shared(_leading_eigenvalue)
        return {"": Column(0.0 - leading.values, leading.reasons)}


class Reactivity(Output):
    meanings: ClassVar = {
        "reactivity": "the fastest that a small disturbance of the equilibrium can grow at first"
    }
    of_species: ClassVar = False

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        """Neubert and Caswell (1997): the largest eigenvalue of the Jacobian's symmetric part."""
        linearisation, rows = runs.linearisation, np.arange(len(runs))
        z, present = linearisation.point_of(runs.attractors), linearisation.start > -np.inf
        plain = runs.system.with_plain(np.ones(runs.system.n, bool))
        sizes = np.where(linearisation.left_out, 0.0, linearisation.system.sizes(z))
        jacobian = plain.jacobian(sizes, plain.constants(runs.parameters), np.full(len(z), LATE))
        jacobian = among(jacobian, present, 0.0)
        # No disturbance may change a total, or bring in what has never been there.
        barred = np.concatenate(
            [linearisation.totals(z, rows)[..., :-1], ~present[:, None] * np.eye(plain.n)], axis=1
        )
        across = np.linalg.pinv(barred) @ barred
        within, size = np.eye(plain.n) - across, np.abs(jacobian).sum(axis=(1, 2), keepdims=True)
        symmetric = within @ (jacobian + jacobian.mT) / 2 @ within - size * across
        largest = spectrum(symmetric).real.max(axis=1)
        return {"": Column(largest, _not_at_rest(runs, z) | {"no_jacobian": np.isnan(largest)})}


def _periods(runs: Ensemble) -> Floats:
    return periods(runs.system, runs.parameters, runs.attractors, runs.model.solver)


class Period(Output):
    meanings: ClassVar = {"period": "the period of the cycle"}
    of_species: ClassVar = False

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        reasons = runs.failures | {"no_cycle": runs.attractors.fate != Fate.CYCLE}
        return {"": Column(runs.shared(_periods), reasons)}


class Lyapunov(Output):
    meanings: ClassVar = {"lyapunov": "the largest Lyapunov exponent"}
    of_species: ClassVar = False

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        attractors, system = runs.attractors, runs.system
        period = np.full(len(runs), np.nan) if system.forcing.steady else runs.shared(_periods)
        values = exponents(system, runs.parameters, attractors, runs.model.solver, period)
        if not system.forcing.seasonal and (rests := attractors.fate == Fate.EQUILIBRIUM).any():
            leading = runs.shared(_leading_eigenvalue)
            reasons = {reason: rows & rests for reason, rows in leading.reasons.items()}
            return {"": Column(np.where(rests, leading.values, values), reasons | runs.failures)}
        return {"": Column(values, runs.failures | {TOO_STIFF: np.isnan(values)})}


class Variability(Output):
    meanings: ClassVar = {"variability": "the coefficient of variation of the total size over time"}

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        total = runs.attractors.mean[:, runs.system.counted].sum(axis=1)
        reasons = {"no_species_left": total == 0, "negative_size": total < 0}
        return {
            "": Column(
                runs.attractors.spread / total, runs.failures_of(runs.system.counted) | reasons
            )
        }
