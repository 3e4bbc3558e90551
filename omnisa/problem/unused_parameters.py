"""The check for varied parameters that neither the model nor any output uses."""

import functools
import inspect
import numbers
from collections.abc import Sequence

from omnisa.equations import algebra
from omnisa.models.python.functions import Function, codes_in, name_of
from omnisa.problem.problem import Problem
from omnisa.util.errors import InputError, log, some


def _outer_numbers(function: Function) -> set[str]:
    """The names of the numbers that it reads from its file, or from a function around it."""
    while isinstance(function, functools.partial):
        function = function.func
    if not inspect.isfunction(function := inspect.unwrap(getattr(function, "__func__", function))):
        return set()
    names = {name for code in codes_in(function.__code__) for name in code.co_names}
    outer = {name: function.__globals__.get(name) for name in names}
    outer |= inspect.getclosurevars(function).nonlocals
    return {name for name, value in outer.items() if isinstance(value, numbers.Real)}


def _used_beside(problem: Problem) -> set[str]:
    """The names used outside the rates: by outputs, events and initial sizes."""
    model = problem.model
    used = set(model.states).union(*(output.reads(model) for output in problem.outputs))
    for event in model.equations.events if model.states else ():
        formulas = *event.at, event.every, event.when, *(size for _, size in event.changes)
        used |= algebra.names_in(*(formula for formula in formulas if formula is not None))
    return used | algebra.names_in(*model.kind.initial_formulas.values())


def check_unused(problem: Problem, names: Sequence[str]) -> list[str]:
    """Warn of the names that nothing uses, and return them.

    Raise an `InputError` where the model's function has a number of its own in a name's place.
    """
    model, signature, beside = problem.model, problem.model.kind.signature, _used_beside(problem)
    if signature and (function := model.rhs or model.function):
        missed = [n for n in names if n not in signature.passed and n not in model.states]
        for name in filter(_outer_numbers(function).__contains__, missed):
            raise InputError(
                f"{name} is to vary, but the function {name_of(function)} has no argument {name}, "
                f"and reads the {name} that stands outside it. Make {name} an argument."
            )
        for name in (name for name in missed if signature.unfilled and name not in beside):
            raise InputError(
                f"{name} is to vary, but the function {name_of(function)} has no argument {name}. "
                f"If it is meant for {some(signature.unfilled)}, give the two one name."
            )
    used = model.kind.names_used | beside
    if idle := [name for name in names if name not in used]:
        log.warning(
            f"{model.name} makes no use of {some(idle)}, so varying that changes nothing. Look for "
            "a misspelt name or a missing term, unless it is meant as a dummy."
        )
    return idle
