"""Running a study: what is missing from the store, until the precision is reached."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

from omnisa.analysis.findings import Finding, find
from omnisa.checks.morris_aliasing import with_hidden
from omnisa.checks.numerical_error import with_noise
from omnisa.checks.refinement import self_check
from omnisa.checks.scipy_check import scipy_check
from omnisa.checks.stochasticity import still_hold, warn_of_noise, with_randomness
from omnisa.files.folder import Folder
from omnisa.methods.base import Design, Factors, Method
from omnisa.methods.morris import Morris
from omnisa.parallel.dispatch import Work, Workers
from omnisa.problem.plan import MAX_RUNS, plan
from omnisa.problem.problem import Problem
from omnisa.problem.study import Study, load_study
from omnisa.store.fingerprint import fingerprint
from omnisa.store.manifest import Check, Manifest, Subject
from omnisa.store.memory import bytes_needed, room
from omnisa.store.sample import Sample
from omnisa.store.store import Chunks, Store
from omnisa.util.errors import log
from omnisa.workflows.result import FILES, Result


def _compute(
    problem: Problem, method: Method, factors: Factors, seed: int, start: int, stop: int
) -> Sample:
    unit, pattern = method.design(factors, seed, start, stop)
    design = Design(problem.values(unit), pattern)
    rows = design.rows().reshape(-1, len(factors))
    return Sample(design, *problem.solve_with_survivors(problem.names, rows))


def _fill(
    subjects: Sequence[Subject],
    problems: Sequence[Problem],
    stored: Sequence[Chunks],
    seed: int,
    workers: Workers,
) -> list[Sample]:
    works = []
    for subject, problem, chunks in zip(subjects, problems, stored, strict=True):
        chunks.read(subject.blocks, mend=True)
        compute = functools.partial(_compute, problem, subject.method, subject.factors, seed)
        sizes = subject.method.block_size(subject.factors), problem.width
        works.append(
            Work(
                compute,
                list(chunks.gaps(subject.blocks)),
                *sizes,
                problem.compiled,
                problem.together,
            )
        )
    total = sum(work.runs * subject.blocks for work, subject in zip(works, subjects, strict=True))
    kept = total - sum(work.left for work in works)
    log.info(f"{total:,} runs" + (f", of which {kept:,} are reused" if kept else ""))
    for index, start, sample in workers.results(works):
        stored[index].add(start, sample)
    return [chunks.whole(subject.blocks) for chunks, subject in zip(stored, subjects, strict=True)]


def _resumed(
    subject: Subject, problem: Problem, store: Store, workers: Workers
) -> tuple[Subject, Chunks]:
    """The stored runs that still hold. Any others stay as they are, and new ones go beside them."""
    while True:
        chunks = store.chunks(subject)
        chunks.read(subject.blocks, mend=True)
        if problem.compiled or not chunks.parts:
            return subject, chunks
        if still_hold(subject, problem, Sample.join(list(chunks.parts.values())), workers):
            return subject, chunks
        log.info(f"{subject.name} no longer gives the runs in {chunks.folder}. They are not used.")
        subject = subject.model_copy(update={"fingerprint": fingerprint(subject.fingerprint)})


def _taken_up(
    manifest: Manifest, problems: Sequence[Problem], store: Store, workers: Workers
) -> tuple[Manifest, list[Chunks]]:
    pairs = zip(manifest.subjects + manifest.replays, problems, strict=True)
    subjects, stored = map(
        list, zip(*(_resumed(*pair, store, workers) for pair in pairs), strict=True)
    )
    count = len(manifest.subjects)
    update = {"subjects": subjects[:count], "replays": subjects[count:]}
    return manifest.model_copy(
        update=update | {"earlier_versions": store.earlier_versions()}
    ), stored


def _measured(
    subject: Subject, problem: Problem, sample: Sample, seed: int, workers: Workers
) -> Subject:
    if problem.has_functions:
        subject = with_randomness(subject, problem, sample, workers)
    subject = with_noise(subject, problem, sample)
    on_grid = isinstance(subject.method, Morris)
    return with_hidden(subject, problem, sample, seed, workers) if on_grid else subject


def _checked(
    manifest: Manifest, problems: Sequence[Problem], samples: Sequence[Sample], workers: Workers
) -> Manifest:
    """With what the checks find: some runs are solved strictly, and some of those by SciPy."""
    studied = [
        one for one in zip(manifest.subjects, problems, samples, strict=False) if one[0].states
    ]
    strict, checks = self_check(studied, manifest.seed, workers), {}
    tasks = [
        functools.partial(scipy_check, *one, strict[one[0].name].rows, manifest.seed)
        for one in studied
    ]
    for (name, (check, _)), (scipy, found) in zip(strict.items(), workers.each(tasks), strict=True):
        update = {"scipy": scipy, "mismatches": check.mismatches + found}
        checks[name] = check.model_copy(update=update)
    subjects = [
        s.model_copy(update={"check": checks.get(s.name, Check())}) for s in manifest.subjects
    ]
    return manifest.model_copy(update={"subjects": subjects})


def _estimate(findings: Sequence[Finding], workers: Workers, *also: Callable[[], object]) -> None:
    """On all cores, and not one by one as they are asked for."""
    tasks: list[Callable[[], object]] = [
        functools.partial(getattr, f, "estimate") for f in findings
    ]
    workers.each([*also, *tasks], in_place=True)


def _doubled(subject: Subject, sample: Sample, seed: int, workers: Workers) -> Subject:
    if not (method := subject.method).precision:
        return subject
    _estimate(findings := [f for f in find(subject, sample, seed) if not f.auxiliary], workers)
    if not any(finding.wants_more for finding in findings):
        return subject
    if 2 * method.samples > method.max_samples or 2 * len(sample.table) > MAX_RUNS:
        return subject
    doubled = method.model_copy(update={"samples": 2 * method.samples})
    if bytes_needed(doubled, subject.factors, len(subject.outputs)) > room():
        log.warning(f"Twice the sample of {subject.name} would not fit into memory.")
        return subject
    return subject.model_copy(update={"method": doubled})


def run(
    study: Study | dict[str, Any] | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    samples: int | None = None,
    precision: float | None = None,
    seed: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Run a study: a `Study`, a path, or the name of a bundled one.

    Nothing is written unless `out` names a folder. Runs that are stored there are reused.
    `samples`, `precision` and `seed` override the study's. `jobs` is the number of cores, by
    default all; `scheduler` is the address of a Dask cluster.
    """
    workers = Workers(jobs, scheduler)
    manifest, problems = plan(load_study(study).changed(samples, precision, seed))
    for subject, problem in zip(manifest.subjects, problems, strict=False):
        if problem.has_functions:
            warn_of_noise(subject, problem)
    folder = None if out is None else Folder(out)
    store = Store(folder.path) if folder else None
    with folder.locked() if folder else contextlib.nullcontext():
        stored = [Chunks() for _ in problems]
        if folder and store:
            folder.check(FILES)
            store.claim()
            manifest, stored = _taken_up(manifest, problems, store, workers)
        while True:
            if store:
                store.write(manifest)
            done = _fill(
                manifest.subjects + manifest.replays, problems, stored, manifest.seed, workers
            )
            measured = [
                _measured(*one, manifest.seed, workers)
                for one in zip(manifest.subjects, problems, done, strict=False)
            ]
            pairs = zip(measured, done, strict=False)
            subjects = [_doubled(*pair, manifest.seed, workers) for pair in pairs]
            manifest = manifest.model_copy(update={"subjects": subjects})
            if all(new is old for new, old in zip(subjects, measured, strict=True)):
                break
        manifest = _checked(manifest, problems, done, workers)
        result = Result(manifest, done)
        load_report = functools.partial(import_module, "omnisa.report.page")
        _estimate(result._findings, workers, *([load_report] if folder else []))
        if folder and store:
            store.write(manifest)
            folder.write(result._files(workers), outdated=FILES)
    result._warn()
    return result
