"""The refinement check: some runs are solved again with stricter settings, and compared.

Which runs, and how many, follows from the seed and from counts of steps. So it is the same on any
machine and any number of cores.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from omnisa.checks.solve_again import Solved, Task, solve_rows
from omnisa.checks.tolerances import (
    ACCURACY,
    HARMLESS_ERROR,
    NUDGES,
    SAFETY_FACTOR,
    TRAJECTORY_ACCURACY,
    comparable_regime,
    in_words,
    is_roundoff,
    nudged,
    widened,
)
from omnisa.parallel.dispatch import Workers
from omnisa.problem.problem import Problem
from omnisa.store.manifest import Check, Mismatch, Subject
from omnisa.store.sample import Sample, join_tables
from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.failures import UNANSWERED, has_code

STEP_SHARE = 0.1  # of the study's own steps: what the check spends, once it has `MIN_RUNS`
MIN_RUNS = 20  # chosen at random
RUNS_PER_REGIME = 3
MAX_EXTREMES = 64  # runs at the extremes of the outputs
PILOT_SHARE = 0.01  # of the runs: those solved as usual, to estimate the steps that the study took
MAX_PILOT_RUNS = 1024


class Checked(NamedTuple):
    """One model's check, and the rows of the runs that it counts."""

    check: Check
    rows: Ints


class _RefinementCheck:
    """One model's choice of runs to solve again, and the comparison of their results."""

    def __init__(self, subject: Subject, problem: Problem, sample: Sample, seed: int) -> None:
        self.subject, self.problem, self.sample = subject, problem, sample
        strict = problem.model.solver.strict()
        # One slow run of a web could take longer than the study. It counts as unanswered.
        self.strict = problem.with_solver(strict.impatient() if problem.model.web_terms else strict)
        self.table, count = sample.table, len(sample.table)
        settled = np.flatnonzero(~sample.unsettled)
        most = min(len(settled), MIN_RUNS + int(STEP_SHARE * count))
        random = np.random.default_rng(seed)
        order = random.choice(settled, most, replace=False)
        # A run that failed or is unsettled has no answer to confirm, and would cost the most.
        self.special = self._special(random)
        self.random = order[self._answered(order) & ~np.isin(order, self.special)]
        pilots = min(1 + PILOT_SHARE * count, MAX_PILOT_RUNS) if len(self.random) > MIN_RUNS else 0
        self.pilot = order[: int(pilots)]

    def _answered(self, rows: Ints) -> Mask:
        if not self.sample.regimes:
            return np.ones(len(rows), bool)
        return (
            np.asarray(self.table["regime"].array[rows] != "failed") & ~self.sample.unsettled[rows]
        )

    def _special(self, random: np.random.Generator) -> Ints:
        """Some runs of each regime, and those at the extremes of each output."""
        columns = (self.table[name].to_numpy() for name in self.subject.outputs)
        ends = [(np.nanargmin(y), np.nanargmax(y)) for y in columns if not np.isnan(y).all()]
        chosen = [random.permutation(np.unique(np.array(ends, int)))[:MAX_EXTREMES]]
        for regime, count in self.sample.regimes.items():
            members = np.flatnonzero(self.table["regime"] == regime)
            chosen.append(random.choice(members, min(count, RUNS_PER_REGIME), replace=False))
        rows = np.unique(np.concatenate(chosen))
        return rows[self._answered(rows)]

    def inputs(self, rows: Ints) -> Floats:
        varied = self.sample.inputs(self.subject.varied, rows).to_numpy()
        return self.problem.inputs(self.problem.names, varied)

    def first_round(self) -> list[Task]:
        """The special runs, the first random ones, and the pilot; the slowest goes first."""
        return [
            (self.strict, self.inputs(self.special)),
            (self.strict, self.inputs(self.random[:MIN_RUNS])),
            (self.problem, self.inputs(self.pilot)),
        ]

    def affordable(self, special: Solved, first: Solved, pilot: Solved) -> Ints:
        """The further random runs that the share of the steps allows."""
        allowance = STEP_SHARE * len(self.table) * pilot.steps / max(len(self.pilot), 1)
        left = allowance - pilot.steps - special.steps - first.steps
        count = max(left, 0) * MIN_RUNS / first.steps if first.steps else 0
        return self.random[MIN_RUNS:][: int(count)]

    def nudged(self, rows: Ints) -> Floats:
        """The inputs of `rows` with nudged initial sizes: all the rows for each nudge in turn."""
        parameters, initial = np.hsplit(self.inputs(rows), [len(self.problem.model.parameters)])
        return np.c_[np.tile(parameters, (len(NUDGES), 1)), np.concatenate(nudged(initial))]

    def _allowed(self, name: str, ours: pd.DataFrame, theirs: pd.DataFrame) -> Floats:
        """By run, the difference that is allowed between two solutions' values of an output."""
        spec, size = self.subject.outputs[name], np.abs(theirs[name].to_numpy())
        accuracy: Floats | float = TRAJECTORY_ACCURACY
        if "regime" in ours and spec.time is None:
            stated = (t["regime"].astype(str).map(ACCURACY).to_numpy(float) for t in (ours, theirs))
            accuracy = np.fmax(np.fmax(*stated), TRAJECTORY_ACCURACY if spec.on_the_way else 0.0)
            accuracy = np.where(accuracy > 0, accuracy, TRAJECTORY_ACCURACY)
        accuracy = widened(accuracy, self.subject.solver)
        error = SAFETY_FACTOR * spec.noise
        if spec.transform:  # small values then count as much as large ones
            return (accuracy + HARMLESS_ERROR) * size + error
        low, median, high = self._quantiles(name)
        return accuracy * (size + abs(median)) + HARMLESS_ERROR * (high - low) + error

    def _quantiles(self, name: str) -> Floats:
        y = self.table[name].to_numpy()[np.r_[self.random[:MAX_PILOT_RUNS], self.special]]
        return np.zeros(3) if np.isnan(y).all() else np.nanquantile(y, [0.05, 0.5, 0.95])

    def ratios(self, ours: pd.DataFrame, theirs: pd.DataFrame) -> Floats:
        """The differences over the allowed errors; shape (runs, outputs).

        A ratio is inf if only one has a value or the regimes differ, and NaN if one has no answer.
        """
        ratios = np.empty((len(ours), len(self.subject.outputs)))
        for column, (name, spec) in zip(ratios.T, self.subject.outputs.items(), strict=True):
            a, b = ours[name].to_numpy(), theirs[name].to_numpy()
            with np.errstate(all="ignore"):
                column[:] = np.nan_to_num(np.abs(a - b) / self._allowed(name, ours, theirs))
            column[np.isnan(a) != np.isnan(b)] = np.inf
            if "regime" in ours and spec.time is None:
                column[_comparable_regimes(ours) != _comparable_regimes(theirs)] = np.inf
            column[_unanswered(ours, name) | _unanswered(theirs, name)] = np.nan
            if spec.randomness:  # no two runs of it agree
                column[:] = np.nan
        return ratios

    def conclude(self, rows: Ints, again: pd.DataFrame, perturbed: pd.DataFrame) -> Checked:
        """Judge `rows` by their strict solutions. `perturbed` has those that differ, nudged."""
        ratios = self.ratios(first := self.table.iloc[rows], again)
        differing, names = np.flatnonzero((ratios > 1).any(axis=1)), list(self.subject.outputs)
        scatter = self.ratios(perturbed, again.iloc[np.tile(differing, len(NUDGES))])
        scatter = np.fmax.reduce(scatter.reshape(len(NUDGES), len(differing), len(names)))
        mismatches = [
            Mismatch(
                run=rows[row] + 1,
                output=names[j],
                value=in_words(first.iloc[row], names[j]),
                again=in_words(again.iloc[row], names[j]),
                hangs_on_rounding=bool(is_roundoff(ratios[row, j], scatter[k, j])),
            )
            for k, row in enumerate(differing)
            for j in np.flatnonzero(ratios[row] > 1)
        ]
        answered = rows[~np.isnan(ratios).all(axis=1)]
        counts = {"runs": len(answered), "unanswered": len(rows) - len(answered)}
        return Checked(Check(**counts, mismatches=mismatches), answered)


def _comparable_regimes(table: pd.DataFrame) -> np.ndarray:
    return table["regime"].astype(str).map(comparable_regime).to_numpy()


def _unanswered(table: pd.DataFrame, name: str) -> Mask:
    reasons = table[f"{name}_reason"]
    return reasons.isin([r for r in reasons.cat.categories if has_code(r, UNANSWERED)]).to_numpy()


def check_by_refinement(
    studied: Sequence[tuple[Subject, Problem, Sample]], seed: int, workers: Workers
) -> dict[str, Checked]:
    """Check each model, by name. Each round is shared over the workers for all models together."""
    exams = [_RefinementCheck(*one, seed) for one in studied]
    solved = solve_rows([task for exam in exams for task in exam.first_round()], workers)
    so_far = list(zip(solved[::3], solved[1::3], solved[2::3], strict=True))
    more = [exam.affordable(*done) for exam, done in zip(exams, so_far, strict=True)]
    tasks = [(exam.strict, exam.inputs(rows)) for exam, rows in zip(exams, more, strict=True)]
    rest = solve_rows(tasks, workers)
    checks = {}
    for exam, (special, first, _), further, last in zip(exams, so_far, more, rest, strict=True):
        rows = np.r_[exam.special, exam.random[:MIN_RUNS], further]
        again = join_tables([special.table, first.table, last.table])
        differing = rows[(exam.ratios(exam.table.iloc[rows], again) > 1).any(axis=1)]
        (perturbed,) = solve_rows([(exam.strict, exam.nudged(differing))], workers)
        checks[exam.subject.name] = exam.conclude(rows, again, perturbed.table)
    return checks
