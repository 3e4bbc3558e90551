"""One run's events and conditions, from their formulas."""

import numpy as np
from sympy import Expr

from omnisa.equations.algebra import evaluate
from omnisa.equations.ode import Equations
from omnisa.util.arrays import Floats, Mask

DEEP = -400.0
"""A lower log size is raised to this for an event, and the change that it gets is carried over."""
SAME_TIME = 1e-13
"""As a part of the time."""


class Events:
    def __init__(self, equations: Equations, parameters: Floats) -> None:
        self.equations, self.all = equations, equations.events
        self.parameters = dict(zip(equations.parameters, parameters, strict=True))
        self.triggered = any(event.when is not None for event in self.all)

    def value(self, formula: Expr, t: Floats | float, sizes: Floats) -> Floats:
        """The states are along the last axis of the sizes."""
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
        instant = SAME_TIME * abs(t) + np.finfo(float).tiny
        return self.next_times(t - instant) <= t + instant

    def margins(self, t: Floats | float, sizes: Floats) -> Floats:
        """By event, and then like t: above 0 where its condition is true."""
        never = np.full(np.shape(t), -1.0)
        return np.array(
            [never if e.when is None else self.value(e.when, t, sizes) for e in self.all]
        )

    def holding(self, t: float, sizes: Floats) -> Mask:
        return self.margins(t, sizes) > 0

    def after(self, k: int, t: float, z: Floats, logged: Mask) -> tuple[Floats, Mask]:
        """The coordinates after an event, and which of them are logged."""
        sizes = np.where(logged, np.exp(np.maximum(z, DEEP)), z)
        new, still_logged = z.copy(), logged.copy()
        for i, formula in self.all[k].changes:
            size = float(self.value(formula, t, sizes))
            still_logged[i] = logged[i] and size > 0
            new[i] = np.log(size) if still_logged[i] else size
            if still_logged[i] and z[i] < DEEP and new[i] < DEEP / 2:
                new[i] += z[i] - DEEP
        return new, still_logged
