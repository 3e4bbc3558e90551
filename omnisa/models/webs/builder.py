"""A web's model while it is being written."""

import re
from typing import Any

from omnisa.models.formula import NAME, RESERVED
from omnisa.models.webs.web import Web


class Draft:
    def __init__(self, web: Web, reserved: tuple[str, ...] = ()) -> None:
        self.web = web
        self.parameters: dict[str, dict[str, Any]] = {}
        self.without_omnivory: dict[str, float] = {}
        self.definitions: dict[str, str] = {}
        self.taken = {*RESERVED, *reserved}
        self.x = [self.name(re.sub(r"\W+", "_", name).strip("_")) for name in web.species]
        self.prey = [row.nonzero()[0].tolist() for row in web.eats]
        self.predators = [column.nonzero()[0].tolist() for column in web.eats.T]

    def name(self, wish: str) -> str:
        wish = wish if NAME.fullmatch(wish) else f"s{wish}"
        while wish in self.taken:
            wish += "_"
        self.taken.add(wish)
        return wish

    def define(self, wish: str, formula: str) -> str:
        self.definitions[name := self.name(wish)] = formula
        return name

    def states(self, rates: list[str], initial: list[float]) -> dict[str, dict[str, Any]]:
        """The node table's initial sizes come before these."""
        web, states = self.web, {}
        for i, x in enumerate(self.x):
            size = initial[i] if web.node(i).initial is None else web.node(i).initial
            tags = {"level": web.levels[i], "label": web.species[i], "domain": "nonnegative"}
            states[x] = {"initial": size, "rate": rates[i], **tags}
        return states
