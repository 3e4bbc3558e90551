"""Whether a run that is claimed to be on a cycle, or on an irregular attractor, is still drifting.

A state's drift is judged against its own amplitude, and never against its distance from 0.
"""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.matrices import among
from omnisa.dynamics.verification.claims import Claim
from omnisa.dynamics.verification.plain import PlainRates
from omnisa.util.arrays import Floats, Mask

MIN_RELAXATION = 1e-12  # per lap; given to a state with none, so that the matrix has an inverse


class Lap(NamedTuple):
    """One passage round each run's attractor. Drift and amplitude are in the claim's units."""

    duration: Floats
    drift: Floats
    amplitude: Floats


def _distance_left(rates: PlainRates, claim: Claim, lap: Lap, drift: Floats, quiet: Mask) -> Floats:
    """How far each quiet state has yet to go, by its own relaxation or by their joint one."""
    slopes = np.nan_to_num(rates.slopes(*claim.point, claim.unit) / claim.unit[..., None])
    slopes = among(slopes * lap.duration[:, None, None], quiet, -1.0)
    # The drifts to come are a geometric series.
    ratio = np.exp(slopes.diagonal(axis1=1, axis2=2)) * rates.kept_by_events(*claim.point)
    alone = drift / np.fmax(1 - ratio, 0)
    inverse = np.linalg.pinv(slopes - MIN_RELAXATION * np.eye(quiet.shape[1]), rcond=0)
    return np.fmin(alone, drift + np.einsum("rij,rj->ri", np.abs(inverse), drift))


def is_drifting(rates: PlainRates, claim: Claim, lap: Lap, allowed: float, accuracy: float) -> Mask:
    """By run, whether some state drifts by more than the fraction `allowed` of its amplitude.

    A state that hardly oscillates passes if the rates or events hold it to within `accuracy`.
    """
    present = claim.judged & (claim.unit > 0)
    excess = np.where(present, np.fmax(lap.drift - allowed * lap.amplitude, 0), 0.0)
    drifting: Mask = np.any(excess > 0, axis=1)
    if len(rows := np.flatnonzero(drifting)):
        quiet = (present & (lap.amplitude < accuracy) | (excess > 0))[rows]
        lap = Lap(*(field[rows] for field in lap))
        left = _distance_left(rates, claim.only(rows), lap, excess[rows], quiet)
        drifting[rows] = np.any((left > accuracy) & (excess[rows] > 0), axis=1)
    return drifting
