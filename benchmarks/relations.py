"""Metamorphic relations: every form of a model must give the same answers. No oracle is needed.

python benchmarks/relations.py FIRST [FAULTS]

The seeds from FIRST on choose classic and random models in turn, and rows for them. The search ends
when 5,000 rows in succession have no fault, or after FAULTS faults (by default 20). A form's first
fault is printed with its row, and the models are kept as files. To repeat one, give its seed and 1.
"""

import itertools
import logging
import random
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from accuracy import CLASSIC
from answers import Questions, allowed_errors, answers, gaps, in_words, refusals, with_steps
from forms import REWRITINGS, Form, uncompiled_python
from generated import generate, generate_with_events
from widened import widened

import omnisa
from omnisa.checks.tolerances import ACCURACY, NUDGES, is_roundoff
from omnisa.dynamics.structure.totals import has_shares
from omnisa.equations.solver_settings import Settings
from omnisa.util import effort

CLEAN_ROWS = 5000  # in succession, which end the search
ROWS = 250  # of one model; compiling its forms costs more than solving this many
STEPS_OF_A_FORM = 4e6  # for all its rows; a model with costly runs gets fewer of them
UNSETTLED_ROWS = 1  # that may be irregular or fail: each costs as much as a hundred others
BATCH = 16  # rows are drawn this many at a time, and no more once as many have not settled
UNCOMPILED_ROWS = 1  # of one model, as an uncompiled run takes seconds
SETTLING_STEPS = 10_000  # the `max_steps` with which a row counts as settling quickly
QUICK_STEPS = 3 * SETTLING_STEPS  # that of a first look, as another form may need more
USUAL_STEPS = Settings().max_steps  # that of a second look, at a row whose answers differ
# As a part of a shift. A smaller size is lost in the error that a step may make in the shifted one.
RESOLUTION = Settings().tolerance / ACCURACY["equilibrium"]

Rewriting = Callable[[omnisa.Model, random.Random, Path], Form]


class Outcome(StrEnum):
    AGREES = "agrees"
    REFUSED = "refused"  # a form gives a named reason where the other has a value, or both fail
    SENSITIVE = "sensitive"  # a nudge changes the original's answer too: chaos, or a basin's edge
    UNRESOLVED = "unresolved"  # a population falls lower than the form's numbers can show
    UNFINISHED = "unfinished"  # an uncompiled function has used up its calls
    FAULT = "fault"


class Verdict(NamedTuple):
    outcome: Outcome
    detail: str = ""


def random_rows(model: omnisa.Model, seed: int, count: int) -> pd.DataFrame:
    """Up to `count` rows from the model's ranges. Those that do not settle quickly are limited."""
    problem = omnisa.Problem(with_steps(model, SETTLING_STEPS), ["regime"])
    unit_rows = np.random.default_rng(seed).random((count, len(problem.names)))
    rows = pd.DataFrame(problem.values(unit_rows), columns=problem.names)
    settled, unsettled = [], []
    for first in range(0, count, BATCH):
        for row, regime in enumerate(problem(unit_rows[first : first + BATCH])["regime"], first):
            (settled if regime in ("equilibrium", "cycle") else unsettled).append(row)
        if len(unsettled) >= BATCH:
            break
    return rows.loc[settled + unsettled[:UNSETTLED_ROWS]]


class Trial:
    """A model with random rows and questions, and the answers to which its forms are held."""

    def __init__(self, model: omnisa.Model, seed: int, count: int) -> None:
        self.model, self.seed, self.original = model, seed, Form(model)
        self.questions = Questions.about(model, random.Random(seed))
        self.rows = self._affordable(random_rows(model, seed, count))
        self.expected = answers(self.original, self.questions, self.rows, QUICK_STEPS)
        self._second_looks: dict[int, pd.DataFrame] = {}

    def _affordable(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A random part of the rows, if all would take more than the model's share of steps."""
        if len(rows) <= BATCH:
            return rows
        with effort.counting() as spent:
            answers(self.original, self.questions, rows[:BATCH], QUICK_STEPS)
        count = max(BATCH, int(BATCH * STEPS_OF_A_FORM / spent.steps))
        return rows.sample(count, random_state=self.seed) if count < len(rows) else rows

    def form(self, rewrite: Rewriting, folder: Path) -> Form:
        return rewrite(self.model, random.Random(f"{rewrite.__name__} {self.seed}"), folder)

    def judge(self, form: Form, count: int | None = None) -> Iterator[Verdict]:
        """A verdict on the form for each of the first `count` rows, by default for all."""
        try:
            yield from self._verdicts(form, count)
        except TimeoutError:
            yield Verdict(Outcome.UNFINISHED)

    def _verdicts(self, form: Form, count: int | None) -> Iterator[Verdict]:
        rows = self.rows.iloc[:count]
        unresolved = self._unresolved(form, rows)
        yield from [Verdict(Outcome.UNRESOLVED)] * unresolved.sum()
        if (rows := rows[~unresolved]).empty:
            return
        expected = self.expected.loc[rows.index]
        found = answers(form, self.questions, rows, QUICK_STEPS)
        gap = self._gaps(form, expected, found)
        for row, refused in refusals(expected, found).items():
            if gap.loc[row].max() > 1:
                yield self._second_look(form, row)
            else:
                yield Verdict(Outcome.REFUSED if refused else Outcome.AGREES)

    def _second_look(self, form: Form, row: int) -> Verdict:
        """The verdict with the usual number of steps, beside the original's answers to nudges."""
        if row not in self._second_looks:
            rows = self._with_nudges(row)
            self._second_looks[row] = answers(self.original, self.questions, rows, USUAL_STEPS)
        nudged, expected = self._second_looks[row], self._second_looks[row].iloc[:1].set_axis([row])
        found = answers(form, self.questions, self.rows.loc[[row]], USUAL_STEPS)
        gap = self._gaps(form, expected, found).loc[row]
        if gap.max() <= 1:
            return Verdict(Outcome.REFUSED if refusals(expected, found)[row] else Outcome.AGREES)
        allowed = allowed_errors(expected, form, self.questions).loc[row]
        scatter = gaps(expected.loc[row], nudged, allowed).max()[gap.index]
        if (wrong := gap.index[~is_roundoff(gap, scatter)]).empty:
            return Verdict(Outcome.SENSITIVE)
        name, values = wrong[0], self.rows.loc[row].to_dict()
        ours, original = (in_words(name, table.at[row, name]) for table in (found, expected))
        return Verdict(Outcome.FAULT, f"{name} is {ours}, but {original} as written, at {values}")

    def _with_nudges(self, row: int) -> pd.DataFrame:
        """The row, and then copies with changes as small as those that a few steps' errors make."""
        starts = {x: state.initial for x, state in self.model.states.items()}
        inputs = pd.Series(starts | self.rows.loc[row].to_dict())
        factors = 1 + np.outer([0, *NUDGES], np.linspace(1, 2, len(inputs)))
        return pd.DataFrame(factors * inputs.to_numpy(), columns=inputs.index)

    def _highest(self, rows: pd.DataFrame, formula: str, window: list[float] | None) -> pd.Series:
        model = with_steps(self.model, QUICK_STEPS)
        output = {"name": "highest", "peak": formula, "window": window}
        return omnisa.evaluate(model, rows, [output])["highest"]

    def _gaps(self, form: Form, expected: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
        """As `gaps`, but a peak may have any time at which the original is as high as its own."""
        allowed = allowed_errors(expected, form, self.questions)
        gap = gaps(expected, found, allowed)
        initial = np.array([self.model.equations.initial])
        if (form.shifts or form.scales) and has_shares(initial)[0]:
            gap["resilience"] = 0.0  # only shares that add up to 1 are disturbed within their sum
        for x in self.questions.states:
            name, peak = f"peak_time_{x}", f"max_way_{x}"
            for row in gap.index[gap[name] > 1] if name in gap else ():
                time, margin = found.at[row, name], allowed.at[row, name]
                window = [max(time - margin, 0.0), time + margin]
                if not np.isfinite(window[1]):
                    continue
                there = self._highest(self.rows.loc[[row]], x, window)[row]
                if expected.at[row, peak] - there <= allowed.at[row, peak]:
                    gap.at[row, name] = 0.0
        return gap

    def _unresolved(self, form: Form, rows: pd.DataFrame) -> pd.Series:
        """The rows in which a population falls below what the form can tell from 0."""
        least = {x: np.finfo(float).tiny for x, scale in form.scales.items() if scale < 0}
        least |= {x: RESOLUTION * abs(shift) for x, shift in form.shifts.items()}
        unresolved = pd.Series(False, rows.index)
        for x, size in least.items():
            if self.model.states[x].species and self.model.states[x].initial > 0:
                unresolved |= (-self._highest(rows, f"-{x}", None)).between(0, size)
        return unresolved


def model_of(seed: int) -> omnisa.Model:
    """Of every five seeds, one has a classic model, two have food webs and two widened models."""
    match seed % 5:
        case 0:
            return omnisa.load_model(CLASSIC[seed // 5 % len(CLASSIC)])
        case 1:
            return generate(seed)
        case 2:
            return generate_with_events(seed)["model"]
        case _:
            return widened(seed)


def try_forms(trial: Trial, folder: Path) -> dict[str, Counter[Outcome]]:
    """Count the outcomes of each form, up to its first fault. Print that, and save its model."""
    counts: dict[str, Counter[Outcome]] = {}
    for rewrite in REWRITINGS:
        slow, name = rewrite is uncompiled_python, rewrite.__name__
        form, counts[name] = trial.form(rewrite, folder), Counter()
        for outcome, detail in trial.judge(form, UNCOMPILED_ROWS if slow else None):
            counts[name][outcome] += 1
            if outcome == Outcome.FAULT:
                print(f"FAULT of seed {trial.seed}, {name}: {detail}")
                print(f"  {trial.questions}; the models are in {folder}", flush=True)
                trial.model.save(folder / "original.toml")
                if not form.model.rhs:  # A function has its file there already.
                    form.model.save(folder / f"{name}.toml")
                break
    return counts


def search(first: int, most_faults: int) -> bool:
    """Try one seed after another. Return whether none of them had a fault."""
    totals = {rewrite.__name__: Counter[Outcome]() for rewrite in REWRITINGS}
    clean = faults = 0
    for seed in itertools.count(first):
        folder = Path(tempfile.mkdtemp(prefix=f"relations-{seed}-"))
        trial = Trial(model_of(seed), seed, ROWS)
        counts = try_forms(trial, folder)
        for name, count in counts.items():
            totals[name] += count
        if faulty := sum(Outcome.FAULT in count for count in counts.values()):
            clean, faults = 0, faults + faulty
        else:
            clean += len(trial.rows)
            shutil.rmtree(folder)
        outcomes = ", ".join(f"{n} {key}" for key, n in sum(counts.values(), Counter()).items())
        print(f"seed {seed}: {outcomes}; {clean:,} clean rows", flush=True)
        if clean >= CLEAN_ROWS or faults >= most_faults:
            break
    print(pd.DataFrame(totals, list(Outcome)).T.fillna(0).astype(int).to_string())
    return not faults


if __name__ == "__main__":
    logging.getLogger("omnisa").setLevel(logging.ERROR)  # each uncompiled form has a notice
    match sys.argv[1:]:
        case [first, *faults] if first.isdigit():
            sys.exit(not search(int(first), int(*faults or [20])))
        case _:
            sys.exit(__doc__)
