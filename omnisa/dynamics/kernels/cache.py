"""The disk cache of compiled code.

Each entry is one zip file, replaced atomically and checked by its CRC on reading. So a
damaged, missing or read-only cache costs a compilation and nothing else.
"""

import contextlib
import functools
import hashlib
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path

import filelock
import llvmlite.binding as llvm
import numba
import platformdirs

MAX_WAIT = 60.0  # seconds, for another process to compile; a slower one may have been suspended

_ROOT = Path(__file__).parents[3]  # the folder that holds the package
_IMPORT = re.compile(r"^ *from (omnisa[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def cpu_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot list them on every platform
        return ""


def path_of(key: str) -> Path:
    """The file of an entry, for this version of numba and this kind of processor."""
    folder = os.environ.get("OMNISA_CACHE_DIR") or platformdirs.user_cache_dir("omnisa")
    machine = f"{numba.__version__} {llvm.get_process_triple()} {cpu_features()}"
    return Path(folder, hashlib.sha256(f"{machine} {key}".encode()).hexdigest()[:32] + ".zip")


@functools.cache
def _scan(source: Path) -> tuple[bytes, set[Path]]:
    """A source file's digest, and the files of the package that it imports from."""
    text, imported = source.read_text("utf-8"), set()
    for module, names in _IMPORT.findall(text):
        if (place := _ROOT.joinpath(*module.split("."))).is_dir():
            imported |= {place / f"{name}.py" for name in ["__init__", *re.findall(r"\w+", names)]}
        else:
            imported.add(place.with_suffix(".py"))
    return hashlib.sha256(text.encode()).digest(), {path for path in imported if path.is_file()}


def source_digest(source: Path) -> str:
    """A digest of the text of a file, and of all that it imports from the package, at any depth.

    Numba watches only a function's own file, but compiles in functions and constants from others.
    """
    found, pending = set(), {source}
    while pending:
        found |= pending
        pending = {path for importer in pending for path in _scan(importer)[1]} - found
    return hashlib.sha256(b"".join(sorted(_scan(path)[0] for path in found))).hexdigest()


def read(key: str) -> dict[str, bytes]:
    """Return the files kept under this key, by name; none if they are missing or damaged."""
    try:
        with zipfile.ZipFile(path_of(key)) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except Exception:  # damage shows as any of half a dozen errors
        return {}


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft that then replaces the file atomically. A cache needs no `fsync`."""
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
        replacing(path_of(key)) as draft,
        zipfile.ZipFile(draft, "w") as archive,
    ):
        for name, content in files.items():
            archive.writestr(name, content)


@contextlib.contextmanager
def locked(key: str) -> Iterator[None]:
    """Keep other processes from making this entry at the same time, if the folder allows it."""
    lock = filelock.FileLock(path_of(key).with_suffix(".lock"))
    with contextlib.suppress(OSError, NotImplementedError):  # a timeout too
        lock.acquire(MAX_WAIT)
    try:
        yield
    finally:
        lock.release()
