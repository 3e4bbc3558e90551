"""An allometric web's rates: as formulas, and as a list of links for the solver's loops."""

from omnisa.models.declaration import WebTerms
from omnisa.models.webs.allometric import Allometric, Species
from omnisa.models.webs.web import Kind


def _times(*factors: str) -> str:
    wrapped = (f"({f})" if " " in f or "/" in f else f for f in factors if f not in ("1", "1.0"))
    return "*".join(wrapped) or "1"


def _normalised(draft: Allometric, i: int) -> Species:
    own, total = draft.species[i], draft.total_weight(i)
    shared = {key: f"{getattr(own, key)}/{total}" for key in ("satiation", "gain", "harm")}
    return own if total == "1" else own._replace(**shared)


def _weight(draft: Allometric, consumer: int, resource: int) -> str:
    omnivory = "omnivory" if (resource, consumer) in draft.omnivorous else "1"
    return _times(repr(draft.weights(consumer)[resource]), omnivory)


def _own_growth(draft: Allometric, i: int, producers: str) -> str:
    x, own = draft.x[i], draft.species[i]
    if draft.kinds[i] == Kind.DETRITUS:
        return _times(own.growth, f"{own.capacity} - {x}")
    if draft.kinds[i] != Kind.PRODUCER:
        return f"-{_times(own.metabolism, x)}"
    crowding = f"1 - ({x} + alpha*({producers} - {x}))/({own.capacity})"
    return f"{_times(own.growth, x, crowding)} - {_times(own.metabolism, x)}"


def rates(draft: Allometric) -> list[str]:
    x, everyone = draft.x, range(len(draft.x))
    species = [_normalised(draft, i) for i in everyone]
    plants = " + ".join(x[i] for i in everyone if draft.kinds[i] == Kind.PRODUCER)
    producers = draft.define("producers", plants) if plants else ""

    def food(i: int, quality: str) -> str:
        terms = (
            _times(_weight(draft, i, j), getattr(species[j], quality), f"{x[j]}**h")
            for j in draft.prey[i]
        )
        return " + ".join(terms)

    effort = {}
    for i, own in ((i, species[i]) for i in everyone if draft.prey[i]):
        terms = own.floor, _times(own.interference, x[i]), _times(own.satiation, food(i, "bulk"))
        busy = " + ".join(terms)
        effort[i] = draft.define(f"effort_{x[i]}", f"{x[i]}/({busy})")
    found = []
    for i, own in enumerate(species):
        rate = _own_growth(draft, i, producers)
        if draft.prey[i]:
            rate += f" + {_times(own.gain, effort[i], food(i, 'worth'))}"
        if eaten := [
            _times(_weight(draft, k, i), species[k].harm, effort[k]) for k in draft.predators[i]
        ]:
            rate += f" - {_times(own.exposure, f'{x[i]}**h', ' + '.join(eaten))}"
        found.append(rate)
    return found


def loops(draft: Allometric) -> WebTerms:
    everyone = range(len(draft.x))
    links = [
        (i, j, weight, (j, i) in draft.omnivorous)
        for i in everyone
        for j, weight in draft.weights(i).items()
    ]
    species = [_normalised(draft, i) for i in everyone]
    return WebTerms(
        links=tuple(links),
        supplies=tuple(i for i in everyone if draft.kinds[i] == Kind.DETRITUS),
        producers=tuple(i for i in everyone if draft.kinds[i] == Kind.PRODUCER),
        formulas=(
            "h",
            "alpha",
            "omnivory",
            *(text for column in zip(*species, strict=True) for text in column),
        ),
    )
