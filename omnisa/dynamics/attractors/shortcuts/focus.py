"""A short cut to a weakly damped focus, whose trap is too small to be reached soon.

Concludes: the run spirals into this stable equilibrium.
Evidence: its swing r lies about the root, and dies away as the root's eigenvalue μ says. Or, as
    next to a Hopf bifurcation, it follows the normal form dr/dt = μr - ar³, with one a > 0 over
    stretches of very different r. Then the higher terms are small, and only shrink from here.
Can be wrong: if a pair of cycles lies within that swing, and leaves the damping here as it is.
"""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.attractors.criteria.repetition import allowed_gap
from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.attractors.shortcuts.trapped_root import propose_roots
from omnisa.dynamics.equilibria.roots import eigenvalues_at
from omnisa.util.arrays import Floats, Ints, Mask

SLOW = 2000
"""In steps. Most runs are in their trap before that."""
SMALL_SWING, SAME_DAMPING = 0.2, 0.3
"""A spiral this small, damped within this part of the linear rate, has no cycle inside it: the
terms beyond the linear ones only shrink from here."""
MODERATE_SWING, SHRUNK, SAME_CUBIC = 1.0, 0.85, 0.03
"""The normal form counts below this swing, if a stretch has shrunk it to this part and has left a
as it was to within this part. A term in r⁵ is then at most a tenth of that in r³."""


class _Foci(NamedTuple):
    roots: Floats
    growth: Floats
    decay: Floats
    """The real part of the slowest swing's eigenvalue; NaN unless the run is around that root."""


def _around(search: SearchState, rows: Ints, lost: Mask) -> _Foci:
    batch = search.batch
    roots, gone = propose_roots(search, rows), lost | (batch.z[rows] == -np.inf)
    # The swing is about the root, and no slower drift is left beside it.
    middle, width = (batch.low[rows] + batch.high[rows]) / 2, batch.high[rows] - batch.low[rows]
    centred = np.abs(roots - middle) <= SAME_DAMPING * width + allowed_gap(batch, rows)
    given = batch.q[rows], batch.t[rows]
    eigenvalues = eigenvalues_at(batch.system, roots, *given, batch.totals[rows])
    decay = np.where(eigenvalues.imag > 0, eigenvalues.real, -np.inf).max(axis=1)
    growth = np.where(gone, batch.trend(rows), 0.0)
    growth = np.where(gone & ~batch.system.has_inflow, batch.system.rates(roots, *given), growth)
    sound = np.where(gone, roots == -np.inf, centred) & (~lost | (growth < 0))
    stable = (eigenvalues.real < 0).all(axis=1) & (decay > -np.inf)
    return _Foci(roots, growth, np.where(sound.all(axis=1) & stable, decay, np.nan))


def _damped_linearly(amplitude: Floats, rate: Floats, foci: _Foci) -> Mask:
    return (amplitude < SMALL_SWING) & (np.abs(rate / foci.decay - 1) < SAME_DAMPING)


def _widest(search: SearchState, rows: Ints, lost: Mask) -> Floats:
    return np.where(lost, 0.0, search.batch.amplitude(rows)).max(axis=1)


def record_foci(search: SearchState, rows: Ints, lost: Mask, damping: Floats) -> None:
    """`damping` is the logarithm of each run's swing in its latest lap over that a lap before."""
    amplitude = _widest(search, rows, lost)
    if (tried := (amplitude < SMALL_SWING) & (damping < 0)).any():
        rows, rate = rows[tried], damping[tried] / search.batch.duration(rows[tried])
        bound = _damped_linearly(amplitude[tried], rate, foci := _around(search, rows, lost[tried]))
        search.record_equilibria(rows[bound], foci.roots[bound], foci.growth[bound])


def find_foci(search: SearchState, rows: Ints, budget: int) -> None:
    """From one stretch to the next. A shrinking swing is widest at the start of each."""
    batch, history = search.batch, search.history
    rows = rows[batch.steps[rows] > SLOW]
    if not (len(rows) and batch.settings.shortcuts and batch.system.takes_short_cuts):
        return
    lost = lost_in_motion(search, rows, batch.shift(rows) < 0, batch.trend(rows))
    amplitude, before = _widest(search, rows, lost), history.last_amplitude[rows]
    time, earlier = batch.began[rows] - history.last_start[rows], history.last_cubic[rows]
    history.last_amplitude[rows], history.last_start[rows] = amplitude, batch.began[rows]
    history.last_cubic[rows] = np.nan
    if not (tried := (amplitude < before) & (amplitude < MODERATE_SWING)).any():
        return
    rows, amplitude, before, time, earlier = (
        x[tried] for x in (rows, amplitude, before, time, earlier)
    )
    foci = _around(search, rows, lost[tried])
    # The normal form, solved for its a.
    faded = np.exp(2 * foci.decay * time)
    history.last_cubic[rows] = cubic = (
        foci.decay * (faded / amplitude**2 - 1 / before**2) / (faded - 1)
    )
    normal = (
        (cubic > 0) & (np.abs(cubic / earlier - 1) < SAME_CUBIC) & (amplitude < SHRUNK * before)
    )
    bound = normal | _damped_linearly(amplitude, np.log(amplitude / before) / time, foci)
    search.record_equilibria(rows[bound], foci.roots[bound], foci.growth[bound])
