"""Formulas as MathML, with their terms in the order in which they were written.

SymPy's printer would show them as SymPy holds them: sorted, and with signs and divisions moved.
"""

import ast

from markupsafe import Markup

from omnisa.models.formula import TOKEN, TYPOGRAPHY
from omnisa.report.text.symbols import split

MAX_LENGTH = 400  # characters; browsers break no lines in MathML, so a longer formula stays text
_WORDS = {"^": "**"} | {word: word for word in ("if", "else", "and", "or", "not")}
_SIGNS = {ast.Add: "+", ast.Sub: "−", ast.UAdd: "+", ast.USub: "−", ast.Mod: "mod", ast.Not: "¬"}
_SIGNS |= {ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠"}
_SIGNS |= {ast.And: "∧", ast.Or: "∨"}
_THIN = Markup('<mspace width="0.17em"></mspace>')
CHOICE, LOGIC, COMPARISON, SUM, PRODUCT, FRACTION, POWER, ATOM = range(8)  # rising precedence


def _tag(name: str, *parts: str) -> Markup:
    """A MathML element. Parts that are not markup are escaped."""
    return Markup(f"<{name}>{{}}</{name}>").format(Markup().join(parts))


def _row(*parts: str) -> Markup:
    return _tag("mrow", *parts)


def _sign(operator: ast.AST) -> Markup:
    return _tag("mo", _SIGNS[type(operator)])


def _bracketed(*parts: str) -> Markup:
    return _row(_tag("mo", "("), *parts, _tag("mo", ")"))


def _symbol(name: str) -> Markup:
    letter, below = split(name)
    subscript = _tag("mn" if below[:1].isdigit() else "mtext", below.replace("_", ","))
    return _tag("msub", _tag("mi", letter), subscript) if below else _tag("mi", letter)


class _Typesetter:
    def __init__(self, text: str) -> None:
        """Parse with Python's grammar. Token k becomes `_k`, so that `lambda` can be a name."""
        self.tokens = TOKEN.findall(text.translate(TYPOGRAPHY))
        plain = (
            _WORDS.get(token, f"_{k}" if token[-1].isalnum() or token[-1] in "_." else token)
            for k, token in enumerate(self.tokens)
        )
        self.tree = ast.parse(" ".join(plain), mode="eval").body

    def within(self, node: ast.expr, precedence: int) -> Markup:
        """Typeset a node, in brackets if it binds less tightly than `precedence`."""
        written, own = self.write(node)
        return written if own >= precedence else _bracketed(written)

    def _arithmetic(self, left: ast.expr, op: ast.operator, right: ast.expr) -> tuple[Markup, int]:
        match op:
            case ast.Div():
                above, below = self.within(left, CHOICE), self.within(right, CHOICE)
                return _tag("mfrac", above, below), FRACTION
            case ast.Pow():
                return _tag("msup", self.within(left, ATOM), self.within(right, CHOICE)), POWER
            case ast.Mult():
                second = self.within(right, FRACTION if isinstance(right, ast.UnaryOp) else PRODUCT)
                times = _tag("mo", "·") if second.striptags()[0] in "0123456789.−" else _THIN
                return _row(self.within(left, PRODUCT), times, second), PRODUCT
            case ast.Mod():
                first, second = self.within(left, PRODUCT), self.within(right, POWER)
                return _bracketed(first, _sign(op), second), ATOM
        second = self.within(right, FRACTION if isinstance(right, ast.UnaryOp) else PRODUCT)
        return _row(self.within(left, SUM), _sign(op), second), SUM

    def _call(self, name: str, arguments: list[ast.expr]) -> Markup:
        inside = _tag("mo", ",").join(self.within(one, CHOICE) for one in arguments)
        if name == "sqrt":
            return _tag("msqrt", inside)
        return _row(_tag("mi", name), _bracketed(inside))

    def write(self, node: ast.expr) -> tuple[Markup, int]:
        """Return a node's MathML and its precedence."""
        match node:
            case ast.Name(place):
                token = self.tokens[int(place[1:])]
                return (_tag("mn", token) if token[0] in "0123456789." else _symbol(token)), ATOM
            case ast.BinOp(left, op, right):
                return self._arithmetic(left, op, right)
            case ast.UnaryOp(op, operand):
                precedence = LOGIC if isinstance(op, ast.Not) else PRODUCT
                return _row(_sign(op), self.within(operand, PRODUCT)), precedence
            case ast.Call(ast.Name(place), arguments):
                return self._call(self.tokens[int(place[1:])], arguments), ATOM
            case ast.Compare(left, ops, others):
                rest = (_sign(op) + self.within(x, SUM) for op, x in zip(ops, others, strict=True))
                return _row(self.within(left, SUM), *rest), COMPARISON
            case ast.BoolOp(op, values):
                return _row(_sign(op).join(self.within(x, COMPARISON) for x in values)), LOGIC
            case ast.IfExp(test, body, other):
                words = (_tag("mtext", f"\u2002{word}\u2002") for word in ("if", "else"))
                first, second, last = (self.within(x, LOGIC) for x in (body, test, other))
                return _row(first, next(words), second, next(words), last), CHOICE
        raise SyntaxError


def equation(name: str, formula: str, is_rate: bool = False) -> Markup | None:
    """Typeset `name = formula`, or d name/dt for a rate. None if it is no formula, or too long."""
    if len(formula) > MAX_LENGTH:
        return None
    try:
        typesetter = _Typesetter(formula)
        right = typesetter.within(typesetter.tree, CHOICE)
    except (SyntaxError, KeyError, RecursionError):
        return None
    left, d = _symbol(name), _tag("mtext", "d")
    if is_rate:
        left = _tag("mfrac", _row(d, left), _row(d, _tag("mi", "t")))
    return Markup('<math displaystyle="true">{}{}{}</math>').format(left, _tag("mo", "="), right)
