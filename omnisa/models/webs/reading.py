"""Building the model for a table such as `{ web = "links.csv", dynamics = "allometric" }`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from omnisa.files.schema import Positive, Schema, validate
from omnisa.models.model import Model
from omnisa.models.webs import allometric, generic, rates
from omnisa.models.webs.assembly import assemble
from omnisa.models.webs.links import read_links
from omnisa.models.webs.niche import Niche
from omnisa.models.webs.nodes import read_nodes
from omnisa.models.webs.web import Category, Web
from omnisa.util.errors import InputError, at, unknown

_ALLOMETRIC = {
    "allometric": allometric.Allometric,
    "allometric_temperature": allometric.WithTemperature,
}
_CHEDDAR_FILES = "trophic.links.csv", "nodes.csv"


class _WebOptions(Schema):
    web: Any
    dynamics: str
    nodes: Any = None
    name: str = ""
    consumers: Literal["columns", "rows"] | None = None  # where a diet matrix has its consumers
    form: Literal["brose", "atnr"] | None = None
    remove_below: Positive | None = None


def _web(options: _WebOptions, folder: Path) -> tuple[Web, str, str]:
    """Read or generate the web. Returns it with its name and a summary of what was read."""
    given, nodes, name = options.web, options.nodes, "web"
    is_table = isinstance(given, Mapping) and not hasattr(given, "is_directed")
    if is_table and not any(isinstance(x, list | tuple) for x in given.values()):
        if nodes is not None:
            raise InputError("a generated web takes no `nodes`. Remove that.")
        with at("web"):
            niche = validate(Niche, given)
            return niche.web(), f"niche{niche.niche}_{niche.seed}", "It is from the niche model."
    if isinstance(given, str | os.PathLike):
        given, name = Path(given), Path(given).stem
        if (folder / given).is_dir():
            links, beside = (given / file for file in _CHEDDAR_FILES)
            given, nodes = links, beside if nodes is None and (folder / beside).is_file() else nodes
    table = {} if nodes is None else read_nodes(nodes, folder)
    links_read = read_links(given, folder, options.consumers, options.name)
    web, summary = assemble(links_read, table, options.dynamics in _ALLOMETRIC)
    return web, name, summary.partition(". ")[2]


def _allometric(web: Web, options: _WebOptions) -> dict[str, Any]:
    builder = _ALLOMETRIC[options.dynamics](web, options.form == "atnr")
    initial = [allometric.INITIAL_BIOMASS] * len(web.species)
    fields = builder.fields(rates.rate_formulas(builder), initial)
    states = fields["states"]
    for state, kind in zip(states.values(), builder.kinds, strict=True):
        state["species"] = kind != Category.DETRITUS
    living = [name for name, state in states.items() if state["species"] and options.remove_below]
    events = [{"when": f"{x} < {options.remove_below!r}", "set": {x: "0"}} for x in living]
    return fields | {"events": events, "web_terms": rates.web_terms(builder)}


def read_web(table: Mapping[str, Any], folder: Path) -> Model:
    options = validate(_WebOptions, table)
    if options.dynamics not in (known := [*generic.DYNAMICS, *_ALLOMETRIC]):
        raise unknown("dynamics", options.dynamics, known)
    if options.dynamics not in _ALLOMETRIC and (options.form or options.remove_below):
        raise InputError("`form` and `remove_below` are for allometric dynamics. Remove them.")
    web, name, summary = _web(options, folder)
    with at(options.web if isinstance(options.web, str | os.PathLike) else ""):
        is_generic = options.dynamics in generic.DYNAMICS
        fields = generic.fields(web, options.dynamics) if is_generic else _allometric(web, options)
        about = (
            f"A web of {len(web.species)} species and {len(web.links)} links, "
            f"{len(web.omnivorous)} of them omnivorous, with {options.dynamics} dynamics."
        )
        return Model(name=options.name or name, description=f"{about} {summary}", **fields)
