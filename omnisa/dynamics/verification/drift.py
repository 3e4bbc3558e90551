"""Whether a run that is claimed to be on a cycle, or on an irregular attractor, is still drifting.

A state's drift is judged against its own swing, and never against its distance from 0.
"""

from typing import NamedTuple

import numpy as np

from omnisa.arrays import Floats, Mask
from omnisa.dynamics.verification.claims import Claim
from omnisa.dynamics.verification.plain import PlainRates


class Lap(NamedTuple):
    """One passage round each run's attractor. Drift and swing are in the claim's units."""

    duration: Floats
    drift: Floats
    swing: Floats


def is_drifting(rates: PlainRates, claim: Claim, lap: Lap, closure: float, accuracy: float) -> Mask:
    """For each run, whether some state drifts by more than the part `closure` of its swing.

    A state that hardly swings passes if its own rate holds it within `accuracy` of where it is.
    """
    excess = np.where(claim.judged & (claim.unit > 0), lap.drift - closure * lap.swing, 0.0)
    drifting: Mask = np.any(excess > 0, axis=1)
    if len(rows := np.flatnonzero(drifting)):
        claim = claim.only(rows)
        slopes = rates.slopes(*claim.point, claim.unit)
        relaxation = -slopes.diagonal(axis1=1, axis2=2) / claim.unit * lap.duration[rows, None]
        # The drifts to come are a geometric series, with the ratio exp(-relaxation).
        drifting[rows] = np.any(
            excess[rows] > accuracy * -np.expm1(-np.fmax(relaxation, 0)), axis=1
        )
    return drifting
