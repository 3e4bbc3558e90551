"""Tests that decide a run before it has arrived. `shortcuts = false` turns them all off."""

from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings

BACKOFF = 3  # after a trial has failed, the next waits for segments this many times as long


def allowed(system: System, settings: Settings) -> bool:
    """Whether short cuts may be taken. Whoever calls a short cut must ask this first."""
    return settings.shortcuts and system.takes_short_cuts
