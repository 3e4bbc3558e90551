"""SciPy's solution of one run. It solves each thing once, for all the outputs that need it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from sympy import Expr

from omnisa.checks.expected.estimate import Expected, propagated
from omnisa.checks.tolerances import ACCURACY, SAFETY_FACTOR, TRAJECTORY_ACCURACY, widened
from omnisa.dynamics.reference.budget import Budget, Ended
from omnisa.dynamics.reference.events import TIME_TOLERANCE
from omnisa.dynamics.reference.grid import DenseOutput, at_times, refined
from omnisa.dynamics.reference.limit import Limit, limit
from omnisa.dynamics.reference.path import Integration, Piece
from omnisa.dynamics.reference.run import Run
from omnisa.equations import algebra
from omnisa.equations.save_at import SaveAt, Span
from omnisa.models.model import Model
from omnisa.util.arrays import Floats, Mask
from omnisa.util.caching import once

POINTS_PER_STEP = 16  # of the dense output; the trapezoid rule then errs by about 1e-5
MIN_POINTS = 4096  # of the dense output in all
MAX_STOPS = 32  # steps end at the wanted times if these are so few; more are interpolated
MAX_REMNANT = 1e-9  # of its peak: what may be left of a state that is lost, or set to 0
MAX_MEAN_ERROR = 0.5  # a mean with a larger relative error has not settled, and confirms nothing


@dataclass(frozen=True)
class ReferenceSolution:
    """One run, solved on demand. A member raises `Ended` if SciPy cannot get as far as it needs."""

    model: Model
    run: Run
    save_at: SaveAt
    steps: int  # after this many, a run without a trend is irregular
    budget: Budget
    stated_regime: str  # the regime that omnisa found, whose accuracy it is held to; or ""

    def with_values(self, values: Mapping[str, float]) -> Self:
        """The solution with other parameters or initial sizes."""
        inputs = np.r_[self.run.parameters, self.run.initial]
        for name, value in values.items():
            inputs[list(self.model.inputs).index(name)] = value
        parameters, initial = np.split(inputs, [len(self.model.parameters)])
        return replace(self, run=replace(self.run, parameters=parameters, initial=initial))

    @once
    def species(self) -> Mask:
        return np.isin(list(self.model.states), self.model.species)

    def states_in(self, *formulas: Expr) -> Mask:
        return np.isin(list(self.model.states), list(algebra.names_in(*formulas)))

    def evaluate(self, formula: Expr, t: Floats | float, sizes: Floats) -> Floats:
        inputs = [*self.run.parameters, *np.moveaxis(sizes, -1, 0)]
        values = {"t": t} | dict(zip(self.model.inputs, inputs, strict=True))
        return np.broadcast_to(algebra.evaluate(formula, values), sizes.shape[:-1])

    def formula(self, formula: Expr, t: Floats | float, sizes: Expected) -> Expected:
        states = np.flatnonzero(self.states_in(formula))
        return propagated(lambda x: self.evaluate(formula, t, x), sizes, states)

    # The trajectory through given times and windows.

    @once
    def trajectory_accuracy(self) -> float:
        return float(widened(TRAJECTORY_ACCURACY, self.model.solver))

    @once
    def _trajectory(self) -> tuple[Integration, Ended | None]:
        path, save_at = self.run.path(self.budget), self.save_at
        edges = [edge for window in save_at.windows for edge in window]
        stops = save_at.times if len(save_at.times) <= MAX_STOPS else save_at.times[-1:]
        try:
            for time in sorted([*edges, *stops]):
                path.advance(time)
        except Ended as end:
            return path, end
        return path, None

    def _pieces_until(self, time: float) -> list[Piece]:
        path, end = self._trajectory
        if end and time > (path.pieces[-1].t[-1] if path.pieces else path.start):
            raise Ended(str(end))
        return path.pieces if end and path.pieces else [*path.pieces, path.end]

    def at(self, times: Sequence[float] | Floats) -> DenseOutput:
        return at_times(self._pieces_until(times[-1]), np.array(times))

    def during(self, window: Span) -> DenseOutput:
        """The run in a window, with the effect of an event at its end."""
        first, last = (edge + np.array([-1, 1]) * 2 * TIME_TOLERANCE * abs(edge) for edge in window)
        pieces = [p for p in self._pieces_until(window[1]) if first[0] <= p.t[0] <= last[1]]
        return _dense([p if p.t[-1] <= last[1] else _start_of(p) for p in pieces])

    def on_trajectory(self, sizes: Floats) -> Expected:
        """Sizes from `at` or `during`, with their errors."""
        absolute = self._trajectory[0].absolute_error
        return Expected(sizes, self.trajectory_accuracy * np.abs(sizes) + absolute)

    # The long run.

    @once
    def _long_run(self) -> tuple[Integration, Limit | Ended]:
        path = self.run.path(self.budget)
        try:
            return path, limit(path, self.run.transient, self.steps)
        except Ended as end:
            return path, end

    @property
    def limit(self) -> Limit:
        if isinstance(found := self._long_run[1], Ended):
            raise Ended(str(found))
        return found

    @property
    def path(self) -> Integration:
        """The integration that found the limit."""
        _ = self.limit
        return self._long_run[0]

    @property
    def regime(self) -> str:
        """The limit's regime; or diverged, failed or unsettled."""
        try:
            return self.limit.regime
        except Ended as end:
            return str(end)

    @property
    def cut_short(self) -> bool:
        """Whether a lack of steps decided that the run is irregular, or that a state is lost."""
        if "_long_run" not in vars(self) or isinstance(found := self._long_run[1], Ended):
            return False
        return self.path.steps > self.steps and (found.regime == "irregular" or any(found.lost))

    @property
    def irregular(self) -> bool:
        """Whether either solver found the run irregular."""
        return "irregular" in (self.limit.regime, self.stated_regime)

    @once
    def accuracy(self) -> float:
        """The relative error that is allowed in a mean size on the attractor."""
        stated = max(ACCURACY[self.limit.regime], ACCURACY.get(self.stated_regime, 0.0))
        scatter = SAFETY_FACTOR * self.limit.mean_error if self.irregular else 0.0
        if (accuracy := float(widened(stated, self.model.solver)) + scatter) > MAX_MEAN_ERROR:
            raise Ended("unsettled")
        return accuracy

    def on_attractor(self, sizes: Floats, accuracy: Floats | float) -> Expected:
        """Sizes on the attractor, with errors: relative to the amplitude too, if they cross 0."""
        path, found = self.path, self.limit
        amplitude = np.where(path.signed, found.high - found.low, 0.0)
        error = accuracy * (np.abs(sizes) + amplitude) + path.absolute_error
        error += MAX_REMNANT * path.peak * (found.low <= 0)
        return Expected(sizes, np.where(np.isinf(sizes), 0.0, error))

    @property
    def mean(self) -> Expected:
        return self.on_attractor(self.limit.mean, self.accuracy)

    def last_pieces(self, first: float, last: float) -> list[Piece]:
        """The long run between these parts of its time, which are powers of 1/2."""
        path = self.path
        parts = ((p.t[[0, -1]].mean() - path.start) / (path.t - path.start) for p in path.pieces)
        return [p for p, part in zip(path.pieces, parts, strict=True) if first <= part <= last]

    @once
    def approach(self) -> DenseOutput:
        """The transient: the dense output from the start until the run has settled."""
        return _dense(self.path.pieces)

    @once
    def attractor(self) -> tuple[DenseOutput, DenseOutput]:
        """The second quarter of the long run, and its second half. Each covers the attractor."""
        return _dense(self.last_pieces(1 / 4, 1 / 2)), _dense(self.last_pieces(1 / 2, 1))


def _dense(pieces: Sequence[Piece]) -> DenseOutput:
    return refined(pieces, POINTS_PER_STEP, MIN_POINTS)


def _start_of(piece: Piece) -> Piece:
    return Piece(piece.t[:1], piece.z[:1], piece.logged)
