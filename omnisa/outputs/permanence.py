"""Whether every species recovers from rarity: strictly, or from the boundary's attractors."""

from collections.abc import Mapping
from typing import ClassVar

from omnisa.ensemble import Ensemble
from omnisa.ensemble.permanence import obstacle, permanence
from omnisa.outputs.base import Output
from omnisa.util.columns import Column
from omnisa.util.errors import InputError

MAX_SPECIES = 10  # every subset of the species is searched


class Permanence(Output):
    meanings: ClassVar = {
        "permanence": "1 if every boundary state repels",
        "permanence_margin": "the invasion rate that decides permanence",
        "attractor_permanence": "1 if every attractor of the boundary repels",
        "attractor_permanence_margin": "the invasion rate that decides attractor permanence",
    }
    takes_unsettled: ClassVar = True  # the runs on the boundary have no budget

    def needs_attractors(self, runs: Ensemble) -> bool:
        return not (obstacle(runs) or runs.system.lotka_volterra)

    def check_equations(self, runs: Ensemble) -> None:
        if runs.system.n > MAX_SPECIES and not obstacle(runs):
            raise InputError(
                f"permanence visits every set of species, so it takes at most {MAX_SPECIES}, and "
                f"{runs.model.name} has {runs.system.n}. Use persistence."
            )

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        verdict, margin = runs.shared(permanence, not self.name.startswith("attractor"))
        return {"": margin if self.name.endswith("margin") else verdict}
