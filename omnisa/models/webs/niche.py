"""Williams and Martinez's (2000) niche model, for webs that are generated."""

import numpy as np
import scipy  # loads its submodules lazily
from pydantic import Field

from omnisa.files.schema import Number, Schema, Whole
from omnisa.models.declaration import MAX_STATES
from omnisa.models.webs.web import Web
from omnisa.util.errors import InputError

CONNECTANCE_TOLERANCE = 0.1  # relative to the connectance that is asked for
MAX_DRAWS = 10_000


class Niche(Schema):
    niche: Whole = Field(ge=3, le=MAX_STATES)  # the number of species
    connectance: Number = Field(0.1, gt=0, lt=0.5)
    seed: Whole = Field(0, ge=0)

    def _draw(self, random: np.random.Generator) -> Web:
        values = np.sort(random.random(self.niche))
        widths = values * random.beta(1, 1 / (2 * self.connectance) - 1, self.niche)
        widths[0] = 0
        centres = random.uniform(widths / 2, values)
        eats = np.abs(values - centres[:, None]) < widths[:, None] / 2
        return Web([f"s{k + 1}" for k in range(self.niche)], eats.astype(float))

    def web(self) -> Web:
        """Draw until a web is connected, fed by producers, and near the wanted connectance."""
        random = np.random.default_rng(self.seed)
        for _ in range(MAX_DRAWS):
            web = self._draw(random)
            close = abs(web.eats.mean() / self.connectance - 1) <= CONNECTANCE_TOLERANCE
            components, _ = scipy.sparse.csgraph.connected_components(web.eats)
            if close and not web.unreachable.any() and components == 1:
                return web.sorted_by_level()
        raise InputError(
            f"no web of {self.niche} species in one piece has a connectance of "
            f"{self.connectance:g}. Raise one of the two."
        )
