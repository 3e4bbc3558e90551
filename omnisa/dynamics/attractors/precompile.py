"""The first time, a second process compiles the tests while this one compiles the integrator.

It leaves them in the cache. If it fails, they are compiled here when they are needed.
"""

import contextlib
import functools
import gc
import os
import subprocess
import sys
import threading

import numpy as np
import sympy

from omnisa.dynamics.equilibria import newton, trapping_region
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.systems.prepare import prepare
from omnisa.equations.ode import Equations
from omnisa.equations.solver_settings import Settings

_lock = threading.Lock()


@functools.cache
def _start_helper() -> subprocess.Popen[bytes] | None:
    """Once for each process. The cache also keeps the helper's handle alive while it runs."""
    possible = (os.cpu_count() or 1) > 1 and sys.executable and not hasattr(sys, "frozen")
    with contextlib.suppress(OSError):
        if possible and newton.iterate.is_due and trapping_region.examine.is_due:
            quiet = subprocess.DEVNULL
            paths = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            line = [sys.executable, "-P", "-m", __name__]
            return subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet, env=paths)
    return None


def compile_tests_elsewhere() -> None:
    with _lock:
        _start_helper()


def _use_tests() -> None:
    x = sympy.Symbol("x")
    system = prepare(Equations((x * (1 - x),), ("x",), (), (1.0,), (), (True,)))
    batch = Batch(system, np.empty((1, 0)), np.zeros((1, 1)), Settings(), 0.0)
    trapping_region.trapped(
        batch, batch.everyone, newton.find_roots(batch, batch.everyone, batch.z, 1, True)
    )


if __name__ == "__main__":
    gc.disable()
    _use_tests()
