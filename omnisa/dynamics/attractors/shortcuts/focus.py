"""A short cut to a weakly damped focus, whose trapping region is too small to be reached soon.

Concludes: the run spirals into this stable equilibrium.
Evidence: its oscillation, of amplitude r, is centred on the root, and decays as the root's
    eigenvalue μ says. Or it follows the Hopf normal form dr/dt = μr - ar³ (Guckenheimer and Holmes
    1983), with one a > 0 over segments of very different r. Then the higher terms are small, and
    only shrink from here.
Can be wrong: if a pair of cycles lies within that amplitude, and leaves the damping here as it is.
"""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.attractors.criteria.repetition import allowed_gap
from omnisa.dynamics.attractors.extinction import lost_in_motion
from omnisa.dynamics.attractors.search_state import SearchState
from omnisa.dynamics.attractors.shortcuts.trapped_root import propose_roots
from omnisa.dynamics.equilibria.roots import eigenvalues_at
from omnisa.util.arrays import Floats, Ints, Mask

MIN_STEPS = 2000  # most runs are in their trapping region before that
# A spiral within these two bounds has no cycle inside it: the nonlinear terms only shrink.
MAX_LINEAR_AMPLITUDE = 0.2
DAMPING_TOLERANCE = 0.3  # relative to the linear rate
MAX_OFF_CENTRE = 0.3  # of the amplitude: the root's distance from the middle of the oscillation
# Within these three, a term in r⁵ is at most a tenth of that in r³, and the normal form counts.
MAX_NORMAL_FORM_AMPLITUDE = 1.0
MAX_AMPLITUDE_RATIO = 0.85  # of one segment's amplitude to the last one's
CUBIC_TOLERANCE = 0.03  # relative change of a from one segment to the next


class _Foci(NamedTuple):
    roots: Floats
    growth: Floats  # the invasion rates there
    decay: Floats  # real part of the least damped complex eigenvalue; NaN unless the run circles it


def _circled_foci(search: SearchState, rows: Ints, lost: Mask) -> _Foci:
    batch = search.batch
    roots, gone = propose_roots(search, rows), lost | (batch.z[rows] == -np.inf)
    # The oscillation is centred on the root, and no slower drift is left beside it.
    middle, width = (batch.low[rows] + batch.high[rows]) / 2, batch.high[rows] - batch.low[rows]
    centred = np.abs(roots - middle) <= MAX_OFF_CENTRE * width + allowed_gap(batch, rows)
    given = batch.q[rows], batch.t[rows]
    eigenvalues = eigenvalues_at(batch.system, roots, *given, batch.totals[rows])
    decay = np.where(eigenvalues.imag > 0, eigenvalues.real, -np.inf).max(axis=1)
    growth = np.where(gone, batch.trend(rows), 0.0)
    growth = np.where(gone & ~batch.system.has_inflow, batch.system.rates(roots, *given), growth)
    sound = np.where(gone, roots == -np.inf, centred) & (~lost | (growth < 0))
    stable = (eigenvalues.real < 0).all(axis=1) & (decay > -np.inf)
    return _Foci(roots, growth, np.where(sound.all(axis=1) & stable, decay, np.nan))


def _damped_linearly(amplitude: Floats, rate: Floats, foci: _Foci) -> Mask:
    return (amplitude < MAX_LINEAR_AMPLITUDE) & (np.abs(rate / foci.decay - 1) < DAMPING_TOLERANCE)


def _widest(search: SearchState, rows: Ints, lost: Mask) -> Floats:
    return np.where(lost, 0.0, search.batch.amplitude(rows)).max(axis=1)


def record_foci(search: SearchState, rows: Ints, lost: Mask, damping: Floats) -> None:
    """Record the linearly damped runs. `damping` is the log ratio of two laps' amplitudes."""
    amplitude = _widest(search, rows, lost)
    if (tried := (amplitude < MAX_LINEAR_AMPLITUDE) & (damping < 0)).any():
        rows, rate = rows[tried], damping[tried] / search.batch.duration(rows[tried])
        foci = _circled_foci(search, rows, lost[tried])
        bound = _damped_linearly(amplitude[tried], rate, foci)
        search.record_equilibria(rows[bound], foci.roots[bound], foci.growth[bound])


def find_foci(search: SearchState, rows: Ints, budget: int) -> None:
    """Compare the latest two segments. A shrinking amplitude is that at the start of each."""
    batch, history = search.batch, search.history
    if not len(rows := rows[batch.steps[rows] > MIN_STEPS]):
        return
    lost = lost_in_motion(search, rows, batch.shift(rows) < 0, batch.trend(rows))
    amplitude, before = _widest(search, rows, lost), history.last_amplitude[rows]
    time, earlier = batch.began[rows] - history.last_start[rows], history.last_cubic[rows]
    history.last_amplitude[rows], history.last_start[rows] = amplitude, batch.began[rows]
    history.last_cubic[rows] = np.nan
    if not (tried := (amplitude < before) & (amplitude < MAX_NORMAL_FORM_AMPLITUDE)).any():
        return
    rows, amplitude, before, time = rows[tried], amplitude[tried], before[tried], time[tried]
    foci = _circled_foci(search, rows, lost[tried])
    # The normal form, solved for its a.
    faded = np.exp(2 * foci.decay * time)
    cubic = foci.decay * (faded / amplitude**2 - 1 / before**2) / (faded - 1)
    history.last_cubic[rows] = cubic
    normal = (cubic > 0) & (np.abs(cubic / earlier[tried] - 1) < CUBIC_TOLERANCE)
    normal &= amplitude < MAX_AMPLITUDE_RATIO * before
    bound = normal | _damped_linearly(amplitude, np.log(amplitude / before) / time, foci)
    search.record_equilibria(rows[bound], foci.roots[bound], foci.growth[bound])
