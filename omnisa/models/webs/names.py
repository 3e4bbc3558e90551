"""What the names in a food web give away."""

import difflib
import re
import unicodedata

_DETRITUS = re.compile(
    r"(?i)(?!.*\b(bacteria|feeders?|eaters?|attached)\b).*"
    r"(\bdetrit(us|al)\b|\b[dp]o[mc]\b|organic (matter|carbon|material)"
    r"|\b(debris|carrion|discards|litter)\b)"
)
_PLANT = re.compile(r"(?i)\b(algae?|diatoms?|phytoplankton|periphyton|macrophytes?|plants?|grass)$")
SHORTEST_MISSPELT, ALIKE = 6, 0.9
"""Names of this length that are this alike may be one."""


def plain(name: str) -> str:
    """A name without the marks in which two spellings of one species differ."""
    return re.sub(r"[\s._]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def is_detritus(name: str) -> bool:
    return bool(_DETRITUS.match(plain(name)))


def is_basal(name: str) -> bool:
    return is_detritus(name) or bool(_PLANT.search(plain(name)))


def are_alike(a: str, b: str) -> bool:
    """Not if they differ only in a number or a letter of their own, as `sp. 1` and `sp. 2` do."""
    a, b = (re.sub(r"\d+|\b\w\b|\b[ivx]+\b", "", plain(name)) for name in (a, b))
    if a == b or min(len(a), len(b)) < SHORTEST_MISSPELT:
        return False
    matcher = difflib.SequenceMatcher(None, a, b)
    return matcher.quick_ratio() >= ALIKE and matcher.ratio() >= ALIKE
