"""A codec error handler that spells out what a terminal's code page lacks: α as alpha."""

import codecs
import unicodedata

SPELLED_OUT = "omnisa-spelled-out"
_PLAIN = {"−": "-", "–": "-", "─": "-", "━": "-", "…": "...", "≤": "<=", "≥": ">=", "×": "x"}


def spelled(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK") and " LETTER " in name and " WITH " not in name:
        word = name.split()[-1].replace("LAMDA", "LAMBDA")
        return word.title() if "CAPITAL" in name else word.lower()
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or bare or character.encode("ascii", "backslashreplace").decode()


def _handle(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELLED_OUT, _handle)
