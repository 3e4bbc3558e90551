"""Compiled code on disk.

Each entry is one zip file, replaced atomically and checked by its CRC on reading. So a
damaged, missing or read-only cache costs a compilation and nothing else.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import threading
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

import filelock
import llvmlite.binding as llvm
import numba
import platformdirs

from omnisa.dynamics.kernels.pipelines import Announced, WithinCallers

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: a run must give the same bits in any lane, beside any other runs. No reference
# counts (`_nrt`): they would cost more than the arithmetic, so Python allocates every array.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
LONGEST_WAIT = 60.0
"""In seconds, for another process to compile. One that takes longer may have been suspended."""


def _path(key: str) -> Path:
    folder = os.environ.get("OMNISA_CACHE_DIR") or platformdirs.user_cache_dir("omnisa")
    machine = f"{numba.__version__} {llvm.get_process_triple()} {cpu_features()}"
    return Path(folder, hashlib.sha256(f"{machine} {key}".encode()).hexdigest()[:32] + ".zip")


@functools.cache
def cpu_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot list them on every platform
        return ""


def read(key: str) -> dict[str, bytes]:
    """Return the files kept under this key; none if they are missing or damaged."""
    try:
        with zipfile.ZipFile(_path(key)) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except Exception:  # damage shows as any of half a dozen errors
        return {}


@contextlib.contextmanager
def _drafted(path: Path) -> Iterator[Path]:
    """A draft that then takes the file's place, so that no reader meets half of it. A cache can be
    made again, so unlike a result it need not wait for the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write(key: str, files: dict[str, bytes]) -> None:
    with (
        contextlib.suppress(OSError),
        _drafted(_path(key)) as draft,
        zipfile.ZipFile(draft, "w") as archive,
    ):
        for name, content in files.items():
            archive.writestr(name, content)


@functools.cache
def _version() -> str:
    """numba watches only a function's own file, not those of the functions that it calls."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    marks = ("@inner", "@compiled", "llvmlite", "from numba")
    sources = [path for path in sources if any(m in path.read_text("utf-8") for m in marks)]
    return f"{sys.version} {[(path, path.stat().st_mtime_ns) for path in sources]}"


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="omnisa-", ignore_cleanup_errors=True)


@contextlib.contextmanager
def _in_turn(key: str) -> Iterator[None]:
    """Keep other processes from making this entry at the same time, if the folder allows it."""
    lock = filelock.FileLock(_path(key).with_suffix(".lock"))
    with contextlib.suppress(OSError, NotImplementedError):  # a timeout too
        lock.acquire(LONGEST_WAIT)
    try:
        yield
    finally:
        lock.release()


class CachedFunction(Generic[P, R]):
    """A function that Python calls. It is compiled once for all models, and kept on disk.

    numba's cache files are in a private folder, which is filled from one checked entry.
    """

    def __init__(self, function: Callable[P, R]) -> None:
        self.key = f"{_version()} {function.__module__} {function.__name__}"
        self.folder = Path(_scratch().name, function.__name__)
        self._lock = threading.Lock()
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(self.folder)
        try:
            self.dispatcher = numba.njit(cache=True, pipeline_class=Announced, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = usual
        # The dispatcher calls this when it meets new types of arguments.
        self._compile, self.dispatcher.compile = self.dispatcher.compile, self._load_or_compile

    @property
    def is_due(self) -> bool:
        """Whether it has yet to be compiled."""
        return not (self.dispatcher.overloads or _path(self.key).exists())

    def _fetch(self) -> None:
        for name, content in read(self.key).items():
            path = self.folder / Path(name).parent.name / Path(name).name
            with _drafted(path) as draft:  # forks share the folder
                draft.write_bytes(content)

    def _keep(self) -> None:
        paths = self.folder.glob("*/*.nb[ic]")
        write(self.key, {f"{path.parent.name}/{path.name}": path.read_bytes() for path in paths})

    def _load_or_compile(self, signature: Any) -> Any:
        with self._lock, _in_turn(self.key):
            self._fetch()
            misses = self.dispatcher.stats.cache_misses.total()
            entry_point = self._compile(signature)
            if self.dispatcher.stats.cache_misses.total() > misses:
                self._keep()
        return entry_point

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return cast(R, self.dispatcher(*args, **kwargs))


def compiled(function: Callable[P, R]) -> CachedFunction[P, R]:
    return CachedFunction(function)


def inner(function: F) -> F:
    """Compile a function that only compiled code calls."""
    options = {"no_cpython_wrapper": True, "pipeline_class": WithinCallers}
    return cast(F, numba.njit(**options, **_OPTIONS)(function))
