"""joblib's Dask backend, fitted for workers that join late, die, or have another omnisa."""

import functools
import sys
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

from omnisa.store.fingerprint import own_code
from omnisa.util.errors import InputError, RunError, log

POLL_SECONDS = 0.5  # between looks at a cluster that has no workers
# As text, which a worker can read whatever it has installed.
ASK_IDENTITY = "__import__('omnisa.parallel.cluster', fromlist='*').identity()"


@functools.cache
def identity() -> str:
    python = "{}.{}".format(*sys.version_info)
    return f"omnisa {metadata.version('omnisa')} (code {own_code()[:8]}) on Python {python}"


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Install omnisa with the extra "dask".') from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler answers at {address}: {error}") from None
    if not client.nthreads():
        log.warning(f"The scheduler at {address} has no workers yet. Waiting for one.")
    return client


def elastic(backend: Any, lost: Callable[..., Any]) -> Any:
    """Adapt a Dask backend. A task that kills its workers gives `lost(*its_arguments)`."""
    from distributed import KilledWorker

    client, dask_submit, checked = backend.client, backend.submit, set[str]()

    def effective_n_jobs(n_jobs: int) -> int:
        while not (threads := client.nthreads()):
            time.sleep(POLL_SECONDS)
        if new := list(threads.keys() - checked):
            answers = client.run(eval, ASK_IDENTITY, {}, workers=new, on_error="return")
            for worker, found in answers.items():
                if found != identity() and not isinstance(found, OSError):  # OSError: it has gone
                    has = found if isinstance(found, str) else "no omnisa, or an older one"
                    raise RunError(
                        f"the worker {worker} has {has}, but this is {identity()}. Install the "
                        "same on both, and run the same command again."
                    )
            checked.update(new)
        return max(sum(threads.values()), 2)  # with 1, joblib would compute in this process

    def submit(func: Any, callback: Any) -> Any:
        def on_end(future: Any) -> None:  # joblib would wait forever for a task that Dask fails
            if isinstance(error := future.exception(), KilledWorker):
                log.warning("A chunk has ended several workers. It is tried here, to find out why.")
                callback([lost(*args) for _, args, _ in func.items])
            elif error:
                callback(error)

        (future := dask_submit(func, callback)).add_done_callback(on_end)
        return future

    backend.submit, backend.effective_n_jobs = submit, effective_n_jobs
    return backend
