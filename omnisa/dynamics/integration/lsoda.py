"""A short cut for a Python right-hand side whose sizes are wanted only at set times.

There the calls are all the cost, and SciPy's LSODA needs a third as many as our steps in log size.
It keeps each size's relative error down to a floor. A run that it cannot carry, or that may have
been near the floor, is left to the usual steps.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from omnisa.equations.ode import Equations
from omnisa.equations.solver_settings import Settings
from omnisa.util import effort, interrupts
from omnisa.util.arrays import Floats
from omnisa.util.quiet import no_warnings

FLOOR, CLEAR = 1e-100, 1e-80
"""The absolute error, as a part of a state's initial size; and the least part that is trusted."""
FLOOR_FROM_0 = 1e-3
"""The floor of a state that starts at 0 or below, in tolerances of the least initial size."""
MOST_STEPS = 50_000
"""From one time to the next. Runs that need more are chattering, or blowing up."""


def applies(equations: Equations, settings: Settings) -> bool:
    rates = equations.rates
    return settings.shortcuts and callable(rates) and bool(rates.one_run) and not equations.events


def sizes_at(
    equations: Equations,
    parameters: Floats,
    initial: Floats,
    settings: Settings,
    times: Sequence[float],
) -> Floats:
    """By time and run, where the first time is the start. NaN for the runs that are left."""
    from scipy.integrate import odeint

    assert callable(equations.rates) and equations.rates.one_run
    found, steps = np.full((len(times), *initial.shape), np.nan), 0
    least = np.abs(np.where(initial, initial, np.inf)).min(axis=1, keepdims=True, initial=1.0)
    floors = np.where(initial > 0, FLOOR * initial, FLOOR_FROM_0 * settings.tolerance * least)
    grid = np.array(times)
    limits: dict[str, Any] = {
        "rtol": settings.tolerance,
        "hmax": settings.max_step,
        "mxstep": MOST_STEPS,
    }
    limits |= {"tcrit": grid[-1:]}
    with no_warnings(), interrupts.watching() as watch:
        for run, (p, x, floor) in enumerate(zip(parameters, initial, floors, strict=True)):
            watch.check()
            # If the error is the function's own, the usual steps will meet it too.
            with contextlib.suppress(Exception), equations.rates.one_run(p) as (f, args, first):
                sizes, told = odeint(
                    f, x, grid, args, atol=floor, tfirst=first, full_output=True, **limits
                )
                if told["message"] == "Integration successful.":
                    found[:, run], steps = sizes, steps + told["nst"][-1]
    effort.spend(steps)
    # An error that is relative lets no positive size cross 0, unless it was at the floor.
    sound = np.where(initial > 0, found > CLEAR * initial, np.isfinite(found)).all(axis=(0, 2))
    return np.where(np.expand_dims(sound, 1), found, np.nan)
