"""One run at given times and over windows, with the integrals of formulas."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.webs.path import Path, Statistics
from omnisa.dynamics.webs.run import Run, Stalled
from omnisa.equations.save_at import Span
from omnisa.equations.solver_settings import FINEST, Settings
from omnisa.util.arrays import Floats

TIGHTENING = (
    30  # the divisor of the tolerance, which is of a mean over the species, and of one step
)
IMPLICIT_START = 1024  # steps, after which most runs that rest are there; then the steppers compete
TRIAL_SHARE = 1 / 16  # of the steps so far: those that each stepper gets to compete

Integrands = Callable[
    [Floats, Floats], Floats
]  # from times and log sizes to a row for each formula


class Window:
    """The statistics of a run in a window, and the integrals of the formulas."""

    def __init__(self, statistics: Statistics) -> None:
        self.statistics, self.integrals = statistics, np.zeros(1)


def _paths(run: Run, until: float, settings: Settings) -> Iterator[Path]:
    """Integrate up to a time, by whichever stepper is faster, or until the steps run out."""
    tolerance = max(settings.tolerance / TIGHTENING, FINEST)
    run.use(tolerance, run.implicit)
    while run.t < until and run.steps < settings.most_steps:
        yield from run.follow(until, steps := max(IMPLICIT_START, run.steps))
        yield from run.race(tolerance, until, TRIAL_SHARE * steps)


def record(
    run: Run,
    settings: Settings,
    samples: Floats,
    times: Floats,
    spans: Sequence[Span],
    integrands: Integrands | None,
) -> tuple[int, dict[Span, Window]]:
    """Fill `samples` with the log sizes at the times, as far as the run gets.

    Return the `Fate` that cut it short, or 0; and the windows that it got through.
    """
    opened: dict[Span, Window] = {}
    done = np.searchsorted(times, run.t, "right")
    samples[:done], fate = run.z, 0
    for edge in sorted({*times[-1:], *(edge for span in spans for edge in span)}):
        within = [window for (_, end), window in opened.items() if edge <= end]
        try:
            for path in _paths(run, edge, settings):
                if (reached := np.searchsorted(times, run.t, "right")) > done:
                    samples[done:reached] = path.at(times[done:reached] - path.start)
                    done = reached
                for window in within:
                    window.statistics.add(path)
                if within and integrands:
                    nodes, weights = path.quadrature()
                    integrals = integrands(path.start + nodes, path.at(nodes)) @ weights
                    for window in within:
                        window.integrals = window.integrals + integrals
        except Stalled:
            fate = Fate.STALLED
        if run.t < edge:
            fate = fate or Fate.OUT_OF_STEPS
            break
        opened |= {span: Window(run.statistics()) for span in spans if span[0] == edge}
    return fate, {span: window for span, window in opened.items() if span[1] <= run.t}
