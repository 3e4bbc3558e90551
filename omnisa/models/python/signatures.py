"""Matching a function's signature to a layout, to call it in the form that it was written for."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from omnisa.models.python.containers import AttributeDict, Layout, named
from omnisa.models.python.functions import Function, name_of
from omnisa.util.errors import at, unknown

T = TypeVar("T")
Form = Callable[[Any], tuple[Sequence[Any], dict[str, Any]]]  # a row of values to (args, kwargs)
# What a function raises on a container of another kind than it expects.
CONTAINER_ERRORS = (TypeError, LookupError, AttributeError, ValueError)
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Signature(NamedTuple):
    """The ways in which a function may take the values of a layout."""

    forms: list[Form]  # the candidates, the likeliest first
    passed: set[str]  # the names of the numbers that reach the function
    unfilled: list[str]  # the arguments that keep a numeric default


def arguments_of(function: Function) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())


def _by_name(layout: Layout, arguments: Sequence[inspect.Parameter], wanted: list[str]) -> Form:
    """The form that passes values by name, positionally as far as possible, which is faster."""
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
    """The functions that pack a row into each kind of container, the likeliest first."""

    def as_dict(values: Any) -> AttributeDict:
        return AttributeDict({name: layout.get(name, values) for name in layout.top_level_names})

    def as_tuple(values: Any) -> tuple[Any, ...]:
        return tuple(layout.get(name, values) for name in layout.top_level_names)

    if not layout.is_flat:
        return [as_dict, as_tuple]
    plain = [lambda values: values.copy("K")] if can_be_plain(layout) else []
    return [lambda values: named(values, layout), *plain, as_dict, as_tuple]


def can_be_plain(layout: Layout) -> bool:
    """Whether a plain array is safe: not if a name, such as `T`, is an attribute of arrays."""
    return not any(hasattr(np.ndarray, name) for name in layout.places)


def _container_forms(layout: Layout, argument: str, others: Sequence[str] = ()) -> list[Form]:
    """The forms that pass one container as `argument`, and the `others` by name."""

    def form(container: Callable[[Any], Any]) -> Form:
        if not others:
            return lambda values: ([container(values)], {})
        by_name = _by_name(layout, (), list(others))  # all by keyword
        return lambda values: ([], {argument: container(values)} | by_name(values)[1])

    return list(map(form, _containers(layout)))


def read_signature(
    function: Function, layout: Layout, skip: int = 0, groups: Sequence[Sequence[str]] = ()
) -> Signature:
    """Work out how a function takes the layout's values, after its first `skip` arguments.

    It may take them by name, in one container, or as one array for each of the `groups` of names.
    """
    arguments = arguments_of(function)
    arguments = [a for k, a in enumerate(arguments) if k >= skip or a.kind in _VARIADIC]
    explicit = [a for a in arguments if a.kind not in _VARIADIC]
    wanted = [a.name for a in explicit if a.name in layout]
    absent = [a for a in explicit if a.name not in layout]
    unfilled = [a.name for a in absent if type(a.default) in (int, float)]
    unmatched = [a.name for a in absent if a.default is a.empty]
    kinds, everything = {a.kind for a in arguments}, set(layout.names)
    if inspect.Parameter.VAR_POSITIONAL in kinds and not explicit:
        names = layout.top_level_names
        forms: list[Form] = [lambda values: ([layout.get(name, values) for name in names], {})]
        return Signature(forms + _container_forms(layout, ""), everything, [])
    if inspect.Parameter.VAR_KEYWORD in kinds:
        wanted = list(dict.fromkeys(wanted + layout.top_level_names))
    if not unmatched and (wanted or not explicit):
        forms = [_by_name(layout, explicit, wanted)]
        # A container may have the name of one of the numbers in it.
        if len(explicit) == len(wanted) == 1 and not groups:
            forms += _container_forms(layout, "")
        return Signature(forms, {e for name in wanted for e in layout.entries(name)}, unfilled)
    if not wanted and len(unmatched) <= 1:
        return Signature(_container_forms(layout, ""), everything, [])
    if len(unmatched) == 1 and all(name in layout.constants for name in wanted):
        return Signature(_container_forms(layout, unmatched[0], wanted), everything, [])
    if not wanted and len(unmatched) == len(groups):
        cuts = np.cumsum([len(group) for group in groups[:-1]])
        parts = [Layout(group, layout.shapes) for group in groups]
        forms = [lambda values: (list(map(named, np.split(values, cuts, axis=-1), parts)), {})]
        return Signature(forms, everything, [])
    with at(f"the function {name_of(function)}"):
        raise unknown("argument", unmatched[0], layout.top_level_names)


def _progress(error: BaseException) -> list[int]:
    """The bytecode offset in each frame of the traceback: how far the code had got."""
    steps, step = [], error.__traceback__
    while step:
        steps.append(step.tb_lasti)
        step = step.tb_next
    return steps


def first_that_works(
    options: list[T], attempt: Callable[[T], Any], catch: Any = CONTAINER_ERRORS
) -> Any:
    """The result of the first option that does not raise, which then moves to the front.

    If all raise, the error is that of the option that got furthest.
    """
    errors = []
    for option in options.copy():
        try:
            result = attempt(option)
        except catch as error:
            errors.append(error)
            continue
        if errors:
            options.insert(0, options.pop(options.index(option)))
        return result
    raise max(errors, key=_progress)
