"""Whether work fits into this machine's memory."""

import contextlib
from pathlib import Path

import psutil

from omnisa.methods.base import Factors, Method
from omnisa.util.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# As measured at the peak, when chunks are joined and one output is analysed.
BYTES_OF_AN_OUTPUT = 20  # for each run: the column and its reasons, twice
BYTES_OF_A_RUN = 70  # the copies of the output that is being analysed
BYTES_OF_A_COORDINATE = 24  # of a base point


def bytes_needed(method: Method, factors: Factors, outputs: int) -> float:
    points, pattern = method.design(factors, 0, 0, 1)
    of_runs = len(pattern) * (BYTES_OF_A_RUN + BYTES_OF_AN_OUTPUT * outputs)
    of_a_block = float(of_runs + BYTES_OF_A_COORDINATE * points.size)
    return method.blocks(factors) * of_a_block + method.analysis_bytes()


def available_memory() -> float:
    """The bytes that this process may still take, within the limits of a container or `ulimit`."""
    process = psutil.Process()
    limits = [psutil.virtual_memory().total - process.memory_info().rss]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - process.memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(most - process.memory_info().vms)
    return min(limits)


def check_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (free := available_memory()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{max(free, 0) / 1e9:,.1f} GB. {remedy}"
        )
