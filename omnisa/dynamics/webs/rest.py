"""The criterion for equilibria.

Concludes: the run is at a stable equilibrium.
Evidence: implicit steps have carried it to the horizon. There Newton's method moves only species
    that are rare and falling; none of these can grow at the root without them; and the root is
    stable. No species is taken out on the way, so any can come back from any depth.
Can be wrong: no trapping region guards the basin. Loose steps may cross its edge, or damp a faint
    oscillation. `benchmarks/webs.py basins` counts how often that changes the survivors.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.webs.ending import Ending
from omnisa.dynamics.webs.layout import ABSENT, GROWTH, METABOLISM, SUPPLY
from omnisa.dynamics.webs.path import Path
from omnisa.dynamics.webs.run import RARE_LOG_DEPTH, Run
from omnisa.dynamics.webs.steppers import CORRECTION, RATE, newton_step
from omnisa.util.arrays import Floats, Mask

WAIT_FACTOR = 10  # on the time to which a run is followed, while it still moves there
MAX_HORIZONS = 1e8  # the longest such time; the slowest rates are then lost in rounding
MIN_FALL = 0.05  # in log size, within such a time; a decline as a power of the time has about 1
MAX_MOVE = 1e-3  # of a survivor's log size, from the run's end to the root
CONVERGED = 1e-8  # a step of Newton's method after which the error is rounding
MAX_NEWTON_STEPS = 4
ZERO_GROWTH = 1e-13  # of a species' own rates: the invasion rate that rounding leaves for 0
MIN_INSTABILITY = 1e-13  # of the largest eigenvalue: the growth that rounding leaves for 0
CAYLEY_SHIFT = 0.02  # of the fastest rate; near the frequencies of the least damped modes
MAX_SQUARINGS = 24  # enough for a mode that is 1e-8 times as fast as the fastest
MAX_SQUARED_NORM = 1e20  # of a power; beyond it the root is surely unstable
KICK = 1e-2  # in log size: a push off a focus that the steps resolve, and within the linear flow
MAX_STEP_ANGLE = 0.15  # radians round that focus; longer implicit steps would damp the run again

Plan = Sequence[tuple[float, int]]  # turns of implicit steps: how many, and of what order at most


class Stability(IntEnum):
    """The sign of the leading eigenvalue's real part. It is 0 on a continuum of equilibria."""

    STABLE = -1
    NEUTRAL = 0
    UNSTABLE = 1


class Root(NamedTuple):
    """An equilibrium at which implicit steps have stopped."""

    z: Floats
    growth: Floats  # the invasion rates of the absent species; 0 for the others
    acting: Mask  # the species that act on the others
    jacobian: Floats  # among those
    paths: list[Path]  # the way there

    def ending(self, t: float, last: Floats) -> Ending:
        z = self.z
        return Ending(Fate.EQUILIBRIUM, t, last, z, np.exp(z), z, z, self.growth, spread=0.0)


def _polish(run: Run, wait: float, paths: list[Path]) -> Root | None:
    """The root at the run's end, without its falling species; None if the run is not at rest."""
    state, table, z, end = run.stepper.state, run.web.table, run.z, run.z.copy()
    newton_step(run.web, run.stepper, wait)
    lost = (state[CORRECTION] < -MIN_FALL) & run.rare(end) & (table[SUPPLY] == 0)
    z[lost] = ABSENT
    present = z > ABSENT
    for _ in range(MAX_NEWTON_STEPS):
        if not np.abs(z - end).max(where=present, initial=0.0) < MAX_MOVE:
            return None
        columns = newton_step(run.web, run.stepper, wait)
        if np.abs(state[CORRECTION]).max(where=present, initial=0.0) < CONVERGED:
            break
    if np.any(state[RATE] > ZERO_GROWTH * (table[GROWTH] + table[METABOLISM]), where=lost):
        return None
    places = run.web.places[acting := present & (run.web.places < columns)]
    jacobian = -run.web.matrix[places][:, places].T
    return Root(z.copy(), np.where(present, 0.0, state[RATE]), acting, jacobian, paths)


def find_root(run: Run, tolerance: float, plan: Plan) -> Root | None:
    """Take implicit steps by this plan, and return the root at which they stop, if they do."""
    began, wait, paths = run.t, run.horizon, list[Path]()
    for steps, max_order in plan:
        run.use(tolerance, True, max_order)
        last = run.steps + steps
        while run.steps < last and wait < MAX_HORIZONS * run.horizon:
            paths += run.follow(began + wait, last - run.steps)
            if run.t == began + wait:
                end, root = run.z.copy(), _polish(run, wait, paths)
                run.restart(run.t, end)
                if root:
                    return root
                wait *= WAIT_FACTOR
    return None


def _powers_shrink(jacobian: Floats) -> bool:
    """Whether a power of the Cayley transform has a norm below 1, which proves stability."""
    unit, shift = np.eye(len(jacobian)), CAYLEY_SHIFT * np.abs(jacobian).max()
    try:
        power = 2 * np.linalg.inv(unit - jacobian / shift) - unit
    except np.linalg.LinAlgError:
        return False
    for _ in range(MAX_SQUARINGS):
        power = power @ power
        if not 0.5 < (size := np.vdot(power, power)) < MAX_SQUARED_NORM:
            return bool(size <= 0.5)
    return False


def stability(root: Root) -> Stability:
    """Long implicit steps stop at unstable roots too."""
    if not len(root.jacobian) or _powers_shrink(root.jacobian):
        return Stability.STABLE
    values = np.linalg.eigvals(root.jacobian)
    leading, zero = values.real.max(), MIN_INSTABILITY * np.abs(values).max()
    return Stability.NEUTRAL if abs(leading) <= zero else Stability(np.sign(leading))


def leave_focus(run: Run, root: Root) -> bool:
    """Take the run back to its arrival at an unstable root, and push it off. Was that a focus?

    The orbits out of a saddle lead to different places, so there no push is safe.
    """
    values, vectors = np.linalg.eig(root.jacobian)
    if np.any((values.real > MIN_INSTABILITY * np.abs(values).max()) & (values.imag == 0)):
        return False
    t = np.concatenate([path.start + path.t for path in root.paths])
    z = np.concatenate([path.z for path in root.paths])
    common = root.z > np.maximum(run.top - RARE_LOG_DEPTH, ABSENT)
    away = np.any(np.abs(z - root.z)[:, common] > KICK, axis=1)
    arrival = np.flatnonzero(away).max(initial=-1) + 1
    push, leading = np.zeros(len(root.z)), values.real.argmax()
    # In single precision, since LAPACK's last digits depend on its number of threads.
    push[root.acting] = vectors[:, leading].real.astype(np.float32)
    pushed = root.z + KICK * push / np.abs(push).max()
    run.restart(t[arrival], np.where(common, pushed, z[arrival]))
    run.limit_steps(MAX_STEP_ANGLE / float(np.float32(abs(values[leading]))))
    return True
