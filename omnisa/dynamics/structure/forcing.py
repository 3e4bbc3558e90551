"""How the equations depend on time: switches, waves, calendars, or in some other way."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr

from omnisa.dynamics.structure.breaks import slope_in_time
from omnisa.dynamics.structure.symbols import sizes_in
from omnisa.equations import algebra
from omnisa.equations.algebra import TIME, Comparison, Maximum, Remainder

GENTLE_POWER = 8
"""Up to this power, a wave's crests stay wider than the steps that follow the wave itself."""


@dataclass(frozen=True)
class Forcing:
    """How the equations depend on time, in terms of the parameters."""

    switches: tuple[Expr, ...] = ()
    frequencies: tuple[Expr, ...] = ()
    unknown: bool = False
    sharp: tuple[Expr, ...] = ()
    """The frequencies of waves that go through a function which can make brief pulses."""
    periods: tuple[Expr, ...] = ()
    """Of remainders and events. The steps stop at their jumps, and so need no other limit."""

    @property
    def seasonal(self) -> bool:
        return bool(self.frequencies or self.periods)

    @property
    def steady(self) -> bool:
        """Whether time no longer matters after the last switch."""
        return not (self.seasonal or self.unknown)


def _sharpens(node: Expr) -> bool:
    if node.is_Pow:
        return not (node.exp.is_Number and abs(node.exp) <= GENTLE_POWER)
    return isinstance(node, Comparison | Maximum | algebra.Exp | algebra.Tanh)


def _slope(line: Expr) -> Expr | None:
    straight = algebra.is_linear(line, frozenset([TIME])) and not sizes_in(line)
    return line.diff(TIME) if straight else None


def _period(remainder: Expr) -> Expr | None:
    """That of `t % 365`, or of `floor(t/365) % 2`."""
    dividend, divisor = remainder.args
    if isinstance(dividend, algebra.Floor) and divisor.is_Number and float(divisor).is_integer():
        dividend = dividend.args[0]
    slope = _slope(dividend)
    return divisor / slope if slope and not (divisor.has(TIME) or sizes_in(divisor)) else None


def read_forcing(formulas: Sequence[Expr]) -> Forcing:
    switches, frequencies, unknown, sharp, periods = [], [], False, [], []
    pending = [(formula, False) for formula in formulas]
    while pending:
        node, sharpened = pending.pop()
        if not node.has(TIME):
            continue
        unknown |= node == TIME
        if isinstance(node, Remainder) and (period := _period(node)) is not None:
            periods.append(period)
            sharp += [2 * sympy.pi / period] if sharpened else []
            continue
        if isinstance(node, Comparison | Maximum | sympy.sin | sympy.cos):
            line = node.args[0] - sympy.Add(*node.args[1:])
            if (slope := _slope(line)) is not None:
                if isinstance(node, sympy.sin | sympy.cos):
                    frequencies.append(slope)
                    sharp += [slope] if sharpened else []
                else:
                    switches.append(-line.xreplace({TIME: sympy.S.Zero}) / slope)
                if not isinstance(node, Maximum):
                    continue
        # The steps stop at each break of what is piecewise linear, however brief.
        sharpened |= _sharpens(node) and slope_in_time(node) is None
        sharpened |= isinstance(node, Comparison) and None in map(slope_in_time, node.args)
        pending += [(argument, sharpened) for argument in node.args]
    return Forcing(tuple(switches), tuple(frequencies), unknown, tuple(sharp), tuple(periods))
