"""Second attempts, for runs that the usual form of the equations cannot carry."""

from collections.abc import Callable

import numpy as np

from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.systems.system import System
from omnisa.util.arrays import Ints, Mask

MOST_CROSSINGS = 4
"""Each costs a compilation. After this many, all the states that could cross 0 are made plain."""

Attempt = Callable[[System, Ints], tuple[Ints, Mask]]
"""Solves these runs from their start. Returns their `ReturnCode`, and the states that crossed."""


def attempt_all(system: System, rows: Ints, attempt: Attempt, crossings: int = 0) -> None:
    """Whether a state stays positive is learnt for each run, by trying it in log size.

    A run that stalls gets one more attempt: with care against underflow, and implicit steps. So
    does one that slides along a threshold, with a ramp there. One that still stalls with a
    state at 0 is tried with that state plain.
    """
    stop, crossing = attempt(system, rows)
    if (stalled := stop == ReturnCode.STALLED).any() and not system.underflow_safe:
        attempt_all(system.with_underflow_guard(), rows[stalled], attempt, crossings)
    if (sliding := stop == ReturnCode.SLIDING).any():
        attempt_all(system.with_ramps(), rows[sliding], attempt, crossings)
    stalled_at_zero = stalled & system.underflow_safe & crossing.any(axis=1)
    crossed = (stop == ReturnCode.CROSSED) | stalled_at_zero
    for states in np.unique(crossing[crossed], axis=0):
        more = states | system.has_inflow if crossings + 1 >= MOST_CROSSINGS else states
        plain = system.with_plain(system.following(more))
        attempt_all(plain, rows[crossed & (crossing == states).all(axis=1)], attempt, crossings + 1)
