"""Names and numbers as they are printed: `alpha_2` is α₂, and 1e-06 is 10⁻⁶."""

import re

from omnisa.report.encoding import spelled

_LETTERS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_DIGITS = str.maketrans("0123456789_", "₀₁₂₃₄₅₆₇₈₉,")
_RAISED = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
GREEK = {spelled(letter): letter for letter in _LETTERS} | {"lam": "λ", "eps": "ε"}


def split(name: str) -> tuple[str, str]:
    """Split a name into its letter and its subscript. A name that is a word has no subscript."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d\w*))?", name)
    if match and (len(match[1]) == 1 or match[1] in GREEK):
        return GREEK.get(match[1], match[1]), match[2] or match[3] or ""
    return name, ""


def typeset(name: str) -> str | None:
    """A name as a symbol in Unicode, which has subscripts only for digits; else None."""
    letter, below = split(name)
    fits = len(letter) == 1 and re.fullmatch(r"[0-9_]*", below)
    return letter + below.translate(_DIGITS) if fits else None


def _power_of_ten(number: re.Match[str]) -> str:
    power = "10" + str(int(number[2])).translate(_RAISED)
    return power if number[1] == "1" else f"{number[1]}×{power}"


def with_printed_numbers(sentence: str) -> str:
    sentence = re.sub(r"(?<![\w.])(\d(?:\.\d+)?)e([+-]\d\d+)\b", _power_of_ten, sentence)
    return re.sub(r"(?<=[ (])-(?=\d)", "−", sentence)
