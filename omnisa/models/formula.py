"""The formula language, with its own parser: no text of the user's is ever run as Python."""

import functools
import graphlib
import math
import re
from collections.abc import Callable, Collection, Mapping

import sympy
from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.algebra import Equal, Less, LessEqual, Where
from omnisa.util.errors import InputError, at, unknown

MAX_LENGTH = 50_000  # characters in one formula
MAX_NESTING = 60
MAX_SIZE = 100_000  # operations in one formula, with its definitions written out

_EQUALITY_MARGIN = 1e-300  # added to an event function, so that equality counts as true
NAME = re.compile(r"[^\W\d]\w*")
RESERVED = ("t", "if", "else", "and", "or", "not")
TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")
TYPOGRAPHY = str.maketrans("−–×·⋅", "--***")
FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "exp": algebra.Exp,
    "log": sympy.log,
    "ln": sympy.log,
    "sqrt": sympy.sqrt,
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tanh": algebra.Tanh,
    "tan": lambda x: sympy.sin(x) * algebra.Inverse(sympy.cos(x)),
    "atan": algebra.ArcTan,
    "sinh": lambda x: algebra.Tanh(x) * FUNCTIONS["cosh"](x),  # no cancellation near 0
    "cosh": lambda x: (algebra.Exp(x) + algebra.Exp(-x)) / 2,
    "erf": algebra.Erf,
    "log10": lambda x: algebra.Logarithm(x, 10.0),
    "log2": lambda x: algebra.Logarithm(x, 2.0),
    "floor": algebra.Floor,
    "ceil": lambda x: -algebra.Floor(-x),
    "sign": lambda x: Less(0, x) - Less(x, 0),
    "abs": algebra.Absolute,
    "min": algebra.minimum,
    "max": algebra.maximum,
}
COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": Less,
    "<=": LessEqual,
    ">": lambda a, b: Less(b, a),
    ">=": lambda a, b: LessEqual(b, a),
    "==": Equal,
    "!=": lambda a, b: 1 - Equal(a, b),
}


def _float(value: float) -> Expr:
    if not math.isfinite(value):
        raise InputError("a number in it is too large, or has no value (as 1/0 has none).")
    return sympy.Float(value) if value else sympy.S.Zero


def apply(function: Callable[..., Expr], *arguments: Expr) -> Expr:
    """Apply a function, folding constants as floats so that 9**9**9**9 overflows at once."""
    if all(argument.is_Number for argument in arguments):
        numbers = {f"a{k}": float(argument) for k, argument in enumerate(arguments)}
        return _float(float(algebra.evaluate(function(*sympy.symbols(list(numbers))), numbers)))
    result = function(*arguments)
    coefficient, rest = result.as_coeff_Mul()
    if coefficient.is_Rational and max(abs(coefficient.p), coefficient.q) < 2**53:
        return result
    return _float(float(coefficient)) * rest


def power(base: Expr, exponent: Expr) -> Expr:
    # Whole and half exponents stay exact, and so become multiplications and square roots.
    if exponent.is_Number and abs(exponent) <= 64 and float(2 * exponent).is_integer():
        exponent = sympy.Rational(int(2 * exponent), 2)
    return apply(sympy.Pow, base, exponent)


class _Parser:
    """A recursive-descent parser, with a method for each of Python's levels of precedence."""

    def __init__(self, text: str, names: Mapping[str, Expr]) -> None:
        self.names, self.depth = names, 0
        found = TOKEN.finditer(text.translate(TYPOGRAPHY))
        self.tokens = [("", len(text)), *reversed([(token[0], token.start()) for token in found])]

    def take(self, *choices: str) -> str:
        return self.tokens.pop()[0] if self.tokens[-1][0] in choices else ""

    def expected(self, what: str) -> InputError:
        token, position = self.tokens[-1]
        found = f"{token!r} at character {position + 1}" if token else "the end"
        return InputError(f"expected {what}, but found {found}.")

    def require(self, token: str) -> None:
        if not self.take(token):
            raise self.expected(repr(token))

    def nested(self, rule: Callable[[], Expr]) -> Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"it is nested over {MAX_NESTING} deep. Write it more simply.")
        result = rule()
        self.depth -= 1
        return result

    def parse(self) -> Expr:
        result = self.conditional()
        if self.tokens[-1][0]:
            raise self.expected("an operator such as * or +")
        return result

    def conditional(self) -> Expr:
        value = self.disjunction()
        if not self.take("if"):
            return value
        condition = self.disjunction()
        self.require("else")
        return Where(condition, value, self.nested(self.conditional))

    def disjunction(self) -> Expr:
        first = self.conjunction()
        return Where(first, first, self.nested(self.disjunction)) if self.take("or") else first

    def conjunction(self) -> Expr:
        first = self.comparison()
        return Where(first, self.nested(self.conjunction), 0) if self.take("and") else first

    def comparison(self) -> Expr:
        if self.take("not"):
            return Equal(self.nested(self.comparison), 0)
        left, tests = self.sum(), []
        while sign := self.take(*COMPARISONS):
            right = self.sum()
            tests.append(COMPARISONS[sign](left, right))
            left = right
        return sympy.Mul(*tests) if tests else left

    def sum(self) -> Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return apply(sympy.Add, *terms)

    def product(self) -> Expr:
        factors = [self.signed()]
        while sign := self.take("*", "/", "%"):
            factor = self.signed()
            if sign == "%":
                factors = [apply(algebra.Remainder, apply(sympy.Mul, *factors), factor)]
            else:
                factors.append(factor if sign == "*" else power(factor, -sympy.S.One))
        return apply(sympy.Mul, *factors)

    def signed(self) -> Expr:
        if sign := self.take("+", "-"):
            return self.nested(self.signed) * (-1 if sign == "-" else 1)
        base = self.atom()
        return power(base, self.nested(self.signed)) if self.take("**", "^") else base

    def atom(self) -> Expr:
        if self.take("("):
            inner = self.nested(self.conditional)
            self.require(")")
            return inner
        token = self.tokens[-1][0]
        if re.match(r"\.?[0-9]", token):
            return _float(float(self.take(token)))
        if not NAME.fullmatch(token) or token in RESERVED[1:]:
            raise self.expected("a number, a name or '('")
        self.take(token)
        if self.take("("):
            return self.call(token)
        if token not in self.names:
            raise unknown("name", token, self.names)
        return self.names[token]

    def call(self, name: str) -> Expr:
        if name in self.names and name not in FUNCTIONS:
            raise InputError(f"{name!r} is no function. To multiply, write {name}*(...).")
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS)
        arguments = [self.nested(self.conditional)]
        while self.take(","):
            arguments.append(self.nested(self.conditional))
        self.require(")")
        if (len(arguments) > 1) != (name in ("min", "max")):
            count = "two or more arguments" if len(arguments) == 1 else "one argument"
            raise InputError(f"{name} takes {count}, but has {len(arguments)}.")
        return apply(FUNCTIONS[name], *arguments)


def check_size(expression: Expr) -> Expr:
    """Return the expression, unless it is too large, too deep or has a non-finite constant."""

    @functools.cache
    def measure(node: Expr) -> tuple[int, int]:
        if node.is_Atom and not node.is_Symbol and not (node.is_real and math.isfinite(node)):
            raise InputError("a part of it has no finite, real value.")
        sizes, depths = zip((1, 0), *map(measure, node.args), strict=True)
        return sum(sizes), 1 + max(depths)

    size, depth = measure(expression)
    if size > MAX_SIZE or depth > 2 * MAX_NESTING:
        raise InputError(
            f"with its definitions written out it is too large: the limits are {MAX_SIZE:,} "
            f"operations and {2 * MAX_NESTING} levels. Write it more simply."
        )
    return expression


def parse(text: str, names: Mapping[str, Expr]) -> Expr:
    """Parse a formula, replacing each of the `names` by its expression."""
    with at(f"in {text if len(text) <= 100 else text[:97] + '...'!r}"):
        if len(text) > MAX_LENGTH:
            raise InputError(f"it has over {MAX_LENGTH:,} characters. Split it into definitions.")
        try:
            return check_size(_Parser(text, names).parse())
        except RecursionError:
            raise InputError("it is nested too deeply. Write it more simply.") from None


def _event_function(condition: Expr, varying: Collection[str]) -> Expr:
    convert = functools.partial(_event_function, varying=varying)
    if not algebra.names_in(condition) & set(varying):
        return Where(condition, algebra.NEVER, -algebra.NEVER)
    if isinstance(condition, Less | LessEqual):
        excess = condition.args[1] - condition.args[0]
        return excess + _EQUALITY_MARGIN if isinstance(condition, LessEqual) else excess
    if condition.is_Mul:
        return algebra.minimum(*map(convert, condition.args))
    if isinstance(condition, Equal) and condition.args[1] == 0:
        return _EQUALITY_MARGIN / 2 - convert(condition.args[0])
    if isinstance(condition, Where):
        test, yes, no = condition.args
        if no == 0 or yes == test:
            combine, other = (algebra.minimum, yes) if no == 0 else (algebra.maximum, no)
            return combine(convert(test), convert(other))
    raise InputError("this should be a condition with <, <=, > or >=, such as N > 500.")


def parse_condition(text: str, names: Mapping[str, Expr], states: Collection[str]) -> Expr:
    """Parse a condition into an event function: continuous, and above 0 where it holds."""
    condition = parse(text, names)
    with at(f"in {text!r}"):
        return _event_function(condition, [*states, algebra.TIME.name])


def definitions_in(definitions: Mapping[str, str], formulas: Collection[str]) -> dict[str, str]:
    """The definitions that the formulas use, directly or through other definitions."""
    found, pending = dict[str, str](), list(formulas)
    while pending:
        for name in set(TOKEN.findall(pending.pop())) & definitions.keys() - found.keys():
            found[name] = definitions[name]
            pending.append(found[name])
    return found


def vocabulary(
    symbols: Collection[str], definitions: Mapping[str, str], series: dict[str, Expr] | None = None
) -> dict[str, Expr]:
    """The expression for each name in a model's formulas. Definitions may come in any order."""
    names = {"pi": _float(math.pi), "t": algebra.TIME} | {s: sympy.Symbol(s) for s in symbols}
    names |= series or {}
    uses = {
        name: [token for token in TOKEN.findall(text[:MAX_LENGTH]) if token in definitions]
        for name, text in definitions.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        loop = " -> ".join(reversed(error.args[1]))
        raise InputError(f"definitions: {loop} refer to each other in a cycle. Break it.") from None
    names |= dict.fromkeys(definitions, sympy.S.Zero)  # so that a misspelling's hint can name them
    for name in order:
        with at(f"definitions.{name}"):
            names[name] = parse(definitions[name], names)
    return names
