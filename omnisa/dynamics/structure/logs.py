"""Expressions of the sizes, rewritten to keep their values however small the sizes get.

A size of exp(-1000) is 0 as a float. In a sum or a product that does no harm. But in a ratio, a
power, a logarithm or a comparison it does, so those are worked out from the log sizes.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, S

from omnisa.dynamics.structure.symbols import coordinate, size
from omnisa.equations import algebra
from omnisa.equations.algebra import Absolute, Exp, Less, Maximum, Where

BOTTOM = -1e200  # an absent state's log size in an exponent, where -inf could give inf - inf
ABSENT = -1e150  # an exponent below this holds an absent state; no run sinks so deep
MAX_EXPONENT = 700  # short of overflow, so that a weight of 0 still gives 0
MIN_SAFE_SUM = 1e-280  # a smaller sum may have lost terms to underflow


class Scaled(NamedTuple):
    """The number `weight * exp(exponent)`, whose weight neither underflows nor overflows."""

    weight: Expr
    exponent: Expr

    @property
    def value(self) -> Expr:
        if self.exponent == 0:
            return self.weight
        return self.weight * Exp(algebra.minimum(self.exponent, sympy.Float(MAX_EXPONENT)))

    @property
    def weight_if_present(self) -> Expr:
        if self.exponent == 0:
            return self.weight
        return Where(Less(ABSENT, self.exponent), self.weight, 0)


def _gate(weight: Expr) -> Expr:
    """The factors that can hold a weight at 0. A factor such as 1 - x only passes through 0."""

    def passes_0(factor: Expr) -> bool:
        moves = any(symbol.name[0] in "xz" for symbol in factor.free_symbols)
        return factor.is_Add and moves and not factor.has(algebra.Step, Maximum)

    return sympy.Mul(*(factor for factor in sympy.Mul.make_args(weight) if not passes_0(factor)))


class InLogs:
    """Rewrites expressions in the coordinates; a logged state's size stands for `exp(z)`.

    `plain` gives the rewritten expression, and `scaled` gives it as a `Scaled`. Unless
    `underflow_safe`, a few forms are left as they are, for speed: they give NaN where they would
    underflow. The run then stalls, and is solved again in the safe form.
    """

    def __init__(self, logged: Sequence[bool], underflow_safe: bool) -> None:
        self.underflow_safe = underflow_safe
        self.signed = {size(i): coordinate(i) for i, log in enumerate(logged) if not log}
        self.logs = {size(i): Maximum(coordinate(i), BOTTOM) for i, log in enumerate(logged) if log}
        self.plain, self.scaled = functools.cache(self._plain), functools.cache(self._scaled)

    def per_head(self, inflow: Expr, i: int) -> Expr:
        """The inflow over the size of state i. It is exactly 0 if its sources are absent.

        Its terms are added before the division, which may overflow, so that it keeps their sign.
        """
        scaled = self.scaled(inflow, True)
        return Scaled(scaled.weight_if_present, scaled.exponent - self.logs[size(i)]).value

    def log_of(self, size: Expr) -> Expr:
        """The log of a size, exact however small it is: -inf for 0, and NaN below 0."""
        weight, exponent = self.scaled(size, True)
        if weight.is_Number and weight <= 0:
            return sympy.nan if weight < 0 else -sympy.oo
        if exponent == 0:
            return sympy.log(weight)
        return Where(Less(ABSENT, exponent), sympy.log(weight) + exponent, -sympy.oo)

    def _is_sensitive_power(self, node: Expr) -> bool:
        """Whether this is a fractional or negative power of something that can underflow."""
        if not node.is_Pow or (node.exp.is_Integer and node.exp > 0):
            return False
        return self.scaled(node.base, self.underflow_safe).exponent != 0

    def _is_ratio(self, node: Expr) -> bool:
        """Whether a product divides by something that can vanish."""
        powers = filter(self._is_sensitive_power, sympy.Mul.make_args(node))
        return any(p.exp < 0 if p.exp.is_Number else self.underflow_safe for p in powers)

    def _plain(self, node: Expr) -> Expr:
        if node.is_Atom:
            return self.signed.get(node, node)
        if node.func is sympy.log:
            return self._log(node.args[0])
        if self._is_sensitive_power(node) or (node.is_Mul and self._is_ratio(node)):
            return self.scaled(node, True).value
        if isinstance(node, algebra.Comparison):
            excess = self.scaled(node.args[1] - node.args[0], False)
            if excess.exponent != 0:
                return node.func(0, excess.weight_if_present)
        return node.func(*map(self.plain, node.args))

    def _log(self, argument: Expr) -> Expr:
        weight, exponent = self.scaled(argument, self.underflow_safe)
        if argument.is_Add and self.underflow_safe:
            return self.log_of(argument)
        if argument.is_Add and exponent != 0:
            total = self.plain(argument)
            return sympy.log(total) + Where(Less(total, MIN_SAFE_SUM), sympy.nan, 0)
        return sympy.log(weight) + exponent.xreplace({z: z.args[0] for z in self.logs.values()})

    def _scaled(self, node: Expr, exact: bool) -> Scaled:
        """Split off the exponent. `exact` allows that a parameter in `I + imports` may be 0."""
        if node in self.logs:
            return Scaled(S.One, self.logs[node])
        if node.func is Exp and node.free_symbols:
            return Scaled(S.One, self.plain(node.args[0]))
        if node.is_Mul:
            weights, exponents = zip(*(self.scaled(f, exact) for f in node.args), strict=True)
            weight, exponent = sympy.Mul(*weights), sympy.Add(*exponents)
            for factor, own in zip(node.args, exponents, strict=True):
                if own != 0 and factor.is_Pow and factor.exp.is_negative and factor.base.is_Add:
                    # A share of states that are all absent has no value, and no limit.
                    weight *= Where(Less(-ABSENT, own) * Less(ABSENT, exponent), sympy.nan, 1)
            return Scaled(weight, exponent)
        if node.is_Pow:
            divides = node.exp.is_Number and node.exp < 0
            weight, exponent = self.scaled(node.base, self.underflow_safe if divides else exact)
            power = self.plain(node.exp)
            return Scaled(S.One if weight == 1 else weight**power, exponent * power)
        if node.is_Add:
            return self._sum(node, [self.scaled(term, exact) for term in node.args], exact)
        if isinstance(node, Maximum):
            return self.scaled(Where(Less(*node.args), *reversed(node.args)), exact)
        if isinstance(node, Absolute):
            weight, exponent = self.scaled(node.args[0], exact)
            return Scaled(Absolute(weight), exponent)
        if isinstance(node, Where):
            a, b = (self.scaled(branch, exact) for branch in node.args[1:])
            condition = self.plain(node.args[0])
            if len(shared := {branch.exponent for branch in (a, b) if branch.weight != 0}) == 1:
                return Scaled(Where(condition, a.weight, b.weight), *shared)
            return Scaled(*(Where(condition, *pair) for pair in zip(a, b, strict=True)))
        return Scaled(self.plain(node), S.Zero)

    def _sum(self, node: Expr, terms: Sequence[Scaled], exact: bool) -> Scaled:
        """Add scaled terms relative to their largest exponent, as log-sum-exp does."""
        if len({term.exponent for term in terms}) == 1:
            return Scaled(sympy.Add(*(term.weight for term in terms)), terms[0].exponent)
        if any(term.exponent == 0 and (term.weight.is_Number or not exact) for term in terms):
            return Scaled(self.plain(node), S.Zero)
        # A term with no weight must not set the scale for the others.
        gates = [_gate(term.weight) for term in terms]
        terms = [
            Scaled(w, e if gate.is_Number else Where(gate, e, BOTTOM))
            for (w, e), gate in zip(terms, gates, strict=True)
        ]
        top = algebra.maximum(*(term.exponent for term in terms))
        return Scaled(sympy.Add(*(w * Exp(e - top) for w, e in terms)), top)
