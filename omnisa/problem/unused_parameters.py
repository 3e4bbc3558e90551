"""Whether each parameter that varies gets to the model at all."""

import functools
import inspect
import numbers
from collections.abc import Sequence

from omnisa.equations import algebra
from omnisa.equations.ode import BioenergeticRates
from omnisa.models.model import Model
from omnisa.models.parameters import random_rows
from omnisa.models.python.functions import Function, codes_in, name_of
from omnisa.models.python.signatures import MISFITS, Signature, read_signature
from omnisa.problem.problem import Problem
from omnisa.util.errors import InputError, log, some


def _signature(model: Model) -> Signature | None:
    if model.rhs:
        return model.right_hand_side.signature._replace(passed=model.right_hand_side.passed)
    if not model.function:
        return None
    signature = read_signature(model.function, model.layout)
    if len(signature.forms) > 1 and len(signature.passed) < len(model.parameters):
        rows = random_rows(model.parameters)
        args, kwargs = signature.forms[0](rows[:1] if model.vectorised else rows[0])
        try:
            model.function(*args, **kwargs)
        except MISFITS:  # its one argument is all the parameters, and not the one of that name
            return signature._replace(passed=set(model.parameters))
        except Exception:  # the runs will meet it too
            return signature
    return signature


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
    """By all but the rates and the function."""
    model = problem.model
    used = set(model.states).union(*(output.reads(model) for output in problem.outputs))
    for event in model.equations.events if model.states else ():
        formulas = *event.at, event.every, event.when, *(size for _, size in event.changes)
        used |= algebra.names_in(*(formula for formula in formulas if formula is not None))
    return used | algebra.names_in(*model.initial_formulas.values())


def unreached(problem: Problem, names: Sequence[str]) -> list[str]:
    """Warn of those that nothing uses. Refuse if the function has a number of its own instead."""
    model, signature = problem.model, _signature(problem.model)
    rates, beside = model.reading.rates, _used_beside(problem)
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
    rates = rates.constants if isinstance(rates, BioenergeticRates) else rates
    used = algebra.names_in(*rates) if rates and not callable(rates) else None
    used = signature.passed if used is None and signature else used or set()
    if idle := [name for name in names if name not in used and name not in beside]:
        log.warning(
            f"{model.name} makes no use of {some(idle)}, so varying that changes nothing. Look for "
            "a misspelt name or a missing term, unless it is meant as a dummy."
        )
    return idle
