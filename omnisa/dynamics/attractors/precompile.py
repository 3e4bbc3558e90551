"""Warming the compile cache on a second core.

On the first solve, a child process compiles shooting and the test of a trapping region,
while this process compiles the rest. If the child fails, they are compiled here when they
are needed. The child prints nothing, and ends with this process, however that ends.
"""

import atexit
import contextlib
import functools
import gc
import os
import subprocess
import sys
import threading

import joblib
import numpy as np
import sympy

from omnisa.dynamics.equilibria import trapping_region
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.kernels.jit import scratch
from omnisa.dynamics.shooting import iteration
from omnisa.dynamics.systems.prepare import prepare
from omnisa.equations.ode import Equations
from omnisa.equations.solver_settings import Settings

_lock = threading.Lock()


def _start_child() -> subprocess.Popen[bytes]:
    # The child's temporary files go with this process's, since a killed child removes none.
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "TMPDIR": scratch().name}
    line, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    child = subprocess.Popen(line, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=env)
    atexit.register(child.communicate)
    atexit.register(child.kill)  # the last to be registered runs first
    return child


@functools.cache
def _start_once() -> None:
    with contextlib.suppress(OSError):
        needed = iteration.iterate_laps.is_uncached and trapping_region.examine.is_uncached
        if needed and sys.executable and not hasattr(sys, "frozen") and joblib.cpu_count() > 1:
            _start_child()


def compile_tests_elsewhere() -> None:
    """Start the child, once in each process, if the cache lacks what it compiles."""
    with _lock:
        _start_once()


def _exit_with_parent() -> None:
    os.read(0, 1)  # the parent writes nothing, so this returns when its end of the pipe closes
    os._exit(0)


def _compile() -> None:
    x = sympy.Symbol("x")
    system = prepare(Equations((x * (1 - x),), ("x",), (), (1.0,), (), (True,)))
    batch = Batch(system, np.empty((1, 0)), np.zeros((1, 1)), Settings(), 0.0)
    iteration.shoot(batch, batch.z.copy(), 1.0, 1)
    trapping_region.trapped(batch, batch.everyone, np.zeros((1, 1)))


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    gc.disable()
    _compile()
