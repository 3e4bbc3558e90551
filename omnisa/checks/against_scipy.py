"""The solver's runs beside SciPy's, state by state."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from sympy import Expr

from omnisa.algebra import evaluate
from omnisa.arrays import Floats
from omnisa.checks.accuracy import ACCURACY, DOUBTS, by_chance, nudged, widened
from omnisa.checks.ways import by_omnisa, by_scipy
from omnisa.dynamics.fates import REASONS, REGIMES, WITHOUT_MEANS, Fate
from omnisa.dynamics.integration.batch import FOREVER
from omnisa.dynamics.reference.limit import Limit
from omnisa.dynamics.reference.path import Ended
from omnisa.dynamics.reference.run import STEPS, Run
from omnisa.dynamics.structure.breaks import next_break_in
from omnisa.dynamics.structure.symbols import parameter
from omnisa.outputs.runs import Runs
from omnisa.outputs.wants import Wants

UNDERFLOW = 1e-290
EXTREMES = 10
"""An extreme is read off SciPy's steps, and so is this many times less exact than a mean."""
UNLIKE_TIMES = 1.4
"""Runs that settle this many times later than others took at least one more stretch."""
SECOND_LOOK = 8
"""Where SciPy's irregular run disagrees, it is followed this many times as long."""


class Outcome(StrEnum):
    """From the worst to the best."""

    DISAGREES = "disagrees"
    NO_ANSWER = "omnisa has no answer"
    ROUNDING = "hangs on rounding"
    UNCHECKED = "SciPy has no answer"
    AGREES = "agrees"


FAULTS = (Outcome.DISAGREES, Outcome.NO_ANSWER)


class Judgement(NamedTuple):
    outcome: Outcome
    detail: str = ""


def _value_at(formula: Expr, given: dict[str, float], t: float) -> float:
    return float(evaluate(formula, given | {"t": t}))


def plain_runs(runs: Runs) -> Iterator[Run]:
    system, solver, start = runs.system, runs.model.solver, runs.model.start
    switches, seasons = system.switches(runs.parameters), system.seasons(runs.parameters)
    breaks = next_break_in(system.equations)
    for row, values in enumerate(runs.parameters):
        given = {parameter(j).name: value for j, value in enumerate(values)}
        max_step = min(solver.max_step, seasons.longest_step[row])
        yield Run(
            system.equations,
            values,
            runs.initial[row],
            max_step if max_step < FOREVER else np.inf,
            functools.partial(_value_at, breaks, given),
            system.left_out,
            max(
                solver.transient or start,
                start + seasons.year[row],
                *switches[row][np.isfinite(switches[row])],
            ),
        )


def _difference(what: Sequence[str], ours: Floats, theirs: Floats, allowed: Floats) -> str:
    """The first value that is too far from SciPy's; "" if there is none."""
    same = (ours == theirs) | (np.abs(ours - theirs) <= allowed + UNDERFLOW) & np.isfinite(theirs)
    if same.all():
        return ""
    i = int(np.argmin(same))
    return f"{what[i]} is {ours[i]:.6g}, and by SciPy {theirs[i]:.6g}"


def _limit_of(runs: Runs, row: int) -> Limit:
    ending, regime = runs.ending, REGIMES[runs.ending.regime[row]]
    low, high = (ending.sizes(z)[row] for z in (ending.low, ending.high))
    return Limit(regime, ending.mean[row], low, high, np.zeros(len(low)))


def _between_limits(runs: Runs, ours: Limit, theirs: Limit) -> str:
    # A long cycle and an irregular run differ only in how long one waits for them to close.
    regimes = {ours.regime, theirs.regime}
    if len(regimes) > 1 and regimes != {"cycle", "irregular"}:
        return f"the regime is {ours.regime}, and by SciPy {theirs.regime}"
    if ours.regime not in ACCURACY:
        return ""
    accuracy = widened(max(ACCURACY[regime] for regime in regimes), runs.model.solver)
    accuracy = accuracy + DOUBTS * theirs.doubt * ("irregular" in regimes)
    # A state that crosses 0 is judged against its swing.
    swing = np.where(theirs.noise > 0, theirs.high - theirs.low, 0.0)
    compared = [("mean", ours.mean, theirs.mean, accuracy)]
    if regimes == {"cycle"}:
        depth = np.maximum(np.abs(np.log(np.abs(theirs.low / theirs.high) + UNDERFLOW)), 1)
        compared += [
            ("lowest", ours.low, theirs.low, EXTREMES * accuracy * np.nan_to_num(depth)),
            ("highest", ours.high, theirs.high, EXTREMES * accuracy),
        ]
    for word, found, true, part in compared:
        what = [f"the {word} size of {name}" for name in runs.model.states]
        if said := _difference(what, found, true, part * (np.abs(true) + swing) + theirs.noise):
            return said
    return ""


def _hangs_on_rounding(runs: Runs, row: int, plain: Run, theirs: Limit) -> bool:
    """Whether the run's fate changes with a nudge: by SciPy, or with no short cut."""
    starts = np.r_[plain.initial[None], nudged(plain.initial[None])[:, 0]]
    inputs = np.c_[np.tile(plain.parameters, (len(starts), 1)), starts]
    strict = Runs(runs.model.with_solver(runs.model.solver.strict()), inputs)
    solved = np.flatnonzero(strict.ending.fate <= Fate.DIVERGED)
    limits = [_limit_of(strict, k) for k in solved.tolist()]
    if any(_between_limits(runs, other, limits[0]) for other in limits[1:]):
        return True
    # Chaos that ends at a time which hangs on rounding may outlast SciPy's patience.
    times = strict.ending.t[solved]
    ends_alike = limits and not _between_limits(runs, _limit_of(runs, row), limits[0])
    if theirs.regime == "irregular" and ends_alike and times.max() > UNLIKE_TIMES * times.min():
        return True
    others = (dataclasses.replace(plain, initial=start).limit() for start in starts[1:])
    answers = (other for other in others if other.regime in ACCURACY or other.regime == "diverged")
    return any(_between_limits(runs, other, theirs) for other in answers)


def _long_run(runs: Runs, row: int, plain: Run) -> Judgement:
    ours, theirs, fate = _limit_of(runs, row), plain.limit(), Fate(runs.ending.fate[row])
    settled = fate <= Fate.IRREGULAR
    if settled and theirs.regime == "irregular" and _between_limits(runs, ours, theirs):
        theirs = plain.limit(SECOND_LOOK * STEPS)
    if ours.regime == "failed":
        return Judgement(Outcome.NO_ANSWER, f"{REASONS[fate]}; by SciPy it is {theirs.regime}")
    if theirs.regime in ("failed", "unsettled"):
        return Judgement(Outcome.UNCHECKED, f"it is {theirs.regime} there, and {ours.regime} here")
    if fate in WITHOUT_MEANS and theirs.regime == "irregular":
        return Judgement(Outcome.AGREES)
    if not (said := _between_limits(runs, ours, theirs)):
        return Judgement(Outcome.AGREES)
    chance = _hangs_on_rounding(runs, row, plain, theirs)
    return Judgement(Outcome.ROUNDING if chance else Outcome.DISAGREES, said)


def _on_the_way(runs: Runs, row: int, plain: Run, wants: Wants) -> Judgement:
    try:
        what, theirs, allowed = by_scipy(runs, wants, row, plain)
    except Ended as end:
        theirs, ended = None, f"it is {end} there"
    ours, fate = by_omnisa(runs, wants, row)
    if fate and (theirs is not None or fate != Fate.DIVERGED):
        return Judgement(Outcome.NO_ANSWER, REASONS[Fate(fate)])
    if theirs is None:
        return Judgement(Outcome.AGREES) if fate else Judgement(Outcome.UNCHECKED, ended)
    if not (said := _difference(what, ours, theirs, allowed)):
        return Judgement(Outcome.AGREES)
    others = []
    for start in nudged(plain.initial[None])[:, 0]:
        with contextlib.suppress(Ended):
            others.append(
                by_scipy(runs, wants, row, dataclasses.replace(plain, initial=start)).values
            )
    gap, scatter = (
        np.nan_to_num(np.abs(x - theirs) / (allowed + UNDERFLOW)) for x in (ours, [theirs, *others])
    )
    chance = by_chance(gap, scatter.max(axis=0)).all()
    return Judgement(Outcome.ROUNDING if chance else Outcome.DISAGREES, said)


def judge(runs: Runs, wanted: Sequence[Wants] = ()) -> list[Judgement]:
    """For each run, the worst outcome of what the outputs want; and of its long run, if they have
    needed that or nothing else."""
    wanted = [wants for wants in dict.fromkeys(wanted) if wants != Wants()]
    judgements, long_run = [], runs.settled or not wanted
    with np.errstate(all="ignore"):
        for row, plain in enumerate(plain_runs(runs)):
            found = [_on_the_way(runs, row, plain, wants) for wants in wanted]
            if long_run:
                found.append(_long_run(runs, row, plain))
            judgements.append(min(found, key=lambda one: list(Outcome).index(one.outcome)))
    return judgements
