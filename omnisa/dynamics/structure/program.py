"""The equations in the form that is compiled: in log sizes, with their constants taken out."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from sympy import Expr, S, Symbol

from omnisa.dynamics.structure.logs import InLogs
from omnisa.dynamics.structure.per_capita import RateParts, without_cancellation
from omnisa.dynamics.structure.symbols import BESIDE_TIME, constant, coordinate, size
from omnisa.equations.algebra import TIME


@dataclass(frozen=True)
class Program:
    """The rates to compile. A coordinate's rate is its entry in `rates` plus that in `inflows`."""

    rates: tuple[Expr, ...]
    inflows: tuple[Expr, ...]  # per capita; only these can bring back an absent state
    constants: tuple[Expr, ...]  # functions of the parameters, computed once for each run


class Constants:
    """Hoists out of expressions the parts that depend only on parameters, into `found`."""

    def __init__(self, n: int) -> None:
        self.moving = {TIME, BESIDE_TIME, *map(size, range(n)), *map(coordinate, range(n))}
        self.found: dict[Expr, Symbol] = {}
        self.moves, self.hoist = functools.cache(self._moves), functools.cache(self._hoist)

    def _moves(self, node: Expr) -> bool:
        return node in self.moving or any(map(self.moves, node.args))

    def _hoist(self, node: Expr) -> Expr:
        if node.is_Number or node in self.moving:
            return node
        if not self.moves(node):
            return self.found.setdefault(node, constant(len(self.found)))
        if node.is_Add or node.is_Mul:
            still = node.func(*(argument for argument in node.args if not self.moves(argument)))
            return node.func(self.hoist(still), *map(self.hoist, filter(self.moves, node.args)))
        return node.func(*map(self.hoist, node.args))


def write_program(
    rates: Sequence[Expr], parts: Sequence[RateParts], logged: Sequence[bool], underflow_safe: bool
) -> Program:
    """Write the rates of the coordinates: from `parts` if `logged`, else from `rates`."""
    in_logs, constants = InLogs(logged, underflow_safe), Constants(len(rates))
    states = range(len(rates))
    # A state with no inflow is followed to any depth, where 1 - exp(-x) must not round to 0.
    rates = [rates[i] if parts[i].inflow != 0 else without_cancellation(rates[i]) for i in states]
    own = [in_logs.plain(parts[i].growth if logged[i] else rates[i]) for i in states]
    inflows = [in_logs.per_head(parts[i].inflow, i) if logged[i] else S.Zero for i in states]
    own, inflows = ([constants.hoist(rate) for rate in some] for some in (own, inflows))
    return Program(tuple(own), tuple(inflows), tuple(constants.found))
