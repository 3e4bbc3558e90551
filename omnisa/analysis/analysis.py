"""The tables that follow from a study's runs, each computed on first use."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from omnisa.analysis import tables
from omnisa.analysis.comparison import compare
from omnisa.analysis.findings import Finding, find
from omnisa.analysis.to_salib import to_salib
from omnisa.store.manifest import Manifest
from omnisa.store.sample import Sample
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError, some, unknown


class Analysis:
    def __init__(self, manifest: Manifest, samples: Sequence[Sample]) -> None:
        """`samples` has the runs of each of the manifest's subjects, then of each replay."""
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
        return tables.failed(self._studied)

    @cached_property
    def disagreements(self) -> pd.DataFrame:
        return tables.disagreements(self._studied)

    @cached_property
    def comparison(self) -> pd.DataFrame:
        return compare(self._manifest, self._findings, self._samples[len(self._studied) :])

    def _models(self, model: str | None) -> list[str]:
        """The name of this model, or the names of all."""
        names = [subject.name for subject in self._manifest.subjects]
        if model is not None and model not in names:
            raise unknown("model", model, names)
        return names if model is None else [model]

    def to_salib(
        self, output: str | None = None, model: str | None = None
    ) -> tuple[dict[str, Any], Floats, Floats]:
        """The runs of one output as `problem, X, Y`, in the order that SALib's `analyze` takes.

        X has the shape (runs, parameters), and Y holds the output after any `transform`. Either
        name may be left out where there is no choice.
        """
        found = [f for f in self._findings if f.subject.name in self._models(model)]
        if output is None:
            names = list(dict.fromkeys(name for f in found for name in f.subject.outputs))
            if len(names) != 1:
                raise InputError(f"name one of the outputs: {some(names)}.")
            output = names[0]
        if not (chosen := [f for f in found if f.output == output]):
            raise unknown("output", output, [f.output for f in found])
        if len(chosen) > 1:
            models = some(f.subject.name for f in chosen)
            raise InputError(f"several models have {output}. Choose one with `model=`: {models}.")
        return to_salib(chosen[0])

    def runs(self, model: str | None = None) -> pd.DataFrame:
        """Every run's varied inputs and its outputs; for one model, or for all."""
        names = self._models(model)
        taken = {name: f"{name}_value" for name in ("model", "run", "regime")}
        parts = {
            subject.name: sample.inputs(subject.varied).rename(columns=taken).join(sample.table)
            for subject, sample in self._studied
            if subject.name in names
        }
        for part in parts.values():
            part.index += 1
        return pd.concat(parts, names=["model", "run"]).reset_index(allow_duplicates=True)
