"""Whether the rates vanish at a claimed equilibrium, with no drift left on a slower time scale.

A small rate proves nothing by itself, since a stiff run creeps along its slow manifold at small
rates. So the test is on Newton's step, which estimates the distance that is left to go.
"""

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.verification.claims import Claim
from omnisa.dynamics.verification.plain import PlainRates
from omnisa.util.arrays import Floats, Ints, Mask

EPSILON = np.finfo(float).eps
EXACT_RESIDUAL = 1e-12  # of the sum of a rate's terms: a residual this small needs no Jacobian,
MAX_BACKWARD_ERROR = 1e-6  # provided that it is also below this fraction of the smallest term
ROUNDOFF_RESIDUAL = 1e-14  # of a rate's slopes: the residual that its own arithmetic can leave
ZERO_SINGULAR_VALUE = 1e-9  # finite differences cannot tell a smaller one from 0
MIN_VISIBLE_TERM = 1e-11  # of a rate's terms: a drift due to a smaller one is lost in round-off
TRIAL_POINTS, LOG_SPREAD = 64, 4.0  # around an equilibrium, to find where a hidden term is large
MIN_LARGE_TERM = 1e-5  # of a rate's terms: its leak from a total would show beside the next bound
MAX_LEAK = 1e-8  # of those terms: the rate of a total whose weights come from finite differences
TRACE_SIZE = 1e-150  # replaces a size of 0 in 0/0; the product of two is still a float


def is_still(rates: PlainRates, claim: Claim) -> Mask:
    """Whether the rates vanish but for the last digits of their largest terms."""
    if not (terms := rates.terms(*claim.point)):
        return np.zeros(len(claim.t), bool)
    return np.all((np.abs(terms.rates) <= EXACT_RESIDUAL * terms.gross) | ~claim.judged, axis=1)


def _is_exact(rates: PlainRates, claim: Claim) -> Mask:
    """Whether the point is an equilibrium but for the last digits of each term. Most are."""
    if not (terms := rates.terms(*claim.point)):
        return np.zeros(len(claim.t), bool)
    residual = np.abs(terms.rates) + EPSILON * terms.gross
    exact = residual <= np.minimum(EXACT_RESIDUAL * terms.gross, MAX_BACKWARD_ERROR * terms.least)
    return np.all(exact | ~claim.judged, axis=1)


def _has_hidden_term(rates: PlainRates, claim: Claim, accuracy: float) -> Mask:
    claim = claim.with_sizes(np.abs(claim.sizes) < accuracy * claim.unit, 0.0)
    if not (terms := rates.terms(*claim.point)):
        return np.zeros(len(claim.t), bool)
    return np.any((terms.least < MIN_VISIBLE_TERM * terms.gross) & claim.judged, axis=1)


def _conserves(rates: PlainRates, claim: Claim, weights: Floats) -> Mask:
    """Whether these sums, (runs, states, sums), are constant too where no term is hidden."""
    shape = TRIAL_POINTS, 1, claim.sizes.shape[1]
    factors = np.exp(np.random.default_rng(0).uniform(-LOG_SPREAD, LOG_SPREAD, shape))
    terms = rates.terms(claim.t, claim.sizes * factors, claim.parameters)
    assert terms
    visible = np.all((terms.least >= MIN_LARGE_TERM * terms.gross) | ~claim.judged, axis=2)
    net, gross = (np.where(claim.judged, x, 0.0) for x in (terms.rates, terms.gross))
    leaks = np.abs(np.einsum("pri,rik->prk", net, weights))
    kept = np.all(leaks <= MAX_LEAK * np.einsum("pri,rik->prk", gross, np.abs(weights)), axis=2)
    return np.asarray(visible.any(axis=0) & (kept | ~visible).all(axis=0))


def _linearised(rates: PlainRates, claim: Claim) -> tuple[Floats, Floats, Floats]:
    """The rates and their slopes, each rate in units of the sum of its slopes; and those units."""
    undefined = np.isnan(rates(*claim.point)).any(axis=1, keepdims=True)
    traces = undefined & (claim.unit == 0)
    point = claim.with_sizes(traces, TRACE_SIZE).point
    residual = rates(*point)
    judged = claim.judged & ~traces & ~(undefined & (np.abs(residual) < np.sqrt(TRACE_SIZE)))
    residual = np.where(judged, residual, 0.0)
    slopes = np.where(judged[..., None], rates.slopes(*point, claim.unit), 0.0)
    scale = np.abs(slopes).sum(axis=2) + np.abs(residual)
    scale[scale == 0] = 1.0
    return residual / scale, np.nan_to_num(slopes / scale[..., None]), scale


def imbalance(rates: PlainRates, claim: Claim, accuracy: float) -> Ints:
    """For each run, the `Fate` that says why it is not within `accuracy` of rest; or 0."""
    faults = np.zeros(len(claim.t), np.int8)
    if not len(rows := np.flatnonzero(~_is_exact(rates, claim))):
        return faults
    residual, slopes, scale = _linearised(rates, claim := claim.only(rows))
    # Newton's step along each singular direction. On a continuum of equilibria one singular value
    # is 0, and the residual must then have no part along it.
    directions, singular, _ = np.linalg.svd(slopes)
    parts = np.abs(np.einsum("rik,ri->rk", directions, residual))
    drifts = ~np.all(parts <= accuracy * singular + ROUNDOFF_RESIDUAL, axis=1)
    dependent = (singular > ZERO_SINGULAR_VALUE).sum(axis=1) < slopes.any(axis=2).sum(axis=1)
    blind = dependent & _has_hidden_term(rates, claim, accuracy)
    if len(some := np.flatnonzero(blind)):
        null = directions * (singular <= ZERO_SINGULAR_VALUE)[:, None] / scale[..., None]
        blind[some] = ~_conserves(rates, claim.only(some), null[some])
    faults[rows] = np.select([drifts, blind], [Fate.NOT_AT_REST, Fate.BEYOND_PRECISION])
    return faults
