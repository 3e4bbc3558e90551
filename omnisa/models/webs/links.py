"""Reading who eats whom from a table of links, a diet matrix or a graph."""

import io
import math
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from omnisa.files.numbers import is_number, is_number_or_flag
from omnisa.files.tables import MISSING, Row, Table, as_table, read_rows, read_table
from omnisa.files.text import decode, read_bytes
from omnisa.models.webs.names import plain
from omnisa.models.webs.nodes import node_in, words
from omnisa.models.webs.web import Node
from omnisa.util.errors import InputError, log, some

GRAPH_FILES = (".net", ".paj", ".graphml")
_ROLES = (
    ("resource", "consumer"),
    ("prey", "predator"),
    ("res", "con"),
    ("source", "target"),
    ("from", "to"),
)
_HEADERS = [role + end for two in _ROLES[:3] for role in two for end in ("", ".taxonomy", "_name")]
_HEADERS = [name for name in _HEADERS if name not in _ROLES[2]]
_NAME_SUFFIX = r"s?( (names?|taxon\w*|species|id))?"
_WEIGHT = re.compile(r"(diet )?(weight|strength|value|link|flow|fraction|proportion|share|freq\w*)")
_NO_SPECIES = {
    "a total": r"(grand )?totals?|sums?|1 sum",
    "food from outside": r"imports?",
    "a count": r"(num|number|no|n|count|frequency) of .*|n|count|frequency|sample size",
}
_NODE_COLUMNS = {"mass": "mass mean g", "kind": "metabolic type"}  # GATEWAy's, after con or res


@dataclass
class Links:
    """A web's links as they were read, before any check."""

    place: str  # the source, for messages
    pairs: list[tuple[str, str, float]]  # resource, consumer and amount
    listed: list[str] = field(default_factory=list)  # all species that are named, linked or not
    nodes: dict[str, Node] = field(default_factory=dict)


def _amount(table: Table, text: str, row: int, column: str) -> float:
    if (amount := table.number(text, row, column)) < 0 or amount == math.inf:
        raise InputError(
            f"{table.place(row)}, column {column!r}: {amount:g} is no amount. Write a positive "
            "number for a link, and otherwise 0."
        )
    return amount


def _nodes_on_links(table: Table, columns: tuple[str, str]) -> dict[str, Node]:
    """Species' data in the link table. Several masses are replaced by their geometric mean."""
    found: dict[str, list[Node]] = {}
    by_words = {words(name): name for name in table.header}
    for column in columns:
        wanted = {f: f"{words(column).split()[0]} {end}" for f, end in _NODE_COLUMNS.items()}
        headers = {f: by_words[w] for f, w in wanted.items() if w in by_words}
        own = {f: (header, table.texts(header)) for f, header in headers.items()}
        for row, name in enumerate(table.texts(column) if own else ()):
            cells = {f: (header, texts[row]) for f, (header, texts) in own.items()}
            found.setdefault(name, []).append(node_in(table, row, cells, 1.0))
    nodes = {}
    for name, stated in found.items():
        masses = sorted({node.mass for node in stated if node.mass})
        mass = math.exp(np.log(masses).mean()) if len(masses) > 1 else next(iter(masses), None)
        nodes[name] = Node(mass, next((node.kind for node in stated if node.kind), None))
    return nodes


def _select_web(table: Table, wanted: str) -> Table:
    column = next((name for name in table.header if words(name) == "foodweb name"), "")
    if len(webs := dict.fromkeys(table.texts(column)) if column else {}) < 2:
        return table
    if wanted not in webs:
        raise InputError(f"{table.path} holds several webs. Choose one with `name`: {some(webs)}.")
    rows = [row for row, web in zip(table.rows, table.texts(column), strict=True) if web == wanted]
    return Table(table.path, table.header, rows, table.delimiter)


def _from_link_list(table: Table, columns: tuple[str, str]) -> Links:
    pairs, amounts = list(zip(*map(table.texts, columns), strict=True)), [1.0] * len(table.rows)
    for row, link in enumerate(pairs):
        for column, name in zip(columns, link, strict=True):
            if name.casefold() in MISSING:
                raise InputError(
                    f"{table.place(row)}: the {column} is {name!r}. Name it, or remove the row."
                )
    weighing = (name for name in table.header if _WEIGHT.fullmatch(words(name)))
    if column := next(filter(table.has_numbers, weighing), ""):
        amounts = [
            _amount(table, text, row, column) if is_number_or_flag(text) else math.nan
            for row, text in enumerate(table.texts(column))
        ]
    links = [(a, b, amount) for (a, b), amount in zip(pairs, amounts, strict=True) if amount]
    names = [name for pair in pairs for name in pair]
    return Links(str(table.path), links, names, _nodes_on_links(table, columns))


def _non_species(table: Table, names: list[str]) -> set[str]:
    """The rows and columns of a diet matrix that are totals, imports or counts."""
    left_out = set()
    for meaning, pattern in _NO_SPECIES.items():
        both = {*names} & {*table.header} if meaning == "a count" else set()
        every = dict.fromkeys([*names, *table.header[1:]])
        if found := [n for n in every if re.fullmatch(pattern, words(n)) and n not in both]:
            log.warning(
                f"{table.path}: {some(found)} is taken for {meaning}, and not for a species."
            )
            left_out.update(found)
    return left_out


def _from_matrix(table: Table, consumers: str | None) -> Links:
    names, links, n_na = table.texts(table.header[0]), [], 0
    counts, spellings = Counter(names), {plain(name): name for name in names}
    for row, name in enumerate(names):
        if not name or counts[name] > 1:
            raise InputError(
                f"{table.place(row)}: the row's name {name!r} is missing, or stands twice. In a "
                "diet matrix, begin each row with the name of its own species."
            )
    numbers = [str(k + 1) for k in range(len(names))]
    if [re.sub(r"\A[VX]", "", column) for column in table.header[1:]] == numbers:
        spellings = dict(zip(map(plain, table.header[1:]), names, strict=True))  # as R numbers them
    left_out = _non_species(table, names)
    by_columns = _consumers_in(table, consumers) == "columns"
    others = {c: c if c in names else spellings.get(plain(c), c) for c in table.header[1:]}
    for column in (column for column in others if column not in left_out):
        for row, text in enumerate(table.texts(column)):
            if names[row] not in left_out:
                amount = _amount(table, text, row, column)
                n_na += bool(text) and math.isnan(amount)
                a, b = (names[row], others[column])[:: 1 if by_columns else -1]
                links += [(a, b, amount)] if amount > 0 else []
    if n_na:
        log.warning(f"{table.path}: cells with NA or an error count as no link; there are {n_na}.")
    listed = [name for name in [*names, *others.values()] if name not in left_out]
    return Links(str(table.path), links, listed)


def _consumers_in(table: Table, stated: str | None) -> str:
    """Whether a diet matrix has its consumers in the "columns" or the "rows"."""
    corner = table.header[0].casefold()
    for resource, consumer in _ROLES[:2]:
        if not stated and corner.startswith((resource, consumer)):
            stated = "columns" if corner.startswith(resource) else "rows"
    if not stated:
        log.warning(
            f"{table.path}: the columns are taken to be the consumers, and the rows their "
            'resources. Say so with consumers = "columns", or give consumers = "rows".'
        )
    return stated or "columns"


def _headerless_matrix(path: Path, rows: list[Row], delimiter: str) -> Table | None:
    """A matrix whose columns have no names: bare, or with an id and a name before each row."""
    cells = [[cell for cell in row if cell] for _, row in rows]
    lines, n = [line for line, _ in rows], len(rows)
    if all(len(row) == n and all(map(is_number, row)) for row in cells) and n > 1:
        named = [(lines[k], [str(k + 1), *cells[k]]) for k in range(n)]
    elif cells[0] == [row[0] for row in cells[1:]] and set(map(len, cells[1:])) == {n + 1}:
        named = [(lines[k], cells[k][1:]) for k in range(1, n)]
    else:
        return None
    return Table(path, ["", *(str(k + 1) for k in range(len(named)))], named, delimiter)


def _from_table(table: Table, consumers: str | None, name: str) -> Links:
    for pair in _ROLES:
        patterns = [re.compile(role + _NAME_SUFFIX) for role in pair]
        found = [[c for c in table.header if pattern.fullmatch(words(c))] for pattern in patterns]
        if all(found):
            # A column of names is preferred to one of ids.
            columns = [min(one, key=lambda column: column.lower().endswith("id")) for one in found]
            return _from_link_list(_select_web(table, name), (columns[0], columns[1]))
    cells = [c for _, cells in table.rows for c in cells[1:] if c.casefold() not in MISSING]
    if sum(map(is_number_or_flag, cells)) <= len(cells) / 2:
        return _from_link_list(table, _ROLES[0])  # raises an error that suggests a header
    return _from_matrix(table, consumers)


def _from_graph(graph: Any, place: str) -> Links:
    """The links of a networkx graph, whose edges run from a resource to its consumer."""
    if not graph.is_directed():
        raise InputError(f"{place}: its links have no direction. Let each run to the consumer.")
    names = {n: str(data.get("name", data.get("label", n))) for n, data in graph.nodes.items()}
    edges = graph.edges(data="weight", default=1.0)
    pairs = [(names[a], names[b], float(amount)) for a, b, amount in edges if float(amount) > 0]
    return Links(place, pairs, list(names.values()))


def _read_graph(path: Path) -> Any:
    import networkx

    content = read_bytes(path)
    try:
        if path.suffix.lower() == ".graphml":
            return networkx.read_graphml(io.BytesIO(content))
        return networkx.parse_pajek(decode(path, content).strip())
    except Exception as error:  # a damaged file shows as any of many errors
        raise InputError(f"{path}: not a graph ({error}). Save its links as a table.") from None


def read_links(given: Any, folder: Path, consumers: str | None = None, name: str = "") -> Links:
    """Read a file, a DataFrame or a networkx graph. `name` picks one of a file's several webs."""
    if hasattr(given, "is_directed"):
        return _from_graph(given, "the graph")
    if not isinstance(given, Path):
        numeric = hasattr(given, "dtypes") and all(kind.kind in "biuf" for kind in given.dtypes)
        if numeric and not any(set(pair) <= set(given) for pair in _ROLES):
            given = given.rename_axis(given.index.name or "").reset_index()  # keep the row names
        return _from_table(as_table(given, folder, _HEADERS), consumers, name)
    if (path := folder / given).suffix.lower() in GRAPH_FILES:
        return _from_graph(_read_graph(path), str(path))
    table = _headerless_matrix(path, *read_rows(path, _HEADERS)) or read_table(path, _HEADERS)
    return _from_table(table, consumers, name)
