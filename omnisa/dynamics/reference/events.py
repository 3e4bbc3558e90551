"""One run's events and conditions, from their formulas."""

import numpy as np
from sympy import Expr

from omnisa.equations.algebra import evaluate
from omnisa.equations.ode import Equations
from omnisa.util.arrays import Floats, Mask

MIN_EVENT_LOG_SIZE = -400.0  # an event sees no lower size, and its change is carried over to one
TIME_TOLERANCE = 1e-13  # relative: times this close are the same instant


class RunEvents:
    def __init__(self, equations: Equations, parameters: Floats) -> None:
        self.equations, self.all = equations, equations.events
        self.parameters = dict(zip(equations.parameters, parameters, strict=True))
        self.triggered = any(event.when is not None for event in self.all)

    def value(self, formula: Expr, t: Floats | float, sizes: Floats) -> Floats:
        """A formula's value at `sizes`, which have the states along their last axis."""
        states = dict(zip(self.equations.states, sizes.T, strict=True))
        return np.broadcast_to(evaluate(formula, self.parameters | states | {"t": t}), np.shape(t))

    def next_times(self, t: float) -> Floats:
        """Each event's first time after t; infinite for one that has none."""
        found = np.full(len(self.all), np.inf)
        for k, event in enumerate(self.all):
            times = np.array([evaluate(time, self.parameters) for time in event.at])
            if event.every is not None:
                every = evaluate(event.every, self.parameters)
                times = times + every * np.maximum(np.floor((t - times) / every) + np.arange(3), 0)
            found[k] = times[times > t].min(initial=np.inf)
        return found

    def due(self, t: float) -> Mask:
        instant = TIME_TOLERANCE * abs(t) + np.finfo(float).tiny
        return self.next_times(t - instant) <= t + instant

    def margins(self, t: Floats | float, sizes: Floats) -> Floats:
        """The events' conditions, positive where true; shape (events, *t.shape)."""
        never = np.full(np.shape(t), -1.0)
        conditions = (event.when for event in self.all)
        return np.array([never if c is None else self.value(c, t, sizes) for c in conditions])

    def holding(self, t: float, sizes: Floats) -> Mask:
        return self.margins(t, sizes) > 0

    def after(self, k: int, t: float, z: Floats, logged: Mask) -> tuple[Floats, Mask]:
        """The coordinates after an event, and which of them are logged."""
        sizes = np.where(logged, np.exp(np.maximum(z, MIN_EVENT_LOG_SIZE)), z)
        new, still_logged = z.copy(), logged.copy()
        for i, formula in self.all[k].changes:
            size = float(self.value(formula, t, sizes))
            still_logged[i] = logged[i] and size > 0
            new[i] = np.log(size) if still_logged[i] else size
            if still_logged[i] and z[i] < MIN_EVENT_LOG_SIZE and new[i] < MIN_EVENT_LOG_SIZE / 2:
                new[i] += z[i] - MIN_EVENT_LOG_SIZE
        return new, still_logged
