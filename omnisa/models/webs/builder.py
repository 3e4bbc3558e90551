"""Building the keys of a model from a food web."""

import re
from typing import Any

from omnisa.models.formula import NAME, RESERVED
from omnisa.models.webs.web import Web


class WebBuilder:
    """The parameters and definitions of a web's model, collected under unique names."""

    def __init__(self, web: Web, reserved: tuple[str, ...] = ()) -> None:
        self.web = web
        self.parameters: dict[str, dict[str, Any]] = {}
        self.without_omnivory: dict[str, float] = {}
        self.definitions: dict[str, str] = {}
        self.taken = {*RESERVED, *reserved}
        # The name of each species' state.
        self.x = [self.name(re.sub(r"\W+", "_", name).strip("_")) for name in web.species]
        self.prey = [row.nonzero()[0].tolist() for row in web.eats]
        self.predators = [column.nonzero()[0].tolist() for column in web.eats.T]

    def name(self, wanted: str) -> str:
        """Reserve a valid and unused name, as close as possible to the wanted one."""
        wanted = wanted if NAME.fullmatch(wanted) else f"s{wanted}"
        while wanted in self.taken:
            wanted += "_"
        self.taken.add(wanted)
        return wanted

    def define(self, wanted: str, formula: str) -> str:
        self.definitions[name := self.name(wanted)] = formula
        return name

    def fields(self, rates: list[str], initial: list[float]) -> dict[str, Any]:
        """The model's keys. An initial size in the node table overrides that in `initial`."""
        web, states = self.web, {}
        for i, x in enumerate(self.x):
            size = initial[i] if web.node(i).initial is None else web.node(i).initial
            tags = {"level": web.levels[i], "label": web.species[i], "domain": "nonnegative"}
            states[x] = {"initial": size, "rate": rates[i], **tags}
        tables = ("definitions", "parameters", "without_omnivory")
        return {"states": states, **{key: getattr(self, key) for key in tables}}
