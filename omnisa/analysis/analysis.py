"""A study's runs, and all that is worked out from them."""

from collections.abc import Sequence
from functools import cached_property

import pandas as pd

from omnisa.analysis import tables
from omnisa.analysis.comparison import compare
from omnisa.analysis.findings import Finding, find
from omnisa.store.manifest import Manifest
from omnisa.store.sample import Sample
from omnisa.util.errors import unknown


class Analysis:
    def __init__(self, manifest: Manifest, samples: Sequence[Sample]) -> None:
        """There is a sample for each of the record's subjects, then for each of its replays."""
        self._manifest, self._samples = manifest, samples
        self._studied = list(zip(manifest.subjects, samples, strict=False))

    @cached_property
    def _findings(self) -> list[Finding]:
        return [found for studied in self._studied for found in find(*studied, self._manifest.seed)]

    @cached_property
    def indices(self) -> pd.DataFrame:
        return tables.indices(self._findings)

    @cached_property
    def by_parameter(self) -> pd.DataFrame:
        return tables.by_parameter(self._findings)

    @cached_property
    def by_type(self) -> pd.DataFrame:
        return tables.by_group(self._findings, "type")

    @cached_property
    def by_level(self) -> pd.DataFrame:
        return tables.by_group(self._findings, "level")

    @cached_property
    def by_species(self) -> pd.DataFrame:
        return tables.by_species(self._findings)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return tables.summary(self._findings)

    @cached_property
    def failed(self) -> pd.DataFrame:
        return tables.failed(self._manifest.subjects, self._samples[: len(self._studied)])

    @cached_property
    def disagreements(self) -> pd.DataFrame:
        return tables.disagreements(self._manifest.subjects, self._samples[: len(self._studied)])

    @cached_property
    def comparison(self) -> pd.DataFrame:
        return compare(self._manifest, self._findings, self._samples[len(self._studied) :])

    def runs(self, model: str | None = None) -> pd.DataFrame:
        """Every run's varied inputs and its outputs; for one model, or for all."""
        names = [subject.name for subject in self._manifest.subjects]
        if model is not None and model not in names:
            raise unknown("model", model, names)
        taken = {name: f"{name}_value" for name in ("model", "run", "regime")}
        parts = {
            subject.name: sample.inputs(subject.varied).rename(columns=taken).join(sample.table)
            for subject, sample in self._studied
            if model in (None, subject.name)
        }
        for part in parts.values():
            part.index += 1
        return pd.concat(parts, names=["model", "run"]).reset_index(allow_duplicates=True)
