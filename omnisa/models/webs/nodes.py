"""A table of a web's species: their masses, classes and initial sizes."""

import math
import re
from pathlib import Path
from typing import Any

from omnisa.files.tables import MISSING, Table, as_table, read_table
from omnisa.models.webs.names import plain
from omnisa.models.webs.web import Category, Node
from omnisa.util.errors import InputError, at, log, unknown

GRAMS_PER_UNIT = {"g": 1.0, "kg": 1e3, "mg": 1e-3, "ug": 1e-6, "µg": 1e-6, "μg": 1e-6, "ng": 1e-9}
NO_MASS = -999  # GATEWAy's code for a missing value
_NAME_COLUMNS = ("species", "node", "name", "taxon", "taxonomy", "group")
_MASS = re.compile(r"(?:mean )?(?:m|bm|(?:body ?)?(?:mass|weight))(?: mean)?(?: (?:in )?(\w+))?")
_CLASS = re.compile(r"class|category|metabolic (?:class|type|category)|type")
_INITIAL = re.compile(r"initial(?: biomass| size)?|biomass")
_KINDS = {
    r"(primary |photo ?)?(producer|autotroph)s?|plants?|algae?|phytoplankton": Category.PRODUCER,
    r"(ecto\w* )?invert\w*|(heterotrophic )?(bacteria|fungi)|protists?": Category.INVERTEBRATE,
    r"vert endo|endo\w*( vertebrates?)?|birds?|mammals?": Category.ENDOTHERM,
    r"vert ecto|ecto\w*( vertebrates?)?|vertebrates?|fish": Category.VERTEBRATE,
    r"detritus|dead organic ma\w+|non ?living": Category.DETRITUS,
}


def words(header: str) -> str:
    """A header or label as lower-case words, without punctuation."""
    return " ".join(re.findall(r"[^\W_]+", header.casefold()))


def read_class(text: str) -> Category | None:
    if text.casefold() in MISSING:
        return None
    for pattern, kind in _KINDS.items():
        if re.fullmatch(pattern, words(text)):
            return kind
    raise unknown("class", text, Category)


def node_in(table: Table, row: int, cells: dict[str, tuple[str, str]], grams: float) -> Node:
    """The node in one row. `cells` has each field's column and text; `grams` is the mass unit."""
    numbers = {}
    for field in cells.keys() - {"kind"}:
        column, text = cells[field]
        if not math.isnan(value := table.number(text, row, column)) and value != NO_MASS:
            if not 0 <= value < math.inf:
                raise InputError(
                    f"{table.place(row)}, column {column!r}: {value:g} is no size. Give one above "
                    "0, or leave the cell empty."
                )
            numbers[field] = value
    with at(table.place(row)):
        kind = read_class(cells["kind"][1]) if "kind" in cells else None
    return Node(numbers.get("mass", 0) * grams or None, kind, numbers.get("initial"))


def _column(table: Table, pattern: re.Pattern[str]) -> str:
    return next((name for name in table.header if pattern.fullmatch(words(name))), "")


def _grams(table: Table, column: str, folder: Path) -> float:
    """The grams in one unit of the mass column. cheddar keeps the unit in `properties.csv`."""
    match = _MASS.fullmatch(words(column))
    unit = match and match[1]
    if not unit and (path := folder / "properties.csv").is_file():
        properties = read_table(path, ["M.units"])
        unit = properties.texts("M.units")[0] if "M.units" in properties.header else ""
    if not unit:
        log.warning(f"{table.path}: {column!r} is taken to be in grams. Name it mass_g or mass_kg.")
    elif unit not in GRAMS_PER_UNIT:
        with at(f"{table.path}, column {column!r}"):
            raise unknown("unit of mass", unit, GRAMS_PER_UNIT)
    return GRAMS_PER_UNIT[unit or "g"]


def read_nodes(given: Any, folder: Path) -> dict[str, Node]:
    table = as_table(given, folder, [*_NAME_COLUMNS, "mass_g", "class", "initial", "category"])
    key = next((name for name in (*_NAME_COLUMNS, "") if name in table.header), _NAME_COLUMNS[0])
    names = table.texts(key)
    found = {"mass": _MASS, "kind": _CLASS, "initial": _INITIAL}
    columns = {field: name for field, pattern in found.items() if (name := _column(table, pattern))}
    if not columns:
        raise InputError(f"{table.path}: it needs a column mass_g, class or initial.")
    grams = _grams(table, columns["mass"], table.path.parent) if "mass" in columns else 1.0
    texts = {field: table.texts(column) for field, column in columns.items()}
    nodes: dict[str, tuple[str, Node]] = {}
    for row, name in enumerate(names):
        node = node_in(table, row, {f: (columns[f], texts[f][row]) for f in columns}, grams)
        if name.casefold() in MISSING or nodes.setdefault(plain(name), (name, node))[1] != node:
            raise InputError(
                f"{table.place(row)}: the name {name!r} is missing, or stands twice. Give each "
                "species one row."
            )
    return dict(nodes.values())
