"""Assembling a web from its links and nodes, with warnings of what was assumed or left out."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from omnisa.models.declaration import MAX_STATES
from omnisa.models.webs import names
from omnisa.models.webs.links import Links
from omnisa.models.webs.web import Category, Node, Web
from omnisa.util.errors import InputError, at, log, some

MAX_LIGHTER_FRACTION = 0.75  # of links with the lighter consumer; more suggests a reversed web


def _species(links: Links) -> list[str]:
    spellings: dict[str, str] = {}
    for name in (name for pair in links.pairs for name in pair[:2]):
        if (first := spellings.setdefault(names.plain(name), name)) != name:
            raise InputError(
                f"{name!r} and {first!r} differ only in letter case or punctuation. "
                "Spell them alike if they are one species, or else rename one."
            )
    if not spellings:
        raise InputError("the web has no links. Add some.")
    if len(spellings) > MAX_STATES:
        raise InputError(f"{len(spellings)} species are over the limit of {MAX_STATES}.")
    return sorted(spellings.values())


def _diet(links: Links, species: list[str], weighted: bool) -> np.ndarray:
    """The diet matrix, of shape (consumers, resources)."""
    place, diet = {name: k for k, name in enumerate(species)}, np.zeros((len(species),) * 2)
    for resource, consumer, amount in links.pairs:
        diet[place[consumer], place[resource]] = amount
    if repeated := len(links.pairs) - np.count_nonzero(diet):
        log.warning(f"{links.place}: {repeated} repeated links count only once.")
    if weighted and (unknown := np.isnan(diet.sum(axis=1))).any():
        lacking = some(itertools.compress(species, unknown))
        log.warning(
            f"{links.place}: {lacking} lacks a share of its diet, and takes all its prey alike."
        )
        diet[unknown] = diet[unknown] != 0
    return diet if weighted else 1.0 * (diet != 0)


def _nodes(links: Links, table: Mapping[str, Node], species: list[str]) -> dict[str, Node]:
    """Each species' data: from the node table, else from the link table, else from its name."""
    stated, nodes = {names.plain(name): node for name, node in table.items()}, {}
    for name in species:
        guessed = Node(kind=Category.DETRITUS if names.is_detritus(name) else None)
        sources: Any = stated.get(names.plain(name), Node()), links.nodes.get(name, Node()), guessed
        known = ([x for x in field if x is not None] for field in zip(*sources, strict=True))
        nodes[name] = Node(*(values[0] if values else None for values in known))
    return nodes


def _warnings(web: Web, self_eaters: list[str]) -> list[str]:
    """Warnings of names that may be misspelt, and of a web that may be upside down."""
    eaten, warnings = web.eats.sum(axis=0) > 0, []
    for a, b in itertools.product(web.named(web.basal), web.named(~eaten)):
        if names.are_similar(a, b):
            warnings.append(
                f"{a!r} eats nothing, and nothing eats {b!r}. If they are one, spell them alike."
            )
    masses = [(web.node(c).mass, web.node(r).mass) for r, c in web.links if r != c]
    lighter = [a < b for a, b in masses if a and b]
    plants = [name for name in web.named(~web.basal & ~eaten) if names.is_basal_name(name)]
    signs = [f"{some(plants)} is a top consumer"] if plants else []
    signs += [f"{some(self_eaters)} eats only itself"] if self_eaters else []
    if lighter and np.mean(lighter) > MAX_LIGHTER_FRACTION:
        signs.append("most consumers are lighter than their prey")
    if signs:
        warnings.append(
            f"The web may be upside down: {', and '.join(signs)}. If so, swap the columns of its "
            "links; or for a matrix, give the other `consumers`."
        )
    return warnings


def _summary(web: Web, unlinked: list[str], supplies: bool) -> str:
    kinds = [web.node(i).kind for i in range(len(web.species))]
    dead = web.basal & [kind == Category.DETRITUS for kind in kinds]
    animals = web.basal & ~dead & [kind not in (None, Category.PRODUCER) for kind in kinds]
    detritus = "Detritus, as a supply" if supplies else "Detritus, which grows as a producer here"
    lists = {
        "Producers, as they eat nothing": web.named(web.basal & ~dead),
        "Of those, animals without recorded prey": web.named(animals),
        detritus: web.named(dead),
        "Top species": web.named(web.eats.sum(axis=0) == web.eats.diagonal()),
        "Left out, as they have no link": unlinked,
    }
    sentences = [f"{title}: {some(found)}." for title, found in lists.items() if found]
    return " ".join([f"{len(kinds)} species and {len(web.links)} links.", *sentences])


def assemble(links: Links, table: Mapping[str, Node], allometric: bool) -> tuple[Web, str]:
    """The web, with its species sorted by trophic level and then by name, and a summary of it.

    Only allometric dynamics weigh the links, and recognise detritus by its name.
    """
    with at(links.place):
        species = _species(links)
        diet, nodes = _diet(links, species, allometric), _nodes(links, table, species)
        stated = {names.plain(name) for name, node in table.items() if node.kind}
        basal = [
            nodes[name].kind in (Category.PRODUCER, Category.DETRITUS)
            and (allometric or names.plain(name) in stated)
            for name in species
        ]
        if eaters := list(itertools.compress(species, (diet.sum(axis=1) != 0) & basal)):
            log.warning(f"{links.place}: {some(eaters)} is basal, so what it eats is left out.")
        diet[basal] = 0
        # A species that eats only itself must be a producer, and that link is its crowding.
        alone = (diet.diagonal() > 0) & (np.count_nonzero(diet, axis=1) == 1)
        diet[alone] = 0
        if (web := Web(species, diet, nodes)).unreachable.any():
            raise InputError(
                f"no chain of links leads from a producer to {some(web.named(web.unreachable))}. "
                "Add a link from a species that eats nothing; or give `nodes`, a table in which "
                "one of these has the class producer."
            )
    linked = set(map(names.plain, species))
    unlinked = {names.plain(n): n for n in [*table, *links.listed] if names.plain(n) not in linked}
    for warning in _warnings(web, web.named(alone)):
        log.warning(f"{links.place}: {warning}")
    summary = _summary(web := web.sorted_by_level(), list(unlinked.values()), allometric)
    log.warning(f"{links.place}: {summary}")
    return web, summary
