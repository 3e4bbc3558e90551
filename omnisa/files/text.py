"""Text and TOML files, in any encoding and with any line ends."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from omnisa.util.errors import InputError, at, log, unknown

_BYTE_ORDER_MARKS = {  # UTF-32 comes first: its little-endian mark starts with that of UTF-16
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "mac_roman"]
# Group 1 is a bare key. Strings and comments are matched too, so that they are skipped.
_BARE_KEY = re.compile(r'''"""[\s\S]*?"""|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*|(\w+)(?=[ \t]*=)''')
_BACKSLASH_HINT = (
    "Between double quotes, TOML takes a backslash as an escape. Write a Windows path with forward "
    "slashes, \"C:/data/web.csv\", or between single quotes, 'C:\\data\\web.csv'."
)


def read_bytes(path: Path) -> bytes:
    if re.search(r"[\b\t\n\f\r]", str(path)):  # as from "data\new.csv"
        raise InputError(f"{str(path)!r} is no file's name. {_BACKSLASH_HINT}")
    try:
        return path.read_bytes()
    except FileNotFoundError:
        if "\\" in path.name:
            fix = "Write its path with / for \\"
            raise InputError(f"{path}: there is no such file. {fix}.") from None
        if beside := sorted(str(other) for other in path.parent.glob(f"*{path.suffix}")):
            raise unknown("file", str(path), beside) from None
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read as a file ({error.strerror}).") from None


def _encoding(path: Path, content: bytes) -> str:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    even, odd = content[::2].count(0), content[1::2].count(0)
    if even + odd > len(content) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode()
    except UnicodeDecodeError as error:
        encoding, line = _code_page(content), content[: error.start].count(b"\n") + 1
        example = content.splitlines()[line - 1].decode(encoding, "replace")[:60]
        log.warning(
            f"{path} is not UTF-8 and does not name its encoding. It was read as {encoding}, so "
            f"that line {line} is {example!r}. If that looks wrong, save the file as UTF-8."
        )
        return encoding
    return "utf-8"


def _code_page(content: bytes) -> str:
    import charset_normalizer

    # A few accents are too little to tell code pages apart, and Western is much the commonest.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|\w[\xb3\xb9\xbf][a-z]", content):
        return "cp1252"
    best = charset_normalizer.from_bytes(content, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def decode(path: Path, content: bytes) -> str:
    """A file's text, in NFC form and with Unix line ends. `path` is only for messages."""
    try:
        text = content.decode(_encoding(path, content))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is damaged. Save it as UTF-8.") from None
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain text, in UTF-8.")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, forgiving unquoted non-ASCII keys and no-break spaces."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("the brackets are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:120] if place else ""
    try:
        # TOML demands quotes around a key such as α, and refuses pasted no-break spaces.
        spaced = text.replace("\xa0", " ")
        return tomllib.loads(_BARE_KEY.sub(lambda m: f'"{m[1]}"' if m[1] else m[0], spaced))
    except (ValueError, RecursionError) as error:
        fix = "Text needs straight quotes, a number a decimal point, and no key may stand twice."
        raise InputError(
            f"this is not valid TOML: {error}{line and f', in `{line}`'}. "
            + (_BACKSLASH_HINT if "\\" in line else fix)
        ) from None


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(path, read_bytes(path))
    with at(path):
        return parse_toml(text)
