"""Running a study: plan it, run what the store lacks, check the runs, and write the results."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

from omnisa.analysis.findings import Finding, find
from omnisa.checks.morris_aliasing import with_aliased_effects
from omnisa.checks.numerical_error import with_numerical_error
from omnisa.checks.refinement import check_by_refinement
from omnisa.checks.scipy_check import check_against_scipy
from omnisa.checks.stochasticity import stored_runs_reproduce, warn_if_stochastic, with_noise_share
from omnisa.checks.unsettled import with_followed_runs, with_runs_to_check
from omnisa.files.folder import Folder
from omnisa.methods.base import Design, Factors, Method
from omnisa.methods.morris import Morris
from omnisa.parallel.dispatch import Workers
from omnisa.problem.plan import MAX_RUNS, plan
from omnisa.problem.problem import Problem
from omnisa.problem.study import Study, load_study
from omnisa.store.fingerprint import fingerprint
from omnisa.store.manifest import Check, Manifest, Subject
from omnisa.store.memory import available_memory, bytes_needed
from omnisa.store.sample import Sample
from omnisa.store.store import Chunks, Store
from omnisa.util.errors import log
from omnisa.workflows.result import FILES, Result


def _compute(
    problem: Problem, method: Method, factors: Factors, seed: int, start: int, stop: int
) -> Sample:
    """Draw and solve the blocks of the design from start to stop. This is one chunk's task."""
    unit, pattern = method.design(factors, seed, start, stop)
    design = Design(problem.values(unit), pattern)
    rows = design.rows().reshape(-1, len(factors))
    return Sample(design, *problem.solve_with_survivors(problem.names, rows))


def _run_missing(
    manifest: Manifest, problems: Sequence[Problem], stored: Sequence[Chunks], workers: Workers
) -> list[Sample]:
    """Run the blocks that are not stored, and return the whole sample of each problem."""
    subjects, works = manifest.subjects + manifest.replays, []
    for subject, problem, chunks in zip(subjects, problems, stored, strict=True):
        method, factors = subject.method, subject.factors
        chunks.read(subject.blocks, repair=True)
        compute = functools.partial(_compute, problem, method, factors, manifest.seed)
        missing, size = list(chunks.missing_blocks(subject.blocks)), method.block_size(factors)
        works.append(problem.work(compute, missing, size))
    total = sum(work.runs * subject.blocks for work, subject in zip(works, subjects, strict=True))
    kept = total - sum(work.left for work in works)
    log.info(f"{total:,} runs" + (f", of which {kept:,} are reused" if kept else ""))
    for index, start, sample in workers.results(works):
        stored[index].add(start, sample)
    return [chunks.joined(subject.blocks) for chunks, subject in zip(stored, subjects, strict=True)]


def _reusable(
    subject: Subject, problem: Problem, store: Store, workers: Workers
) -> tuple[Subject, Chunks]:
    """The subject and its stored chunks, under a new fingerprint if they no longer reproduce."""
    while True:
        chunks = store.chunks(subject)
        chunks.read(subject.blocks, repair=True)
        if problem.compiled or not chunks.parts:
            return subject, chunks
        if stored_runs_reproduce(
            subject, problem, Sample.join(list(chunks.parts.values())), workers
        ):
            return subject, chunks
        log.info(f"{subject.name} no longer gives the runs in {chunks.folder}. They are not used.")
        subject = subject.model_copy(update={"fingerprint": fingerprint(subject.fingerprint)})


def _resume(
    manifest: Manifest, problems: Sequence[Problem], store: Store, workers: Workers
) -> tuple[Manifest, list[Chunks]]:
    """Open the stored runs of each problem, and note in the manifest where they came from."""
    pairs = zip(manifest.subjects + manifest.replays, problems, strict=True)
    found = [_reusable(subject, problem, store, workers) for subject, problem in pairs]
    subjects, count = [subject for subject, _ in found], len(manifest.subjects)
    update = {"subjects": subjects[:count], "replays": subjects[count:]}
    manifest = manifest.model_copy(update=update | {"earlier_versions": store.earlier_versions()})
    return manifest, [chunks for _, chunks in found]


def _with_biases(
    subject: Subject, problem: Problem, sample: Sample, seed: int, workers: Workers
) -> Subject:
    """The subject, with measures of what would bias its indices: noise, error and aliasing."""
    if problem.has_functions:
        subject = with_noise_share(subject, problem, sample, workers)
    subject = with_numerical_error(subject, problem, sample)
    subject = with_followed_runs(subject, problem, sample, seed, workers)
    on_grid = isinstance(subject.method, Morris)
    return with_aliased_effects(subject, problem, sample, seed, workers) if on_grid else subject


def _with_solver_checks(
    manifest: Manifest, problems: Sequence[Problem], samples: Sequence[Sample], workers: Workers
) -> Manifest:
    """The manifest with the results of solving some runs again: strictly, and by SciPy."""
    studied = zip(manifest.subjects, problems, samples, strict=False)
    solved = [
        (subject, problem, with_runs_to_check(problem, sample, manifest.seed, workers))
        for subject, problem, sample in studied
        if subject.states
    ]
    strict, checks = check_by_refinement(solved, manifest.seed, workers), {}
    tasks = [
        functools.partial(check_against_scipy, *one, strict[one[0].name].rows, manifest.seed)
        for one in solved
    ]
    for (name, (check, _)), (scipy, found) in zip(strict.items(), workers.each(tasks), strict=True):
        update = {"scipy": scipy, "mismatches": check.mismatches + found}
        checks[name] = check.model_copy(update=update)
    subjects = [
        s.model_copy(update={"check": checks.get(s.name, Check())}) for s in manifest.subjects
    ]
    return manifest.model_copy(update={"subjects": subjects})


def _estimate(findings: Sequence[Finding], workers: Workers, *also: Callable[[], object]) -> None:
    """Compute the findings' cached estimates on all cores, and not one by one when asked for."""
    tasks = [*also]
    tasks += [functools.partial(getattr, finding, "estimate") for finding in findings]
    workers.each(tasks, in_place=True)


def _doubled(subject: Subject, sample: Sample, seed: int, workers: Workers) -> Subject:
    """The subject with twice the samples, if its precision needs that and its limits allow it."""
    if not (method := subject.method).precision:
        return subject
    _estimate(findings := [f for f in find(subject, sample, seed) if not f.auxiliary], workers)
    if not any(finding.wants_more for finding in findings):
        return subject
    if 2 * method.samples > method.max_samples or 2 * len(sample.table) > MAX_RUNS:
        return subject
    doubled = method.model_copy(update={"samples": 2 * method.samples})
    if bytes_needed(doubled, subject.factors, len(subject.outputs)) > available_memory():
        log.warning(f"Twice the sample of {subject.name} would not fit into memory.")
        return subject
    return subject.model_copy(update={"method": doubled})


def _sample_to_precision(
    manifest: Manifest, problems: Sequence[Problem], store: Store | None, workers: Workers
) -> tuple[Manifest, list[Sample]]:
    """Run the designs, and double each until its intervals are narrow enough."""
    stored, seed = [Chunks() for _ in problems], manifest.seed
    if store:
        manifest, stored = _resume(manifest, problems, store, workers)
    while True:
        if store:
            store.write(manifest)
        samples = _run_missing(manifest, problems, stored, workers)
        subjects = [
            _doubled(_with_biases(subject, problem, sample, seed, workers), sample, seed, workers)
            for subject, problem, sample in zip(manifest.subjects, problems, samples, strict=False)
        ]
        enough = [s.blocks for s in subjects] == [s.blocks for s in manifest.subjects]
        manifest = manifest.model_copy(update={"subjects": subjects})
        if enough:
            return manifest, samples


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
    problems = [problem.in_study() for problem in problems]
    for subject, problem in zip(manifest.subjects, problems, strict=False):
        if problem.has_functions:
            warn_if_stochastic(subject, problem)
    folder = None if out is None else Folder(out)
    store = Store(folder.path) if folder else None
    with folder.locked() if folder else contextlib.nullcontext():
        if folder and store:
            folder.check(FILES)
            store.claim()
        manifest, samples_run = _sample_to_precision(manifest, problems, store, workers)
        manifest = _with_solver_checks(manifest, problems, samples_run, workers)
        result = Result(manifest, samples_run)
        # The report's libraries take a second to import, so that overlaps with the estimation.
        load_report = functools.partial(import_module, "omnisa.report.page")
        _estimate(result._findings, workers, *([load_report] if folder else []))
        if folder and store:
            store.write(manifest)
            folder.write(result._files(workers), outdated=FILES)
    result._warn()
    return result
