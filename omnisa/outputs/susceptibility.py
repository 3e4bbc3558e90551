"""How the equilibrium responds to a shift in one death rate, after Ispolatov and Doebeli."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from omnisa.dynamics.matrices import among
from omnisa.ensemble.coexistence import Coexistence, absences, coexistence
from omnisa.ensemble.ensemble import Ensemble
from omnisa.files.schema import Number
from omnisa.models.model import Model
from omnisa.outputs.base import Column, Output, first, needs_omnivory
from omnisa.util.arrays import Floats, Mask
from omnisa.util.errors import at, unknown

OF_LARGEST, OF_A_ROOT = 1e-12, 1e-13
"""Rounding: as a part of a run's largest response, and of each equilibrium in a difference."""


def _derivative(runs: Ensemble, before: Coexistence, shifted: int, closed: Mask) -> Floats:
    """By the implicit function theorem. The Jacobian is of the coordinates, which may be logs."""
    system, response = runs.linearisation.system, np.full(before.z.shape, np.nan)
    rows = np.flatnonzero(~np.isnan(before.z).any(axis=1) & ~closed)
    z, sizes = before.z[rows], np.nan_to_num(before.sizes[rows])
    jacobian = among(runs.linearisation.jacobian(z, rows), z > -np.inf, 1.0)
    push = np.where(system.logged, 1.0, sizes) * (np.arange(system.n) == shifted)
    moves = np.linalg.solve(jacobian, push[..., None])[..., 0]
    response[rows] = moves * np.where(system.logged, sizes, 1.0)
    return np.where(runs.linearisation.left_out, np.nan, response)


def _response(runs: Ensemble, shifted: int, shift: float) -> Coexistence:
    """The change of the equilibrium per unit of death rate, in the place of its sizes."""
    before = runs.shared(coexistence)
    if shift:
        after = coexistence(runs.with_death(shifted, shift))
        response = (after.sizes - before.sizes) / shift
        reasons = first(before.reasons, after.named("shifted"))
    else:
        # Extra deaths would drain a conserved total for ever.
        closed = runs.linearisation.totals(before.z, np.arange(len(runs))).any(axis=(1, 2))
        response = _derivative(runs, before, shifted, closed)
        reasons = first(before.reasons, {"neutral": closed})
    # In a chain many responses are exactly 0; rounding must not pass for one.
    relative = np.nan_to_num(np.abs(response / before.sizes), posinf=0)
    noise = OF_LARGEST * relative.max(axis=1, keepdims=True) + (
        OF_A_ROOT / abs(shift) if shift else 0
    )
    response = np.where((relative > 0) & (relative < noise), 0.0, response)
    return Coexistence(before.z, response, reasons)


class Susceptibility(Output):
    meanings: ClassVar = {
        "susceptibility": "the change of a size per unit of extra death rate",
        "susceptibility_ratio": "the susceptibility with the extra link over that without",
    }
    per_state: ClassVar = True

    species: str | None = None
    """Whose death rate shifts; the top species unless given."""
    shift: Number = 0.0

    def meaning(self) -> str:
        size = f"a shift of {self.shift:g}" if self.shift else "a small shift"
        return f"{super().meaning()}, for {size} at {self.species or 'the top species'}"

    def check(self, model: Model) -> None:
        super().check(model)
        if self.species is not None and self.species not in model.species:
            with at("species"):
                raise unknown("species", self.species, model.species)
        if self.family("susceptibility_ratio"):
            needs_omnivory(model)

    def compute(self, runs: Ensemble) -> Mapping[str, Column]:
        model = runs.model
        top = [name for name in model.on_level(top=True) if name in model.species][-1]
        options = list(model.states).index(self.species or top), self.shift
        _, response, reasons = runs.shared(_response, *options)
        states, absent = list(self.chosen_states(model)), absences(runs)
        if self.family("susceptibility"):
            reasons = first(absent, reasons)
            return {suffix: Column(response[:, i], reasons) for suffix, i in states}
        chain = runs.without_omnivory.shared(_response, *options)
        reasons = first(absent, chain.named("chain"), reasons)
        return {
            suffix: Column(
                response[:, i] / chain.sizes[:, i],
                reasons | {"no_response_without_link": chain.sizes[:, i] == 0},
            )
            for suffix, i in states
        }
