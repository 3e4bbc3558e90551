"""The verdict on permanence for each run, or the reason why there is none."""

import numpy as np

from omnisa.dynamics.permanence.boundary import Boundary, faces
from omnisa.dynamics.permanence.invasion import Verdict, judge
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import FINEST
from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.columns import Column
from omnisa.util.failures import Failure

MAX_EXACT_ERROR = 1e-8  # an invasion rate with a smaller error would gain nothing from a second try
RETRY_STEPS = 10  # factor on `max_steps` in that try
RETRY_TIGHTENING = 100  # divisor of the tolerance in that try
SINGULAR = "not_applicable: a growth rate has no finite value where a species is absent"
UNBOUNDED = "not_applicable: a size grows without bound"


def obstacle(system: System, known_permanent: bool) -> str:
    """The reason why the theory of the boundary does not apply to a model; "" if it does."""
    if system.forcing.switches or not system.forcing.steady:
        return "not_applicable: the rates depend on time"
    if system.triggered:
        return "not_applicable: the model has events"
    if not (system.counted & system.logged & ~system.has_inflow & ~system.accumulators).all():
        return "not_applicable: a state is no population, or can arise from nothing"
    if known_permanent:
        return "not_applicable: permanent for all positive parameters; analyse min_log_size"
    return "" if system.can_vanish.all() else SINGULAR


def _judge_with_retry(boundary: Boundary, strict: bool) -> tuple[Ints, Floats]:
    verdict, margin = judge(boundary.states, strict)
    inexact = np.any([state.error > MAX_EXACT_ERROR for state in boundary.states], axis=0)
    if len(rows := np.flatnonzero((verdict == Verdict.NEAR_ZERO) & inexact)):
        usual, parameters = boundary.settings, boundary.parameters[rows]
        tolerance = max(usual.tolerance / RETRY_TIGHTENING, FINEST)
        update = {"max_steps": RETRY_STEPS * usual.max_steps, "tolerance": tolerance}
        again = Boundary(boundary.system, parameters, usual.model_copy(update=update))
        verdict[rows], margin[rows] = judge(again.states, strict)
    return verdict, margin


def decide(boundary: Boundary, strict: bool, diverged: Mask | bool) -> tuple[Column, Column]:
    """Permanence as 1 or 0, and its margin. Unless `strict`, only the attracting states count."""
    system, smooth = boundary.system, np.ones(len(boundary.q), bool)
    verdict, margin = _judge_with_retry(boundary, strict)
    if not system.lotka_volterra:
        z = np.tile(np.log(system.typical), (len(smooth), 1))
        smooth = np.all([system.has_limit(z, ~f, boundary.q) for f in faces(system.n)], axis=(0, 2))
    void = {SINGULAR: ~smooth, UNBOUNDED: boundary.unbounded | diverged}
    # One state that attracts proves a no. Any other verdict needs the search to be complete.
    unproven = verdict != Verdict.NO
    doubts = {
        "an invasion rate is too near 0": verdict == Verdict.NEAR_ZERO,
        "a cycle of boundary states may attract": verdict == Verdict.CYCLE,
        "a boundary holds a continuum of equilibria": unproven & boundary.continuum,
        "a boundary equilibrium was missed": unproven & boundary.incomplete & strict,
        "a run on the boundary failed": unproven & boundary.unsolved,
    }
    undecided = {Failure.UNDECIDED.because(text): rows for text, rows in doubts.items()}
    return Column(verdict.astype(float), void | undecided), Column(margin, void)
