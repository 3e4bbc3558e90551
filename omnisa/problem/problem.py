"""The problem: rows of the unit cube in, named outputs out."""

import copy
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omnisa.ensemble import REASONS, REGIMES, Ensemble, Fate
from omnisa.equations import algebra
from omnisa.equations.save_at import SaveAt
from omnisa.equations.solver_settings import Settings, StepLimit
from omnisa.models.distributions import Distribution
from omnisa.models.model import Model
from omnisa.models.registry import load_model
from omnisa.outputs.base import Output
from omnisa.outputs.persistence import Persistence
from omnisa.outputs.registry import load_output
from omnisa.parallel.dispatch import Work
from omnisa.util.arrays import Floats, Ints
from omnisa.util.columns import Column
from omnisa.util.errors import InputError, at, log, unknown

MAX_RERUNS = 4  # of a chunk's stalled runs: those that are run again for the user's exception
MAX_FUNCTION_RUNS = 2**24  # in one call of a model that is a plain function
AUDITED_ROWS = 96  # of parameters, at which the compiled rates are held to the plain ones
CORNER = 1e-9  # how far within the unit cube a corner is, since some distributions have no ends
NO_RUNS = Column(np.empty(0))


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
        if not (listed := listed or self.model.kind.returned_names):
            raise InputError('name the outputs, as in outputs = ["shannon"].')
        self.outputs = [load_output(output, self.model, folder) for output in listed]
        requests = [output.save_at(self.model) for output in self.outputs]
        self.save_at = functools.reduce(operator.or_, requests)
        if self.model.rhs:
            self.model = self.model.retraced(until=max(one.until for one in requests))
        if notice := self.model.kind.notice:
            log.warning(notice)
        self.columns = self._declared_columns()

    def _declared_columns(self) -> dict[str, Output]:
        """The name of each numeric column, and the output that it comes from."""
        columns, taken = {}, {*self.model.inputs, "run", "regime"}
        for output in self.outputs:
            for suffix in output.suffixes(self.model):
                if (name := (output.label or output.name) + suffix) in taken:
                    raise InputError(
                        f"two columns would be named {name!r}. Give the output another, as in "
                        f'{{ name = "{output.name}", label = "{output.name}_2" }}.'
                    )
                columns[name] = output
                taken |= {name, f"{name}_reason"}
        return columns

    @property
    def _at_defaults(self) -> Ensemble:
        return self.runs([], np.empty((1, 0)))

    def check(self, names: Sequence[str], values: Floats) -> None:
        """Before any work: check the outputs against the equations, and audit the compiled rates.

        The rates are tried at no more than `AUDITED_ROWS` of these rows.
        """
        for output in self.outputs:
            output.check_equations(self._at_defaults)
        if self.model.states and len(values):
            runs = self.runs(names, values[:: 1 + (len(values) - 1) // AUDITED_ROWS])
            runs.solver.audit(runs.parameters)

    def check_ranges(self) -> None:
        """Call `check` for corners of the box of the ranges, and for points within it."""
        unit = np.random.default_rng(0).random((AUDITED_ROWS, len(self.names)))
        unit[::2] = np.where(unit[::2] < 0.5, CORNER, 1 - CORNER)
        self.check(self.names, self.values(unit))

    def with_solver(self, solver: Settings) -> "Problem":
        other = copy.copy(self)
        other.model = self.model.with_solver(solver)
        return other

    def in_study(self) -> "Problem":
        """The problem with the solver's budget in force, unless an output needs each run's end."""
        needs_end = any(
            not output.takes_unsettled and output.save_at(self.model).until == np.inf
            for output in self.outputs
        )
        budgeted = self.has_regime and not needs_end
        return self.with_solver(self.model.solver.in_study()) if budgeted else self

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
        for state, formula in self.model.kind.initial_formulas.items():
            if state not in names:
                columns[state][:] = algebra.evaluate(formula, columns)
        return inputs.T

    def runs(self, names: Sequence[str], values: Floats) -> Ensemble:
        return Ensemble(self.model, self.inputs(names, values), self.save_at)

    @property
    def width(self) -> int:
        """The memory of one run while it is solved, as a rough count of numbers."""
        saved = len(self.save_at.times) * len(self.model.states)
        return 1 + len(self.model.inputs) + len(self.model.kind.returns) + saved

    @property
    def together(self) -> range:
        """The batch sizes at which the runs are solved efficiently."""
        if not self.model.states:
            return range(1, MAX_FUNCTION_RUNS)
        sizes = self._at_defaults.solver.batch_sizes
        return range(1, sizes.stop) if self.has_functions and not self.model.web_terms else sizes

    @property
    def step_limit(self) -> StepLimit | None:
        """What bounds the work on one run. A budget bounds only the search for an attractor."""
        solver = self.model.solver
        if solver.steps_until_unsettled < solver.most_steps and self.save_at == SaveAt():
            return StepLimit(solver.budget, "budget")
        return StepLimit(solver.most_steps, "max_steps") if self.model.states else None

    def work(
        self, compute: Callable[[int, int], Any], gaps: Sequence[range], runs: int = 1
    ) -> Work:
        """The work of computing some blocks of this problem, each of so many `runs`."""
        return Work(compute, gaps, runs, self.width, self.compiled, self.together, self.step_limit)

    @property
    def solved_by(self) -> str:
        """The solver's method in words; "" for a model without equations."""
        return self._at_defaults.solver.description if self.model.states else ""

    @cached_property
    def cautions(self) -> list[tuple[str, str]]:
        """Two warnings for each output: one for any runs, and one for cycles and irregular runs."""
        runs = self._at_defaults
        return [(one.caution(runs), one.caution_on_cycles(self.model)) for one in self.outputs]

    @cached_property
    def has_regime(self) -> bool:
        """Whether the runs are followed to their attractors."""
        return any(output.needs_attractors(self._at_defaults) for output in self.outputs)

    @cached_property
    def persistence(self) -> Persistence | None:
        """The output that says which species survive; None if that would need more solving."""
        if not any(self.model.states[name].level for name in self.model.species):
            return None
        usual = Persistence(name="survival") if self.has_regime else None
        return next((one for one in self.outputs if isinstance(one, Persistence)), usual)

    def solve(self, names: Sequence[str], values: Floats) -> pd.DataFrame:
        """The outputs, the regime if there is one, and the reasons; with a row for each run."""
        return self._solve(self.runs(names, values))

    def solve_with_survivors(
        self, names: Sequence[str], values: Floats
    ) -> tuple[pd.DataFrame, Ints | None]:
        table = self._solve(runs := self.runs(names, values))
        return table, self.persistence.survivors(runs) if self.persistence else None

    def _computed(self, output: Output, runs: Ensemble) -> dict[str, Column]:
        suffixes, stem = output.suffixes(self.model), output.label or output.name
        with np.errstate(all="ignore"):
            found = output.compute(runs) if len(runs) else dict.fromkeys(suffixes, NO_RUNS)
        if found.keys() != set(suffixes):
            raise InputError(
                f"output {output.name} has the columns {list(found)}, but declares {suffixes}. "
                f"List them in {type(output).__name__}.suffixes."
            )
        return {stem + suffix: found[suffix] for suffix in suffixes}

    def _solve(self, runs: Ensemble) -> pd.DataFrame:
        table: dict[str, Any] = {}
        reasons: dict[str, pd.Categorical] = {}
        for output in self.outputs:
            if output.name == "regime":
                table["regime"] = None  # keeps the place that was asked for
            for name, column in self._computed(output, runs).items():
                table[name], reasons[f"{name}_reason"] = column.resolved()
        if self.model.rhs:
            # Where the function would raise an exception, its compiled rates only have no value.
            stalled = np.any([why == REASONS[Fate.STALLED] for why in reasons.values()], axis=0)
            for row in np.flatnonzero(stalled)[:MAX_RERUNS]:
                self.model.kind.raise_own_error(runs.initial[row], runs.parameters[row])
        if self.has_regime:
            with np.errstate(all="ignore"):
                codes = runs.attractors.regime if len(runs) else np.empty(0, np.int8)
            table["regime"] = pd.Categorical.from_codes(codes, pd.Index(REGIMES))
        return pd.DataFrame(table | reasons, copy=False)

    @property
    def has_functions(self) -> bool:
        """Whether the model or an output is a Python function. Only those can have noise."""
        return bool(self.model.function) or any(hasattr(o, "function") for o in self.outputs)

    @property
    def compiled(self) -> bool:
        """Whether the work is done in machine code, so that threads can share it."""
        return not (self.has_functions or callable(self.model.kind.rates))
