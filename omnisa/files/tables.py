"""The one reader of tables: CSV in any dialect, and xlsx."""

import csv
import io
import itertools
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from omnisa.files.numbers import NumberFormat, is_number, is_number_or_flag
from omnisa.files.text import decode, read_bytes
from omnisa.util.arrays import Floats, Ints
from omnisa.util.errors import InputError, at, log, unknown

Row = tuple[int, list[str]]  # a line's number and its cells

MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none", "missing", "#div/0!", "#num!", "<na>"}
NOTES = re.compile(r"(?i)(comment|note|reference|remark|source|unit)s?")  # columns to ignore
TIME_COLUMNS = ["t", "time", "day", "year"]
_WORDS = dict.fromkeys(MISSING, "nan") | {"true": "1", "false": "0"}  # as numbers
# Matches `12 g` and `1.2.3`, which are mistyped numbers, but not `1/day`, which is a unit.
_STARTS_AS_A_NUMBER = re.compile(r"[<>~≈]?\s*[-+−]?[.,]?\d(?!\s*/\s*[^\d\s])")
MAX_SNIFFED_ROWS = 60  # rows searched for the header and the delimiter
_NO_NUMBER = "is not a number. Write it plainly, as in 1234.5 or 1e-3"
_AMBIGUOUS = (
    "could have a decimal mark or a thousands separator. Use one decimal mark, and no thousands "
    "separators"
)


@dataclass(frozen=True)
class Table:
    """A table's cells as text, under a header. A column of row names has the header ""."""

    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str

    def place(self, row: int) -> str:
        """The file and line of a row, for messages."""
        return f"{self.path}, line {self.rows[row][0]}"

    def texts(self, column: str) -> list[str]:
        if column not in self.header:
            with at(self.path):
                raise unknown("column", column, filter(None, self.header))
        j = self.header.index(column)
        return [cells[j] for _, cells in self.rows]

    @cached_property
    def _number_format(self) -> NumberFormat:
        return NumberFormat((cell for _, cells in self.rows for cell in cells), self.delimiter)

    def number(self, text: str, row: int, column: str) -> float:
        """The cell's value; NaN if it is empty or NA."""
        plain = self._number_format.normalise(_WORDS.get(text.casefold(), text))
        try:
            return float(plain or "")
        except ValueError:
            problem = _AMBIGUOUS if plain is None else _NO_NUMBER
            raise InputError(f"{self.place(row)}, column {column!r}: {text!r} {problem}.") from None

    def has_numbers(self, column: str) -> bool:
        return any(map(is_number_or_flag, self.texts(column)))

    def numbers(self, column: str, *, complete: bool = False) -> Floats:
        """The column's values. If it must be `complete`, each is finite."""
        texts = self.texts(column)
        values = np.array([self.number(text, row, column) for row, text in enumerate(texts)], float)
        if complete and not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise InputError(
                f"{self.place(row)}, column {column!r}: a number is needed, but the cell holds "
                f"{texts[row]!r}. Fill it in, or remove the row."
            )
        return values

    def sorted_by(self, names: Sequence[str], distinct: bool = True) -> tuple[Ints, Floats]:
        """Sort by the first of the named columns that exists: the row order, and its values."""
        column = next((name for name in names if name in self.header), names[0])
        values = self.numbers(column, complete=True)
        order = np.argsort(values, kind="stable")
        if distinct and (twice := np.flatnonzero(np.diff(values[order]) == 0)).size:
            earlier, row = order[twice[0] : twice[0] + 2]
            raise InputError(
                f"{self.place(row)}, column {column!r}: {values[row]:g} also stands on line "
                f"{self.rows[earlier][0]}. Keep one row for each time."
            )
        return order, values[order]


def _tidy(cell: object) -> str:
    text = " ".join(str("" if cell is None else cell).replace("\u200b", "").split())
    text = text if text.isascii() else unicodedata.normalize("NFC", text)
    # The apostrophe with which a CSV file keeps text from being taken for a formula.
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text


def _split(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(tidied := list(map(_tidy, cells))):
            yield reader.line_num, tidied


def _dialect_score(rows: Sequence[Row], known: Collection[str]) -> tuple[int, int]:
    """The most known names in any row, and the most rows that share a width above 1."""
    folded = {name.casefold() for name in known}
    hits = max((len(folded & {cell.casefold() for cell in cells}) for _, cells in rows), default=0)
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return hits, max(widths.values(), default=0)


def _text_rows(path: Path, content: bytes, known: Collection[str]) -> tuple[list[Row], str]:
    text = re.sub(r'(?i)\A"?sep=."?\n', "\n", decode(path, content))
    try:
        starts = {d: list(itertools.islice(_split(text, d), MAX_SNIFFED_ROWS)) for d in "\t;,| "}
        scores = {mark: _dialect_score(rows, known) for mark, rows in starts.items()}
        hits, agreeing = max(fit for mark, fit in scores.items() if mark != " ")
        if (scores[" "][0] <= hits and (hits or agreeing)) or agreeing == len(starts[" "]) > 1:
            del scores[" "]  # names have spaces in them, so spaces are the last resort
        delimiter = max(scores, key=lambda mark: scores[mark])
        if scores[delimiter][0] == 1 and any(
            len(cells) == 1 and cells[0].casefold() in map(str.casefold, known)
            for _, cells in starts[delimiter]
        ):
            delimiter = "\t"  # one column, whose commas can only be decimal
        return list(_split(text, delimiter)), delimiter
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). Look for an unclosed quote.") from None


def _sheet_cell(cell: object) -> str:
    """A workbook's cell as text. 1.125 gains a zero, so that its point cannot be a separator."""
    text = _tidy(cell)
    return f"{text}0" if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text


def _sheet_rows(path: Path, content: bytes, known: Collection[str]) -> list[Row]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state every sheet's size as one cell
        sheets = [
            [(line, list(map(_sheet_cell, cells))) for line, cells in enumerate(sheet.values, 1)]
            for sheet in book.worksheets
        ]
    except Exception as error:  # a damaged workbook shows as any of many errors
        raise InputError(f"{path}: not a workbook ({error}). Save it as .xlsx or .csv.") from None
    filled = [[row for row in rows if any(row[1])] for rows in sheets]
    return max(filled, key=lambda r: (_dialect_score(r[:MAX_SNIFFED_ROWS], known)[0], len(r) > 1))


def read_rows(path: Path, known: Collection[str]) -> tuple[list[Row], str]:
    """The rows that are neither blank nor comments, and the delimiter."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: the old .xls format cannot be read. Save it as .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        rows, delimiter = _sheet_rows(path, content, known), ""
    else:
        rows, delimiter = _text_rows(path, content, known)
    if not (rows := [row for row in rows if not re.match(r"#+( |$)", row[1][0])]):
        raise InputError(f"{path}: the table is empty. It needs a header and at least one row.")
    return rows, delimiter


def _header_position(rows: Sequence[Row], known: Collection[str]) -> int:
    """The row with the most known names; failing that, the first that is nearly full."""
    hits = [_dialect_score([row], known)[0] for row in rows[:MAX_SNIFFED_ROWS]]
    filled = [sum(map(bool, cells)) for _, cells in rows[:MAX_SNIFFED_ROWS]]
    if max(hits):
        return max(range(len(hits)), key=lambda k: (hits[k], filled[k]))
    enough = min(max(filled), max(max(filled) - 1, 2))
    return next(k for k, count in enumerate(filled) if count >= enough)


def _spelling(name: str, known: Collection[str]) -> str:
    alike = {other for other in known if other.casefold() == name.casefold()}
    return alike.pop() if len(alike) == 1 else name


def _is_note(name: str, column: int, body: Sequence[Row]) -> bool:
    return bool(NOTES.fullmatch(name)) and not any(is_number(cells[column]) for _, cells in body)


def _is_units(first: list[str], rest: Sequence[Row]) -> bool:
    """Whether the first row holds units: no numbers, and words above the numeric columns."""
    n = len(first)
    columns = [[row[j] for _, row in rest if row[j].casefold() not in MISSING] for j in range(n)]
    numeric = [j for j, cells in enumerate(columns) if cells and all(map(is_number, cells))]
    words = [first[j] for j in numeric if first[j].casefold() not in (*_WORDS, "inf", "-inf")]
    # A row with a name is one of the data, however it is filled in.
    others = [cell for j, cell in enumerate(first) if cell and j not in numeric]
    return (
        bool(words)
        and not any(map(_STARTS_AS_A_NUMBER.match, first))
        and all(re.fullmatch(r"(?i)[\[(].*[\])]|\W+|units?|text|name|none|n/?a", c) for c in others)
    )


def read_table(path: Path, known: Collection[str] = ()) -> Table:
    """Read a table whose header may hold the `known` names, in any letter case."""
    rows, delimiter = read_rows(path, known)
    position = _header_position(rows, known)
    line, names = rows[position]
    body = [row for row in rows[position + 1 :] if row[1] != names]
    if not body:
        raise InputError(f"{path}: there are no rows below the header on line {line}.")
    # R writes no header over its row names. Stray decimal commas also lengthen every row.
    first = [cells[0] for _, cells in body]
    counting = first == [str(k + 1) for k in range(len(body))] and len(body) > 1
    longer = all(len(cells) == len(names) + 1 and cells[-1] for _, cells in body)
    if longer and (delimiter != "," or counting or not any(map(is_number, first))):
        names = ["", *names]
    width = max(len(names), *(len(cells) for _, cells in body))
    names = [_spelling(name, known) for name in names] + [""] * (width - len(names))
    for _, cells in body:
        cells += [""] * (width - len(cells))
    if _is_units(body[0][1], body[1:]):
        units = ", ".join(filter(None, body[0][1]))
        log.warning(f"{path}, line {body.pop(0)[0]}: taken as a row of units ({units}).")
    kept = [j for j, name in enumerate(names) if name or any(cells[j] for _, cells in body)]
    for j in kept[1:]:
        if not names[j]:
            number, cells = next(row for row in body if row[1][j])
            raise InputError(
                f"{path}, line {number}: {cells[j]!r} stands in column {j + 1}, which has no "
                f"header on line {line}. Name it, or put quotes around cells that hold a comma."
            )
    kept[1:] = [j for j in kept[1:] if names[j] in known or not _is_note(names[j], j, body)]
    header = [names[j] for j in kept]
    if doubled := [name for name, count in Counter(header).items() if count > 1]:
        raise InputError(
            f"{path}, line {line}: column {doubled[0]!r} stands twice. Rename or remove one."
        )
    if len(kept) < width:
        body = [(number, [cells[j] for j in kept]) for number, cells in body]
    return Table(path, header, body, delimiter)


def as_table(given: Any, folder: Path, known: Collection[str]) -> Table:
    """Read a table from a path, a DataFrame or a dict of columns."""
    if isinstance(given, str | os.PathLike):
        return read_table(folder / given, known)
    try:
        columns = {str(name): list(map(_exact_text, given[name])) for name in given}
        rows = list(enumerate(map(list, zip(*columns.values(), strict=True)), 1))
    except (TypeError, ValueError, IndexError):
        raise InputError(f"{repr(given)[:80]} is no table. Give the name of a file.") from None
    return Table(Path("the table"), list(columns), rows, "")


def _exact_text(cell: object) -> str:
    return f"{cell:.17e}" if isinstance(cell, float) else _tidy(cell)
