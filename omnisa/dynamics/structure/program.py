"""The equations in the form that is compiled: in log sizes, with their constants taken out."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from sympy import Expr, S, Symbol

from omnisa.algebra import TIME
from omnisa.dynamics.structure.logs import InLogs
from omnisa.dynamics.structure.per_capita import Parts
from omnisa.dynamics.structure.symbols import constant, coordinate, size


@dataclass(frozen=True)
class Program:
    """A coordinate's rate is the sum of its entries in `rates` and `inflows`."""

    rates: tuple[Expr, ...]
    inflows: tuple[Expr, ...]
    """Per head. Only these can bring back a state that is absent."""
    constants: tuple[Expr, ...]
    """Of the parameters, and so computed once for each run."""


def write_program(
    rates: Sequence[Expr], parts: Sequence[Parts], logged: Sequence[bool], careful: bool
) -> Program:
    """The states that are `logged` go by their rates' parts, the others by their rates."""
    in_logs, states = InLogs(logged, careful), range(len(rates))
    moving = {TIME, *map(size, states), *map(coordinate, states)}
    constants: dict[Expr, Symbol] = {}

    @functools.cache
    def moves(node: Expr) -> bool:
        return node in moving or any(map(moves, node.args))

    @functools.cache
    def hoist(node: Expr) -> Expr:
        if node.is_Number or node in moving:
            return node
        if not moves(node):
            return constants.setdefault(node, constant(len(constants)))
        if node.is_Add or node.is_Mul:
            still = node.func(*(argument for argument in node.args if not moves(argument)))
            return node.func(hoist(still), *map(hoist, filter(moves, node.args)))
        return node.func(*map(hoist, node.args))

    own = [hoist(in_logs.plain(parts[i].growth if logged[i] else rates[i])) for i in states]
    inflows = [hoist(in_logs.per_head(parts[i].inflow, i)) if logged[i] else S.Zero for i in states]
    return Program(tuple(own), tuple(inflows), tuple(constants))
