"""Outputs that are functions of the sizes: at given times, or of their means."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from omnisa.checks.expected.estimate import NO_VALUE, Columns, Expected, expected, propagated
from omnisa.checks.expected.solution import ReferenceSolution
from omnisa.dynamics.reference.budget import Ended
from omnisa.models.formula import parse
from omnisa.models.python.calls import Called, Calls
from omnisa.outputs.custom import Formula, Python
from omnisa.outputs.misfit import Misfit
from omnisa.outputs.sizes import Diversity, OfSizes, Size
from omnisa.util.arrays import Floats

MAX_TIMES = 64  # of one output; they are spread over all that it has


def _moments(output: OfSizes, solution: ReferenceSolution) -> Iterator[tuple[str, float, Expected]]:
    """For each of the output's columns: its suffix, its time, and the sizes that it depends on."""
    if output.times:
        places = np.linspace(0, len(output.times) - 1, MAX_TIMES).round().astype(int)
        with contextlib.suppress(Ended):  # the earlier times are compared all the same
            for t in np.array(output.times)[np.unique(places)]:
                yield f"@{t:.12g}", t, solution.on_trajectory(solution.at([t]).sizes[0])
    elif output.window:
        grid = solution.during(output.window)
        sizes = solution.on_trajectory(grid.sizes)
        means = (np.trapezoid(y, grid.t, axis=0) / np.ptp(grid.t) for y in sizes)
        yield "", np.nan, expected(*means)
    else:
        yield "", np.nan, solution.mean


def size(output: Size, solution: ReferenceSolution) -> Columns:
    return {
        suffix + when: sizes.at(i)
        for when, _, sizes in _moments(output, solution)
        for suffix, i in output.chosen_states(solution.model)
    }


def _diversity(name: str, sizes: Floats) -> Floats:
    if name == "total_size":
        return sizes.sum()
    shares = sizes / sizes.sum()
    if name == "simpson":
        return 1 - shares @ shares
    shannon = -np.sum(shares * np.log(np.where(shares == 0, 1.0, shares)))
    return shannon / np.log(len(sizes)) if name == "evenness" else shannon


def diversity(output: Diversity, solution: ReferenceSolution) -> Columns:
    columns = {}
    for when, _, sizes in _moments(output, solution):
        species = sizes.at(solution.species)
        # A size that is within its error of 0 is not taken below it.
        floor = np.where(species.value >= -species.error, 0.0, -np.inf)

        def index(sizes: Floats, floor: Floats = floor) -> Floats:
            return _diversity(output.name, np.maximum(sizes, floor))

        # An index has no meaning for negative sizes, though their total has.
        if output.name == "total_size" or not np.isinf(floor).any():
            columns[when] = propagated(index, species, range(len(floor)))
    return columns


def formula(output: Formula, solution: ReferenceSolution) -> Columns:
    vocabulary = solution.model.vocabulary
    value, holds = (parse(text, vocabulary) for text in (output.formula, output.where or "1"))
    states = np.flatnonzero(solution.states_in(value, holds))

    def at(t: float) -> Callable[[Floats], Floats]:
        return lambda sizes: np.where(
            np.abs(solution.evaluate(holds, t, sizes)) > 0,
            solution.evaluate(value, t, sizes),
            np.nan,
        )

    if not (len(states) or output.times):
        return {"": propagated(at(np.nan), expected(solution.run.initial, 0.0), states)}
    return {when: propagated(at(t), x, states) for when, t, x in _moments(output, solution)}


def _result(called: Called) -> Floats:
    return next(iter(called.columns.values()), NO_VALUE.value[None])[0]


def function(output: Python, solution: ReferenceSolution) -> Columns:
    """The user's own function, which defines the output, called on SciPy's sizes."""
    model, parameters = solution.model, solution.run.parameters
    calls, states = Calls(output.function, output.vectorised, True), range(len(model.states))
    groups = [list(model.states), list(model.parameters)]
    layout = replace(model.layout, names=[*model.states, *model.parameters], whole=())

    def of_sizes(sizes: Floats) -> Floats:
        return _result(calls.of_rows(layout, np.r_[sizes, parameters][None], groups))

    if not output.trajectory:
        return {when: propagated(of_sizes, x, states) for when, _, x in _moments(output, solution)}
    grid = solution.at(np.linspace(*output.trajectory))
    layouts = model.layout_of_states, model.layout

    def of_path(sizes: Floats) -> Floats:
        return _result(calls.of_trajectories(layouts, grid.t, sizes[None], parameters[None]))

    # Errors that differ from one time to the next can move the time of a peak, or a ratio.
    sizes = solution.on_trajectory(grid.sizes)
    uneven = sizes.error * np.random.default_rng(0).uniform(-1, 1, sizes.error.shape)
    even = propagated(of_path, sizes, states)
    jittered = propagated(of_path, Expected(sizes.value, uneven), states)
    return {"": expected(even.value, even.error + jittered.error)}


def misfit(output: Misfit, solution: ReferenceSolution) -> Columns:
    residuals, errors = [], []
    for state, rows in output.data.items():
        times, observed = np.transpose(rows)
        grid, place = solution.at(times), (slice(None), list(solution.model.states).index(state))
        sizes, error = solution.on_trajectory(grid.sizes).at(place)
        if output.scale == "log":
            residuals.append(grid.log_sizes[place] - np.log(observed))
            errors.append(np.fmax(error / np.abs(sizes), solution.trajectory_accuracy))
        else:
            residuals.append(sizes - observed)
            errors.append(error)
    return {"": expected(*(np.sqrt(np.mean(np.concatenate(y) ** 2)) for y in (residuals, errors)))}
