"""How the rates depend on time: switches, waves, or in some other way."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr

from omnisa.algebra import TIME, Comparison, Exp, Maximum
from omnisa.dynamics.structure.symbols import is_linear, sizes_in

GENTLE_POWER = 8
"""Up to this power, a wave's crests stay wider than the steps that follow the wave itself."""


@dataclass(frozen=True)
class Forcing:
    """How the rates depend on time, in terms of the parameters."""

    switches: tuple[Expr, ...] = ()
    frequencies: tuple[Expr, ...] = ()
    unknown: bool = False
    sharp: tuple[Expr, ...] = ()
    """The frequencies of waves that go through a function which can make brief pulses."""

    @property
    def steady(self) -> bool:
        """Whether time no longer matters after the last switch."""
        return not (self.frequencies or self.unknown)


def _sharpens(node: Expr) -> bool:
    if node.is_Pow:
        return not (node.exp.is_Number and abs(node.exp) <= GENTLE_POWER)
    return isinstance(node, Comparison | Maximum | Exp | sympy.tanh)


def read_forcing(rates: Sequence[Expr]) -> Forcing:
    switches, frequencies, unknown, sharp = [], [], False, []
    pending = [(rate, False) for rate in rates]
    while pending:
        node, sharpened = pending.pop()
        if not node.has(TIME):
            continue
        unknown |= node == TIME
        if isinstance(node, Comparison | Maximum | sympy.sin | sympy.cos):
            line = node.args[0] - sympy.Add(*node.args[1:])
            if is_linear(line, frozenset([TIME])) and not sizes_in(line):
                slope = line.diff(TIME)
                if isinstance(node, sympy.sin | sympy.cos):
                    frequencies.append(slope)
                    sharp += [slope] * sharpened
                else:
                    switches.append(-line.xreplace({TIME: sympy.S.Zero}) / slope)
                if not isinstance(node, Maximum):
                    continue
        pending += [(argument, sharpened or _sharpens(node)) for argument in node.args]
    return Forcing(tuple(switches), tuple(frequencies), unknown, tuple(sharp))
