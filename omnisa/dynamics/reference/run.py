"""One run, as the checks ask about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sympy import Expr

from omnisa.arrays import Floats, Mask
from omnisa.dynamics.reference.events import Events
from omnisa.dynamics.reference.grid import refined
from omnisa.dynamics.reference.limit import PATIENCE, Limit, limit
from omnisa.dynamics.reference.path import Ended, Path, Piece
from omnisa.dynamics.reference.rates import Rates
from omnisa.equations import Equations

STEPS = 60_000
"""After this many, a run without a trend is irregular. They take a few seconds."""
FINE, PARTS = 32, 4096
"""Points in each step, and in all, of a trace. The trapezoid rule then errs by under 1e-4."""


class Trace(NamedTuple):
    """A stretch of a run, on a fine grid."""

    t: Floats
    sizes: Floats
    noise: Floats
    events: Events

    def of(self, formula: Expr) -> Floats:
        return self.events.value(formula, self.t, self.sizes)


@dataclass(frozen=True)
class Run:
    """Its methods raise `Ended` if SciPy cannot get as far as they need."""

    equations: Equations
    parameters: Floats
    initial: Floats
    max_step: float
    next_break: Callable[[float], float]
    tallies: Mask
    not_before: float
    """The time until which the run cannot have settled."""

    def _path(self) -> Path:
        given = self.equations, self.parameters
        path = Path(Rates(*given), Events(*given), self.initial, self.max_step, self.next_break)
        path.ceiling[self.tallies] = np.inf
        return path

    def limit(self, steps: int = STEPS) -> Limit:
        with np.errstate(all="ignore"):
            return limit(self._path(), self.tallies, self.not_before, steps)

    def sizes_at(self, times: Sequence[float]) -> tuple[Floats, Floats]:
        """By time and state; and their noise."""
        path, sizes = self._path(), []
        for time in times:
            path.advance(time, PATIENCE * STEPS)
            sizes.append(path.sizes)
        return np.array(sizes), path.noise

    def trace(self, window: tuple[float, float] | None, only_the_end: bool = False) -> Trace:
        """Of the window. Without one, until the run has settled; or only the last half of that."""
        path = self._path()
        if window:
            path.advance(window[0], PATIENCE * STEPS)
            pieces = path.advance(window[1], PATIENCE * STEPS)
        elif np.isnan((found := limit(path, self.tallies, self.not_before, STEPS)).mean).any():
            raise Ended(found.regime)
        else:
            half = (path.start + path.t) / 2
            pieces = [piece for piece in path.pieces if piece.t[-1] > half or not only_the_end]
        now = Piece(np.array([path.t]), path.z[None], path.logged)
        t, sizes = refined([*pieces, now], np.zeros(len(path.z), bool), FINE, PARTS)
        return Trace(t, sizes, path.noise, path.events)
