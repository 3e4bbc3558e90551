"""A short cut to a weakly damped focus, whose trap is too small to be reached soon.

Concludes: the run spirals into this stable equilibrium.
Evidence: its swing is small, lies about the root, and dies away as the root's eigenvalues say.
Can be wrong: if a pair of cycles lies within that swing, and leaves the damping here as it is.
"""

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.attractors.equilibrium import propose_roots
from omnisa.dynamics.attractors.repetition import allowed_gap
from omnisa.dynamics.attractors.roots import eigenvalues_at
from omnisa.dynamics.attractors.verdicts import Verdicts

SMALL_SWING, SAME_DAMPING = 0.2, 0.3
"""A spiral this small, damped within this part of the linear rate, has no cycle inside it: the
terms beyond the linear ones only shrink from here."""


def find_foci(verdicts: Verdicts, rows: Ints, lost: Mask, damping: Floats) -> None:
    """`damping` is the logarithm of each run's latest swing over that in a like stretch before."""
    batch = verdicts.batch
    swing = np.where(lost, 0.0, batch.swing(rows)).max(axis=1)
    if not (tried := (swing < SMALL_SWING) & (damping < 0)).any():
        return
    rows, lost, damping = rows[tried], lost[tried], damping[tried]
    roots, gone = propose_roots(verdicts, rows), lost | (batch.z[rows] == -np.inf)
    # The swing is about the root, and no slower drift is left beside it.
    middle, width = (batch.low[rows] + batch.high[rows]) / 2, batch.high[rows] - batch.low[rows]
    centred = np.abs(roots - middle) <= SAME_DAMPING * width + allowed_gap(batch, rows)
    given = batch.q[rows], batch.t[rows]
    eigenvalues = eigenvalues_at(batch.system, roots, *given, batch.totals[rows])
    swinging = np.where(eigenvalues.imag > 0, eigenvalues.real, -np.inf).max(axis=1)
    growth = np.where(gone, batch.trend(rows), 0.0)
    bound = np.where(gone, roots == -np.inf, centred).all(axis=1)
    bound &= (eigenvalues.real < 0).all(axis=1)
    bound &= np.abs(damping / (swinging * batch.duration(rows)) - 1) < SAME_DAMPING
    growth = np.where(gone & ~batch.system.fed, batch.system.rates(roots, *given), growth)
    bound &= (~lost | (growth < 0)).all(axis=1)
    verdicts.record_equilibria(rows[bound], roots[bound], growth[bound])
