"""From a study to its problems and its manifest. Every mistake in the study shows here."""

import platform
from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from omnisa.equations.save_at import SaveAt
from omnisa.files.numbers import is_number
from omnisa.methods import copula
from omnisa.methods.base import Factors, Method
from omnisa.methods.copula import Correlation
from omnisa.methods.sobol2002 import Sobol2002
from omnisa.models.model import Model
from omnisa.models.parameter_tables import read_parameters
from omnisa.models.parameters import Parameter
from omnisa.models.registry import load_model
from omnisa.outputs.misfit import Misfit
from omnisa.outputs.sizes import Size
from omnisa.problem.problem import Problem
from omnisa.problem.published_indices import read_reference
from omnisa.problem.study import Study
from omnisa.problem.unused_parameters import check_unused
from omnisa.store.fingerprint import fingerprint, own_code, users_code
from omnisa.store.manifest import Manifest, OutputSpec, Subject, factors_of
from omnisa.store.memory import bytes_needed, check_memory
from omnisa.util.errors import InputError, at, unknown

MAX_RUNS = 10**9
MAX_VARIED = 7000  # SciPy's Sobol' sequence has 21,201 dimensions, and a design needs up to three
_LIBRARIES = ("omnisa", "numpy", "scipy", "SALib", "numba", "pandas")
# The fields of models and outputs that change no run, and so stay out of the fingerprint.
_NOT_HASHED = {"title", "description", "citation", "label", "transform", "presets", "source"}


def models_of(study: Study) -> list[tuple[Model, list[str] | None]]:
    """Each model with the study's values and ranges, and what varies in it."""
    with at("model"):
        models = [
            load_model(given, study.folder) for given in study.model or [Model(name="external")]
        ]
        names = [model.name for model in models]
        titles = [model.title for model in models]
        models = [
            m.model_copy(update={"title": ""}) if m.title and titles.count(m.title) > 1 else m
            for m in models
        ]
        if doubled := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"two models are named {doubled[0]!r}. Give one a `label` or a `name`."
            )
    with at("parameters"):
        changes = read_parameters(study.parameters, study.folder)
        if not isinstance(changes, Mapping):
            raise InputError(f"this should be a table or a file's name, but it is {changes!r}.")
    known = [name for model in models for name in model.inputs or changes]
    for place, given in (("parameters", changes), ("vary", study.vary or ())):
        for name in given:
            if name not in known:
                with at(place):
                    raise unknown("parameter", name, known)
    solver, resolved = study.solver.model_dump(exclude_unset=True), []
    for model in models:
        # A preset moves the values of what does not vary; the ranges stay.
        preset = {
            name: {"value": value, "range": model.inputs[name].range}
            for name, value in model.preset(study.preset).items()
        }
        with at("parameters"):
            model = model.changed(preset)
            model = model.changed({name: changes[name] for name in changes if model.accepts(name)})
        model = model.with_solver(model.solver.model_copy(update=solver))
        resolved.append(
            (model, study.vary and [name for name in study.vary if name in model.inputs])
        )
    return resolved


def _links(problem: Problem) -> list[tuple[str, str]]:
    """Who eats whom, from the signs of the Jacobian in the middle of the ranges."""
    states = problem.model.states
    if terms := problem.model.web_terms:
        return [(list(states)[r], list(states)[c]) for c, r, _, _ in terms.links]
    levels = np.array([s.level if s.species and s.level else np.nan for s in states.values()])
    if np.isnan(levels).all():
        return []
    middle = problem.values(np.full((1, len(problem.names)), 0.5))
    runs = problem.runs(problem.names, middle)
    system = runs.system
    z, q = system.coordinates(system.typical[None]), system.constants(runs.parameters)
    effect = system.jacobian(z, q, np.array([problem.model.start]))[0]
    rise = levels - levels[:, None]
    eats = (effect < 0) & ((rise > 0) | ((effect.T > 0) & np.isfinite(rise)))
    return [(list(states)[r], list(states)[c]) for r, c in np.argwhere(eats)]


def _run_fields(thing: Any) -> Any:
    """A schema's fields as nested dicts, without the descriptive ones."""
    if hasattr(type(thing), "model_fields"):
        keys = [key for key in type(thing).model_fields if key not in _NOT_HASHED]
        return {key: _run_fields(getattr(thing, key)) for key in keys}
    if isinstance(thing, list):
        return list(map(_run_fields, thing))
    return {k: _run_fields(v) for k, v in thing.items()} if isinstance(thing, dict) else thing


def _model_run_fields(model: Model) -> dict[str, Any]:
    """The parts of a model that decide its runs. Traced equations stand for their function."""
    traced = model.rhs and not callable(model.kind.rates)
    return _run_fields(model) | ({"rhs": model.kind.rates, "constants": {}} if traced else {})


def correlations_in(
    study: Study, names: Sequence[str], others: Collection[str] = ()
) -> list[Correlation]:
    """The correlations among one model's varied parameters. `others` vary in any model."""
    own = [
        one
        for one in study.correlations
        if not {*one[:2]} - {*names} or not {*one[:2]} <= {*others}
    ]
    with at("correlations"):
        copula.check(names, own)
    return [one for one in own if one[2]]


def check_design(
    model: Model, names: Sequence[str], method: Method, correlations: Sequence[Correlation]
) -> tuple[Method, Factors]:
    """Refuse a design that cannot be run. Return the method as it will be used, and its factors."""
    if not 0 < len(names) <= MAX_VARIED:
        raise InputError(
            f"{model.name} has {len(names)} parameters to vary, and needs 1 to {MAX_VARIED}. "
            "Give ranges under [parameters], as in k = [10, 50]."
        )
    factors = factors_of({name: model.inputs[name] for name in names}, correlations)
    with at("method"):
        method = method.suited_to(factors)
        method.check(factors)
        if method.blocks(factors) < (fewest := method.fewest_blocks(factors)):
            raise InputError(f"{method.samples} samples are too few. Use at least {fewest}.")
        if (runs := method.blocks(factors) * method.block_size(factors)) > MAX_RUNS:
            raise InputError(f"{runs:,} runs are over the limit of {MAX_RUNS:,}. Lower `samples`.")
        check_memory(bytes_needed(method, factors, 1), f"{runs:,} runs", "Lower `samples`.")
    return method, factors


def subject_of(
    model: Model,
    names: Sequence[str],
    method: Method,
    seed: int,
    correlations: Sequence[Correlation],
    results: Any = None,
    **more: Any,
) -> Subject:
    """The `Subject` for these varied inputs. `results` is what else its fingerprint covers."""
    method, factors = check_design(model, names, method, correlations)
    varied: dict[str, Parameter] = {name: model.inputs[name] for name in names}
    resampled = [factors.members(kind) for kind in method.kinds(factors)]
    design = [
        method.identity(),
        users_code(type(method)),
        names,
        resampled,
        seed,
        factors.correlations,
    ]
    return Subject(
        **{key: getattr(model, key) for key in ("name", "title", "description", "citation")},
        states=model.states,
        definitions=model.definitions
        | {name: str(series) for name, series in model.series.items()},
        start=model.start,
        events=list(map(str, model.events)),
        varied=varied,
        correlations=list(correlations),
        fixed={
            name: given.default for name, given in model.parameters.items() if name not in varied
        },
        solver=model.solver,
        method=method,
        fingerprint=fingerprint([own_code(), _model_run_fields(model), design, results]),
        **more,
    )


def _output_specs(problem: Problem, study: Study) -> Iterator[tuple[str, OutputSpec]]:
    model = problem.model
    for output, (caution, on_cycles) in zip(problem.outputs, problem.cautions, strict=True):
        shared = OutputSpec(
            meaning=output.meaning(),
            family=output.family,
            transform=output.transform or study.transform,
            on_the_way=output.save_at(model) != SaveAt(),
            caution=caution,
            caution_on_cycles=on_cycles,
        )
        chosen = output.chosen_states(model) if isinstance(output, Size) else ()
        states = {(output.label or output.name) + end: list(model.states)[i] for end, i in chosen}
        for name in (name for name, source in problem.columns.items() if source is output):
            series, _, time = name.rpartition("@")
            when = {"series": series, "time": float(time)} if series and is_number(time) else {}
            yield name, shared.model_copy(update=when | {"state": states.get(series or name)})


def _subject(
    study: Study, problem: Problem, method: Method, idle: list[str], others: Collection[str]
) -> Subject:
    correlations = correlations_in(study, problem.names, others)
    check_design(problem.model, problem.names, method, correlations)
    if not problem.columns:
        raise InputError('outputs: regime is a label, and has no indices. Add one such as "size".')
    outputs = dict(_output_specs(problem, study))
    code = [users_code(type(output)) for output in problem.outputs]
    results = [[*map(_run_fields, problem.outputs)], code, list(outputs)]
    given = problem.model, problem.names, method, study.seed, correlations, results
    tables = [output.data for output in problem.outputs if isinstance(output, Misfit)]
    observed = {state: rows for data in tables for state, rows in data.items()}
    return subject_of(
        *given,
        outputs=outputs,
        links=_links(problem),
        surviving=problem.persistence.criterion() if problem.persistence else "",
        observed=observed,
        unreached=idle,
        solved_by=problem.solved_by,
    )


def manifest_of(study: Study, subjects: list[Subject], replays: Sequence[Subject] = ()) -> Manifest:
    reference = read_reference(study.folder / study.reference, subjects) if study.reference else ()
    versions = {name: metadata.version(name) for name in _LIBRARIES}
    return Manifest(
        title=study.title or f"Sensitivity of {', '.join(subject.name for subject in subjects)}",
        seed=study.seed,
        versions=versions | {"Python": platform.python_version()},
        subjects=subjects,
        reference=list(reference),
        replay=study.replay if replays else None,
        replays=list(replays),
    )


def plan(study: Study) -> tuple[Manifest, list[Problem]]:
    """The manifest, and a problem for each of its subjects and then each of its replays."""
    with at(study.file):
        if not study.model:
            raise InputError("model: this key is missing. For a simulator, use `omnisa sample`.")
        problems = [
            Problem(model, study.outputs, vary=vary, folder=study.folder)
            for model, vary in models_of(study)
        ]
        for problem in problems:
            problem.check_ranges()
        if any(problem.model.web_terms for problem in problems):
            study = study.for_costly_runs()
        varied = {name for problem in problems for name in problem.names}
        pairs = [(problem, check_unused(problem, problem.names)) for problem in problems]
        subjects = [_subject(study, problem, study.method, idle, varied) for problem, idle in pairs]
        replays = []
        if study.replay:
            old = Sobol2002(samples=study.replay.samples * study.replay.repeats)
            replays = [_subject(study, problem, old, idle, varied) for problem, idle in pairs]
        needed = sum(bytes_needed(s.method, s.factors, len(s.outputs)) for s in subjects + replays)
        check_memory(needed, "the study", "Lower `samples`, or ask for fewer outputs.")
        return manifest_of(study, subjects, replays), problems * 2 if replays else problems
