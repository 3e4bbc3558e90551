"""Writing into a folder that may also hold the user's own files."""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import filelock
import pandas as pd

from omnisa.util.errors import InputError, log


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that a kill or a full disk leaves either the old content or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".omnisa-draft-{uuid.uuid4().hex}")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _escape_formula(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if risky else cell


def to_csv(table: pd.DataFrame) -> bytes:
    """A table as CSV, at full precision, with text that looks like a formula escaped.

    Non-ASCII content gets a byte-order mark, which Excel needs and pandas and R skip.
    """
    texts = table.select_dtypes(exclude="number")
    table = table.assign(**{name: cells.map(_escape_formula) for name, cells in texts.items()})
    text = table.rename(columns=_escape_formula).to_csv(index=False, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class Folder:
    """An output folder that records the digests of omnisa's files, and touches no other file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._index = self.path / ".omnisa-files"
        for part in (self.path, *self.path.parents):
            if part.exists() and not part.is_dir():
                raise InputError(f"{part} is a file, but a folder is needed. Choose another --out.")

    def _written(self) -> dict[str, list[str]]:
        """The digests that each file may have if omnisa wrote it."""
        try:
            return dict(json.loads(self._index.read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def _is_ours(self, name: str, written: Mapping[str, list[str]]) -> bool:
        path = self.path / name
        return path.is_file() and _digest(path.read_bytes()) in written.get(name, ())

    def check(self, names: Iterable[str]) -> None:
        """Refuse if writing these files would destroy something."""
        written = self._written()
        for name in names:
            path = self.path / name
            empty = path.is_file() and not path.stat().st_size
            if path.exists() and not empty and not self._is_ours(name, written):
                raise InputError(
                    f"{path} is in the way: omnisa did not write it, or it has been edited since. "
                    "Move it, or choose another --out."
                )

    def write(self, files: Mapping[str, bytes], outdated: Iterable[str] = ()) -> None:
        """Write the files, and remove omnisa's other files that match the `outdated` patterns."""
        self.check(files)
        written = self._written()
        # Listed first, beside the old digest, so that an interruption disowns neither version.
        old_and_new = {name: [*written.get(name, ()), _digest(files[name])] for name in files}
        write_atomically(self._index, json.dumps(written | old_and_new).encode())
        for name, content in files.items():
            write_atomically(self.path / name, content)
        for path in [path for pattern in outdated for path in self.path.glob(pattern)]:
            name = path.relative_to(self.path).as_posix()
            if name not in files and self._is_ours(name, written):
                path.unlink()
                del written[name]
        latest = {name: digests[-1:] for name, digests in old_and_new.items()}
        write_atomically(self._index, json.dumps(written | latest).encode())

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the folder against other runs. The system frees the lock of a killed process."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".omnisa-lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            log.warning(f"Another run is writing to {self.path}. Waiting for it to end.")
            lock.acquire()
        try:
            yield
        finally:
            lock.release()
