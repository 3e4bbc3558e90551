"""Runs over a stated stretch of time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from omnisa.arrays import Floats, Ints, Mask
from omnisa.dynamics.fates import Fate, Recorded
from omnisa.dynamics.integration.attempts import attempt_all
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.table import Stop
from omnisa.dynamics.settings import Settings
from omnisa.dynamics.systems.system import System

MANY_STEPS = 100
"""A run that takes this many from one time to the next is tested for stiffness."""


@dataclass(frozen=True)
class Course(Recorded):
    """`fate` is what cut a run short, or 0."""

    z: Floats
    """The coordinates by time, run and state; NaN after a run has ended."""


def course(
    system: System,
    parameters: Floats,
    z: Floats,
    settings: Settings,
    times: Sequence[float],
    *,
    start: float = 0.0,
    lowest: bool = False,
) -> Course:
    """The runs at each time; with `lowest`, each coordinate's least value since the time before."""
    found = Course(
        np.zeros(len(z), np.int8), np.empty(z.shape, bool), np.empty((len(times), *z.shape))
    )

    def attempt(form: System, rows: Ints) -> tuple[Ints, Mask]:
        batch = Batch(
            form, parameters[rows], form.converted(z[rows], system.logged), settings, start
        )
        if not form.forcing.switches and form.usually_conserves:
            batch.conserve(form.totals(batch.parameters, batch.z))
        found.z[:, rows], found.logged[rows], alive = np.nan, form.logged, batch.everyone
        for k, time in enumerate(times):
            batch.low[alive], steps = batch.z[alive], batch.steps.copy()
            alive = batch.advance_to(alive, time, watched=lowest)
            found.z[k, rows[alive]] = (batch.low if lowest else batch.z)[alive]
            batch.choose_steppers(alive[(batch.steps - steps)[alive] > MANY_STEPS])
        stop = batch.stop.astype(int)
        stop[alive] = Stop.TIME
        ends = [stop == Stop.TIME, stop == Stop.DIVERGED, stop == Stop.STEPS]
        found.fate[rows] = np.select(ends, [0, Fate.DIVERGED, Fate.OUT_OF_STEPS], Fate.STALLED)
        return stop, batch.crossing

    with np.errstate(all="ignore"):
        attempt_all(system, np.arange(len(z)), attempt)
    return found
