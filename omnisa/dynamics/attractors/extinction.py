"""Runs that lose species."""

from collections.abc import Callable

import numpy as np

from omnisa.arrays import Ints
from omnisa.dynamics.attractors.ending import Ending
from omnisa.dynamics.attractors.history import RARE, History
from omnisa.dynamics.attractors.roots import remembers
from omnisa.dynamics.attractors.verdicts import Verdicts


def find_losses(
    verdicts: Verdicts, history: History, rows: Ints, settle: Callable[..., Ending]
) -> Ints:
    """Runs in which some species fall steadily, at their invasion rate among the others.

    A rare species that rises in this way is lifted to where it begins to matter.
    """
    batch, system = verdicts.batch, verdicts.batch.system
    fall = history.earlier_high[rows] - batch.high[rows]
    trend = -fall / (batch.began - history.earlier_start)[rows, None]
    history.earlier_high[rows], history.earlier_start[rows] = batch.high[rows], batch.began[rows]
    rare = history.rare(batch, rows) & (batch.z[rows] > -np.inf)
    trend = np.where(rare, batch.trend(rows), trend)
    late = batch.steps[rows, None] > batch.settings.max_steps / 4
    sunk = late & (batch.high[rows] < history.top[rows] - 3)
    suspect = rare | (system.can_vanish & (fall > np.where(sunk, 1e-3, 0.5)))
    tried = suspect.any(axis=1)
    if not tried.any():
        return rows
    some, suspect, rare, trend = rows[tried], suspect[tried], rare[tried], trend[tried]
    settings = batch.settings.model_copy(update={"max_steps": batch.settings.max_steps // 4})
    # Past the switches, which must not act twice; and early, where the clock is precise.
    t = (history.origin if system.forcing.steady else batch.t)[some]
    z = np.where(suspect, -np.inf, batch.z[some])
    face = settle(system, batch.parameters[some], z, settings, t)
    agrees = np.abs(np.log(trend / face.growth)) < np.log(2)
    others_stay = (face.z > -np.inf) | (batch.z[some] == -np.inf)
    steady = np.where(suspect, agrees, others_stay).all(axis=1)
    # Where a total is conserved, what is left of a species still matters to the others.
    all_rare = (rare == suspect).all(axis=1)
    early = steady & ~all_rare
    steady[early] = ~remembers(system, face.z[early], batch.q[some[early]], face.t[early])
    lost = steady & ~(suspect & (face.growth > 0)).any(axis=1)
    verdicts.ending.adopt(some[lost], face, np.flatnonzero(lost))
    verdicts.open[some[lost]] = False
    rising = steady & ~lost & all_rare
    room = history.top[some] - RARE - batch.high[some]
    wait = np.where(suspect & (face.growth > 0), room / face.growth, np.inf).min(axis=1)
    batch.z[some[rising]] += np.where(suspect, wait[:, None] * face.growth, 0.0)[rising]
    return verdicts.undecided(rows)
