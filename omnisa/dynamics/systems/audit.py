"""A check of the solver's rewritten and compiled rates against the plain equations."""

import numpy as np

from omnisa.dynamics.systems.system import System
from omnisa.dynamics.verification.plain import plain_rates
from omnisa.util.arrays import Floats, Mask
from omnisa.util.errors import RunError

NOISE = 1e-9  # relative error put on each operation: ten times that of the rewriting's series
NOISE_TRIALS = 4  # so many are never all small by chance
MARGIN = 100.0  # times the largest effect of that noise: the difference that counts as a fault
UNDERFLOW = 1e-250  # a difference below this is one between two roundings to 0
POINTS = 96  # of sizes, each with its own row of parameters
LOG_SPREAD = 3.0  # of the trial sizes around the typical ones
ZERO_CHANCE = 0.3  # that a trial size is 0
NEGATIVE_CHANCE = 0.4  # that the trial size of a signed state is negative
LAST_TIME = 1000.0  # after the start; several years in the usual units


def _rates_of_sizes(system: System, t: Floats, sizes: Floats, parameters: Floats) -> Floats:
    """The solver's rates as those of the sizes. An inflow to a size of 0 shows as ±infinity."""
    rates = system.rates(system.coordinates(sizes), system.constants(parameters), t)
    return np.where(system.logged & ~np.isinf(rates), rates * sizes, rates)


def misread(system: System, t: Floats, sizes: Floats, parameters: Floats) -> Mask:
    """By run and state, whether the solver's rate differs from the plain one by more than rounding.

    A rate with no value does not count, since a run that meets one stalls, and is reported.
    """
    rates, random = plain_rates(system.equations), np.random.default_rng(0)

    def noisy(value: Floats) -> Floats:
        return value * (1 + NOISE * random.standard_normal())

    with np.errstate(all="ignore"):
        ours, plain = _rates_of_sizes(system, t, sizes, parameters), rates(t, sizes, parameters)
        only_sign = np.isinf(ours) & (sizes == 0)
        gap = np.where(only_sign, -np.sign(ours) * plain, np.abs(ours - plain))
        differs: Mask = gap > MARGIN * NOISE * np.abs(plain) + UNDERFLOW
        if differs.any():  # the rate may be a small difference of large terms
            trials = [rates(t, noisy(sizes), parameters, noisy) for _ in range(NOISE_TRIALS)]
            differs &= gap > MARGIN * np.abs(trials - plain).max(axis=0)
    return differs


def _trial_sizes(system: System, random: np.random.Generator) -> Floats:
    shape = POINTS, system.n
    sizes = system.typical * np.exp(random.uniform(-LOG_SPREAD, LOG_SPREAD, shape))
    sizes[(random.random(shape) < NEGATIVE_CHANCE) & ~system.logged] *= -1
    sizes[POINTS // 2 :] *= random.random(shape)[POINTS // 2 :] > ZERO_CHANCE
    return sizes


def audit(system: System, parameters: Floats) -> None:
    """Raise a `RunError` unless the compiled rates are the plain ones, at these parameters.

    They are tried as they are first compiled, and as they are once states have crossed 0.
    """
    equations, random = system.equations, np.random.default_rng(0)
    if callable(equations.rates):
        return
    parameters = np.resize(parameters, (POINTS, parameters.shape[1]))
    t = equations.start + LAST_TIME ** random.random(POINTS) - 1
    crossed = system.with_plain(system.following(system.has_inflow))
    for form in (system, crossed) if (system.has_inflow & system.logged).any() else (system,):
        sizes = _trial_sizes(form, random)
        for run, i in np.argwhere(misread(form, t, sizes, parameters)):
            names, values = equations.states + equations.parameters, np.c_[sizes, parameters][run]
            point = ", ".join(f"{name} = {x:.6g}" for name, x in zip(names, values, strict=True))
            raise RunError(
                f"the compiled rate of {equations.states[i]} is not what its equation gives at "
                f"t = {t[run]:.6g}, {point}. This is a fault in omnisa, so nothing was solved. "
                "Please report it with the model; writing that rate in another form may avoid it."
            )
