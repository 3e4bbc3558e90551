"""The strength of trophic cascades, after Fahimipour, Levin and Anderson."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp

from omnisa.ensemble import Ensemble
from omnisa.ensemble.coexistence import absences, coexistence, is_found_by_integration
from omnisa.models.model import Model
from omnisa.outputs.base import Output, needs_omnivory
from omnisa.util.arrays import Floats
from omnisa.util.columns import Column, first
from omnisa.util.errors import InputError


def _log_basal_size(runs: Ensemble) -> Floats:
    model, z = runs.model, runs.shared(coexistence).z
    basal = np.isin(list(model.states), model.on_level(top=False)) & runs.system.counted
    return logsumexp(np.where(runs.linearisation.system.logged, z, np.log(z))[:, basal], axis=1)


class Cascade(Output):
    meanings: ClassVar = {
        "kappa": "log2 of the basal size with omnivory over that without",
        "cascade": "log2 of the basal size with the top species over that without",
    }

    def check(self, model: Model) -> None:
        if len(model.species) < 2:
            raise InputError(f"{model.name} needs two or more species for a cascade.")
        if self.name == "kappa":
            needs_omnivory(model)

    def needs_attractors(self, runs: Ensemble) -> bool:
        return is_found_by_integration(runs)

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        if self.name == "kappa":
            other, name = runs.without_omnivory, "chain"
        else:
            other = runs.with_values(dict.fromkeys(runs.model.on_level(top=True), 0.0))
            name = "without_top"
        reasons = first(
            absences(runs),
            other.shared(coexistence).brief_reasons(name),
            runs.shared(coexistence).reasons,
        )
        if self.name == "cascade":
            # A species with immigration comes back at once, so the model cannot be without it.
            returns = ((other.initial == 0) & (runs.initial != 0) & runs.system.has_inflow).any(
                axis=1
            )
            reasons = first({"top_cannot_be_removed": returns}, reasons)
        return {"": Column((_log_basal_size(runs) - _log_basal_size(other)) / np.log(2), reasons)}
