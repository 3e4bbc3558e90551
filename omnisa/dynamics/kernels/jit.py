"""The decorators that compile the solver: `compiled` for entry points, `inner` for their callees.

Both lean on private parts of numba, to compile sooner and to use the disk cache. If any of that
fails, the process falls back to plain `numba.njit` for every function, and logs one warning.
"""

import functools
import inspect
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
from numba.extending import typeof_impl

from omnisa.dynamics.kernels import cache
from omnisa.util.errors import log

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: a run must give the same bits in any lane, beside any other runs.
_PUBLIC_OPTIONS = {"nogil": True, "error_model": "numpy"}
# No reference counts (`_nrt`): they would cost more than the arithmetic, so Python allocates
# every array.
_OPTIONS = _PUBLIC_OPTIONS | {"_nrt": False, "no_cfunc_wrapper": True}
_STAMPS_BY_CONTENT = (0, 68)  # older versions of numba may tie their cache to a file's mtime

_failures: list[Exception] = []  # once there is one, all functions are compiled plainly


def _fall_back(error: Exception) -> None:
    _failures.append(error)
    if _failures[0] is error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        log.warning(
            f"The solver could not be compiled as usual with numba {numba.__version__} ({reason}). "
            "It is compiled with plain numba.njit instead, which is slower and is not cached."
        )


@functools.cache
def scratch() -> tempfile.TemporaryDirectory[str]:
    """This process's folder for numba's cache files. It is removed at exit."""
    return tempfile.TemporaryDirectory(prefix="omnisa-", ignore_cleanup_errors=True)


class _Function:
    """A function to compile. Compiled callers get the dispatcher that is in force."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @functools.cached_property
    def _plain(self) -> Any:
        return numba.njit(**_PUBLIC_OPTIONS)(self.function)

    @functools.cached_property
    def _tuned(self) -> Any:
        from omnisa.dynamics.kernels.pipelines import WithinCallers

        options = {"no_cpython_wrapper": True, "pipeline_class": WithinCallers}
        return numba.njit(**options, **_OPTIONS)(self.function)

    @property
    def dispatcher(self) -> Any:
        return self._plain if _failures else self._tuned


@typeof_impl.register(_Function)
def _type_of(function: _Function, _: Any) -> Any:
    return numba.typeof(function.dispatcher)


class CachedFunction(_Function, Generic[P, R]):
    """A function that Python calls. It is compiled once for all models, and kept on disk.

    Numba's own cache files are in a private folder, which is filled from one checked entry.
    """

    def __init__(self, function: Callable[P, R]) -> None:
        super().__init__(function)
        self._lock = threading.Lock()
        try:
            self._attach_cache()
        except Exception as error:
            _fall_back(error)

    def _attach_cache(self) -> None:
        from omnisa.dynamics.kernels.pipelines import Announced

        name, source = self.function.__name__, Path(inspect.getfile(self.function))
        self.key = f"{sys.version} {cache.source_digest(source)} {self.function.__module__} {name}"
        if numba.version_info.short < _STAMPS_BY_CONTENT:
            self.key += f" {source.stat().st_mtime_ns}"
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(Path(scratch().name, name))
        try:
            tuned = numba.njit(cache=True, pipeline_class=Announced, **_OPTIONS)(self.function)
        finally:
            numba.config.CACHE_DIR = usual
        # The dispatcher calls `compile` when it meets new types of arguments.
        self._tuned, self._compile, tuned.compile = tuned, tuned.compile, self._load_or_compile

    @property
    def is_uncached(self) -> bool:
        """Whether the function has yet to be compiled, and could then be taken from the cache."""
        return not (_failures or self._tuned.overloads or cache.path_of(self.key).exists())

    def _load_or_compile(self, signature: Any) -> Any:
        folder = Path(self._tuned.stats.cache_path)
        if not folder.is_relative_to(scratch().name):  # files that others share could be stale
            raise RuntimeError(f"numba keeps its cache in {folder}")
        with self._lock, cache.locked(self.key):
            for name, content in cache.read(self.key).items():
                with cache.replacing(folder / Path(name).name) as draft:  # forks share the folder
                    draft.write_bytes(content)
            misses = self._tuned.stats.cache_misses.total()
            entry_point = self._compile(signature)
            if self._tuned.stats.cache_misses.total() > misses:
                cache.write(self.key, {p.name: p.read_bytes() for p in folder.glob("*.nb[ic]")})
        return entry_point

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if not _failures:
            try:
                return cast(R, self._tuned(*args, **kwargs))
            except Exception as error:
                if tuple(map(numba.typeof, args)) in self._tuned.signatures:
                    raise  # it was compiled and has run, so it must not run again
                _fall_back(error)
        return cast(R, self._plain(*args, **kwargs))


def compiled(function: Callable[P, R]) -> CachedFunction[P, R]:
    """Compile a function that Python calls, with positional arguments."""
    return CachedFunction(function)


def inner(function: F) -> F:
    """Compile a function that only compiled code calls."""
    return cast(F, _Function(function))
