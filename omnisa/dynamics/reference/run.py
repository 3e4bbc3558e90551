"""One run, as the checks ask about it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from omnisa.arrays import Floats, Mask
from omnisa.dynamics.reference.limit import PATIENCE, Limit, limit, summarise
from omnisa.dynamics.reference.path import Ended, Path
from omnisa.dynamics.reference.rates import Rates
from omnisa.equations import Equations

STEPS = 60_000
"""After this many, a run without a trend is irregular. They take a few seconds."""


@dataclass(frozen=True)
class Run:
    equations: Equations
    parameters: Floats
    initial: Floats
    max_step: float
    stops: Sequence[float]
    """The times at which the rates jump."""
    tallies: Mask
    not_before: float
    """The time until which the run cannot have settled."""

    def _path(self) -> Path:
        rates = Rates(self.equations, self.parameters)
        return Path(rates, self.initial, self.max_step, self.stops)

    def limit(self, steps: int = STEPS) -> Limit:
        with np.errstate(all="ignore"):
            return limit(self._path(), self.tallies, self.not_before, steps)

    def course(self, times: Sequence[float], lowest: bool) -> tuple[Floats, Floats]:
        """The sizes at each time, or their least since the time before; and their noise."""
        sizes = np.full((len(times), len(self.initial)), np.nan)
        with np.errstate(all="ignore"):
            path = self._path()
            for k, time in enumerate(times):
                try:
                    pieces = path.advance(time, PATIENCE * STEPS)
                except Ended:
                    break
                sizes[k] = path.sizes
                if lowest and pieces:
                    low = summarise(pieces, path.logged).low
                    sizes[k] = np.where(path.logged, np.exp(low), low)
        return sizes, path.noise
