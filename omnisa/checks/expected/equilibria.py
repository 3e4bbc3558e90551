"""Outputs that compare equilibria of coexistence: cascades and susceptibilities.

They are worked out only where SciPy's runs reach such equilibria. Elsewhere one may still exist,
in another basin, so nothing is concluded.
"""

from dataclasses import replace

import numpy as np

from omnisa.checks.expected.estimate import Columns, Expected, propagated
from omnisa.checks.expected.solution import ReferenceSolution
from omnisa.checks.expected.stability import (
    JACOBIAN_ERROR,
    SLOPE_FACTOR,
    at_rest,
    jacobians,
    present,
)
from omnisa.checks.tolerances import SAFETY_FACTOR
from omnisa.outputs.cascade import Cascade
from omnisa.outputs.susceptibility import Susceptibility
from omnisa.util.arrays import Floats

EQUILIBRIUM_ERROR = 1e-8  # of a size: SciPy's error, which a small shift magnifies


def _coexist(solution: ReferenceSolution, without: tuple[str, ...] = ()) -> bool:
    """Whether the run ends at a stable equilibrium of all the species but these."""
    if solution.regime != "equilibrium" or any(solution.path.accumulators):
        return False
    removed, sizes = np.isin(list(solution.model.states), without), solution.mean
    stays = np.where(removed, ~present(solution), sizes.value > sizes.error)
    leading = at_rest(solution)
    return bool(stays[solution.species].all() and leading.value < -leading.error)


def cascade(output: Cascade, solution: ReferenceSolution) -> Columns:
    model = solution.model
    top = () if output.name == "kappa" else tuple(model.on_level(top=True))
    other = solution.with_values(dict.fromkeys(top, 0.0) or model.without_omnivory)
    if not (_coexist(solution) and _coexist(other, top)):
        return {}
    basal = np.isin(list(model.states), model.on_level(top=False)) & solution.species
    totals = Expected(*np.transpose([np.sum(s.mean.at(basal), axis=1) for s in (solution, other)]))
    return {"": propagated(lambda sizes: np.log2(sizes[0] / sizes[1]), totals, range(2))}


def _response(solution: ReferenceSolution, shifted: int, shift: float) -> Expected | None:
    """The change of each state per unit of extra death rate."""
    if not (_coexist(solution) and present(solution).all()):
        return None
    sizes = solution.limit.mean
    if shift:
        dying = solution.run.equations.with_death(shifted, shift)
        after = replace(solution, run=replace(solution.run, equations=dying))
        if not _coexist(after):
            return None
        change = (after.limit.mean - sizes) / shift
        magnified = EQUILIBRIUM_ERROR * abs(sizes / shift)
        return Expected(change, solution.accuracy * abs(change) + magnified)
    matrices: Floats = jacobians(solution)
    if np.linalg.cond(matrices[0]) * JACOBIAN_ERROR > 1:  # as with a conserved quantity
        return None
    change, other = np.linalg.inv(matrices)[..., shifted] * sizes[shifted]
    rounding = JACOBIAN_ERROR * abs(sizes) * np.abs(change / sizes).max()
    error = SAFETY_FACTOR * abs(change - other) + SLOPE_FACTOR * solution.accuracy * abs(change)
    return Expected(change, error + rounding)


def susceptibility(output: Susceptibility, solution: ReferenceSolution) -> Columns:
    model = solution.model
    top = [name for name in model.on_level(top=True) if name in model.species][-1]
    options = list(model.states).index(output.species or top), output.shift
    if not (response := _response(solution, *options)):
        return {}
    if output.family == "susceptibility":
        return {suffix: response.at(i) for suffix, i in output.chosen_states(model)}
    if not (chain := _response(solution.with_values(model.without_omnivory), *options)):
        return {}
    pairs = Expected(*np.stack([response, chain], axis=-1))
    return {
        suffix: propagated(lambda pair: pair[0] / pair[1], pairs.at(i), range(2))
        for suffix, i in output.chosen_states(model)
        if abs(chain.value[i]) > SAFETY_FACTOR * chain.error[i]
    }
