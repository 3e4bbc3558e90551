"""The entry point of the attractor search, which verifies each verdict in the plain equations.

A run whose verdict fails is solved again with no short cut, a tighter tolerance, and no
structure that was only guessed from trial points. In that second search a verdict that fails is
withdrawn, and the run goes on. If it reaches none that holds, its fate says which test it failed.
"""

import numpy as np

from omnisa.dynamics.attractors.accumulators import FAR_FUTURE, settle_with_accumulators
from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.search import CACHED_VALUES
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.systems.audit import misread
from omnisa.dynamics.systems.system import System
from omnisa.dynamics.verification.balance import imbalance, is_still
from omnisa.dynamics.verification.claims import Claim
from omnisa.dynamics.verification.drift import Lap, is_drifting
from omnisa.dynamics.verification.invasion import can_invade
from omnisa.dynamics.verification.plain import plain_rates
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask

USUAL_TOLERANCE = 1e-8  # a looser one widens the next two accuracies in proportion
EQUILIBRIUM_ACCURACY = 1e-5  # the stated one
CYCLE_ACCURACY = 1e-4  # a tenth of the stated one, since a drift is only estimated
MEAN_ACCURACY = 1e-3  # the stated one, of a mean over a cycle
IRREGULAR_ACCURACY = 0.03  # the standard error that a mean may have
MONOTONE_DRIFT = 0.9  # of its amplitude: the drift of an irregular state that never turns back
MIN_SIGNED_UNIT = 0.1  # of its largest magnitude: the least unit of a state that may cross 0
MIN_LOG_SIZE = -100.0  # deeper troughs are tried at this one, where products do not underflow


class Verifier:
    """Tests the search's verdicts with `verification`, which shares no code with the solver."""

    def __init__(self, system: System, settings: Settings) -> None:
        self.system, self.rates = system, plain_rates(system.equations)
        self.widening = max(settings.tolerance / USUAL_TOLERANCE, 1.0)

    def _claim(self, parameters: Floats, attractors: Attractors) -> Claim:
        z, logged = attractors.z, attractors.logged
        unit = sizes = np.exp(z)
        judged = np.ones(z.shape, bool)
        if not logged.all():
            judged = logged | np.isfinite(z)
            sizes = np.where(logged, sizes, np.where(judged, z, self.system.typical))
            signed_unit = np.abs(sizes) + MIN_SIGNED_UNIT * attractors.scale
            unit = np.where(logged, sizes, signed_unit) * judged
        lost = logged & (z == -np.inf) & (attractors.last > -np.inf)
        return Claim(attractors.t, sizes, parameters, unit, judged, lost, attractors.last)

    def _at_rest(self, claim: Claim) -> Ints:
        accuracy = self.widening * EQUILIBRIUM_ACCURACY
        faults = imbalance(self.rates, claim, accuracy)
        if self.system.forcing.unknown and len(rows := np.flatnonzero(faults)):
            # A rate that fades with the time, as a discounted one does, vanishes only in the limit.
            later = claim._replace(t=FAR_FUTURE * (1 + np.abs(claim.t))).only(rows)
            faults[rows] = imbalance(self.rates, later, accuracy)
        if self.system.forcing.steady:  # else growth at one instant says nothing of its mean
            invaded = can_invade(self.rates, claim, self.system.typical)
            faults[invaded & (faults == 0)] = Fate.NOT_LOST
        return faults

    def _in_motion(self, parameters: Floats, attractors: Attractors, fate: Fate) -> Ints:
        claim, logged = self._claim(parameters, attractors), attractors.logged
        deep = logged & (attractors.z < MIN_LOG_SIZE) & (attractors.z > -np.inf)
        claim = claim.with_sizes(deep, np.exp(MIN_LOG_SIZE))._replace(unit=claim.unit * ~deep)
        per_unit = np.where(logged, 1.0, claim.unit)
        amplitude = (attractors.high - attractors.low) / per_unit
        lap = Lap(attractors.drift_time, attractors.drift / per_unit, amplitude)
        accuracy = self.widening * CYCLE_ACCURACY
        limits = (accuracy,) * 2 if fate == Fate.CYCLE else (MONOTONE_DRIFT, IRREGULAR_ACCURACY)
        drifting = is_drifting(self.rates, claim, lap, *limits)
        low, high = attractors.sizes(attractors.low), attractors.sizes(attractors.high)
        margin = accuracy * np.maximum(np.abs(low), np.abs(high))
        wrong = (attractors.mean < low - margin) | (attractors.mean > high + margin)
        for form, rows in attractors.by_form(self.system):
            wrong[rows] |= misread(form, *claim.only(rows).point)
        inconsistent = np.any(wrong & claim.judged, axis=1)
        # Where the rates vanish, only rounding moves a run, as along a line of equilibria.
        still = is_still(self.rates, claim) & self.system.forcing.steady
        fates = [Fate.INCONSISTENT, Fate.DRIFTING, Fate.BEYOND_PRECISION]
        return np.select([inconsistent, drifting, still], fates)

    def faults(self, parameters: Floats, attractors: Attractors) -> Ints:
        """For each run, the `Fate` that says which test its verdict fails; or 0."""
        faults, step = np.zeros(len(parameters), np.int8), 1 + CACHED_VALUES // self.system.n
        rests = attractors.fate == Fate.EQUILIBRIUM
        with np.errstate(all="ignore"):
            for start in range(0, len(faults), step):
                piece = slice(start, start + step)
                if len(rows := np.flatnonzero(rests[piece])):
                    claim = self._claim(parameters[piece], attractors.only(piece))
                    faults[piece][rows] = self._at_rest(claim.only(rows))
            for fate in (Fate.CYCLE, Fate.UNSETTLED, Fate.IRREGULAR):
                if len(rows := np.flatnonzero(attractors.fate == fate)):
                    faults[rows] = self._in_motion(parameters[rows], attractors.only(rows), fate)
        return faults

    def leaving_zero(self, parameters: Floats, attractors: Attractors) -> Mask:
        """By run and state, whether it is claimed to be 0 although its rate there is not."""
        with np.errstate(all="ignore"):
            claim = self._claim(parameters, attractors)
            return (claim.unit == 0) & (np.abs(self.rates(*claim.point)) > 0)


def _withdraw_unresolved_cycles(
    system: System, parameters: Floats, z: Floats, settings: Settings, attractors: Attractors
) -> None:
    """Fail the cycles that hang on a trough which a plain state's absolute error cannot resolve.

    Such a trough may be harmless, as after a pulse. If it is not, a tighter solution differs.
    """
    if system.equations.events or not len(rows := np.flatnonzero(attractors.fate == Fate.CYCLE)):
        return
    some = attractors.only(rows)
    trough = np.minimum(np.abs(some.low), np.abs(some.high))
    deep = ~some.logged & system.has_inflow & (trough < settings.tolerance * (some.high - some.low))
    if len(rows := rows[deep.any(axis=1)]):
        again = settle_with_accumulators(system, parameters[rows], z[rows], settings.tighter())
        differs = np.abs(again.mean - attractors.mean[rows]) > MEAN_ACCURACY * np.abs(again.mean)
        attractors.fail(
            rows[np.any(differs & deep[deep.any(axis=1)], axis=1)], Fate.BEYOND_PRECISION
        )


def settle(system: System, parameters: Floats, z: Floats, settings: Settings) -> Attractors:
    """Find and verify each run's attractor, from its parameters and its initial coordinates."""
    verifier = Verifier(system, settings)
    attractors = settle_with_accumulators(system, parameters, z, settings)
    with np.errstate(invalid="ignore"):
        _withdraw_unresolved_cycles(system, parameters, z, settings, attractors)
    faults = verifier.faults(parameters, attractors)
    if not len(refuted := np.flatnonzero(faults)):
        return attractors
    signed = verifier.leaving_zero(parameters[refuted], attractors.only(refuted))
    for states in np.unique(signed, axis=0):
        rows = refuted[(signed == states).all(axis=1)]
        form = system.without_guesses().with_plain(system.following(states))
        given = parameters[rows], form.converted(z[rows], system.logged), settings.plainest()
        again = settle_with_accumulators(form, *given, verifier.faults)
        attractors.adopt(rows, again)
        unsolved = again.fate == Fate.OUT_OF_STEPS
        faults[rows] = np.where(unsolved, faults[rows], verifier.faults(parameters[rows], again))
    attractors.fail(faults > 0, faults[faults > 0])
    return attractors
