"""The model for a table such as `{ web = "links.csv", dynamics = "allometric" }`."""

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
from omnisa.models.webs.web import Kind, Web
from omnisa.util.errors import InputError, at, unknown

_ALLOMETRIC = {
    "allometric": allometric.Allometric,
    "allometric_temperature": allometric.WithTemperature,
}
_OF_CHEDDAR = "trophic.links.csv", "nodes.csv"


class _Options(Schema):
    web: Any
    dynamics: str
    nodes: Any = None
    name: str = ""
    consumers: Literal["columns", "rows"] | None = None
    """Where a diet matrix has its consumers."""
    form: Literal["brose", "atnr"] | None = None
    remove_below: Positive | None = None


def _web(options: _Options, folder: Path) -> tuple[Web, str, str]:
    """With its name, and an account of what was read."""
    given, nodes, name = options.web, options.nodes, "web"
    if (
        isinstance(given, Mapping)
        and not any(isinstance(x, list | tuple) for x in given.values())
        and not hasattr(given, "is_directed")
    ):
        if nodes is not None:
            raise InputError("a generated web takes no `nodes`. Remove that.")
        with at("web"):
            niche = validate(Niche, given)
            return niche.web(), f"niche{niche.niche}_{niche.seed}", "It is from the niche model."
    if isinstance(given, str | os.PathLike):
        given, name = Path(given), Path(given).stem
        if (folder / given).is_dir():
            links, beside = (given / file for file in _OF_CHEDDAR)
            given, nodes = links, beside if nodes is None and (folder / beside).is_file() else nodes
    table = {} if nodes is None else read_nodes(nodes, folder)
    links_read = read_links(given, folder, options.consumers, options.name)
    web, account = assemble(links_read, table, options.dynamics in _ALLOMETRIC)
    return web, name, account.partition(". ")[2]


def _allometric(web: Web, options: _Options) -> dict[str, Any]:
    draft = _ALLOMETRIC[options.dynamics](web, options.form == "atnr")
    states = draft.states(rates.rates(draft), [allometric.INITIAL] * len(web.species))
    for state, kind in zip(states.values(), draft.kinds, strict=True):
        state["species"] = kind != Kind.DETRITUS
    living = [name for name, state in states.items() if state["species"] and options.remove_below]
    return {
        "states": states,
        "events": [{"when": f"{x} < {options.remove_below!r}", "set": {x: "0"}} for x in living],
        "loops": rates.loops(draft),
        **{key: getattr(draft, key) for key in ("definitions", "parameters", "without_omnivory")},
    }


def read_web(table: Mapping[str, Any], folder: Path) -> Model:
    options = validate(_Options, table)
    if options.dynamics not in (known := [*generic.DYNAMICS, *_ALLOMETRIC]):
        raise unknown("dynamics", options.dynamics, known)
    if options.dynamics not in _ALLOMETRIC and (options.form or options.remove_below):
        raise InputError("`form` and `remove_below` are for allometric dynamics. Remove them.")
    web, name, account = _web(options, folder)
    with at(options.web if isinstance(options.web, str | os.PathLike) else ""):
        older = options.dynamics in generic.DYNAMICS
        fields = generic.fields(web, options.dynamics) if older else _allometric(web, options)
        about = (
            f"A web of {len(web.species)} species and {len(web.links)} links, "
            f"{len(web.omnivorous)} of them omnivorous, with {options.dynamics} dynamics."
        )
        return Model(name=options.name or name, description=f"{about} {account}", **fields)
