"""Inferences from species' names: detritus, plants and misspellings."""

import difflib
import re
import unicodedata

_DETRITUS = re.compile(
    r"(?i)(?!.*\b(bacteria|feeders?|eaters?|attached)\b).*"
    r"(\bdetrit(us|al)\b|\b[dp]o[mc]\b|organic (matter|carbon|material)"
    r"|\b(debris|carrion|discards|litter)\b)"
)
_PLANT = re.compile(r"(?i)\b(algae?|diatoms?|phytoplankton|periphyton|macrophytes?|plants?|grass)$")
MIN_SIMILAR_LENGTH = 6  # characters; shorter names are never taken for misspellings
MIN_SIMILARITY = 0.9  # difflib's ratio, from which two names may be one


def plain(name: str) -> str:
    """A name without the case and punctuation in which two spellings of one species may differ."""
    return re.sub(r"[\s._]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def is_detritus(name: str) -> bool:
    return bool(_DETRITUS.match(plain(name)))


def is_basal_name(name: str) -> bool:
    return is_detritus(name) or bool(_PLANT.search(plain(name)))


def are_similar(a: str, b: str) -> bool:
    """Whether two names may be one misspelt. `sp. 1` and `sp. 2`, or `sp. A` and `B`, are not."""
    a, b = (re.sub(r"\d+|\b\w\b|\b[ivx]+\b", "", plain(name)) for name in (a, b))
    if a == b or min(len(a), len(b)) < MIN_SIMILAR_LENGTH:
        return False
    matcher = difflib.SequenceMatcher(None, a, b)
    return matcher.quick_ratio() >= MIN_SIMILARITY and matcher.ratio() >= MIN_SIMILARITY
