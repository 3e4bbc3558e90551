"""Three simple dynamics for a food web, with a parameter for each link and generic ranges."""

from collections.abc import Callable
from typing import Any

from omnisa.models.webs.builder import Draft
from omnisa.models.webs.web import Web


class _Draft(Draft):
    def _add(self, name: str, text: str, level: int, kind: str, low: float, high: float) -> str:
        name = self.name(name)
        domain = "positive" if kind == "capacity" else "nonnegative"
        tags = {"type": kind, "level": level, "description": f"{kind} of {text}"}
        self.parameters[name] = {"range": [low, high], "domain": domain, **tags}
        return name

    def of_species(
        self, letter: str, kind: str, low: float, high: float, who: str
    ) -> dict[int, str]:
        """One parameter for each of the "producers", the "consumers" or "all"."""
        web = self.web
        return {
            i: self._add(f"{letter}_{x}", web.species[i], web.levels[i], kind, low, high)
            for i, x in enumerate(self.x)
            if who in ("all", "consumers" if self.prey[i] else "producers")
        }

    def of_links(
        self, letter: str, kind: str, low: float, high: float
    ) -> dict[tuple[int, int], str]:
        web, names = self.web, {}
        for r, c in web.links:
            text = f"{web.species[c]} eating {web.species[r]}"
            level = web.levels[r if kind == "contribution" else c]
            name = self._add(f"{letter}_{self.x[r]}_{self.x[c]}", text, level, kind, low, high)
            if kind in ("attack", "contribution") and (r, c) in web.omnivorous:
                self.without_omnivory[name] = 0.0
            names[r, c] = name
        return names


def _gompertz(draft: _Draft) -> list[str]:
    """Barreto's form and ranges: a consumer's capacity is a sum over its resources."""
    x = draft.x
    c = draft.of_species("c", "growth", 0.05, 0.3, "all")
    k = draft.of_species("k", "capacity", 10, 50, "producers")
    a, h = draft.of_links("a", "attack", 0.01, 1.2), draft.of_links("h", "handling", 0.01, 1.2)
    b = draft.of_links("b", "contribution", 0.1, 0.4)
    rates = []
    for i, own in enumerate(x):
        capacity = " + ".join(f"{b[r, i]}*{x[r]}" for r in draft.prey[i]) or k[i]
        losses = (
            f" - {a[i, j]}*{own}/(1 + {a[i, j]}*{h[i, j]}*{own})*{x[j]}" for j in draft.predators[i]
        )
        rates.append(f"{c[i]}*{own}*(ln({capacity}) - ln({own})){''.join(losses)}")
    return rates


def _consumer_resource(draft: _Draft, saturating: bool) -> list[str]:
    """Logistic producers; consumers that convert what they eat, die, and limit themselves."""
    x = draft.x
    r = draft.of_species("r", "growth", 0.8, 1.2, "producers")
    k = draft.of_species("K", "capacity", 5, 15, "producers")
    d = draft.of_species("d", "mortality", 0.01, 0.05, "consumers")
    s = draft.of_species("s", "self-limitation", 0.1, 0.3, "consumers")
    a, e = draft.of_links("a", "attack", 0.05, 0.25), draft.of_links("e", "efficiency", 0.2, 0.5)
    attack = dict(a)
    if saturating:
        h = draft.of_links("h", "handling", 0.1, 0.5)
        for j in d:
            busy = draft.name(f"saturation_{x[j]}")
            terms = (f" + {a[i, j]}*{h[i, j]}*{x[i]}" for i in draft.prey[j])
            draft.definitions[busy] = "1" + "".join(terms)
            attack |= {(i, j): f"{a[i, j]}/{busy}" for i in draft.prey[j]}
    rates = []
    for i, own in enumerate(x):
        alone = f"-{d[i]} - {s[i]}*{own}" if i in d else f"{r[i]}*(1 - {own}/{k[i]})"
        gains = "".join(f" + {e[j, i]}*{attack[j, i]}*{x[j]}" for j in draft.prey[i])
        losses = "".join(f" - {attack[i, j]}*{x[j]}" for j in draft.predators[i])
        rates.append(f"{own}*({alone}{gains}{losses})")
    return rates


DYNAMICS: dict[str, Callable[[_Draft], list[str]]] = {
    "gompertz": _gompertz,
    "lotka-volterra": lambda draft: _consumer_resource(draft, saturating=False),
    "holling2": lambda draft: _consumer_resource(draft, saturating=True),
}


def fields(web: Web, dynamics: str) -> dict[str, Any]:
    """The keys of its model."""
    draft = _Draft(web)
    rates = DYNAMICS[dynamics](draft)
    # A pyramid, as in Barreto's runs: 1 at the top, then 2, 5, 10, 20...
    steps = [max(web.levels) - level for level in web.levels]
    states = draft.states(rates, [(1, 2, 5)[k % 3] * 10.0 ** min(k // 3, 3) for k in steps])
    tables = ("definitions", "parameters", "without_omnivory")
    return {"states": states, **{key: getattr(draft, key) for key in tables}}
