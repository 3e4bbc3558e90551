"""Three simple dynamics for a food web, with a parameter for each link and generic ranges."""

from collections.abc import Callable
from typing import Any

from omnisa.models.webs.builder import WebBuilder
from omnisa.models.webs.web import Web


class _GenericBuilder(WebBuilder):
    def _add(self, name: str, text: str, level: int, kind: str, low: float, high: float) -> str:
        name = self.name(name)
        domain = "positive" if kind == "capacity" else "nonnegative"
        tags = {"type": kind, "level": level, "description": f"{kind} of {text}"}
        self.parameters[name] = {"range": [low, high], "domain": domain, **tags}
        return name

    def per_species(
        self, letter: str, kind: str, low: float, high: float, who: str
    ) -> dict[int, str]:
        """Declare a parameter for each of `who`: "producers", "consumers" or "all"."""
        web = self.web
        return {
            i: self._add(f"{letter}_{x}", web.species[i], web.levels[i], kind, low, high)
            for i, x in enumerate(self.x)
            if who in ("all", "consumers" if self.prey[i] else "producers")
        }

    def per_link(
        self, letter: str, kind: str, low: float, high: float
    ) -> dict[tuple[int, int], str]:
        """Declare a parameter for each link, and return their names by (resource, consumer)."""
        web, names = self.web, {}
        for r, c in web.links:
            text = f"{web.species[c]} eating {web.species[r]}"
            level = web.levels[r if kind == "contribution" else c]
            name = self._add(f"{letter}_{self.x[r]}_{self.x[c]}", text, level, kind, low, high)
            if kind in ("attack", "contribution") and (r, c) in web.omnivorous:
                self.without_omnivory[name] = 0.0
            names[r, c] = name
        return names


def _gompertz(builder: _GenericBuilder) -> list[str]:
    """Gompertz rates, in Barreto's form and ranges: a consumer's capacity sums its resources."""
    x = builder.x
    c = builder.per_species("c", "growth", 0.05, 0.3, "all")
    k = builder.per_species("k", "capacity", 10, 50, "producers")
    a, h = builder.per_link("a", "attack", 0.01, 1.2), builder.per_link("h", "handling", 0.01, 1.2)
    b = builder.per_link("b", "contribution", 0.1, 0.4)
    rates = []
    for i, n in enumerate(x):
        capacity = " + ".join(f"{b[r, i]}*{x[r]}" for r in builder.prey[i]) or k[i]
        losses = (
            f" - {a[i, j]}*{n}/(1 + {a[i, j]}*{h[i, j]}*{n})*{x[j]}" for j in builder.predators[i]
        )
        rates.append(f"{c[i]}*{n}*(ln({capacity}) - ln({n})){''.join(losses)}")
    return rates


def _consumer_resource(builder: _GenericBuilder, saturating: bool) -> list[str]:
    """Logistic producers; consumers that convert what they eat, die, and limit themselves."""
    x = builder.x
    r = builder.per_species("r", "growth", 0.8, 1.2, "producers")
    k = builder.per_species("K", "capacity", 5, 15, "producers")
    d = builder.per_species("d", "mortality", 0.01, 0.05, "consumers")
    s = builder.per_species("s", "self-limitation", 0.1, 0.3, "consumers")
    a = builder.per_link("a", "attack", 0.05, 0.25)
    e = builder.per_link("e", "efficiency", 0.2, 0.5)
    attack = dict(a)
    if saturating:
        h = builder.per_link("h", "handling", 0.1, 0.5)
        for j in d:
            terms = (f" + {a[i, j]}*{h[i, j]}*{x[i]}" for i in builder.prey[j])
            saturation = builder.define(f"saturation_{x[j]}", "1" + "".join(terms))
            attack |= {(i, j): f"{a[i, j]}/{saturation}" for i in builder.prey[j]}
    rates = []
    for i, own in enumerate(x):
        alone = f"-{d[i]} - {s[i]}*{own}" if i in d else f"{r[i]}*(1 - {own}/{k[i]})"
        gains = "".join(f" + {e[j, i]}*{attack[j, i]}*{x[j]}" for j in builder.prey[i])
        losses = "".join(f" - {attack[i, j]}*{x[j]}" for j in builder.predators[i])
        rates.append(f"{own}*({alone}{gains}{losses})")
    return rates


DYNAMICS: dict[str, Callable[[_GenericBuilder], list[str]]] = {
    "gompertz": _gompertz,
    "lotka-volterra": lambda builder: _consumer_resource(builder, saturating=False),
    "holling2": lambda builder: _consumer_resource(builder, saturating=True),
}


def fields(web: Web, dynamics: str) -> dict[str, Any]:
    """The keys of the web's model with the named dynamics."""
    builder = _GenericBuilder(web)
    rates = DYNAMICS[dynamics](builder)
    # A pyramid, as in Barreto's runs: 1 at the top, then 2, 5, 10, 20...
    steps = [max(web.levels) - level for level in web.levels]
    return builder.fields(rates, [(1, 2, 5)[k % 3] * 10.0 ** min(k // 3, 3) for k in steps])
