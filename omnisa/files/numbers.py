"""Numbers as people write them: with decimal commas, and with thousands separators."""

import re
from collections.abc import Iterable

_SIGN, _EXPONENT = "[-+−]?", r"(?:[eE][-+]?\d+)?"
_COMMA = re.compile(rf"{_SIGN}\d*,\d+{_EXPONENT}")
_POINT = re.compile(rf"{_SIGN}(?:\d+\.?\d*|\.\d+){_EXPONENT}")
_EITHER = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([,.])\d{{3}}")
"""As 1,250: the mark may be decimal, or a separator."""
_GROUPED = re.compile(
    rf"{_SIGN}[1-9]\d{{0,2}}(?P<separator>[,. '’])(?:\d{{3}}(?P=separator)|\d\d,)*\d{{3}}"
    r"(?:(?!(?P=separator))(?P<mark>[,.])\d+)?"
)
_OTHER = {",": ".", ".": ","}


def _grouped(text: str) -> re.Match[str] | None:
    """For a number whose separators leave no doubt."""
    return None if _EITHER.fullmatch(text) else _GROUPED.fullmatch(text)


def is_number(text: str) -> bool:
    return bool(_POINT.fullmatch(text) or _COMMA.fullmatch(text) or _grouped(text))


class Marks:
    """What a file's other cells show about a number such as 1,250."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        self.decimal: set[str] = set()
        self.separators: set[str] = set()
        for cell in (cell for cell in cells if "," in cell or cell.count(".") > 1):
            if match := _grouped(cell):
                self.separators.add(match["separator"])
                self.decimal.add(match["mark"] or _OTHER.get(match["separator"], ""))
            elif _COMMA.fullmatch(cell) and (delimiter == ";" or not _EITHER.fullmatch(cell)):
                self.decimal.add(",")
        # With semicolons a comma is taken as decimal, unless the file shows otherwise.
        if "," in self.separators and "." not in self.separators and delimiter == ";":
            self.decimal.discard(",")

    def plain(self, text: str) -> str | None:
        """The number as Python writes it; None if it could be either of two."""
        if match := _grouped(text):
            text = text.replace(match["separator"], "")
        elif match := _EITHER.fullmatch(text):
            mark = match[1]
            if mark in self.separators:
                return None if mark in self.decimal else text.replace(mark, "").replace("−", "-")
            if (mark == ",") != ("," in self.decimal):
                return None
        return text.replace("−", "-").replace(",", ".").replace("_", " ")
