"""Numbers as people write them: with decimal commas, and with thousands separators."""

import re
from collections.abc import Iterable

_SIGN, _EXPONENT = "[-+−]?", r"(?:[eE][-+]?\d+)?"
_DECIMAL_COMMA = re.compile(rf"{_SIGN}\d*,\d+{_EXPONENT}")
_DECIMAL_POINT = re.compile(rf"{_SIGN}(?:\d+\.?\d*|\.\d+){_EXPONENT}")
_AMBIGUOUS = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([,.])\d{{3}}")  # such as 1,250
_GROUPED = re.compile(
    rf"{_SIGN}[1-9]\d{{0,2}}(?P<separator>[,. '’])(?:\d{{3}}(?P=separator)|\d\d,)*\d{{3}}"
    r"(?:(?!(?P=separator))(?P<mark>[,.])\d+)?"
)
_OTHER_MARK = {",": ".", ".": ","}


def _grouped(text: str) -> re.Match[str] | None:
    """Match a number whose thousands separators are unambiguous."""
    return None if _AMBIGUOUS.fullmatch(text) else _GROUPED.fullmatch(text)


def is_number(text: str) -> bool:
    return bool(_DECIMAL_POINT.fullmatch(text) or _DECIMAL_COMMA.fullmatch(text) or _grouped(text))


def is_number_or_flag(text: str) -> bool:
    return is_number(text) or text.lower() in ("true", "false")


class NumberFormat:
    """A file's decimal marks and thousands separators, inferred from its unambiguous cells."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        self.decimal: set[str] = set()
        self.separators: set[str] = set()
        semicolons = delimiter == ";"
        for cell in (cell for cell in cells if "," in cell or cell.count(".") > 1):
            if match := _grouped(cell):
                self.separators.add(match["separator"])
                self.decimal.add(match["mark"] or _OTHER_MARK.get(match["separator"], ""))
            elif _DECIMAL_COMMA.fullmatch(cell) and (semicolons or not _AMBIGUOUS.fullmatch(cell)):
                self.decimal.add(",")
        # With semicolons a comma is taken as decimal, unless the file shows otherwise.
        if "," in self.separators and "." not in self.separators and semicolons:
            self.decimal.discard(",")

    def normalise(self, text: str) -> str | None:
        """The number in Python's notation, or None if it remains ambiguous."""
        if match := _grouped(text):
            text = text.replace(match["separator"], "")
        elif match := _AMBIGUOUS.fullmatch(text):
            mark = match[1]
            if mark in self.separators:
                return None if mark in self.decimal else text.replace(mark, "").replace("−", "-")
            if (mark == ",") != ("," in self.decimal):
                return None
        return text.replace("−", "-").replace(",", ".").replace("_", " ")
