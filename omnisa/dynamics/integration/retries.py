"""Second attempts, for runs that the usual form of the equations cannot carry."""

from collections.abc import Callable

import numpy as np

from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.systems.system import System
from omnisa.util.arrays import Ints, Mask

MAX_CROSSINGS = 4  # each costs a compilation; then all states that could cross 0 become plain

# Solves runs from their start. Returns their `ReturnCode`, and the states that crossed 0.
Attempt = Callable[[System, Ints], tuple[Ints, Mask]]


def attempt_all(system: System, rows: Ints, attempt: Attempt, crossings: int = 0) -> None:
    """Solve the runs, and retry those that fail in another form of the system.

    Whether a state stays positive is learnt for each run, by trying it in log size. A run that
    stalls is retried in the underflow-safe form, with implicit steps. One that slides along a
    threshold is retried with a ramp there. One that crosses 0, or still stalls with a state at 0,
    is retried with that state plain.
    """
    stop, crossing = attempt(system, rows)
    if (stalled := stop == ReturnCode.STALLED).any() and not system.underflow_safe:
        attempt_all(system.with_underflow_guard(), rows[stalled], attempt, crossings)
    if (sliding := stop == ReturnCode.SLIDING).any():
        attempt_all(system.with_ramps(), rows[sliding], attempt, crossings)
    stalled_at_zero = stalled & system.underflow_safe & crossing.any(axis=1)
    crossed = (stop == ReturnCode.CROSSED) | stalled_at_zero
    for states in np.unique(crossing[crossed], axis=0):
        more = states | system.has_inflow if crossings + 1 >= MAX_CROSSINGS else states
        plain = system.with_plain(system.following(more))
        attempt_all(plain, rows[crossed & (crossing == states).all(axis=1)], attempt, crossings + 1)
