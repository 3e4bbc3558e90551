"""Outputs of the motion on and near the attractor: periods, exponents and variability."""

from collections.abc import Callable

import numpy as np

from omnisa.checks.expected.estimate import (
    NO_VALUE,
    ROUNDOFF,
    UNKNOWN,
    Columns,
    Expected,
    expected,
)
from omnisa.checks.expected.solution import ReferenceSolution
from omnisa.checks.tolerances import SAFETY_FACTOR
from omnisa.dynamics.reference import linear
from omnisa.dynamics.reference.forcing import all_formulas
from omnisa.dynamics.reference.grid import DenseOutput, refined
from omnisa.dynamics.reference.limit import MIN_CYCLE_AMPLITUDE
from omnisa.dynamics.reference.path import CALLS_PER_STEP
from omnisa.dynamics.reference.period import least_period
from omnisa.equations import algebra
from omnisa.outputs.base import Output
from omnisa.util.arrays import Floats, Mask

JACOBIAN_ERROR = 1e-7  # of the largest eigenvalue: the error that finite differences leave
MAX_DISAGREEMENT = 1e-3  # of the largest eigenvalue: two estimates further apart confirm nothing
SLOPE_FACTOR = 10  # a slope at an equilibrium is this many times less exact than a size
EXPONENT_ERROR = 0.02  # of the mean speed of stretching: the error of an exponent that is averaged


def present(solution: ReferenceSolution) -> Mask:
    """The states that the run has ever had, and that act on anything."""
    ever = np.any([(p.logged | (p.z != 0)).any(axis=0) for p in solution.path.pieces], axis=0)
    return ever & ~solution.path.accumulators


def _scale(solution: ReferenceSolution) -> Floats:
    path, limit = solution.path, solution.limit
    return np.where(path.logged & ~limit.lost, path.sizes, path.peak)


def jacobians(solution: ReferenceSolution) -> Floats:
    """Two estimates of the Jacobian among the present states, at the run's equilibrium."""
    path, states = solution.path, present(solution)
    point = np.where(solution.limit.lost, 0.0, path.sizes)
    return linear.jacobians(path, point, _scale(solution))[:, states][:, :, states]


def _abscissa(matrix: Floats) -> float:
    return np.linalg.eigvals(matrix).real.max()


def at_rest(
    solution: ReferenceSolution, measure: Callable[[Floats], float] = _abscissa
) -> Expected:
    """A measure of the equilibrium's Jacobian, by default the largest real part of its spectrum.

    Conserved quantities are held fixed.
    """
    if not (states := present(solution)).any() or solution.path.forcing.period:
        return UNKNOWN
    basis = linear.free_directions(solution.path, states)
    matrices = basis.T @ jacobians(solution) @ basis
    if not (matrices.size and np.isfinite(matrices).all()):
        return UNKNOWN
    # Some eigenvalues are so ill-conditioned that rounding alone moves them.
    jitter = np.random.default_rng(0).normal(size=matrices[1].shape)
    matrices[1] += ROUNDOFF * np.abs(matrices[1]).max() * jitter
    value, other = map(measure, matrices)
    fastest = np.abs(np.linalg.eigvals(matrices[0])).max()
    if abs(value - other) > MAX_DISAGREEMENT * fastest:
        return UNKNOWN
    error = SAFETY_FACTOR * abs(value - other) + SLOPE_FACTOR * solution.accuracy * abs(value)
    return expected(value, error + JACOBIAN_ERROR * fastest)


def _of_equilibrium(
    solution: ReferenceSolution, measure: Callable[[Floats], float] = _abscissa
) -> Expected:
    """The value of `at_rest`; unknown if it is in doubt which disturbances count."""
    path, states = solution.path, present(solution)
    found = at_rest(solution, measure)
    if not np.isfinite(found.error) or any(~states & ~path.accumulators):
        return UNKNOWN
    basis = linear.free_directions(path, states)
    sizes = np.concatenate([np.where(p.logged, np.exp(p.z), p.z) for p in path.pieces])
    given = basis.T @ jacobians(solution)[0] @ basis, sizes[:, states] @ basis
    excited = linear.excites_every_mode(*given, _scale(solution)[states] @ abs(basis))
    return found if excited else UNKNOWN


def resilience(_: Output, solution: ReferenceSolution) -> Columns:
    if solution.limit.regime != "equilibrium":
        return {"": NO_VALUE}
    leading = _of_equilibrium(solution)
    return {"": Expected(-leading.value, leading.error)}


def reactivity(_: Output, solution: ReferenceSolution) -> Columns:
    if solution.limit.regime != "equilibrium":
        return {"": NO_VALUE}
    return {"": _of_equilibrium(solution, lambda matrix: _abscissa((matrix + matrix.T) / 2))}


def _staying(solution: ReferenceSolution) -> Mask:
    return present(solution) & ~solution.limit.lost


def _least_period(solution: ReferenceSolution) -> float:
    path, (early, late) = solution.path, solution.attractor
    grid = DenseOutput(*map(np.concatenate, zip(early, late, strict=True)))
    logged = np.isfinite(grid.log_sizes).all(axis=0) & path.logged
    z = np.where(logged, grid.log_sizes, grid.sizes / path.peak)
    amplitudes = np.where(_staying(solution), np.ptp(z[len(early.t) :], axis=0), 0.0)
    widest_first = np.argsort(-amplitudes)[: (amplitudes > MIN_CYCLE_AMPLITUDE).sum()]
    return least_period(grid.t, z[:, widest_first]) if len(widest_first) else np.nan


def period(_: Output, solution: ReferenceSolution) -> Columns:
    if solution.limit.regime == "equilibrium":
        return {"": NO_VALUE}
    if solution.limit.regime == "irregular" or np.isnan(found := _least_period(solution)):
        return {}
    return {"": expected(found, solution.accuracy * found)}


def _is_smooth(solution: ReferenceSolution) -> bool:
    """Whether nothing can make a disturbance jump: no event, and no threshold of a size."""
    equations = solution.run.equations
    steps = algebra.nodes_in(all_formulas(equations), (algebra.Step, algebra.Remainder))
    return not (callable(equations.rates) or equations.events or solution.states_in(*steps).any())


def _exponent_along(solution: ReferenceSolution, first: float, last: float) -> tuple[float, float]:
    """The exponent between these fractions of the run, and the mean speed of stretching there."""
    path, staying = solution.path, _staying(solution)
    grid = refined(solution.last_pieces(first, last), 1, 1)
    solution.budget.spent += len(grid.t) * (1 + staying.sum()) / CALLS_PER_STEP
    solution.budget.check()
    middles = (grid.t[1:] + grid.t[:-1]) / 2
    weights = np.diff(grid.t) * np.sin(np.pi * (middles - grid.t[0]) / np.ptp(grid.t)) ** 4
    lost = present(solution) & solution.limit.lost
    falls = np.nan_to_num(np.diff(grid.log_sizes[:, lost], axis=0).T / np.diff(grid.t))
    rates = np.r_[falls, [linear.stretching(path, grid, staying)]] if staying.any() else falls
    leading = rates[np.argmax(rates @ weights)]
    return np.average(leading, weights=weights), np.average(np.abs(leading), weights=weights)


def lyapunov(_: Output, solution: ReferenceSolution) -> Columns:
    path, regime = solution.path, solution.limit.regime
    if regime == "equilibrium" and not path.forcing.period:
        return {"": _of_equilibrium(solution)}
    if regime == "cycle" and path.forcing.autonomous and _least_period(solution) > 0:
        # A shift along the cycle neither grows nor shrinks.
        return {"": expected(0.0, solution.accuracy / _least_period(solution))}
    states = present(solution)
    if not (states.any() and _is_smooth(solution)):
        return {}
    if linear.free_directions(path, states).shape[1] < states.sum():
        return {}  # a conserved quantity would add an exponent of 0
    before = _exponent_along(solution, 1 / 4, 1 / 2)[0]
    value, speed = _exponent_along(solution, 1 / 2, 1)
    error = solution.accuracy * abs(value) + EXPONENT_ERROR * speed
    error += SAFETY_FACTOR * abs(value - before)
    return {"": expected(value, error) if np.isfinite(error) else UNKNOWN}


def variability(_: Output, solution: ReferenceSolution) -> Columns:
    means = solution.mean.at(solution.species)
    if not means.error.sum() < means.value.sum() < np.inf:
        return {}
    found = []
    for grid in solution.attractor:
        total = grid.sizes[:, solution.species & ~solution.limit.lost].sum(axis=1)
        found.append(np.sqrt(grid.mean((total - grid.mean(total)) ** 2)) / grid.mean(total))
    error = SAFETY_FACTOR * (solution.accuracy * found[1] + abs(found[1] - found[0]))
    return {"": expected(found[1], error + MIN_CYCLE_AMPLITUDE)}
