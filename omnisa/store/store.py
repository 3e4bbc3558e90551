"""Finished runs on disk: `store/study.json`, and `store/FINGERPRINT/START-STOP.npz`."""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from omnisa.files.folder import write_atomically
from omnisa.files.schema import validate
from omnisa.store.manifest import FORMAT, Manifest, Subject, migrate
from omnisa.store.sample import Sample
from omnisa.util.errors import InputError, at, log


def _damage(content: bytes) -> str:
    """The evidence that an archive is damaged; "" if there is none."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if failing := archive.testzip():
                return f"{failing} fails its checksum"
            names = set(archive.namelist())
            if not names >= {"points.npy", "pattern.npy", "columns.npy"}:
                return "it lacks a part"
            with archive.open("columns.npy") as file:
                wanted = {f"values_{k}.npy" for k in range(len(np.load(file)))}
            return "" if names >= wanted else "it lacks a column"
    except (zipfile.BadZipFile, EOFError, ValueError, OSError, RuntimeError, zlib.error) as error:
        return str(error) or type(error).__name__


class Chunks:
    """The blocks of one design that have been run, kept in memory and perhaps in a folder."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.parts: dict[int, Sample] = {}

    def read(self, blocks: int, repair: bool) -> None:
        """Read the folder's chunks below this block. `repair` sets the damaged ones aside."""
        for path in sorted(self.folder.glob("*.npz")) if self.folder else ():
            if not (name := re.fullmatch(r"(\d{9,})-(\d{9,})", path.stem)):
                continue
            start, stop = int(name[1]), int(name[2])
            if start >= blocks or start in self.parts:
                continue
            content = path.read_bytes()
            if not (damage := _damage(content)):
                self.parts[start] = Sample.from_bytes(content)
                damage = "it holds other blocks" if len(self.parts[start]) != stop - start else ""
            if damage:
                self.parts.pop(start, None)
                log.warning(
                    f"{path} is damaged ({damage}){'; it is computed again' if repair else ''}."
                )
                if repair:
                    path.replace(path.with_suffix(".damaged"))

    def add(self, start: int, sample: Sample) -> None:
        if self.folder:
            name = f"{start:09d}-{start + len(sample):09d}.npz"
            write_atomically(self.folder / name, sample.to_bytes())
        self.parts[start] = sample

    def missing_blocks(self, blocks: int) -> Iterator[range]:
        """The ranges of blocks, below this one, that have not been run."""
        reached = 0
        for start in [*sorted(start for start in self.parts if start < blocks), blocks]:
            if start > reached:
                yield range(reached, start)
            reached = max(reached, start + len(self.parts.get(start, ())))

    def joined(self, blocks: int) -> Sample:
        """The first `blocks` blocks as one sample, which also replaces its parts in memory."""
        starts = sorted(start for start in self.parts if start < blocks)
        # Cut where the next begins: chunks of two stores that were copied together may overlap.
        ends = [*starts[1:], starts[-1] + len(self.parts[starts[-1]])]
        parts = [self.parts.pop(a).part(0, b - a) for a, b in zip(starts, ends, strict=True)]
        self.parts[0] = Sample.join(parts)
        return self.parts[0].part(0, blocks)


class Store:
    """The folder `store` of a study's results: its manifest, and the chunks of its runs."""

    def __init__(self, folder: Path, manifest: str = "study.json") -> None:
        self.path = folder / "store"
        self._manifest, self._mark = self.path / manifest, self.path / ".omnisa-store"

    def claim(self) -> None:
        """Mark the folder as omnisa's store. Refuse one that holds other files."""
        ours = self._mark.exists() or (self._manifest.exists() and self._format())
        if not ours and self.path.exists() and (self.path.is_file() or any(self.path.iterdir())):
            raise InputError(f"{self.path} is not omnisa's. Move it, or choose another --out.")
        self._format()
        self.path.mkdir(parents=True, exist_ok=True)
        self._mark.touch()
        for draft in self.path.glob("**/.omnisa-draft-*"):  # left by a run that was killed
            draft.unlink()

    def _format(self) -> int | None:
        try:
            fields = json.loads(self._manifest.read_bytes())
            version = int(fields["format"]) if "omnisa" in fields["versions"] else None
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if version and version > FORMAT:
            raise InputError(
                f"{self._manifest} has format {version}, from a later omnisa; this one reads up to "
                f"{FORMAT}. Upgrade omnisa."
            )
        return version

    def chunks(self, subject: Subject) -> Chunks:
        return Chunks(self.path / subject.fingerprint)

    def keep(self, subject: Subject, sample: Sample) -> None:
        """Add those of the sample's blocks that the store lacks."""
        chunks = self.chunks(subject)
        chunks.read(len(sample), repair=True)
        for gap in list(chunks.missing_blocks(len(sample))):
            chunks.add(gap.start, sample.part(gap.start, gap.stop))

    def earlier_versions(self) -> dict[str, list[dict[str, str]]]:
        """By fingerprint: the versions under which its runs were stored."""
        try:
            manifest = self.read()
        except InputError:
            return {}
        found = dict(manifest.earlier_versions)
        for subject in manifest.subjects + manifest.replays:
            if manifest.versions not in (known := found.get(subject.fingerprint, [])):
                found[subject.fingerprint] = [*known, manifest.versions]
        return {name: some for name, some in found.items() if any((self.path / name).glob("*.npz"))}

    def exists(self) -> bool:
        return self._manifest.exists()

    def write(self, manifest: Manifest) -> None:
        write_atomically(self._manifest, manifest.model_dump_json(indent=1).encode())

    def read(self) -> Manifest:
        if not self._format():
            state = "is damaged" if self._manifest.exists() else "does not exist"
            raise InputError(
                f"{self._manifest} {state}. Give the folder that `omnisa run` wrote to, or run the "
                "study into this one; stored runs are reused."
            )
        with at(self._manifest):
            return validate(Manifest, migrate(json.loads(self._manifest.read_bytes())))

    def sample(self, subject: Subject) -> Sample:
        chunks = self.chunks(subject)
        chunks.read(subject.blocks, repair=False)
        if missing := sum(map(len, chunks.missing_blocks(subject.blocks))):
            raise InputError(
                f"{self.path} lacks {missing:,} of the {subject.blocks:,} blocks of "
                f"{subject.name}. Run the study into this folder again; it goes on from there."
            )
        return chunks.joined(subject.blocks)
