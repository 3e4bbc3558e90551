"""A food web's links, from a table of links or a diet matrix, and its trophic levels."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from omnisa.arrays import Floats, Mask
from omnisa.errors import InputError, at, log, some
from omnisa.files.numbers import is_number
from omnisa.files.tables import MISSING, Table, read_table

_HEADERS = (("resource", "consumer"), ("prey", "predator"))
_WEIGHT = re.compile(r"(?i)weight|strength|value|link|flow|fraction|proportion|freq(uency)?")
_TOTAL = re.compile(r"(?i)(grand )?totals?|sums?|\(?1 ?- ?sum\)?")


@dataclass(frozen=True)
class Web:
    species: list[str]
    eats: Mask
    """`eats[consumer, resource]`."""

    @cached_property
    def heights(self) -> Floats:
        """Prey-averaged trophic levels: 1 for a producer, else 1 + the mean of its prey's."""
        diet = self.eats / np.maximum(self.eats.sum(axis=1, keepdims=True), 1)
        return np.linalg.solve(np.eye(len(diet)) - diet, np.ones(len(diet)))

    @cached_property
    def levels(self) -> list[int]:
        return [int(height + 0.5 + 1e-9) for height in self.heights]

    @property
    def links(self) -> list[tuple[int, int]]:
        return [(int(resource), int(consumer)) for consumer, resource in np.argwhere(self.eats)]

    @cached_property
    def omnivorous(self) -> list[tuple[int, int]]:
        """The links to prey below the consumer's main prey, which is one level under its own."""
        main = {}
        for consumer, row in enumerate(self.eats):
            below = [self.levels[prey] for prey in np.flatnonzero(row)]
            main[consumer] = max((k for k in below if k < self.levels[consumer]), default=0)
        return [(r, c) for r, c in self.links if self.levels[r] < main[c]]


def _listed(table: Table, columns: tuple[str, str]) -> list[tuple[str, str]]:
    links = list(zip(*map(table.texts, columns), strict=True))
    for row, link in enumerate(links):
        for column, name in zip(columns, link, strict=True):
            if name.casefold() in MISSING:
                raise InputError(
                    f"{table.place(row)}: the {column} is {name!r}. Name it, or remove the row."
                )
    if column := next(filter(_WEIGHT.fullmatch, table.header), ""):
        log.warning(f"{table.path}: a {column} of 0 means no link; its size is not used.")
        absent = [
            re.fullmatch(r"(?i)0+([.,]0*)?(e.0+)?|false", text) for text in table.texts(column)
        ]
        return [link for link, zero in zip(links, absent, strict=True) if not zero]
    return links


def _plain(name: str) -> str:
    """A name without the marks in which two spellings of one species differ."""
    return re.sub(r"[\s._]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def _matrix(table: Table, consumers: str) -> list[tuple[str, str]]:
    names, links, gaps = table.texts(table.header[0]), [], 0
    counts, spellings = Counter(names), {_plain(name): name for name in names}
    for row, name in enumerate(names):
        if not name or counts[name] > 1:
            raise InputError(
                f"{table.place(row)}: the row's name is {name!r}. In a diet matrix, begin each "
                "row with the name of its own species."
            )
    if totals := [name for name in names + table.header[1:] if _TOTAL.fullmatch(name)]:
        log.warning(f"{table.path}: {some(totals)} is taken for a total, and not for a species.")
    for column in table.header[1:]:
        other = column if column in names else spellings.get(_plain(column), column)
        for row, text in enumerate(table.texts(column)):
            if column in totals or names[row] in totals:
                continue
            amount = table.number(text, row, column)
            gaps += bool(text) and np.isnan(amount)
            if amount < 0:
                raise InputError(
                    f"{table.place(row)}, column {column!r}: {amount:g} is negative. A diet "
                    "matrix holds a positive number for a link, and otherwise 0."
                )
            if amount > 0:
                links.append((names[row], other) if consumers == "columns" else (other, names[row]))
    if gaps:
        log.warning(f"{table.path}: cells with NA or an error count as no link; there are {gaps}.")
    return links


def _read_pairs(path: Path, consumers: str | None) -> list[tuple[str, str]]:
    known = [name for pair in _HEADERS for name in pair]
    table = read_table(path, known)
    for columns in _HEADERS:
        if set(columns) <= set(table.header):
            return _listed(table, columns)
    cells = [
        cell for _, cells in table.rows for cell in cells[1:] if cell.casefold() not in MISSING
    ]
    if (
        sum(is_number(cell) or cell.lower() in ("true", "false") for cell in cells)
        <= len(cells) / 2
    ):
        return _listed(table, _HEADERS[0])  # raises, with the nearest header
    corner = table.header[0].casefold()
    said = {
        "columns" if k == 0 else "rows"
        for pair in _HEADERS
        for k in (0, 1)
        if corner.startswith(pair[k])
    }
    if consumers is None and not said:
        log.warning(
            f"{path}: the columns are taken to be the consumers, and the rows their resources. "
            'Say so with consumers = "columns", or give consumers = "rows".'
        )
    return _matrix(table, consumers or min(said, default="columns"))


def read_links(path: Path, consumers: str | None = None) -> Web:
    """Read a web. Its species come in order of trophic level, then of name."""
    pairs = _read_pairs(path, consumers)
    spellings: dict[str, str] = {}
    with at(path):
        for name in (name for pair in pairs for name in pair):
            if (first := spellings.setdefault(_plain(name), name)) != name:
                raise InputError(
                    f"{name!r} and {first!r} differ only in letter case or punctuation. "
                    "Spell them alike if they are one species, or else rename one."
                )
        if not pairs:
            raise InputError("the web has no links. Add some.")
        if len(set(pairs)) < len(pairs):
            log.warning(f"{path}: {len(pairs) - len(set(pairs))} repeated links count only once.")
        names = sorted(spellings.values())
        place = {name: k for k, name in enumerate(names)}
        eats = np.zeros((len(names), len(names)), bool)
        for resource, consumer in pairs:
            eats[place[consumer], place[resource]] = True
        # One that eats nothing but itself can only be a producer, and that link is its crowding.
        eats[np.diag_indices_from(eats)] &= eats.sum(axis=1) > 1
        fed = ~eats.any(axis=1)
        while (more := ~fed & (eats & fed).any(axis=1)).any():
            fed |= more
        if not fed.all():
            raise InputError(
                f"no chain of links leads from a producer to {some(np.array(names)[~fed])}. "
                "Add a link from a species that eats nothing."
            )
    order = np.argsort(Web(names, eats).heights.round(9), kind="stable")
    return Web([names[k] for k in order], eats[np.ix_(order, order)])
