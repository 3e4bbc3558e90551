"""Williams and Martinez's (2000) niche model, for webs that are generated."""

import numpy as np
import scipy  # its parts load on first use
from pydantic import Field

from omnisa.files.schema import Number, Schema, Whole
from omnisa.models.declaration import MAX_STATES
from omnisa.models.webs.web import Web
from omnisa.util.errors import InputError

OFF_BY, MOST_DRAWS = 0.1, 10_000
"""The part by which a web's connectance may miss the one that is asked for; and the tries."""


class Niche(Schema):
    niche: Whole = Field(ge=3, le=MAX_STATES)
    """The number of species."""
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
        random = np.random.default_rng(self.seed)
        for _ in range(MOST_DRAWS):
            web = self._draw(random)
            close = abs(web.eats.mean() / self.connectance - 1) <= OFF_BY
            pieces, _ = scipy.sparse.csgraph.connected_components(web.eats)
            if close and not web.unfed.any() and pieces == 1:
                return web.in_order()
        raise InputError(
            f"no web of {self.niche} species in one piece has a connectance of "
            f"{self.connectance:g}. Raise one of the two."
        )
