"""One run at given times and over windows, with the integrals of formulas."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.webs.path import Path, Statistics
from omnisa.dynamics.webs.run import Run, Stalled
from omnisa.equations.save_at import Span
from omnisa.equations.solver_settings import FINEST, Settings
from omnisa.util.arrays import Floats

TIGHTENING = 30  # the divisor of the tolerance, which bounds only a mean over the species
IMPLICIT_START = 2048  # steps, which bring most runs to rest; then the steppers compete
TRIAL_SHARE = 1 / 16  # of the steps so far: those that each stepper gets to compete
DAMPING_STEPS = 64  # of order 2, to end the ringing of higher orders on a weakly damped mode

Integrands = Callable[[Floats], Floats]  # from log sizes by time to a row for each formula


@dataclass
class Window:
    statistics: Statistics
    integrals: Floats | float = 0.0  # of the formulas


@dataclass
class Recording:
    """What was recorded of a run before `fate` cut it short, if that is not 0."""

    fate: int
    z: Floats  # by time; NaN for those that the run did not reach
    windows: dict[Span, Window]  # those that it got through


def _paths(run: Run, until: float, settings: Settings) -> Iterator[Path]:
    """Integrate up to a time by whichever stepper is faster, or until the steps run out."""
    tolerance = max(settings.tolerance / TIGHTENING, FINEST)
    run.use(tolerance, run.implicit)
    while run.t < until and run.steps < settings.most_steps:
        yield from run.follow(until, steps := max(IMPLICIT_START, run.steps))
        run.use(tolerance, run.implicit or run.t < until, max_order=2)
        yield from run.follow(until, DAMPING_STEPS)
        yield from run.race(tolerance, until, TRIAL_SHARE * steps)


def record(
    run: Run,
    settings: Settings,
    times: Sequence[float],
    spans: Sequence[Span],
    integrands: Integrands | None,
) -> Recording:
    """Integrate to the last of the rising times and of the windows' ends."""
    wanted, opened, fate = np.array(times), dict[Span, Window](), 0
    z, done = np.full((len(times), len(run.z)), np.nan), np.searchsorted(wanted, run.t, "right")
    z[:done] = run.z
    for edge in sorted({*times[-1:], *(edge for span in spans for edge in span)}):
        within = [window for (_, end), window in opened.items() if edge <= end]
        try:
            for path in _paths(run, edge, settings):
                if (reached := np.searchsorted(wanted, run.t, "right")) > done:
                    z[done:reached], done = path.at(wanted[done:reached] - path.start), reached
                integrals = path.integral(integrands) if within and integrands else 0.0
                for window in within:
                    window.statistics.add(path)
                    window.integrals = window.integrals + integrals
        except Stalled:
            fate = Fate.STALLED
        if run.t < edge:
            fate = fate or Fate.OUT_OF_STEPS
            break
        opened |= {span: Window(run.statistics()) for span in spans if span[0] == edge}
    return Recording(fate, z, {span: x for span, x in opened.items() if span[1] <= run.t})
