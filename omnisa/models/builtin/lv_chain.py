"""Ispolatov and Doebeli's Lotka-Volterra chain, of any length. `xk` is on trophic level k + 1."""

from typing import Any, Literal

from pydantic import Field

from omnisa.files.schema import Schema, Whole, validate
from omnisa.models.declaration import MAX_STATES
from omnisa.models.model import Model
from omnisa.util.errors import InputError, at, unknown


class ChainOptions(Schema):
    length: Whole = Field(6, ge=2, le=MAX_STATES)  # the number of species
    shortcut: list[str] | bool = True  # the omnivore and its extra prey
    self_interaction: str | None = None
    response: Literal["linear", "holling2"] = "linear"
    branching: Whole = Field(1, ge=1)
    # Down: each predator has `branching` prey. Up: each prey has that many predators.
    direction: Literal["down", "up"] = "down"
    per_level: bool = False  # whether each level has parameters of its own

    def index(self, state: str) -> int:
        states = [f"x{k}" for k in range(self.length)]
        if state not in states:
            raise unknown("state", state, states)
        return states.index(state)

    def omnivory(self) -> tuple[int, int] | None:
        """The indices of the omnivore and its extra prey, if the chain has a shortcut."""
        if isinstance(self.shortcut, bool):
            usual = (3, 1) if self.length > 3 else (2, 0)
            return usual if self.shortcut and self.length > 2 else None
        with at("shortcut"):
            ends = list(map(self.index, self.shortcut))
            if len(ends) != 2 or ends[0] - ends[1] < 2:
                raise InputError(
                    f"{self.shortcut} should name an omnivore, then its prey two or more levels "
                    'below, as in ["x3", "x1"]. For none, write false.'
                )
        return ends[0], ends[1]


# Letter: value, range in a uniform chain, range for one level, type, description.
_PARAMETERS = {
    "a": (1.0, (0.9, 1.1), (0.95, 1.05), "attack", "attack rate"),
    "lam": (0.85, (0.75, 0.95), (0.8, 0.9), "efficiency", "conversion efficiency"),
    "d": (0.1, (0.08, 0.12), (0.09, 0.11), "mortality", "death rate"),
    "h": (0.25, (0.2, 0.3), (0.225, 0.275), "handling", "handling time"),
    "beta": (1.0, (0.9, 1.1), None, "growth", "basal growth rate"),
    "K": (2.0, (1.5, 2.5), None, "capacity", "carrying capacity"),
    "alpha": (0.1, (0.05, 0.15), None, "omnivory", "relative strength of the shortcut"),
    "chi": (0.7, (0.5, 0.9), None, "efficiency", "efficiency of the shortcut"),
    "alpha_s": (0.1, (0.05, 0.15), None, "self-limitation", "strength of the self-interaction"),
}
_PRESETS = {
    "plain": {"alpha": 0.0, "alpha_s": 0.0},
    "fig11": {"lam": 1.0, "chi": 1.0, "K": 1.0, "alpha": 0.2},
    "fig12": {"lam": 1.0, "chi": 1.0, "K": 1.0, "alpha": 0.1},
}


def build(**given: Any) -> Model:
    options = validate(ChainOptions, given)
    parameters: dict[str, dict[str, Any]] = {}
    letters: dict[str, str] = {}

    def declare(letter: str, k: int) -> str:
        """The name of a parameter at level k, declared on its first use."""
        value, wide, narrow, kind, text = _PARAMETERS[letter]
        own, shared = narrow and options.per_level, narrow and not options.per_level
        name = f"{letter}_{k}" if own else letter
        letters[name] = letter
        parameters[name] = {
            "value": value,
            "range": narrow if own else wide,
            "domain": "positive" if letter == "K" else "nonnegative",
            "type": kind,
            "level": None if shared else k + 1,
            "description": f"{text} of x{k}" if own else text,
        }
        return name

    reference = "" if options.per_level else "*a"
    many = f"{options.branching}*" if options.branching > 1 else ""
    gain, loss = (many, "") if options.direction == "down" else ("", many)
    consumers = range(1, options.length)
    links = [(k, k - 1, declare("a", k), gain + declare("lam", k), loss) for k in consumers]
    rates = [f"{declare('beta', 0)}*(1 - x0/{declare('K', 0)})"]
    rates += [f"-{declare('d', k)}" for k in consumers]
    without_omnivory = {}
    if options.self_interaction:
        with at("self_interaction"):
            s = options.index(options.self_interaction)
        rates[s] += f" - {declare('alpha_s', s)}{reference}*x{s}"
        without_omnivory = {"alpha_s": 0.0}
    if omnivory := options.omnivory():
        eater, prey = omnivory
        links.append((eater, prey, declare("alpha", eater) + reference, declare("chi", eater), ""))
        without_omnivory = {"alpha": 0.0}
    definitions = {}
    for k in consumers if options.response == "holling2" else ():
        food = " + ".join(f"{attack}*x{prey}" for eater, prey, attack, *_ in links if eater == k)
        definitions[f"Z{k}"] = f"1 + {declare('h', k)}*({food})"
    for eater, prey, attack, efficiency, times in links:
        saturation = f"/Z{eater}" if definitions else ""
        rates[eater] += f" + {efficiency}*{attack}*x{prey}{saturation}"
        rates[prey] += f" - {times}{attack}*x{eater}{saturation}"
    order = sorted(parameters, key=lambda name: list(_PARAMETERS).index(letters[name]))
    tags = {"initial": 0.4, "domain": "nonnegative"}
    return Model(
        name="lv_chain",
        title=f"the chain of {options.length} species",
        description=f"Lotka-Volterra chain of {options.length} species, with options",
        citation="Ispolatov, J. and Doebeli, M. Omnivory can both enhance and dampen "
        "perturbations in food webs.",
        states={
            f"x{k}": {"level": k + 1, "rate": f"x{k}*({g})", **tags} for k, g in enumerate(rates)
        },
        definitions=definitions,
        parameters={name: parameters[name] for name in order},
        presets={
            preset: {name: values[letters[name]] for name in order if letters[name] in values}
            for preset, values in _PRESETS.items()
        },
        without_omnivory=without_omnivory,
    )
