"""How the equilibrium responds to a shift in one death rate, after Ispolatov and Doebeli."""

from collections.abc import Mapping
from typing import ClassVar

from omnisa.ensemble import Ensemble
from omnisa.ensemble.coexistence import absences, is_found_by_integration
from omnisa.ensemble.response import response
from omnisa.files.schema import Number
from omnisa.models.model import Model
from omnisa.outputs.base import Output, needs_omnivory
from omnisa.util.columns import Column, first
from omnisa.util.errors import at, unknown


class Susceptibility(Output):
    meanings: ClassVar = {
        "susceptibility": "the change of a size per unit of extra death rate",
        "susceptibility_ratio": "the susceptibility with the extra link over that without",
    }
    per_state: ClassVar = True

    species: str | None = None  # whose death rate shifts; by default the top species
    shift: Number = 0.0  # per unit of time; 0 for the derivative

    def meaning(self) -> str:
        size = f"a shift of {self.shift:g}" if self.shift else "a small shift"
        return f"{super().meaning()}, for {size} at {self.species or 'the top species'}"

    def check(self, model: Model) -> None:
        super().check(model)
        if self.species is not None and self.species not in model.species:
            with at("species"):
                raise unknown("species", self.species, model.species)
        if self.family == "susceptibility_ratio":
            needs_omnivory(model)

    def needs_attractors(self, runs: Ensemble) -> bool:
        return is_found_by_integration(runs)

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        model = runs.model
        top = [name for name in model.on_level(top=True) if name in model.species][-1]
        options = list(model.states).index(self.species or top), self.shift
        _, change, reasons = runs.shared(response, *options)
        states, absent = list(self.chosen_states(model)), absences(runs)
        if self.family == "susceptibility":
            reasons = first(absent, reasons)
            return {suffix: Column(change[:, i], reasons) for suffix, i in states}
        chain = runs.without_omnivory.shared(response, *options)
        reasons = first(absent, chain.brief_reasons("chain"), reasons)
        return {
            suffix: Column(
                change[:, i] / chain.sizes[:, i],
                reasons | {"no_response_without_link": chain.sizes[:, i] == 0},
            )
            for suffix, i in states
        }
