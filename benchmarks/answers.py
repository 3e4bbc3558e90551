"""The answers that the forms of a model give, and how closely two of them must agree."""

import math
import random
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from forms import Form
from generated import time_unit

import omnisa
from omnisa.checks.tolerances import ACCURACY, TRAJECTORY_ACCURACY
from omnisa.equations.solver_settings import Settings

# In units of the model's time. They are irrational, so that no event falls on one.
TIMES = (math.e, 4 * math.pi, 20 * math.e)
FLOOR = 100 * Settings().tolerance  # of a typical size or rate: the steps' errors near a value of 0
INFINITE = ("diverged", "never_happens")  # reasons that are answers, which a value contradicts
REGIMES = ("equilibrium", "cycle", "irregular", "diverged")  # "failed" is a refusal


@dataclass(frozen=True)
class Questions:
    """What every form of a model is asked, in the original's variables."""

    states: tuple[str, ...]
    time_unit: float
    watched: str  # the state whose mean, integral and first time are asked for as formulas
    level: float  # the size that the watched state is to exceed

    @classmethod
    def about(cls, model: omnisa.Model, rng: random.Random) -> Self:
        watched = rng.choice(list(model.states))
        start = model.states[watched].initial
        level = start + (abs(start) or 1.0) / math.pi  # no round number, at which a run might rest
        return cls(tuple(model.states), time_unit(model), watched, level)

    @property
    def end(self) -> float:
        return TIMES[-1] * self.time_unit

    def outputs(self, form: Form) -> list[Any]:
        times = [form.clock * self.time_unit * time for time in TIMES]
        way, x = {"window": [0.0, times[-1]]}, form.formula(self.watched)
        return [
            *("regime", "size", "min_size", "max_size", "period", "resilience"),
            *({"name": "size", "label": f"at{k}", "times": [t]} for k, t in enumerate(times)),
            {"name": "size", "label": "average", **way},
            {"name": "min_size", "label": "min_way", **way},
            {"name": "max_size", "label": "max_way", **way},
            {"name": "peak_time", **way},
            {"name": "own_mean", "mean": x},
            {"name": "own_integral", "integral": x, **way},
            {"name": "own_time", "first_time": f"{x} > {self.level!r}"},
        ]


def with_steps(model: omnisa.Model, max_steps: int) -> omnisa.Model:
    return model.with_solver(model.solver.model_copy(update={"max_steps": max_steps}))


def answers(form: Form, questions: Questions, rows: pd.DataFrame, max_steps: int) -> pd.DataFrame:
    """A form's outputs for rows of the original's inputs, in the original's variables.

    A regime is its place in `REGIMES`. A value is infinite if it diverges or never comes, and NaN
    if there is another reason in its place.
    """
    inputs = rows.assign(**{x: form.size(x, rows[x]) for x in questions.states if x in rows})
    table = omnisa.evaluate(with_steps(form.model, max_steps), inputs, questions.outputs(form))
    table = table.rename(
        columns=lambda name: re.sub("@[^_]*", "", name)
    )  # the label tells the time

    def value(name: str) -> pd.Series:
        return table[name].mask(table[f"{name}_reason"].isin(INFINITE), np.inf)

    found = {
        "regime": table["regime"].astype(str).map({name: k for k, name in enumerate(REGIMES)}),
        "period": value("period") / form.clock,
        "resilience": value("resilience") * form.clock,
        "own_mean": value("own_mean"),
        "own_integral": value("own_integral") / form.clock,
        "own_time": value("own_time") / form.clock,
    }
    for x in questions.states:
        upright = form.scales.get(x, 1.0) > 0
        same = ["size", "average", *(f"at{k}" for k in range(len(TIMES)))]
        extremes = ["min_size", "min_way", "max_way", "max_size"]
        sources = same + (extremes if upright else extremes[::-1])
        for name, source in zip(same + extremes, sources, strict=True):
            size = form.original_size(x, value(f"{source}_{x}"))
            found[f"{name}_{x}"] = size.replace(-np.inf, np.inf)
        if upright:  # The peak of a mirrored state is a trough of the original.
            found[f"peak_time_{x}"] = value(f"peak_time_{x}") / form.clock
    return pd.DataFrame(found, dtype=float)


def allowed_errors(found: pd.DataFrame, form: Form, questions: Questions) -> pd.DataFrame:
    """How far each of a form's answers may lie from the original's, which are `found`.

    These are the accuracies that the manual states. They are relative to a size and its swing, so
    that a shift does not widen them. Only the `FLOOR` grows with a shift, as rounding does.
    """
    regime = found["regime"].map(dict(enumerate(REGIMES)))
    long_run, finite = regime.map(ACCURACY).fillna(0.0), found.replace(np.inf, 0.0).fillna(0.0)
    # The extremes of an irregular run are those of a finite stretch of it, and have no accuracy.
    of_extremes = long_run.mask(regime == "irregular", np.inf)
    allowed = {
        "regime": 0.0,
        "period": long_run * finite["period"],
        "resilience": long_run * finite["resilience"].abs() + FLOOR / questions.end,
        "own_time": TRAJECTORY_ACCURACY * (finite["own_time"] + questions.time_unit),
    }
    for x in questions.states:
        reach = finite[[f"min_way_{x}", f"max_way_{x}"]].abs().max(axis=1)
        floor = FLOOR * (reach + abs(form.shifts.get(x, 0.0)))
        swing = finite[f"max_size_{x}"] - finite[f"min_size_{x}"]
        for name, accuracy in {
            "size": long_run,
            "min_size": of_extremes,
            "max_size": of_extremes,
        }.items():
            error = accuracy * (finite[f"{name}_{x}"].abs() + swing)
            allowed[f"{name}_{x}"] = error.fillna(np.inf) + floor
        swing = finite[f"max_way_{x}"] - finite[f"min_way_{x}"]
        for name in ("average", "min_way", "max_way", *(f"at{k}" for k in range(len(TIMES)))):
            allowed[f"{name}_{x}"] = (
                TRAJECTORY_ACCURACY * (finite[f"{name}_{x}"].abs() + swing) + floor
            )
        allowed[f"peak_time_{x}"] = TRAJECTORY_ACCURACY * questions.end
    allowed["own_mean"] = allowed[f"size_{questions.watched}"]
    allowed["own_integral"] = allowed[f"average_{questions.watched}"] * questions.end
    return pd.DataFrame(allowed, found.index)


def gaps(one: pd.DataFrame, other: pd.DataFrame, allowed: pd.DataFrame) -> pd.DataFrame:
    """The distance between two answers, in allowed errors. It is 0 where either has no value."""
    return ((one - other).abs() / allowed).fillna(0.0)[other.columns]


def refusals(one: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    """The rows in which only one of two answers has some value, or in which a run has failed."""
    return (one[other.columns].isna() != other.isna()).any(axis=1) | other["regime"].isna()


def in_words(name: str, value: float) -> str:
    return REGIMES[int(value)] if name == "regime" else f"{value:.9g}"
