"""Random models beyond populations: signed states, zero starts, resets, accumulators, forcing."""

import math
import random
from typing import Any

from generated import generate, rounded, time_unit

import omnisa

ROUND_NUMBERS = (0.5, 1, 1, 2, 3)  # as modellers type them, so that a rate can start at exactly 0
LIFETIMES = 40  # after this many, an exponential decay is below rounding


def widened(seed: int) -> omnisa.Model:
    """A generated food web or a textbook model of signed states, with one to three additions.

    Every addition is damped or takes biomass away, so only an accumulator can grow for ever.
    """
    draft = _Draft(seed)
    rng = draft.rng
    cores = [draft.add_logistic, draft.add_hopf, draft.add_van_der_pol, draft.add_double_well]
    rng.choice([*cores, draft.add_web, draft.add_web, draft.add_web])()
    additions = [draft.add_deviation, draft.add_deviation, draft.add_empty_pool, draft.add_forcing]
    additions += [draft.add_periodic_reset, draft.add_threshold_reset, draft.add_accumulator]
    for add in rng.sample(additions, rng.randint(1, 3)):
        add()
    return omnisa.Model(
        name=f"widened_{seed}",
        states=draft.states,
        parameters=draft.parameters,
        events=draft.events,
        solver={"transient": draft.transient},
    )


def widened_study(seed: int) -> dict[str, Any]:
    """A study of a widened model, with outputs along the way and in the long run."""
    model = widened(seed)
    x, unit = list(model.states)[-1], time_unit(model)
    window = [0.0, rounded(20 * math.e * unit)]
    outputs = [
        {"name": "size", "times": [math.e * unit, window[1]]},
        {"name": "peak", "window": window},
        {"name": "squares", "integral": f"{x}^2", "window": window},
        {"name": "size", "label": "end"},
    ]
    return {"model": model, "outputs": outputs}


class _Draft:
    """A model in the making."""

    def __init__(self, seed: int) -> None:
        self.seed, self.rng = seed, random.Random(f"widened {seed}")
        self.states: dict[str, dict[str, Any]] = {}
        self.parameters: dict[str, Any] = {}
        self.events: list[dict[str, Any]] = []
        self.sizes: dict[str, float] = {}  # the typical size of each bounded state
        self.signed: list[str] = []
        self.unit = 1.0  # of time
        self.transient = 0.0

    def parameter(self, stem: str, low: float, high: float) -> str:
        """Add a varied parameter, and return its name."""
        name = f"{stem}_{len(self.parameters) + 1}"
        kind = "loguniform" if 0 < 5 * low < high else "uniform"
        self.parameters[name] = {"distribution": kind, "low": rounded(low), "high": rounded(high)}
        return name

    def rate(self, stem: str, low: float, high: float) -> str:
        return self.parameter(stem, low / self.unit, high / self.unit)

    def name(self, stem: str) -> str:
        return f"{stem}{len(self.states) + 1}"

    def add_signed(self, name: str, rate: str, initial: float = 0.0) -> None:
        self.states[name] = {"initial": initial, "rate": rate, "species": False}
        self.sizes[name] = 1.0
        self.signed.append(name)

    def signal(self) -> str:
        """A formula for one of the bounded states, in units of its typical size."""
        x = self.rng.choice(list(self.sizes))
        return x if self.sizes[x] == 1 else f"({x}/{self.sizes[x]})"

    def inflow(self) -> str:
        """A formula that may have either sign, depending on the run."""
        x, level = self.signal(), self.rng.choice(ROUND_NUMBERS)
        forms = [f"{x} - {level}", f"{level} - {x}", f"{x}^2 - {level}", f"{x}*({level} - {x})"]
        return self.rng.choice([*forms, f"{x} - {self.signal()}", f"tanh({x} - {level})"])

    def wave(self) -> str:
        """A formula of the time that stays between -1 and 1."""
        phase = f"{rounded(self.rng.uniform(0.2, 3) / self.unit)}*t"
        periodic = [f"sin({phase})", f"cos({phase})", f"(sin({phase})^2)", f"abs(sin({phase}))"]
        square = f"(1 if sin({phase}) > 0.3 else -1)"
        return self.rng.choice([*periodic, square, None]) or self.fading()

    def fading(self) -> str:
        """A formula of the time that falls from 1 to 0. The solver must be told when it is gone."""
        lifetime = rounded(5 * self.unit)
        self.transient = LIFETIMES * lifetime
        return f"exp(-t/{lifetime})"

    def add_web(self) -> None:
        web = generate(self.seed)
        self.states = {name: dict(state) for name, state in web.states.items()}
        self.parameters, self.unit = dict(web.parameters), time_unit(web)
        self.sizes = {x: web.states[x].initial for x in web.species if web.states[x].initial}

    def add_logistic(self) -> None:
        rate = f"{self.rate('r', 0.2, 2)}*N*({self.parameter('K', 0.3, 4)} - N)"
        self.states["N"] = {"initial": self.rng.choice(ROUND_NUMBERS), "rate": rate}
        self.sizes["N"] = 1.0

    def add_hopf(self) -> None:
        """Hopf's normal form, about a centre that may lie many radii from 0."""
        centre = self.rng.choice([0, 1, 20, -300])
        x, turn = f"(x - {centre})", self.rate("w", 0.5, 3)
        growth = f"({self.parameter('m', -0.3, 1)} - {x}^2 - y^2)"
        self.add_signed("y", f"{growth}*y + {turn}*{x}")
        start = centre + self.rng.choice([0.001, -0.1, 2])
        self.states["x"] = {"initial": start, "rate": f"{growth}*{x} - {turn}*y", "species": False}

    def add_van_der_pol(self) -> None:
        """Van der Pol's oscillator with a bias, which brings it to rest if it exceeds 1."""
        self.add_signed("x", "v", self.rng.choice([0.0, -1.0, 2.0]))
        bias = self.parameter("bias", -1.5, 1.5)
        self.add_signed("v", f"{self.parameter('mu', 0.1, 30)}*(1 - x^2)*v - x + {bias}")

    def add_double_well(self) -> None:
        """Duffing's damped oscillator, which has two basins."""
        self.add_signed("x", "v", self.rng.choice([0.0, -0.5, 2.0]))
        tilt = self.parameter("tilt", -0.6, 0.6)
        self.add_signed("v", f"x - x^3 + {tilt} - {self.rate('damping', 0.1, 3)}*v")

    def add_deviation(self) -> str:
        """Add a signed state that follows an inflow, as a temperature or a trait does."""
        y, start = self.name("y"), self.rng.choice([0.0, 0.0, 1.0, -1.0])
        self.add_signed(y, f"{self.rate('k', 0.05, 5)}*({self.inflow()} - {y})", start)
        if self.rng.random() < 0.4:
            x = self.rng.choice([x for x in self.sizes if x != y])
            self.states[x]["rate"] += f" - {self.rate('stress', 0.01, 0.2)}*(1 + tanh({y}))*{x}"
        return y

    def add_empty_pool(self) -> None:
        """Add a pool that starts at 0, and whose inflow is never negative but may be 0 at first."""
        pool, x = self.name("pool"), self.signal()
        inflow = self.rng.choice([f"{x}^2", f"max({self.inflow()}, 0)", f"{self.wave()}^2"])
        rate = f"{self.rate('k', 0.05, 5)}*({inflow} - {pool})"
        self.states[pool], self.sizes[pool] = {"initial": 0.0, "rate": rate}, 1.0

    def add_forcing(self) -> None:
        y = self.rng.choice(self.signed) if self.signed else self.add_deviation()
        self.states[y]["rate"] += f" + {self.rate('push', 0.02, 1)}*{self.wave()}"

    def add_periodic_reset(self) -> None:
        y = self.add_deviation()
        every = rounded(self.rng.uniform(1, 20) * self.unit)
        self.events.append({"every": every, "set": {y: self.rng.choice(["0", "-1", f"-{y}/2"])}})

    def add_threshold_reset(self) -> None:
        """Add a leaky integrate-and-fire state, which fires only if its drive exceeds 1."""
        u, drive = self.name("u"), self.parameter("drive", 0.5, 3)
        drive += self.rng.choice(["", f" + 0.3*tanh({self.signal()})"])
        self.add_signed(u, f"{self.rate('k', 0.1, 2)}*({drive} - {u})")
        self.events.append({"when": f"{u} > 1", "set": {u: self.rng.choice([0, 0, -0.5])}})

    def add_accumulator(self) -> None:
        """Add a state that acts on nothing. It may converge, or grow for ever with either sign."""
        lasting = [self.inflow(), f"max({self.inflow()}, 0)"]
        flux = self.rng.choice([*lasting, None]) or f"{self.signal()}*{self.fading()}"
        rate = f"{rounded(1 / self.unit)}*({flux})"
        self.states[self.name("total")] = {"initial": 0.0, "rate": rate, "species": False}
