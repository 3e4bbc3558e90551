"""Runs that are bound for a stable equilibrium."""

import numpy as np

from omnisa.arrays import Ints
from omnisa.dynamics.attractors.history import History
from omnisa.dynamics.attractors.newton import find_roots
from omnisa.dynamics.attractors.trap import certify
from omnisa.dynamics.attractors.verdicts import Verdicts


def find_equilibria(verdicts: Verdicts, history: History, rows: Ints) -> Ints:
    """Runs that are bound for a stable equilibrium."""
    batch, system = verdicts.batch, verdicts.batch.system
    roots = np.empty(batch.z.shape)
    near = find_roots(batch, rows, roots, 8, system.can_vanish)
    trapped, level = certify(batch, near, roots)
    # Under weak damping the trap is tiny. Then it is enough to see the run, already close,
    # halve its distance.
    loose, level = near[~trapped], level[~trapped]
    gap = np.where(
        batch.z[loose] > -np.inf, np.abs(batch.z[loose] - roots[loose]) / batch.peak[loose], 0.0
    )
    close = (gap < 0.03).all(axis=1) & (level > 0)
    first = history.first_level[loose]
    history.first_level[rows] = np.nan
    history.first_level[loose[close]] = np.fmax(first, level)[close]
    done = np.concatenate([near[trapped], loose[close & (level < first / 4)]])
    verdicts.record_equilibria(done, roots[done])
    return verdicts.undecided(rows)
