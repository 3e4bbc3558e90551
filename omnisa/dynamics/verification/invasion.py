"""Whether a species that is claimed to be lost at an equilibrium could grow again, however rare."""

import numpy as np

from omnisa.dynamics.matrices import among, spectrum
from omnisa.dynamics.verification.claims import Claim
from omnisa.dynamics.verification.plain import PlainRates
from omnisa.util.arrays import Floats, Mask

INVADER_SIZE = 1e-60  # the size at which the commonest lost species is tried
MAX_LOG_RANGE = 200.0  # of the others below it, so that the product of two sizes is still a float
ZERO_GROWTH_RATE = 1e-9  # of its slopes: a growth rate that finite differences cannot tell from 0
ROUNDING = 1e-14  # of a rate's terms: a rise that their rounding can cause
TRIAL_SIZES = 10.0 ** -np.arange(3, 16, 2)  # fractions of a typical size, down to where 1 + x is 1
LIMIT_TOLERANCE = 1e-3  # relative change of a growth rate between two of them, once at its limit


def _proportions(claim: Claim) -> Floats:
    """The lost species' sizes over the largest. In a ratio-dependent model their order matters."""
    proportions = claim.lost.astype(float)
    rows = np.flatnonzero(claim.lost.sum(axis=1) > 1)
    lost = claim.lost[rows]
    logs = np.where(lost, claim.log_remnant[rows], -np.inf)
    order = np.argsort(-logs, axis=1)
    gaps = -np.diff(np.take_along_axis(logs, order, axis=1), axis=1)
    gaps = np.fmin(gaps, MAX_LOG_RANGE / (lost.sum(axis=1, keepdims=True) - 1))
    np.put_along_axis(logs, order, -np.pad(gaps, [(0, 0), (1, 0)]).cumsum(axis=1), axis=1)
    proportions[rows] = np.exp(logs) * lost
    return proportions


def _invasion_rate(rates: PlainRates, claim: Claim, rare: Floats) -> Floats:
    """The leading eigenvalue among the lost species, which may be stages that feed one another."""
    sizes, unit = (np.where(claim.lost, rare, x) for x in (claim.sizes, claim.unit))
    slopes = rates.slopes(claim.t, sizes, claim.parameters, unit)
    per_capita = np.where(claim.lost[..., None], slopes / rare[..., None], 0.0)
    gross = np.abs(per_capita).sum(axis=2, keepdims=True)
    block = per_capita - ZERO_GROWTH_RATE * gross * np.eye(sizes.shape[1])
    return spectrum(among(block, claim.lost, -gross.sum(axis=1))).real.max(axis=1)


def can_invade(rates: PlainRates, claim: Claim, typical: Floats) -> Mask:
    """By run, whether its lost species would grow from a vanishingly small size."""
    if not claim.lost.any():
        return np.zeros(len(claim.t), bool)
    shares = _proportions(claim)
    change = rates(claim.t, claim.sizes + INVADER_SIZE * shares, claim.parameters)
    invades: Mask = np.any(claim.lost & (change > 0), axis=1)
    if len(rows := np.flatnonzero(invades)):
        some = claim.only(rows)
        if terms := rates.terms(some.t, some.sizes + INVADER_SIZE * shares[rows], some.parameters):
            # The terms of y - y*exp(-x) cancel, and their rounding feeds x. If y is common, the
            # trial sizes below see past that; if y is lost too, they cannot.
            noise = ROUNDING * np.where(terms.gross < np.sqrt(INVADER_SIZE), terms.gross, 0.0)
            invades[rows] = np.any(some.lost & (terms.rates > noise), axis=1)
    if len(rows := np.flatnonzero(invades)):
        invades[rows] = _invasion_rate(rates, claim.only(rows), INVADER_SIZE * shares[rows]) > 0
    if len(rows := np.flatnonzero(invades)):
        # A loss such as 1 - exp(-x) rounds to 0 at tiny sizes, but shows its limit before that.
        claim, shares = claim.only(rows), shares[rows]
        top = shares * typical[shares.argmax(axis=1), None]
        growth = np.array([_invasion_rate(rates, claim, size * top) for size in TRIAL_SIZES])
        declines = np.abs(np.diff(growth, axis=0)) < -LIMIT_TOLERANCE * growth[1:]
        invades[rows] = ~declines.any(axis=0)
    return invades
