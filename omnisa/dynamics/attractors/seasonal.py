"""Periodically forced runs that repeat."""

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.dynamics.attractors.ending import Fate
from omnisa.dynamics.attractors.verdicts import Verdicts
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import Stop


def _gap(batch: Batch, rows: Ints) -> Floats:
    return np.where(batch.z[rows] > -np.inf, batch.change[rows] / batch.peak[rows], 0.0)


def miss(batch: Batch, rows: Ints) -> Floats:
    """How far the latest stretch ended from its start, as a part of its swing."""
    return (np.abs(_gap(batch, rows)) / (batch.swing(rows) + 1e-3)).max(axis=1)


def find_yearly_cycles(verdicts: Verdicts, rows: Ints, budget: int) -> None:
    """Periodically forced runs that are the same after whole years, twice in a row."""
    batch = verdicts.batch
    rows = rows[miss(batch, rows) <= batch.closure]
    first, span = _gap(batch, rows), batch.duration(rows)
    batch.until[rows] = batch.t[rows] + span
    batch.stretch(rows, 2 * budget, means=True)
    second, allowed = _gap(batch, rows), 10 * batch.closure * (batch.swing(rows) + 1e-3)
    # The gaps to come are about a geometric series, whose sum must be small too.
    arrived = second**2 <= allowed * np.abs(first - second)
    years = (span / batch.seasons.year[rows])[:, None]
    arrived |= np.abs(second) <= 10 * batch.settings.tolerance * years
    again = (batch.stop[rows] == Stop.TIME) & (miss(batch, rows) <= batch.closure)
    verdicts.record_averages(rows[again & arrived.all(axis=1)], Fate.CYCLE)
