"""Reading from the equations how they depend on time."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr

from omnisa.dynamics.structure.breaks import slope_in_time
from omnisa.dynamics.structure.symbols import sizes_in
from omnisa.equations import algebra
from omnisa.equations.algebra import TIME, Comparison, Maximum, Remainder

GENTLE_POWER = 8  # up to this power, a wave's peaks stay wider than the steps that follow it


@dataclass(frozen=True)
class Forcing:
    """The dependence of the equations on time, as expressions in the parameters."""

    switches: tuple[Expr, ...] = ()  # the times of single jumps or bends
    frequencies: tuple[Expr, ...] = ()  # angular frequencies of sines and cosines
    unknown: bool = False  # whether time also enters in some other form
    sharp: tuple[Expr, ...] = ()  # angular frequencies of the waves that may become brief pulses
    periods: tuple[Expr, ...] = ()  # of remainders and events; steps end at their breakpoints

    @property
    def seasonal(self) -> bool:
        return bool(self.frequencies or self.periods)

    @property
    def steady(self) -> bool:
        """Whether the equations are autonomous after the last switch."""
        return not (self.seasonal or self.unknown)


def _sharpens(node: Expr) -> bool:
    """Whether a function can turn a smooth wave into brief pulses."""
    if node.is_Pow:
        return not (node.exp.is_Number and abs(node.exp) <= GENTLE_POWER)
    return isinstance(node, Comparison | Maximum | algebra.Exp | algebra.Tanh)


def _slope(line: Expr) -> Expr | None:
    straight = algebra.is_linear(line, frozenset([TIME])) and not sizes_in(line)
    return line.diff(TIME) if straight else None


def _period(remainder: Expr) -> Expr | None:
    """The period of a remainder such as `t % 365` or `floor(t/365) % 2`; else None."""
    dividend, divisor = remainder.args
    if isinstance(dividend, algebra.Floor) and divisor.is_Number and float(divisor).is_integer():
        dividend = dividend.args[0]
    slope = _slope(dividend)
    return divisor / slope if slope and not (divisor.has(TIME) or sizes_in(divisor)) else None


def read_forcing(formulas: Sequence[Expr]) -> Forcing:
    """Classify every occurrence of time in the formulas."""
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
        # The steps stop at each breakpoint of what is piecewise linear, however brief.
        sharpened |= _sharpens(node) and slope_in_time(node) is None
        sharpened |= isinstance(node, Comparison) and None in map(slope_in_time, node.args)
        pending += [(argument, sharpened) for argument in node.args]
    return Forcing(tuple(switches), tuple(frequencies), unknown, tuple(sharp), tuple(periods))
