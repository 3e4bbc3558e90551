"""Runs that stand still."""

import numpy as np

from omnisa.arrays import Ints
from omnisa.dynamics.attractors.ending import Fate
from omnisa.dynamics.attractors.history import History
from omnisa.dynamics.attractors.roots import off_balance
from omnisa.dynamics.attractors.verdicts import Verdicts
from omnisa.dynamics.integration.table import Stop


def find_rest(verdicts: Verdicts, history: History, rows: Ints) -> Ints:
    """Runs that stood still for 15 times their age: Newton fails if a total is conserved."""
    batch, system = verdicts.batch, verdicts.batch.system
    if not len(some := rows[batch.stop[rows] == Stop.TIME]):
        return rows
    gone = (batch.z[some] == -np.inf) | (history.rare(batch, some) & (batch.change[some] < 0))
    still = batch.swing(some) < 10 * batch.settings.tolerance
    z = np.where(gone, -np.inf, batch.z[some])
    returning = gone & (batch.z[some] > -np.inf) & (batch.lasting_rates(some, z) > 0)
    if system.forcing.steady:
        # A state may only seem still beside a far faster one.
        still &= ~off_balance(system, z, batch.q[some], batch.t[some])
    rests = ((gone | still) & ~returning).all(axis=1)
    some, z = some[rests], z[rests]
    eigenvalues = batch.eigenvalues(some)
    unstable = eigenvalues.real.max(axis=1) > 1e-7 * np.abs(eigenvalues).max(axis=1)
    unstable &= not system.forcing.frequencies
    verdicts.finish(some[unstable], Fate.BALANCED)
    # A plain state that is still halving, below the tolerance, is on its way to 0.
    z = np.where(~system.logged & (np.abs(z) <= np.abs(batch.change[some])), 0.0, z)
    verdicts.record_equilibria(some[~unstable], z[~unstable])
    return verdicts.undecided(rows)
