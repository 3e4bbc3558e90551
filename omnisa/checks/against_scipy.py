"""The comparison of one run's outputs with those from SciPy's solution of the plain equations."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from omnisa.checks.expected.estimate import NO_VALUE, Columns, distance
from omnisa.checks.expected.families import FAMILIES
from omnisa.checks.expected.solution import ReferenceSolution
from omnisa.checks.tolerances import ACCURACY, comparable_regime, in_words, is_roundoff, nudged
from omnisa.dynamics.reference.budget import Budget, Ended
from omnisa.dynamics.reference.run import PATIENCE, Run
from omnisa.ensemble.ensemble import Ensemble
from omnisa.equations.solver_settings import Settings
from omnisa.outputs.functionals import FirstTime, OfFormula
from omnisa.problem.problem import Problem
from omnisa.util.arrays import Floats
from omnisa.util.failures import REFUSALS, has_code

UNDERFLOW = 1e-290  # values below this are all the same
RETRY_FACTOR = 4  # on the steps, for a run that SciPy cut short and that disagrees
MIN_NUDGED_STEPS = 80_000  # a nudge may lead to an attractor that takes far longer to reach
NUDGED_BUDGET = 2  # a nudged run may take this many times the steps of the run itself
MAX_SETTLING_RATIO = 1.4  # a run that settles this many times later took at least one more segment
ANSWERS = (*ACCURACY, "diverged")  # the regimes that can be compared


class Difference(NamedTuple):
    """An output, or the regime, that SciPy does not confirm."""

    output: str
    value: str
    again: str
    hangs_on_rounding: bool


class RunComparison(NamedTuple):
    """The result of `compare` for one run."""

    compared: list[str]  # the columns on which both solvers have an answer, `regime` included
    differences: list[Difference]
    steps: float  # SciPy's work
    obstacle: str  # why SciPy could not get as far as some output needs; "" if it could


class _Answer(NamedTuple):
    """SciPy's outputs for one run. The regime is "" if the long run was not needed."""

    columns: Columns
    regime: str
    obstacle: str

    @property
    def values(self) -> dict[str, Floats]:
        return {name: value for name, (value, error) in self.columns.items() if error < np.inf}

    def in_words(self, name: str) -> str:
        if name == "regime":
            return self.regime
        value = self.columns[name].value
        words = f"{value:.6g}" if np.isfinite(value) else "no value"
        return f"{words} ({self.regime})" if self.regime in ANSWERS else words


def plain_runs(runs: Ensemble) -> Iterator[Run]:
    """The runs as the reference solver takes them."""
    equations, solver = runs.model.equations, runs.model.solver
    max_step = solver.max_step if solver.max_step < Settings().max_step else np.inf
    for parameters, initial in zip(runs.parameters, runs.initial, strict=True):
        yield Run(equations, parameters, initial, max_step, solver.transient)


def _answer(problem: Problem, solution: ReferenceSolution) -> _Answer:
    columns, obstacle = Columns(), ""
    known = [output for output in problem.outputs if type(output) in FAMILIES]
    # The long run goes last, since it may use up the budget.
    for output in sorted(known, key=lambda output: output.save_at(problem.model).until):
        try:
            found = FAMILIES[type(output)](output, solution)
            columns |= {(output.label or output.name) + end: one for end, one in found.items()}
        except Ended as end:
            if str(end) != "diverged":
                obstacle = str(end)
            elif not isinstance(output, FirstTime):  # its time may have come before
                own = (name for name, source in problem.columns.items() if source is output)
                columns |= dict.fromkeys(own, NO_VALUE)
    regime = solution.regime if solution.stated_regime else ""
    return _Answer(columns, regime, obstacle if regime in ("", *ANSWERS) else regime)


def _error_ratios(
    values: Mapping[str, Floats], regime: str, answer: _Answer, harmless: Mapping[str, float]
) -> dict[str, float]:
    """The difference over the allowed error, for each column on which both have an answer."""
    ratios = {}
    if regime in ANSWERS and answer.regime in ANSWERS:
        ratios["regime"] = (
            0.0 if comparable_regime(regime) == comparable_regime(answer.regime) else np.inf
        )
    for name, (value, error) in answer.columns.items():
        if name in values and error < np.inf:
            allowed = error + harmless.get(name, 0.0) + UNDERFLOW
            ratios[name] = float(distance(values[name], value) / allowed)
    return ratios


def _transient_chaos(problem: Problem, run: Run) -> bool:
    """Whether omnisa's settling time is sensitive to round-off. SciPy may not wait as long."""
    starts = np.r_[run.initial[None], nudged(run.initial[None])[:, 0]]
    inputs = np.c_[np.tile(run.parameters, (len(starts), 1)), starts]
    times = Ensemble(problem.model.with_solver(problem.model.solver.strict()), inputs).attractors.t
    return bool(times.max() > MAX_SETTLING_RATIO * times.min())


def _sensitive_to_roundoff(
    problem: Problem, solution: ReferenceSolution, answer: _Answer, ratios: Mapping[str, float]
) -> tuple[set[str], float]:
    """The differing columns that are sensitive to round-off, and the steps taken to find out."""
    if not ratios:
        return set(), 0.0
    settled = solution.stated_regime in ("equilibrium", "cycle")
    if settled and answer.regime == "irregular" and _transient_chaos(problem, solution.run):
        return set(ratios), 0.0
    excused, steps = set[str](), 0.0
    for start in nudged(solution.run.initial[None])[::-1, 0]:  # the largest nudge first
        budget = Budget(max(NUDGED_BUDGET * solution.budget.spent, MIN_NUDGED_STEPS))
        perturbed = replace(solution, run=replace(solution.run, initial=start), budget=budget)
        other, steps = _answer(problem, perturbed), steps + budget.spent
        scatter = _error_ratios(other.values, other.regime, answer, {})
        if scatter.get("regime"):
            return set(ratios), steps
        excused |= {name for name in ratios if is_roundoff(ratios[name], scatter.get(name, 0.0))}
        if len(excused) == len(ratios):
            break
    return excused, steps


def compare(
    problem: Problem, inputs: Floats, stated: pd.Series, steps: int, harmless: Mapping[str, float]
) -> RunComparison:
    """Solve one row of inputs with SciPy, and compare omnisa's outputs for it with the result.

    After `steps`, a run without a trend counts as irregular. `harmless` holds errors that are
    allowed beyond the stated accuracy, by column; an infinite one leaves its column out.
    """
    model, regime = problem.model, stated.get("regime", "")
    values = {
        name: stated[name]
        for name in stated.index
        if f"{name}_reason" in stated
        and not has_code(stated[f"{name}_reason"], REFUSALS)
        and harmless.get(name) != np.inf
    }
    formulas = [one.expression(model) for one in problem.outputs if isinstance(one, OfFormula)]
    run = replace(next(plain_runs(Ensemble(model, inputs[None]))), formulas=formulas)
    spent = 0.0
    with np.errstate(all="ignore"):
        for length in (steps, RETRY_FACTOR * steps):
            budget = Budget(PATIENCE * length)
            solution = ReferenceSolution(model, run, problem.save_at, length, budget, regime)
            answer = _answer(problem, solution)
            ratios, spent = _error_ratios(values, regime, answer, harmless), spent + budget.spent
            differing = {name: ratio for name, ratio in ratios.items() if ratio > 1}
            if not (differing and solution.cut_short):
                break
        excused, more = _sensitive_to_roundoff(problem, solution, answer, differing)
    differences = [
        Difference(name, in_words(stated, name), answer.in_words(name), name in excused)
        for name in differing
    ]
    return RunComparison(list(ratios), differences, spent + more, answer.obstacle)
