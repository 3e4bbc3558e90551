"""The result of a study."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from omnisa.analysis.analysis import Analysis
from omnisa.files.folder import Folder, to_csv
from omnisa.parallel.dispatch import Workers
from omnisa.report.text import sentences, solver_checks
from omnisa.store.store import Store
from omnisa.util.errors import log, unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SHOWN = 12  # outputs in a result's text
_ALWAYS = ("indices", "by_parameter", "summary")  # the tables that are written even if empty
_IF_ANY = ("by_type", "by_level", "by_species", "failed", "disagreements", "comparison")
FILES = [*(f"{name}.csv" for name in _ALWAYS + _IF_ANY), "report.html", "figures/*.svg"]


class Result(Analysis):
    """A study's tables as DataFrames, named as their CSV files; its runs; and its report."""

    def plot(self, output: str | None = None, model: str | None = None) -> "Figure":
        """Draw the indices with their intervals: of one output or model, or of the first few."""
        from omnisa.report.figures.index_figures import overview

        outputs = [found.output for found in self._findings]
        if output is not None and output not in outputs:
            raise unknown("output", output, outputs)
        models = self._models(model)
        return overview(
            [f for f in self._findings if output in (None, f.output) and f.subject.name in models]
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, the report and the runs, as `omnisa run` does."""
        target, store = Folder(folder), Store(Path(folder))
        with target.locked():
            target.check(FILES)
            store.claim()
            subjects = self._manifest.subjects + self._manifest.replays
            for subject, sample in zip(subjects, self._samples, strict=True):
                store.keep(subject, sample)
            store.write(self._manifest)
            target.write(self._files(), outdated=FILES)

    def _files(self, workers: Workers | None = None) -> dict[str, bytes]:
        from omnisa.report.page import render

        groups = {
            f"by_{kind}" for subject in self._manifest.subjects for kind in subject.factors.groups
        }
        names = [
            *_ALWAYS,
            *(name for name in _IF_ANY if name in groups or len(getattr(self, name))),
        ]
        tables = {f"{name}.csv": to_csv(getattr(self, name)) for name in names}
        return tables | render(
            self._manifest, self._findings, self.comparison, workers or Workers()
        )

    def _warn(self) -> None:
        for warning in sentences.warnings(self._findings):
            log.warning(warning)

    def __repr__(self) -> str:
        answers = list(sentences.answers(self._findings, self.comparison, for_readers=False))
        lines = [
            f"{one.title}: {' '.join(one.cautions + one.said)}" for one in answers[:_MAX_SHOWN]
        ]
        if hidden := answers[_MAX_SHOWN:]:
            lines.append(f"The tables have {len(hidden)} more outputs.")
        return "\n\n".join([self._manifest.title, *lines])

    def _repr_html_(self) -> str:
        from omnisa.report.page import render_notebook

        return render_notebook(self._manifest, self._findings, self.comparison)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open the runs that a study stored in a folder. No model is run, or needed."""
    store = Store(Path(folder))
    manifest = store.read()
    if manifest.outdated:
        log.warning(f"{folder}: {solver_checks.outdated(manifest)}")
    return Result(
        manifest, [store.sample(subject) for subject in manifest.subjects + manifest.replays]
    )
