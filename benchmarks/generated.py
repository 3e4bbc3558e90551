"""Random ecological models, each made from a seed and bounded by construction."""

import math
import random
from collections import defaultdict
from typing import Any

import omnisa
from omnisa.equations.algebra import evaluate

MAX_STATES = 7


def generate(seed: int) -> omnisa.Model:
    """A model of 2 to 7 states, with 2 to 5 varied parameters.

    Only self-limited producers and constant inflows add biomass. All else moves it or loses it,
    and whatever receives it dies. So nothing but an accumulator can grow for ever.
    """
    web = _Web(seed)
    web.add_producer()
    if web.chance(0.25):
        web.add_competitor()
    for _ in range(web.rng.choices([0, 1, 2, 3], [2, 10, 5, 1])[0]):
        if web.has_room(1):
            web.add_consumer()
    for add, needs in [(web.add_patch, 1), (web.add_infection, 2)]:
        if web.chance(0.16) and web.has_room(needs):
            add()
    if len(web.states) < 2:
        web.add_consumer()
    if web.chance(0.12) and not web.closed:
        web.add_immigration()
    if web.chance(0.12) and web.has_room(1):
        web.add_accumulator()
    if web.chance(0.12):
        web.add_speed()
    return web.model(f"generated_{seed}")


def time_unit(model: omnisa.Model) -> float:
    """The time in which the fastest species changes by its own size, at the start; or else 1."""
    start = {name: given.default for name, given in model.inputs.items()} | {"t": model.start}
    rates = dict(zip(model.states, model.equations.rates, strict=True))
    speeds = [abs(evaluate(rates[x], start) / start[x]) for x in model.species if start[x]]
    return rounded(1 / max(speeds)) if any(speeds) else 1.0


def generate_with_events(seed: int) -> dict[str, Any]:
    """A study of a generated model with an event or two, and with outputs along the way."""
    model, rng = generate(seed), random.Random(-seed)
    start = {name: given.default for name, given in model.inputs.items()}
    species, unit = [name for name in model.species if start[name]], time_unit(model)

    def event() -> dict[str, Any]:
        x, part = rng.choice(species), rounded(rng.uniform(0.1, 0.9))
        size, time = start[x], unit * rounded(rng.uniform(1, 20))
        return rng.choice(
            [
                {"every": time, "set": {x: f"{part}*{x}"}},
                {"every": time, "first": time / 3, "set": {x: f"{x} + {part * size}"}},
                {"at": [time, 2.5 * time], "set": {x: f"max({x} - {part * size}, 0)"}},
                {"when": f"{x} > {size / part}", "set": {x: f"{part}*{x}"}},
                {"when": f"{x} < {size * part**3}", "set": {x: rng.choice([0, size])}},
            ]
        )

    fields = {key: getattr(model, key) for key in ("name", "states", "parameters")}
    x, y, window = rng.choice(species), rng.choice(species), [5 * unit, 60 * unit]
    outputs = [{"name": name, "window": window} for name in ("size", "peak")]
    outputs += [{"name": f"own_{k}", k: f"{x}*{y}", "window": window} for k in ("integral", "peak")]
    outputs += [{"name": "first", "first_time": f"{y} < {0.613 * start[y]}", "window": window}]
    outputs += [{"name": "size", "label": "end"}, {"name": "flux", "mean": f"{x}*{y}"}]
    events = [event() for _ in range(rng.choice([0, 1, 1, 2]))]
    return {"model": omnisa.Model(**fields, events=events), "outputs": outputs}


class _Web:
    """A model in the making. Its formulas hold each constant as `{name}` until the end."""

    def __init__(self, seed: int) -> None:
        self.rng = random.Random(seed)
        self.states: dict[str, dict[str, Any]] = {}
        self.terms: dict[str, list[str]] = defaultdict(list)
        self.constants: dict[str, tuple[float, float]] = {}
        self.speeds: dict[str, str] = {}
        self.producers: list[str] = []
        self.diets: dict[str, list[str]] = {}
        self.size_unit = 10.0 ** self.rng.randint(-6, 9) if self.chance(0.25) else 1.0
        self.rate_unit = 10.0 ** self.rng.randint(-6, 3) if self.chance(0.25) else 1.0
        self.season = ""
        if self.chance(0.15):
            # The factor stays positive, so that self-limitation never turns into growth.
            frequency = rounded(self.draw(0.1, 6) * self.rate_unit)
            self.season = f"(1 + {self.number('amplitude', 0.1, 0.95)}*sin({frequency}*t))*"
        supply = self.rng.choices(["none", "chemostat", "closed"], [7, 1.5, 1.5])[0]
        self.closed = supply == "closed"
        self.nutrient = None if supply == "none" else self.state("N", 1, 10, species=False)
        if supply == "chemostat":
            self.terms[self.nutrient].append(
                f"+ {self.rate('D', 0.05, 1)}*({self.size('supply', 0.5, 10)} - {self.nutrient})"
            )

    @property
    def species(self) -> list[str]:
        return [*self.producers, *self.diets]

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def has_room(self, count: int) -> bool:
        return len(self.states) + count <= MAX_STATES

    def draw(self, low: float, high: float) -> float:
        return rounded(math.exp(self.rng.uniform(math.log(low), math.log(high))))

    def number(self, stem: str, low: float, high: float, unit: float = 1.0) -> str:
        name = f"{stem}{len(self.constants) + 1}"
        self.constants[name] = (rounded(low * unit), rounded(high * unit))
        return f"{{{name}}}"

    def rate(self, stem: str, low: float, high: float) -> str:
        return self.number(stem, low, high, self.rate_unit)

    def size(self, stem: str, low: float, high: float) -> str:
        return self.number(stem, low, high, self.size_unit)

    def encounter(self, stem: str, low: float, high: float) -> str:
        return self.number(stem, low, high, self.rate_unit / self.size_unit)

    def state(self, stem: str, low: float = 0, high: float = 0, species: bool = True) -> str:
        """Add a state, which starts at 0 unless it is given bounds."""
        name = f"{stem}_{len(self.states) + 1}"
        initial = rounded(self.draw(low, high) * self.size_unit) if high else 0.0
        self.states[name] = {"initial": initial, "species": species}
        return name

    def move(self, flux: str, source: str, target: str | None = None) -> None:
        """Move biomass. Without a target it is lost, or in a closed web recycled."""
        self.terms[source].append(f"- {flux}")
        if target := target or (self.nutrient if self.closed else None):
            self.terms[target].append(f"+ {flux}")

    def die(self, name: str, low: float = 0.03, high: float = 0.6) -> None:
        self.move(f"{self.rate('d', low, high)}*{name}", name)

    def add_producer(self, empty: bool = False) -> str:
        x = self.state("R") if empty else self.state("R", 0.2, 2)
        self.producers.append(x)
        growth = f"{self.season}{self.rate('r', 0.4, 3)}*{x}"
        if n := self.nutrient:
            self.move(f"{growth}*{n}/({self.size('k', 0.1, 3)} + {n})", n, x)
            self.die(x)
            return x
        capacity = self.size("K", 0.5, 6)
        match self.rng.choices(["logistic", "theta", "allee"], [4, 1, 1])[0]:
            case "logistic":
                limit = f"(1 - {x}/{capacity})"
            case "theta":
                limit = f"(1 - ({x}/{capacity})^{self.number('theta', 0.2, 3)})"
            case _:
                limit = f"(1 - {x}/{capacity})*({x} - {self.size('A', 0.02, 0.4)})/{capacity}"
        self.terms[x].append(f"+ {growth}*{limit}")
        return x

    def add_competitor(self) -> None:
        x, y = self.producers[0], self.add_producer()
        if not self.nutrient:  # Otherwise they compete for it already.
            for loser in (x, y):
                self.move(f"{self.encounter('c', 0.05, 1.5)}*{x}*{y}", loser)

    def intake(self, x: str, y: str) -> str:
        """How fast all of y eat x."""
        kinds = ["holling1", "holling2", "hill", "ivlev", "beddington", "ratio"]
        kind = self.rng.choices(kinds, [3, 4, 1, 1, 1, 1])[0]
        if kind == "holling1":
            return f"{self.encounter('a', 0.2, 3)}*{x}*{y}"
        most = f"{self.rate('a', 0.4, 4)}*{y}"
        if kind == "ratio":
            return f"{most}*{x}/({x} + {self.number('w', 0.3, 3)}*{y})"
        half = self.size("H", 0.3, 3)
        if kind == "hill":
            power = self.number("q", 1, 2)
            return f"{most}*{x}^{power}/({half}^{power} + {x}^{power})"
        if kind == "ivlev":
            return f"{most}*(1 - exp(-{x}/{half}))"
        crowding = f" + {self.number('w', 0.05, 2)}*{y}" if kind == "beddington" else ""
        return f"{most}*{x}/({half} + {x}{crowding})"

    def add_consumer(self, diet: list[str] | None = None) -> str:
        if diet is None:
            count = 2 if len(self.species) > 1 and self.chance(0.35) else 1
            diet = self.rng.sample(self.species, count)
        # Higher levels get less to eat, and would seldom persist at the same death rate.
        slower = 1 if set(diet) <= set(self.producers) else 0.3
        y = young = self.state("C", 0.05, 0.5)
        self.diets[y] = diet
        self.die(y, 0.05 * slower, 0.7 * slower)
        if self.chance(0.15) and self.has_room(1):
            young = self.state("J")
            self.move(f"{self.rate('g', 0.1, 2)}*{young}", young, y)
            self.die(young, 0.01, 0.3)
        for x in diet:
            flux, efficiency = self.intake(x, y), self.number("e", 0.2, 0.9)
            self.terms[x].append(f"- {flux}")
            self.terms[young].append(f"+ {efficiency}*{flux}")
            if self.closed:
                self.terms[self.nutrient].append(f"+ (1 - {efficiency})*{flux}")
        return y

    def add_patch(self) -> None:
        """A second patch for the first producer, and perhaps for a consumer of it."""
        x = self.producers[0]
        eaters = [y for y, diet in self.diets.items() if x in diet]
        twin = self.add_producer(empty=self.chance(0.5))
        pairs = [(x, twin)]
        if eaters and self.has_room(1):
            pairs.append((eaters[0], self.add_consumer([twin])))
        for here, there in pairs:
            self.move(f"{self.rate('m', 0.002, 1)}*({here} - {there})", here, there)

    def add_infection(self) -> None:
        host = self.rng.choice(self.species)
        latent, sick = self.state("E"), self.state("I", 1e-4, 0.05)
        if self.chance(0.7):
            force = f"{self.encounter('beta', 0.2, 10)}*{sick}"
        else:
            force = f"{self.rate('beta', 0.3, 5)}*{sick}/({host} + {latent} + {sick})"
        self.move(f"{force}*{host}", host, latent)
        self.move(f"{self.rate('sigma', 0.2, 5)}*{latent}", latent, sick)
        if self.chance(0.5):
            self.move(f"{self.rate('gamma', 0.1, 2)}*{sick}", sick, host)
        self.die(latent, 0.02, 0.3)
        self.die(sick, 0.1, 1.5)

    def add_immigration(self) -> None:
        inflow = self.number("i", 1e-8, 0.03, self.size_unit * self.rate_unit)
        self.terms[self.rng.choice(self.species)].append(f"+ {inflow}")

    def add_accumulator(self) -> None:
        """It acts on nothing, and converges only if what it counts dies out."""
        counted = self.rng.choice([name for name, s in self.states.items() if s["species"]])
        accumulator = self.state("T", species=False)
        self.terms[accumulator].append(
            f"+ {rounded(self.draw(0.05, 1) * self.rate_unit)}*{counted}"
        )

    def add_speed(self) -> None:
        """Scale one whole rate. The total stays bounded, with that state weighted by 1/speed."""
        # In a closed web, a slow species would start with nearly all of that total.
        if self.diets and not self.closed and self.chance(0.5):
            self.speeds[self.rng.choice(list(self.diets))] = self.number("slow", 0.001, 0.1)
        else:
            self.speeds[self.rng.choice(self.producers)] = self.number("fast", 10, 1000)

    def model(self, name: str) -> omnisa.Model:
        values = {key: self.draw(*bounds) for key, bounds in self.constants.items()}
        parameters = {}
        for key in self.rng.sample(list(values), min(self.rng.randint(2, 5), len(values))):
            low, high = self.constants[key]
            kind = "loguniform" if high > 5 * low else "uniform"
            parameters[key] = {
                "value": values[key],
                "range": {"distribution": kind, "low": low, "high": high},
            }
        words = values | {key: key for key in parameters}
        states = {}
        for key, state in self.states.items():
            rate = " ".join(self.terms[key]).removeprefix("+ ")
            if key in self.speeds:
                rate = f"{self.speeds[key]}*({rate})"
            states[key] = state | {"rate": rate.format_map(words)}
        return omnisa.Model(name=name, states=states, parameters=parameters)


def rounded(number: float) -> float:
    """To three digits, as a modeller would type it."""
    return float(f"{number:.3g}")
