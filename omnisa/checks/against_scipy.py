"""The solver's runs beside SciPy's, state by state."""

import dataclasses
from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from omnisa.arrays import Floats
from omnisa.checks.accuracy import ACCURACY, ALONG_THE_WAY, DOUBTS, by_chance, nudged, widened
from omnisa.dynamics.fates import REASONS, REGIMES, Fate
from omnisa.dynamics.integration.batch import FOREVER
from omnisa.dynamics.reference.limit import Limit
from omnisa.dynamics.reference.run import STEPS, Run
from omnisa.outputs.runs import Runs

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


def plain_runs(runs: Runs) -> Iterator[Run]:
    system, solver = runs.system, runs.model.solver
    switches, seasons = system.switches(runs.parameters), system.seasons(runs.parameters)
    for row in range(len(runs)):
        stops = switches[row][np.isfinite(switches[row])].tolist()
        max_step = min(solver.max_step, seasons.longest_step[row])
        yield Run(
            system.equations,
            runs.parameters[row],
            runs.initial[row],
            max_step if max_step < FOREVER else np.inf,
            stops,
            system.tallies & (not system.tallies.all()),
            max(solver.transient, seasons.year[row], *stops),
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
    if fate == Fate.HETEROCLINIC and theirs.regime == "irregular":
        return Judgement(Outcome.AGREES)
    if not (said := _between_limits(runs, ours, theirs)):
        return Judgement(Outcome.AGREES)
    chance = _hangs_on_rounding(runs, row, plain, theirs)
    return Judgement(Outcome.ROUNDING if chance else Outcome.DISAGREES, said)


def _on_course(runs: Runs, row: int, plain: Run, times: Sequence[float], lowest: bool) -> Judgement:
    course = runs.course(times, lowest)
    ours, (theirs, noise) = course.sizes(course.z)[:, row], plain.course(times, lowest)
    if np.isnan(theirs).any():
        both = np.isnan(ours).any()
        return Judgement(Outcome.AGREES if both else Outcome.UNCHECKED)
    if np.isnan(ours).any():
        return Judgement(Outcome.NO_ANSWER, REASONS[Fate(course.fate[row])])
    word = "lowest size of {} up to" if lowest else "size of {} at"
    what = [f"the {word.format(name)} t = {t:g}" for t in times for name in runs.model.states]
    accuracy = widened(ALONG_THE_WAY, runs.model.solver) * (EXTREMES if lowest else 1)
    allowed = (accuracy * np.abs(theirs) + noise).ravel()
    if not (said := _difference(what, ours.ravel(), theirs.ravel(), allowed)):
        return Judgement(Outcome.AGREES)
    starts = nudged(plain.initial[None])[:, 0]
    others = [dataclasses.replace(plain, initial=x).course(times, lowest)[0] for x in starts]
    scatter = np.abs(np.array(others) - theirs).max(axis=0).ravel()
    gap, allowed = np.abs(ours - theirs).ravel(), allowed + UNDERFLOW
    chance = by_chance(gap / allowed, scatter / allowed).all()
    return Judgement(Outcome.ROUNDING if chance else Outcome.DISAGREES, said)


def judge(runs: Runs) -> list[Judgement]:
    """For each run, the worst outcome of all that has been asked of it; else of its long run."""
    judgements = []
    with np.errstate(all="ignore"):
        for row, plain in enumerate(plain_runs(runs)):
            found = [_on_course(runs, row, plain, *asked) for asked in list(runs.courses)]
            if runs.settled or not found:
                found.append(_long_run(runs, row, plain))
            judgements.append(min(found, key=lambda one: list(Outcome).index(one.outcome)))
    return judgements
