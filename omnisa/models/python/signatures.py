"""Calling a function the way that it was written."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from omnisa.models.python.containers import Keyed, Layout, named
from omnisa.models.python.functions import Function, name_of
from omnisa.util.errors import at, unknown

T = TypeVar("T")
Form = Callable[[Any], tuple[Sequence[Any], dict[str, Any]]]
"""From a row of values to the arguments, by position and by keyword."""
_VARIABLE = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Signature(NamedTuple):
    forms: list[Form]
    """The ways to call it that may be meant, the likeliest first."""
    passed: set[str]
    """The numbers that it gets."""
    unfilled: list[str]
    """Its arguments that keep a number as their default."""


def arguments_of(function: Function) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())


def _by_name(layout: Layout, arguments: Sequence[inspect.Parameter], wanted: list[str]) -> Form:
    """By position as far as that goes, which is quicker."""
    count = 0
    for argument, name in zip(arguments, wanted, strict=False):
        if argument.name != name or argument.kind > argument.POSITIONAL_OR_KEYWORD:
            break
        count += 1
    return lambda values: (
        [layout.get(name, values) for name in wanted[:count]],
        {name: layout.get(name, values) for name in wanted[count:]},
    )


def _containers(layout: Layout) -> list[Callable[[Any], Any]]:
    def as_dict(values: Any) -> Keyed:
        return Keyed({name: layout.get(name, values) for name in layout.things})

    def as_tuple(values: Any) -> tuple[Any, ...]:
        return tuple(layout.get(name, values) for name in layout.things)

    if not layout.is_flat:
        return [as_dict, as_tuple]
    plain = [lambda values: values.copy("K")] if can_be_plain(layout) else []
    return [lambda values: named(values, layout), *plain, as_dict, as_tuple]


def can_be_plain(layout: Layout) -> bool:
    """Not if `p.T` or `p.size` might mean one of the names, and would pass for the array's own."""
    return not any(hasattr(np.ndarray, name) for name in layout.places)


def _in_one(layout: Layout, argument: str, others: Sequence[str] = ()) -> list[Form]:
    def form(container: Callable[[Any], Any]) -> Form:
        if not others:
            return lambda values: ([container(values)], {})
        return lambda values: (
            [],
            {argument: container(values)} | {name: layout.get(name, values) for name in others},
        )

    return list(map(form, _containers(layout)))


def read_signature(
    function: Function, layout: Layout, skip: int = 0, groups: Sequence[Sequence[str]] = ()
) -> Signature:
    """After `skip` arguments, it may ask for values by its arguments' names, for one container
    with all of them, or for one array for each of the groups of names."""
    arguments = arguments_of(function)
    arguments = [a for k, a in enumerate(arguments) if k >= skip or a.kind in _VARIABLE]
    plain = [a for a in arguments if a.kind not in _VARIABLE]
    strange = [a.name for a in plain if a.default is a.empty and a.name not in layout]
    wanted = [a.name for a in plain if a.name in layout]
    unfilled = [a.name for a in plain if a.name not in layout and type(a.default) in (int, float)]
    kinds, everything = {a.kind for a in arguments}, set(layout.names)
    if inspect.Parameter.VAR_POSITIONAL in kinds and not plain:
        forms: list[Form] = [lambda values: ([layout.get(n, values) for n in layout.things], {})]
        return Signature(forms + _in_one(layout, ""), everything, [])
    if inspect.Parameter.VAR_KEYWORD in kinds:
        wanted = list(dict.fromkeys(wanted + layout.things))
    if not strange and (wanted or not plain):
        forms = [_by_name(layout, plain, wanted)]
        # A container may have the name of one of the numbers in it.
        forms += _in_one(layout, "") if len(plain) == len(wanted) == 1 and not groups else []
        return Signature(forms, {e for name in wanted for e in layout.entries(name)}, unfilled)
    if not wanted and len(strange) <= 1:
        return Signature(_in_one(layout, ""), everything, [])
    if len(strange) == 1 and all(name in layout.constants for name in wanted):
        return Signature(_in_one(layout, strange[0], wanted), everything, [])
    if not wanted and len(strange) == len(groups):
        cuts = np.cumsum([len(group) for group in groups[:-1]])
        parts = [Layout(group, layout.shapes) for group in groups]
        forms = [lambda values: (list(map(named, np.split(values, cuts, axis=-1), parts)), {})]
        return Signature(forms, everything, [])
    with at(f"the function {name_of(function)}"):
        raise unknown("argument", strange[0], layout.things)


def _progress(error: BaseException) -> list[int]:
    """How far the code had got, in each of the calls that were open."""
    steps, step = [], error.__traceback__
    while step:
        steps.append(step.tb_lasti)
        step = step.tb_next
    return steps


MISFITS = (TypeError, LookupError, AttributeError, ValueError)
"""What a function raises on a container of another kind than it expects."""


def first_that_works(options: list[T], attempt: Callable[[T], Any], misfits: Any = MISFITS) -> Any:
    """The result of the first option that raises nothing, which then moves to the front.

    If all do, the error is that of the one that got furthest.
    """
    errors = []
    for option in options.copy():
        try:
            result = attempt(option)
        except misfits as error:
            errors.append(error)
            continue
        if errors:
            options.insert(0, options.pop(options.index(option)))
        return result
    raise max(errors, key=_progress)
