"""From equations to their system, once in each process."""

import functools
import threading

from omnisa.dynamics.systems.compiled import CompiledSystem
from omnisa.dynamics.systems.interpreted import InterpretedSystem
from omnisa.dynamics.systems.system import System
from omnisa.dynamics.systems.web import WebSystem
from omnisa.equations.ode import BioenergeticRates, Equations

_lock = threading.Lock()


@functools.lru_cache(maxsize=64)
def _prepare(equations: Equations) -> System:
    if callable(equations.rates):
        return InterpretedSystem(equations, equations.rates)
    if isinstance(equations.rates, BioenergeticRates):
        return WebSystem(equations, equations.rates)
    return CompiledSystem(equations, equations.rates)


def prepare(equations: Equations) -> System:
    """The system for these equations, cached. Threads may call this."""
    with _lock:
        return _prepare(equations)
