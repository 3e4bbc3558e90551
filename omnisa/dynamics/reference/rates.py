"""The rates as they were written, in floats or, where sizes would underflow, in decimals."""

import bisect
import decimal
import functools
import math
import types
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from omnisa.dynamics.reference.web import WebRates
from omnisa.equations.algebra import TIME, Exp, Lookup
from omnisa.equations.ode import BioenergeticRates, Equations
from omnisa.util.arrays import Floats, Mask

SAFE_LOG_SIZE = -100.0  # floats surely do down to this: a product of seven such sizes is a float
MIN_LOG = -300.0  # in floats, log sizes are clipped; for most models that changes no rate
MAX_LOG = 300.0
MAX_RATE = 1e150  # replaces a rate without a value, so that LSODA shortens its step

_WIDE = decimal.Context(20, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
_LN10 = math.log(10)
_POWER, _EXPM1, _LOG1P = map(sympy.Function, ("power", "expm1", "log1p"))


def _never_raising(function: Callable[..., float]) -> Callable[..., float]:
    """The function, with NumPy's answer wherever `math` would raise an error."""
    fallback = getattr(np, function.__name__)

    def guarded(*arguments: float) -> float:
        try:
            return function(*arguments)
        except (ValueError, OverflowError):
            return float(fallback(*map(float, arguments)))

    return guarded


_FLOATS: dict[str, Callable[..., Any]] = {
    **{
        name: _never_raising(getattr(math, name))
        for name in ("log", "log1p", "expm1", "sin", "cos")
    },
    "Tanh": math.tanh,
    "Exp": _never_raising(math.exp),
    "power": _never_raising(math.pow),
    "ArcTan": math.atan,
    "Erf": math.erf,
    "Logarithm": lambda x, base: _FLOATS["log"](x) / math.log(base),
    "Floor": _never_raising(math.floor),
    "Remainder": lambda a, b: a % b if b else math.nan,
    "Inverse": lambda x: 1 / x if x else math.inf,
    "Absolute": abs,
    "Maximum": max,
    "Less": lambda a, b: a < b,
    "LessEqual": lambda a, b: a <= b,
    "Equal": lambda a, b: a == b,
    "Where": lambda condition, a, b: a if condition else b,
}

# These are quicker, but raise an error where there is no value.
_RAISING = _FLOATS | {"Exp": math.exp, "power": math.pow, "log": math.log}


def _wide_exp(x: Decimal | float) -> Decimal:
    """exp(x) as a decimal. It is computed in floats, since the decimals' own functions are slow."""
    tens, rest = divmod(float(x), _LN10)
    if not abs(tens) < decimal.MAX_EMAX:
        return Decimal(_FLOATS["Exp"](float(x)))
    return Decimal(math.exp(rest)).scaleb(int(tens))


def _wide_log(x: Decimal) -> Decimal:
    tens = (x := Decimal(x)).adjusted()
    return Decimal(_FLOATS["log"](float(x.scaleb(-tens))) + tens * _LN10)


def _wide_power(base: Decimal, exponent: Decimal) -> Decimal:
    if exponent == int(exponent):
        return Decimal(base) ** int(exponent) if exponent else Decimal(1)
    return _wide_exp(exponent * _wide_log(base))


def _linear_near_0(function: Callable[[float], float]) -> Callable[[Decimal], Decimal]:
    return lambda x: x if abs(x) < math.exp(SAFE_LOG_SIZE) else Decimal(function(float(x)))


_DECIMALS = {
    **_FLOATS,
    **{name: _linear_near_0(_FLOATS[name]) for name in ("log1p", "expm1", "sin", "Tanh")},
    "cos": lambda x: Decimal(_FLOATS["cos"](float(x))),
    "ArcTan": lambda x: x if abs(x) < math.exp(SAFE_LOG_SIZE) else Decimal(math.atan(x)),
    "Erf": lambda x: (
        x * 2 / Decimal(math.sqrt(math.pi))
        if abs(x) < math.exp(SAFE_LOG_SIZE)
        else Decimal(math.erf(x))
    ),
    "Logarithm": lambda x, base: _wide_log(x) / _wide_log(base),
    "Floor": lambda x: Decimal(x).to_integral_value(decimal.ROUND_FLOOR),
    "Remainder": lambda a, b: a - b * (a / b).to_integral_value(decimal.ROUND_FLOOR),
    "Inverse": lambda x: 1 / x,
    "Exp": _wide_exp,
    "log": _wide_log,
    "power": _wide_power,
}


def _without_cancellation(node: Expr) -> Expr:
    """`exp(u) - 1` and `log(1 + u)`, in the forms that keep the digits of a small u."""
    if node.func is sympy.log:
        number, rest = node.args[0].as_coeff_Add()
        return _LOG1P(rest) if float(number) == 1 else node
    number, rest = node.as_coeff_Add()
    factor, rest = rest.as_coeff_Mul()
    if rest.func is Exp and float(number + factor) == 0:
        return factor * _EXPM1(rest.args[0])
    return node


Function = Callable[[float, Floats], Sequence[float]]  # (t, coordinates) to their rates


def _reader(table: Lookup, kind: Callable[[float], Any]) -> Callable[[float], Any]:
    edges, values = table.edges.tolist(), table.values.tolist()
    return lambda x: kind(values[bisect.bisect_right(edges, float(x))])


class _LambdifiedRates:
    """The rates of all the states, as functions of the time, the sizes and the constants."""

    def __init__(self, equations: Equations, rates: Sequence[Expr]) -> None:
        numbers: dict[Expr, sympy.Dummy] = {}
        tables: dict[str, Lookup] = {}

        @functools.cache
        def prepared(node: Expr) -> Expr:
            """The formula with each number and power named, to be floats or decimals."""
            if node.is_Atom:
                plain = node.is_Symbol or node.is_Integer
                return node if plain else numbers.setdefault(node, sympy.Dummy())
            if isinstance(node, Lookup):
                tables[name := f"table_{len(tables)}"] = node
                return sympy.Function(name)(prepared(node.args[0]))
            node = _without_cancellation(node)
            return (_POWER if node.is_Pow else node.func)(*map(prepared, node.args))

        rates = [prepared(rate) for rate in rates]
        states = [sympy.Symbol(name) for name in equations.states]
        parameters = [sympy.Symbol(name) for name in equations.parameters]
        arguments = [TIME, states, [*parameters, *numbers.values()]]
        options = {"dummify": True, "cse": True, "docstring_limit": 0}
        self.numbers = [float(number) for number in numbers]
        code = sympy.lambdify(arguments, rates, [_FLOATS], **options).__code__
        self.quickly, self.in_floats, self.in_decimals = (
            types.FunctionType(code, names | {n: _reader(one, kind) for n, one in tables.items()})
            for names, kind in ((_RAISING, float), (_FLOATS, float), (_DECIMALS, Decimal))
        )

    def __call__(self, t: float, sizes: list[float], constants: list[float]) -> list[float]:
        try:
            return self.quickly(t, sizes, constants)
        except (ValueError, OverflowError):
            return self.in_floats(t, sizes, constants)


_lambdified = functools.lru_cache(maxsize=16)(_LambdifiedRates)


def _bounded(rates: list[float]) -> list[float]:
    if abs(sum(rates)) < MAX_RATE:
        return rates
    return [f if abs(f) < MAX_RATE else math.copysign(MAX_RATE, f) for f in rates]


class Rates:
    """The rates of one run, for any choice of the states that are in log size."""

    def __init__(self, equations: Equations, parameters: Floats) -> None:
        self.given, self.parameters, self.formulas = equations.rates, parameters, None
        self.constants = parameters.tolist()
        self.function: Callable[[float, list[float], list[float]], list[float]]
        if callable(self.given):
            self.function = self._in_python
        elif isinstance(self.given, BioenergeticRates):
            web = WebRates(self.given, dict(zip(equations.parameters, parameters, strict=True)))
            self.function = lambda _, sizes, __: web(np.array(sizes)).tolist()
        else:
            self.formulas = _lambdified(equations, self.given)
            self.function = self.formulas.__call__
            self.constants += self.formulas.numbers

    def _in_python(self, t: float, sizes: list[float], _: object) -> list[float]:
        """The user's rates; NaN if they raise, since SciPy may try sizes that no run has had."""
        assert callable(self.given)
        row = np.array([t]), np.array([sizes]), self.parameters[None]
        return self.given(*row, (Exception,))[0].tolist()

    def plain(self, t: float, sizes: Floats) -> Floats:
        """The rates of the sizes themselves."""
        return np.array(self.function(t, sizes.tolist(), self.constants), float)

    def in_floats(self, logged: Mask) -> Function:
        """The rates of the coordinates, with the log sizes clipped to the range of floats."""
        function, constants, exp = self.function, self.constants, math.exp
        places = np.flatnonzero(logged).tolist()

        def rates(t: float, z: Floats) -> list[float]:
            x = z.tolist()
            for i in places:
                log = x[i]
                x[i] = exp(log if MIN_LOG < log < MAX_LOG else MIN_LOG if log < 0 else MAX_LOG)
            values = function(t, x, constants)
            for i in places:
                values[i] /= x[i]
            return _bounded(values)

        return rates

    def at_any_depth(self, logged: Mask) -> Function:
        """The rates of the coordinates in slow decimals; in floats for a web or a function."""
        if not self.formulas:
            return self.in_floats(logged)
        function, logs = self.formulas.in_decimals, logged.tolist()
        constants = [_WIDE.create_decimal(number) for number in self.constants]

        def rates(t: float, z: Floats) -> list[float]:
            with decimal.localcontext(_WIDE):
                pairs = zip(z.tolist(), logs, strict=True)
                x = [_wide_exp(value) if log else Decimal(value) for value, log in pairs]
                values = zip(function(Decimal(t), x, constants), x, logs, strict=True)
                return _bounded([float(f / size if log else f) for f, size, log in values])

        return rates
