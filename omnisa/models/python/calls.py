"""Calling a user's function for many runs, and reading the numbers and series that it returns."""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from omnisa.models.python.containers import Layout, named
from omnisa.models.python.functions import Function, failure, name_of, reporting_inputs
from omnisa.models.python.signatures import Form, arguments_of, first_that_works, read_signature
from omnisa.util import interrupts
from omnisa.util.arrays import Floats, Mask
from omnisa.util.errors import InputError, at, unknown

TIME_KEYS = ("t", "time", "times")  # names of a result that holds the times of the others


def _is_timed_pair(returned: Any, run_axes: int) -> bool:
    """Whether a result is `(times, values)`. `run_axes` is 1 if vectorised, and else 0."""
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        return False
    times, values = returned
    series = isinstance(values, Mapping) or np.ndim(values) > run_axes
    return series and np.ndim(times) == 1 and len(times) > 1 and bool((np.diff(times) > 0).all())


def _numbered(parts: Sequence[Any]) -> dict[str, Any]:
    return {"y": parts[0]} if len(parts) == 1 else {f"y{k + 1}": y for k, y in enumerate(parts)}


def _named_results(returned: Any, run_axes: int) -> dict[str, Any]:
    """Name the parts of whatever one call returned. Unnamed parts become `y`, or `y1`, `y2`..."""
    if hasattr(returned, "sol") and hasattr(returned, "y"):  # from solve_ivp
        return {"t": returned.t, **_numbered(list(returned.y))}
    if hasattr(returned, "_asdict"):
        return returned._asdict()
    if isinstance(returned, Mapping) or hasattr(returned, "columns"):
        results = {str(name): returned[name] for name in returned}
        index_name = getattr(getattr(returned, "index", None), "name", None)
        indexed = not run_axes and index_name in TIME_KEYS
        return {"t": returned.index, **results} if indexed else results
    if not run_axes and hasattr(returned, "to_dict"):
        return returned.to_dict()
    if _is_timed_pair(returned, run_axes):
        times, values = returned
        if isinstance(values, Mapping):
            return {"t": times, **_named_results(values, run_axes)}
        values = np.asarray(values)
        if values.ndim == run_axes + 1:
            return {"t": times, "y": values}
        # odeint has the states last, and solve_ivp the times.
        state_axis = -1 if values.shape[-2] == len(times) else -2
        return {"t": times, **_numbered(list(np.moveaxis(values, state_axis, 0)))}
    if isinstance(returned, tuple | list) and (not run_axes or np.ndim(returned[0])):
        return _numbered(list(returned))
    parts = list(np.moveaxis(returned, -1, 0)) if np.ndim(returned) > run_axes else [returned]
    return _numbered(parts)


def _array(function: Function, key: str, cells: list[Any], runs: int, vectorised: bool) -> Floats:
    """One result of all the runs, of shape (runs,), or (runs, times) for a series."""
    try:
        if vectorised:
            values = np.array(cells[0], float)
            values = values if values.ndim == 2 and len(values) == runs else values.reshape(runs)
        else:
            blank = np.full(np.shape(next((c for c in cells if c is not None), 0)), np.nan)
            values = np.array([blank if cell is None else cell for cell in cells], float)
        return values.reshape(runs if values.size == runs else (runs, values.shape[1]))
    except (TypeError, ValueError):
        raise InputError(
            f"the function {name_of(function)} must give one number for each run, or one series of "
            f"the same length, but its result {key!r} is {repr(cells[0])[:80]}."
        ) from None


def _times(function: Function, results: Sequence[Mapping[str, Any]]) -> tuple[str, Floats] | None:
    """The key and the values of the result that holds the times, which all runs must share."""
    for key in TIME_KEYS:
        given = [np.atleast_2d(result[key]) for result in results if np.ndim(result.get(key, 0))]
        if given and given[0].shape[1] > 1:
            if not all(t.shape[1] == given[0].shape[1] and (t == given[0][0]).all() for t in given):
                raise InputError(
                    f"the function {name_of(function)} gives other times in other runs. Return the "
                    "same in each, as with t_eval in solve_ivp."
                )
            return key, given[0][0].astype(float)
    return None


def _columns(
    function: Function, results: Sequence[Mapping[str, Any]], runs: int, vectorised: bool
) -> dict[str, Floats]:
    """A column for each result, and for each time of a series (`prey@10`; by default from 1)."""
    keys = dict.fromkeys(k for result in results if result.get("y", 0) is not None for k in result)
    first = next((result for result in results if result.get("y", 0) is not None), {})
    any_series = any(np.ndim(cell) > vectorised for cell in first.values())
    time_key, times = (_times(function, results) if any_series else None) or ("", None)
    columns = {}
    for key in [key for key in keys if key != time_key] or ["y"]:
        values = _array(function, key, [result.get(key) for result in results], runs, vectorised)
        if values.ndim == 1:
            columns[key] = values
            continue
        stamps = np.arange(1.0, 1 + values.shape[1]) if times is None else times
        if len(stamps) != values.shape[1]:
            raise InputError(
                f"the function {name_of(function)} gives {len(stamps)} times, and "
                f"{values.shape[1]} values of {key!r}. Give one for each time."
            )
        names = (f"{key}@{t:.12g}" for t in stamps)
        columns |= dict(zip(names, values.T.copy(), strict=True))
    return columns


class Called(NamedTuple):
    """The outcome of calling a user's function for many runs."""

    columns: dict[str, Floats]  # the named results; NaN where the function returned None
    failures: dict[str, Mask]  # by reason, the runs that raised an exception that is counted


@dataclass(frozen=True)
class Calls:
    """A user's function, to call for many runs. With `counts_errors`, an exception fails a run."""

    function: Function
    vectorised: bool
    counts_errors: bool

    def _call_runs(self, call: Function, names: Sequence[str], values: Floats) -> Called:
        """Collect the results of `call`, which takes a run's index, or many if vectorised.

        A vectorised call that raises is bisected, to find the runs that fail.
        """
        runs, failures = np.arange(len(values)), dict[str, Mask]()

        def attempt(rows: Any) -> list[tuple[Any, dict[str, Any]]]:
            watch.check()
            try:
                with reporting_inputs(names, values[rows]), np.errstate(all="ignore"):
                    return [(rows, _named_results(call(rows), int(self.vectorised)))]
            except Exception as error:
                if not self.counts_errors:
                    raise
                if np.size(rows) > 1:
                    return [part for half in np.array_split(rows, 2) for part in attempt(half)]
                failures.setdefault(failure(error), np.zeros(len(runs), bool))[rows] = True
                return []

        with interrupts.watching() as watch:
            parts = attempt(runs) if self.vectorised else [p for run in runs for p in attempt(run)]
        if parts and not self.vectorised:
            rows, results = zip(*parts, strict=True)
            batches = [(list(rows), _columns(self.function, results, len(rows), False))]
        else:
            batches = [(ks, _columns(self.function, [one], len(ks), True)) for ks, one in parts]
        columns: dict[str, Floats] = {}
        for rows, batch in batches:
            for name, column in batch.items():
                columns.setdefault(name, np.full(len(runs), np.nan))[rows] = column
        return Called(columns, failures)

    def of_rows(
        self, layout: Layout, table: Floats, groups: Sequence[Sequence[str]] = ()
    ) -> Called:
        """Call the function on each row of `table`, whose columns `layout` names."""
        forms = read_signature(self.function, layout, groups=groups).forms

        def in_form(values: Floats, form: Form) -> Any:
            # Contiguous columns: on strided ones, NumPy's last digits can vary.
            args, kwargs = form(values.copy("F"))
            return self.function(*args, **kwargs)

        def call(rows: Any) -> Any:
            return first_that_works(forms, functools.partial(in_form, table[rows]))

        return self._call_runs(call, layout.names, table)

    def of_trajectories(
        self, layouts: tuple[Layout, Layout], t: Floats, paths: Floats, parameters: Floats
    ) -> Called:
        """Call the function on trajectories of shape (runs, times, states).

        `layouts` holds the layout of the states, then that of the parameters.
        """
        call, names = by_trajectory(self.function, *layouts), layouts[1].names
        return self._call_runs(lambda k: call(t, paths[k], parameters[k]), names, parameters)


def by_trajectory(function: Function, states: Layout, parameters: Layout) -> Function:
    """Adapt a function to take the times, the sizes of shape (times, states), and parameters.

    Arguments receive what they are named after. Of the others, the first receives all the states,
    as from odeint, and the second all the parameters.
    """
    arguments = arguments_of(function)
    known = [*states.places, *parameters.places, *parameters.constants, "t"]
    explicit = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    takes_any = any(a.kind == a.VAR_KEYWORD for a in arguments)
    wanted = known if takes_any else [a.name for a in explicit if a.name in known]
    unmatched = [a.name for a in explicit if a.default is a.empty and a.name not in known]
    if unmatched and (len(unmatched) > 2 or any(name in states for name in wanted)):
        with at(f"the function {name_of(function)}"):
            raise unknown("argument", unmatched[0], known)

    def call(t: Floats, sizes: Floats, values: Floats) -> Any:
        def get(name: str) -> Any:
            layout, row = (states, sizes) if name in states else (parameters, values)
            return copy.copy(t if name == "t" else layout.get(name, row))

        containers = named(sizes, states), named(values, parameters)
        by_name = {name: get(name) for name in wanted}
        return function(**by_name, **dict(zip(unmatched, containers, strict=False)))

    return call
