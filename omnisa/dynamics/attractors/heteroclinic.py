"""Runs that approach a heteroclinic cycle."""

import numpy as np

from omnisa.arrays import Ints
from omnisa.dynamics.attractors.ending import Fate
from omnisa.dynamics.attractors.history import RARE, History
from omnisa.dynamics.attractors.verdicts import Verdicts

_ABYSS = 1e7


def find_heteroclinic(verdicts: Verdicts, history: History, rows: Ints) -> Ints:
    """Runs in which species take turns to come back from ever greater depths."""
    batch, system = verdicts.batch, verdicts.batch.system
    history.top[rows] = np.maximum(history.top[rows], batch.high[rows])
    abyss = history.top[rows] - _ABYSS
    history.revived[rows] |= (history.bottom[rows] < abyss) & ~history.rare(batch, rows)
    history.revived[rows] |= (batch.low[rows] < abyss) & (batch.z[rows] > history.top[rows] - RARE)
    history.bottom[rows] = np.minimum(history.bottom[rows], batch.low[rows])
    some = rows[(history.revived[rows] & system.can_vanish).sum(axis=1) > 1]
    verdicts.finish(some, Fate.HETEROCLINIC)
    sinking = history.bottom[some] < history.top[some] - _ABYSS / 100
    verdicts.ending.low[some] = np.where(sinking, -np.inf, batch.low[some])
    return verdicts.undecided(rows)
