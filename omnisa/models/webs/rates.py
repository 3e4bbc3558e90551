"""An allometric web's rates: as formulas, and as the list of links that the solver loops over."""

from omnisa.models.declaration import WebTerms
from omnisa.models.webs.allometric import Allometric, SpeciesFactors
from omnisa.models.webs.web import Category


def _product(*factors: str) -> str:
    wrapped = (f"({f})" if " " in f or "/" in f else f for f in factors if f not in ("1", "1.0"))
    return "*".join(wrapped) or "1"


def _normalised(builder: Allometric, i: int) -> SpeciesFactors:
    """A species' factors, with those of its feeding divided by the total weight of its prey."""
    own, total = builder.species[i], builder.total_weight(i)
    shared = {key: f"{getattr(own, key)}/{total}" for key in ("satiation", "gain", "harm")}
    return own if total == "1" else own._replace(**shared)


def _weight(builder: Allometric, consumer: int, resource: int) -> str:
    omnivory = "omnivory" if (resource, consumer) in builder.omnivorous else "1"
    return _product(repr(builder.weights(consumer)[resource]), omnivory)


def _own_growth(builder: Allometric, i: int, producers: str) -> str:
    """The formula for a species' rate without any feeding. `producers` names their total."""
    x, own = builder.x[i], builder.species[i]
    if builder.kinds[i] == Category.DETRITUS:
        return _product(own.growth, f"{own.capacity} - {x}")
    if builder.kinds[i] != Category.PRODUCER:
        return f"-{_product(own.metabolism, x)}"
    crowding = f"1 - ({x} + alpha*({producers} - {x}))/({own.capacity})"
    return f"{_product(own.growth, x, crowding)} - {_product(own.metabolism, x)}"


def rate_formulas(builder: Allometric) -> list[str]:
    """The formula for each species' rate, as set out in `BioenergeticRates`."""
    x, indices = builder.x, range(len(builder.x))
    species = [_normalised(builder, i) for i in indices]
    plants = " + ".join(x[i] for i in indices if builder.kinds[i] == Category.PRODUCER)
    producers = builder.define("producers", plants) if plants else ""

    def food(i: int, quality: str) -> str:
        terms = (
            _product(_weight(builder, i, j), getattr(species[j], quality), f"{x[j]}**h")
            for j in builder.prey[i]
        )
        return " + ".join(terms)

    effort = {}
    for i, own in ((i, species[i]) for i in indices if builder.prey[i]):
        handling = _product(own.satiation, food(i, "bulk"))
        denominator = f"{own.floor} + {_product(own.interference, x[i])} + {handling}"
        effort[i] = builder.define(f"effort_{x[i]}", f"{x[i]}/({denominator})")
    formulas = []
    for i, own in enumerate(species):
        rate = _own_growth(builder, i, producers)
        if builder.prey[i]:
            rate += f" + {_product(own.gain, effort[i], food(i, 'worth'))}"
        eaters = builder.predators[i]
        if eaten := [_product(_weight(builder, k, i), species[k].harm, effort[k]) for k in eaters]:
            rate += f" - {_product(own.exposure, f'{x[i]}**h', ' + '.join(eaten))}"
        formulas.append(rate)
    return formulas


def web_terms(builder: Allometric) -> WebTerms:
    indices = range(len(builder.x))
    weights = [(i, j, weight) for i in indices for j, weight in builder.weights(i).items()]
    species = [_normalised(builder, i) for i in indices]
    factors = (text for column in zip(*species, strict=True) for text in column)
    return WebTerms(
        links=tuple((i, j, weight, (j, i) in builder.omnivorous) for i, j, weight in weights),
        supplies=tuple(i for i in indices if builder.kinds[i] == Category.DETRITUS),
        producers=tuple(i for i in indices if builder.kinds[i] == Category.PRODUCER),
        formulas=("h", "alpha", "omnivory", *factors),
    )
