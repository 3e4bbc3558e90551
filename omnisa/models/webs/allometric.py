"""The allometric (bioenergetic) model of a food web: rates that follow from body masses.

The scaled form is that of Yodzis and Innes (1992) and Brose et al. (2006); the one with temperature
is that of Binzer et al. (2016). Both are cases of `BioenergeticRates`, with the factors below.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from omnisa.models.webs.builder import WebBuilder
from omnisa.models.webs.web import Category, Web
from omnisa.util.errors import InputError, log, some

INITIAL_BIOMASS = 0.5  # the middle of the range from which EcologicalNetworksDynamics.jl draws
BOLTZMANN = 8.6173324e-5  # eV/K
ZERO_CELSIUS = 273.15  # K
REFERENCE_KELVIN = 293.15  # the temperature at which the Arrhenius factors are 1


def _loguniform(low: float, high: float) -> dict[str, Any]:
    return {"distribution": "loguniform", "low": low, "high": high}


class Constant(NamedTuple):
    """The declaration of a parameter that the whole web shares."""

    value: float
    range: Any
    type: str
    description: str
    domain: str = "positive"


_RATIO_RANGE = _loguniform(10, 100)
_SHARED = {
    "Z": Constant(10, _RATIO_RANGE, "body-mass ratio", "body-mass ratio of consumer and resource"),
    "h": Constant(2, [1.2, 2], "functional response", "Hill exponent", "[1, inf)"),
    "alpha": Constant(0, [0, 1.2], "competition", "competition between producers", "nonnegative"),
    "e_producer": Constant(0.45, [0.4, 0.6], "efficiency", "efficiency of eating producers"),
    "e_animal": Constant(0.85, [0.8, 0.92], "efficiency", "efficiency of eating animals"),
    "omnivory": Constant(1, None, "omnivory", "preference for omnivorous links", "nonnegative"),
    "turnover": Constant(
        1, None, "supply", "turnover of detritus, as a multiple of the fastest growth"
    ),
}
_SCALED = {
    "c": Constant(0, [0, 1], "interference", "interference between consumers", "nonnegative"),
    "K": Constant(1, _loguniform(1, 10), "enrichment", "capacity of each producer"),
    "B0": Constant(0.5, [0.25, 0.75], "half-saturation", "half-saturation density"),
    "b": Constant(-0.25, [-0.31, -0.2], "allometry", "exponent of body mass", "(-inf, inf)"),
    "ax_producer": Constant(
        0, None, "metabolic constant", "metabolic constant of producers", "nonnegative"
    ),
}
_CLASSES = {  # the metabolic constant ax, the feeding constant y, and the name in descriptions
    Category.INVERTEBRATE: (0.314, 8, "invertebrates"),
    Category.VERTEBRATE: (0.88, 4, "ectotherm vertebrates"),
    # Yodzis and Innes give no scaled ax for endotherms: this is the ectotherms' times their ratio.
    Category.ENDOTHERM: (21, 1.6, "endotherms"),
}
_WITH_TEMPERATURE = {
    "celsius": Constant(20, [0, 40], "temperature", "temperature", "(-273.15, inf)"),
    "K0": Constant(3, _loguniform(3, 40), "enrichment", "capacity of a producer of 1 g"),
    "c0": Constant(0, [0, 1], "interference", "interference between consumers", "nonnegative"),
    "producer_mass": Constant(1, None, "body-mass ratio", "mass of a producer, in grams"),
}
_SPECIES_FACTOR_RANGE = _loguniform(0.8, 1.25)
_CLASS_RANGE = np.array([0.75, 1.25])  # the range of ax and y, relative to their values


class Scaling(NamedTuple):
    """The dependence of a rate on body mass (a power law) and temperature (Arrhenius)."""

    log_constant: float
    power: float
    energy: float  # activation energy, in eV


# From Binzer et al. (2016).
GROWTH = Scaling(-15.68, -0.25, -0.84)
CAPACITY = Scaling(0, 0.28, 0.71)
METABOLISM = Scaling(-16.54, -0.31, -0.69)
ATTACK = Scaling(-13.1, -0.8, -0.38)
HANDLING = Scaling(9.66, 0.47, 0.26)
ATTACK_BY_PREY = 0.25  # the power of the prey's mass in the attack rate
HANDLING_BY_PREY = -0.45  # the power of the prey's mass in the handling time
INTERFERENCE_ENERGY = -0.65  # eV


class SpeciesFactors(NamedTuple):
    """One species' factors in `BioenergeticRates`, as formulas of the parameters."""

    growth: str = "0"
    capacity: str = "1"
    metabolism: str = "0"
    floor: str = "1"
    interference: str = "0"
    satiation: str = "0"
    gain: str = "0"
    harm: str = "0"
    bulk: str = "1"
    worth: str = "1"
    exposure: str = "1"


class Allometric(WebBuilder):
    """The builder of the scaled model. `atnr` chooses the form of the R package ATNr."""

    def __init__(self, web: Web, atnr: bool) -> None:
        classes = [f"{letters}_{kind}" for letters in ("ax", "y") for kind in _CLASSES]
        super().__init__(web, (*_SHARED, *_SCALED, *_WITH_TEMPERATURE, *classes, "pi"))
        self.atnr, self.omnivorous = atnr, set(web.omnivorous)
        self.kinds = list(map(self._kind, range(len(self.x))))
        self.grams = self._grams()
        self._declare(_SHARED, Z=not self.grams, turnover=Category.DETRITUS in self.kinds)
        self._declare_own()
        if self.kinds.count(Category.PRODUCER) < 2:
            self.parameters["alpha"]["range"] = None
        if all(web.basal[resource] for resource, _ in web.links):
            self.parameters["e_animal"]["range"] = None
        if self.omnivorous:
            self.without_omnivory["omnivory"] = 0.0
        self.species = list(map(self._species, range(len(self.x))))

    def _kind(self, i: int) -> Category:
        stated = self.web.node(i).kind
        if self.web.basal[i]:
            return Category.DETRITUS if stated == Category.DETRITUS else Category.PRODUCER
        return stated or Category.INVERTEBRATE

    def _grams(self) -> list[float]:
        """The body masses in grams, or [] if none is given. Detritus gets the least basal mass."""
        masses = [self.web.node(i).mass or 0.0 for i in range(len(self.x))]
        living = [i for i, kind in enumerate(self.kinds) if kind != Category.DETRITUS]
        if not any(masses[i] for i in living):
            return []
        if lacking := [self.web.species[i] for i in living if not masses[i]]:
            raise InputError(
                f"{some(lacking)} has no mass. Give one in `nodes` for each species, or for none."
            )
        basal = [i for i in living if self.web.basal[i]]
        lightest = min(masses[i] for i in basal or living)
        return [mass if i in living else lightest for i, mass in enumerate(masses)]

    def _declare(self, constants: dict[str, Constant], **wanted: bool) -> None:
        self.parameters |= {k: x._asdict() for k, x in constants.items() if wanted.get(k, True)}

    def _declare_own(self) -> None:
        self._declare(_SCALED)
        for kind, (ax, y, who) in _CLASSES.items():
            if not (present := kind in self.kinds) and kind == Category.ENDOTHERM:
                continue
            for name, x, what in (("ax", ax, "metabolic constant"), ("y", y, "feeding constant")):
                limits = (x * _CLASS_RANGE).tolist() if present else None
                self._declare({f"{name}_{kind}": Constant(x, limits, what, f"{what} of {who}")})
        if Category.ENDOTHERM in self.kinds:
            log.warning("The constants of endotherms are inferred, and in no published model.")

    def _factor(self, kind: str, i: int, varies: bool = True) -> str:
        """Declare a multiplier of one species' rate, with the default 1, and return its name."""
        name, web = self.name(f"{kind}_{self.x[i]}"), self.web
        tags = {"type": kind, "level": web.levels[i], "description": f"{kind} of {web.species[i]}"}
        limits = _SPECIES_FACTOR_RANGE if varies else None
        self.parameters[name] = {"value": 1, "range": limits, "domain": "positive", **tags}
        return name

    def _mass(self, i: int, power: str) -> str:
        """The formula for a species' body mass, relative to the lightest basal one, to a power."""
        if not self.grams:
            return f"Z**({float(self.web.trophic_positions[i] - 1)!r}*{power})"
        lightest = min(itertools.compress(self.grams, self.web.basal))
        return f"{self.grams[i] / lightest!r}**{power}"

    def _efficiency(self, i: int) -> str:
        return "e_producer" if self.web.basal[i] else "e_animal"

    def _species(self, i: int) -> SpeciesFactors:
        kind, mass_scaling, e = self.kinds[i], self._mass(i, "b"), self._efficiency(i)
        eaten = SpeciesFactors(worth=e) if self.atnr else SpeciesFactors(exposure=f"1/{e}")
        if kind == Category.DETRITUS:
            r = f"turnover*{self._factor('growth', i)}"
            return eaten._replace(growth=r, capacity=f"K*{self._factor('capacity', i)}")
        x = f"ax_{kind}*{mass_scaling}*{self._factor('metabolism', i, kind != Category.PRODUCER)}"
        x = self.define(f"x_{self.x[i]}", x)
        own = eaten._replace(metabolism=x)
        if kind == Category.PRODUCER:
            r = f"{mass_scaling}*{self._factor('growth', i)}"
            return own._replace(growth=r, capacity=f"K*{self._factor('capacity', i)}")
        intake = self.define(f"intake_{self.x[i]}", f"{x}*y_{kind}*{self._factor('feeding', i)}")
        c = "c" if self.atnr else "c*B0**h"
        return own._replace(floor="B0**h", interference=c, satiation="1", gain=intake, harm=intake)

    def weights(self, i: int) -> dict[int, float]:
        """The weight of each of a consumer's prey, before the factor `omnivory`."""
        return {j: float(self.web.preferences[i, j]) for j in self.prey[i]}

    def total_weight(self, i: int) -> str:
        """The formula for the sum of a consumer's weights, by which they are divided."""
        part = sum(w for j, w in self.weights(i).items() if (j, i) in self.omnivorous)
        return f"({1 - part!r} + {part!r}*omnivory)" if part else "1"


class WithTemperature(Allometric):
    """The builder of the model with temperature, in grams, seconds and square metres.

    ATNr's form has the opposite sign for the activation energy of handling, and producers respire.
    """

    def _declare_own(self) -> None:
        self._declare(_WITH_TEMPERATURE, producer_mass=not self.grams)
        kelvin, warm = f"(celsius + {ZERO_CELSIUS})", REFERENCE_KELVIN
        self.cold = self.define("cold", f"({warm} - {kelvin})/({BOLTZMANN}*{warm}*{kelvin})")

    def _mass(self, i: int, power: str) -> str:
        if self.grams:
            return f"{self.grams[i]!r}**{power}"
        return f"producer_mass**{power}*{super()._mass(i, power)}"

    def _scaled_rate(self, i: int, scaling: Scaling) -> str:
        log_constant, power, energy = scaling
        return f"exp({log_constant} + {energy}*{self.cold})*{self._mass(i, repr(power))}"

    def _species(self, i: int) -> SpeciesFactors:
        kind, exposure = self.kinds[i], self._mass(i, repr(ATTACK_BY_PREY))
        bulk = self._mass(i, repr(ATTACK_BY_PREY + HANDLING_BY_PREY))
        own = SpeciesFactors(
            exposure=exposure, worth=f"{self._efficiency(i)}*{exposure}", bulk=bulk
        )
        if not self.web.basal[i] or (self.atnr and kind == Category.PRODUCER):
            metabolism = f"{self._scaled_rate(i, METABOLISM)}*{self._factor('metabolism', i)}"
            own = own._replace(metabolism=metabolism)
        if self.web.basal[i]:
            r = f"{self._scaled_rate(i, GROWTH)}*{self._factor('growth', i)}"
            capacity = f"K0*{self._scaled_rate(i, CAPACITY)}*{self._factor('capacity', i)}"
            growth = f"turnover*{r}" if kind == Category.DETRITUS else r
            return own._replace(growth=growth, capacity=capacity)
        attack = self.define(f"attack_{self.x[i]}", self._scaled_rate(i, ATTACK))
        sign = -1 if self.atnr else 1
        handling = self._scaled_rate(i, HANDLING._replace(energy=sign * HANDLING.energy))
        intake = self.define(f"intake_{self.x[i]}", f"{attack}*{self._factor('feeding', i)}")
        c = f"c0*exp({INTERFERENCE_ENERGY}*{self.cold})"
        satiation = f"{attack}*{handling}"
        return own._replace(interference=c, satiation=satiation, gain=intake, harm=intake)

    def weights(self, i: int) -> dict[int, float]:
        return dict.fromkeys(self.prey[i], 1.0)

    def total_weight(self, i: int) -> str:
        return "1"
