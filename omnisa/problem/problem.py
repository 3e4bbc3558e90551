"""The problem: rows of the unit cube in, named outputs out."""

import copy
import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omnisa.dynamics.fates import REASONS, REGIMES, Fate
from omnisa.dynamics.kernels.packs import LANES
from omnisa.dynamics.systems.audit import POINTS, audit
from omnisa.ensemble.ensemble import Ensemble
from omnisa.equations import algebra
from omnisa.equations.solver_settings import Settings
from omnisa.models.distributions import Distribution
from omnisa.models.model import Model
from omnisa.models.python.reading import raise_own_error
from omnisa.models.registry import load_model
from omnisa.outputs.base import Output
from omnisa.outputs.persistence import Persistence
from omnisa.outputs.registry import load_output
from omnisa.util.arrays import Floats, Ints
from omnisa.util.errors import InputError, at, log, unknown

MOST_FOLLOWED = 4
"""Of the failed runs in one chunk."""
JACOBIAN_ENTRIES, WEB_RUNS = 2**24, 2**13
"""In one chunk. A few arrays of the first size, at 130 MB each, are held at a time."""
FIRST_RUNS = 16 * LANES
"""Of compiled code. Fewer would spend most of their time in Python."""
EDGE = 1e-9
"""How far within the unit cube a corner is taken, since some distributions have no ends."""


def ranges_of(model: Model, vary: Sequence[str] | None) -> dict[str, Distribution]:
    ranges = {name: given.range for name, given in model.inputs.items() if given.range}
    with at("vary"):
        for name in vary or ():
            if name not in model.inputs:
                raise unknown(f"parameter of {model.name}", name, model.inputs)
            if name not in ranges:
                raise InputError(f"{name} has no range. Give it one under [parameters].")
            if vary and vary.count(name) > 1:
                raise InputError(f"{name} stands twice. Remove one.")
    return ranges if vary is None else {name: ranges[name] for name in vary}


def to_values(ranges: Mapping[str, Distribution], unit: Floats) -> Floats:
    values = np.empty(unit.shape)
    for j, distribution in enumerate(ranges.values()):
        values[..., j] = distribution.quantile(np.ascontiguousarray(unit[..., j]))
    return values


class Problem:
    """A model, its outputs and its varied parameters, as a function on the unit cube.

    `parameters` and `vary` are as in a study file. Call it with an array that has a row for each
    run and a column for each of `names`. It returns the outputs, and the reasons for any gaps.
    """

    def __init__(
        self,
        model: Any,
        outputs: Any = (),
        *,
        parameters: Mapping[str, Any] | None = None,
        vary: Sequence[str] | None = None,
        folder: Path = Path(),
    ) -> None:
        self.model = load_model(model, folder).changed(parameters or {}, folder)
        self.ranges = ranges_of(self.model, vary)
        self.names = list(self.ranges)
        listed = outputs if isinstance(outputs, list | tuple) else [outputs]
        if not (listed := listed or self.model.returned_names):
            raise InputError('name the outputs, as in outputs = ["shannon"].')
        self.outputs = [load_output(output, self.model, folder) for output in listed]
        save_at = [output.save_at(self.model) for output in self.outputs]
        self.save_at = functools.reduce(operator.or_, save_at)
        if self.model.rhs:
            self.model = self.model.anew(until=max(one.until for one in save_at))
            if notice := self.model.reading.notice:
                log.warning(notice)

    def audit(self, names: Sequence[str], values: Floats) -> None:
        """Raise a `RunError` unless the compiled rates are the plain ones, for these inputs."""
        if self.model.states and len(values):
            runs = self.runs(names, values)
            audit(runs.system, runs.parameters)

    def audit_corners(self) -> None:
        """Likewise for corners of the box of the ranges, and for points within it."""
        unit = np.random.default_rng(0).random((POINTS, len(self.names)))
        unit[::2] = np.where(unit[::2] < 0.5, EDGE, 1 - EDGE)
        self.audit(self.names, self.values(unit))

    def with_solver(self, solver: Settings) -> "Problem":
        other = copy.copy(self)
        other.model = self.model.with_solver(solver)
        return other

    @property
    def salib(self) -> dict[str, Any]:
        """The problem for SALib's samplers. Its bounds are the unit cube's; pass the rows here."""
        count = len(self.names)
        return {"num_vars": count, "names": list(self.names), "bounds": [[0.0, 1.0]] * count}

    def values(self, unit: Floats) -> Floats:
        """The parameters' values for points of the unit cube, along the last axis."""
        unit = np.asarray(unit, float)
        if unit.shape[-1:] != (len(self.names),) or not ((unit >= 0) & (unit <= 1)).all():
            raise InputError(
                f"rows need {len(self.names)} numbers from 0 to 1, one for each varied parameter."
            )
        return to_values(self.ranges, unit)

    def __call__(self, unit: Floats) -> pd.DataFrame:
        return self.solve(self.names, self.values(np.atleast_2d(unit)))

    def inputs(self, names: Sequence[str], values: Floats) -> Floats:
        """Rows of all the model's inputs: these values, and the defaults for the others."""
        places = {name: j for j, name in enumerate(self.model.inputs)}
        inputs = np.empty((len(places), len(values)))
        inputs.T[:] = [given.default for given in self.model.inputs.values()]
        inputs[[places[name] for name in names]] = values.T
        columns = dict(zip(self.model.inputs, inputs, strict=True))
        for state, formula in self.model.initial_formulas.items():
            if state not in names:
                columns[state][:] = algebra.evaluate(formula, columns)
        return inputs.T

    def runs(self, names: Sequence[str], values: Floats) -> Ensemble:
        return Ensemble(self.model, self.inputs(names, values), self.save_at)

    @property
    def width(self) -> int:
        """About how many numbers are held for each run while it is solved."""
        return (
            1
            + len(self.model.inputs)
            + len(self.model.returns)
            + len(self.save_at.times) * len(self.model.states)
        )

    @property
    def together(self) -> range:
        """How many runs to solve at once. Compiled, a pack of runs costs no more than one; and a
        web's few slow runs need thousands of others to bring them company."""
        most = max(JACOBIAN_ENTRIES // max(len(self.model.states), 1) ** 2, LANES)
        least = WEB_RUNS if self.model.loops else FIRST_RUNS if self.compiled else 1
        return range(min(least, most), most)

    @cached_property
    def cautions(self) -> list[tuple[str, str]]:
        """By output: what users must be told in any case, and what if some runs do not rest."""
        runs = self.runs([], np.empty((1, 0)))
        return [(one.caution(runs), one.caution_on_cycles(self.model)) for one in self.outputs]

    def solve(self, names: Sequence[str], values: Floats) -> pd.DataFrame:
        """The outputs, then their reasons; and the regime, if the runs were followed to the end."""
        return self._solve(self.runs(names, values))[0]

    def solve_with_survivors(
        self, names: Sequence[str], values: Floats
    ) -> tuple[pd.DataFrame, Ints | None]:
        table, _ = self._solve(runs := self.runs(names, values))
        return table, self.persistence.survivors(runs) if self.persistence else None

    @cached_property
    def persistence(self) -> Persistence | None:
        """What says which species of a food web survive, where that takes no further solving."""
        if not any(self.model.states[name].level for name in self.model.species):
            return None
        usual = Persistence(name="survival") if "regime" in self.at_defaults[0] else None
        return next((one for one in self.outputs if isinstance(one, Persistence)), usual)

    @cached_property
    def at_defaults(self) -> tuple[pd.DataFrame, dict[str, Output]]:
        return self._solve(self.runs([], np.empty((1, 0))))

    @property
    def columns(self) -> dict[str, Output]:
        """The name of each numeric column, and the output that it comes from."""
        return self.at_defaults[1]

    def _solve(self, runs: Ensemble) -> tuple[pd.DataFrame, dict[str, Output]]:
        table: dict[str, Any] = {}
        reasons: dict[str, pd.Categorical] = {}
        sources = {}
        with np.errstate(all="ignore"):
            for output in self.outputs:
                if output.name == "regime":
                    table["regime"] = None  # keeps the place that was asked for
                for suffix, column in output.compute(runs).items():
                    name = (output.label or output.name) + suffix
                    if name in (*table, *reasons, *self.model.inputs, "run", "regime"):
                        raise InputError(
                            f"two columns would be named {name!r}. Give the output another, as in "
                            f'{{ name = "{output.name}", label = "{output.name}_2" }}.'
                        )
                    table[name], reasons[f"{name}_reason"] = column.resolved()
                    sources[name] = output
        if self.model.reading.can_raise:
            self._raise_own_error(runs, reasons.values())
        if runs.settled:
            table["regime"] = pd.Categorical.from_codes(runs.attractors.regime, pd.Index(REGIMES))
        return pd.DataFrame(table | reasons, copy=False), sources

    def _raise_own_error(self, runs: Ensemble, reasons: Iterable[pd.Categorical]) -> None:
        """Where the function would raise an exception, its compiled rates only have no value."""
        stalled = np.any([one == REASONS[Fate.STALLED] for one in reasons], axis=0)
        for row in np.flatnonzero(stalled)[:MOST_FOLLOWED]:
            rhs, span = self.model.right_hand_side, self.model.span
            raise_own_error(rhs, span, runs.initial[row], runs.parameters[row])

    @property
    def has_functions(self) -> bool:
        """Whether the model or an output is a Python function. Only those can have noise."""
        return bool(self.model.function) or any(hasattr(o, "function") for o in self.outputs)

    @property
    def compiled(self) -> bool:
        """Whether the work is done in machine code, so that threads can share it."""
        return not (self.has_functions or callable(self.model.reading.rates))
