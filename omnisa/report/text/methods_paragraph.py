"""The paragraph for a paper's methods section, and the sentence on rare events."""

from collections.abc import Iterator, Sequence

import numpy as np

from omnisa.analysis.findings import Finding
from omnisa.methods.control import MARGIN_RUNS
from omnisa.report.text import solver_checks
from omnisa.report.text.formatting import listed
from omnisa.report.text.names import Names
from omnisa.store.manifest import Manifest, Subject


def rare_event_limit(findings: Sequence[Finding]) -> str:
    """A sentence on how rare an event the sample's independent points may have missed."""
    if findings[0].headline == "mu_star":
        return "Morris's method sees only its grid, so whatever lies between its levels is missed."
    points = min(f.values[:, f.method.plain_rows(f.subject.factors)].size for f in findings)
    one_in = float(f"{points / -np.log(1 - findings[0].method.confidence):.2g}")
    return (
        f"No sample can rule out what it never met. An event that fills under 1 in {one_in:,.0f} "
        "of the ranges may have been missed, and could change the indices if it is extreme."
    )


def _sampling(subjects: Sequence[Subject]) -> str:
    if subjects[0].given:
        return "The runs were made beforehand, and were taken as a random sample of the inputs."
    if pairs := list(dict.fromkeys(one for subject in subjects for one in subject.correlations)):
        stated = "; ".join(f"{a} with {b}, {value:g}" for a, b, value in pairs)
        return (
            "The parameters were drawn from the distributions in the table, joined by a Gaussian "
            f"copula with these correlations of the normal scores: {stated}."
        )
    return "The parameters were drawn independently from the distributions in the table."


def _studied(findings: Sequence[Finding]) -> tuple[str, str]:
    """List in words the outputs, and the models with their sample sizes."""
    asked = [f for f in findings if f.output in f.subject.outputs]
    outputs = dict.fromkeys(Names(f).column(f.spec.series or f.output) for f in asked)
    models = dict.fromkeys(
        f"{Names(f).model} ({f.method.samples:,} {f.method.sample_unit}, {f.values.size:,} runs)"
        for f in findings
    )
    return listed(list(outputs)), listed(list(models))


def _integration(subjects: Sequence[Subject], findings: Sequence[Finding]) -> Iterator[str]:
    """Describe the solvers, each with its models unless one served all."""
    models: dict[str, list[str]] = {}
    for subject in subjects:
        if subject.solved_by:
            how = f"{subject.solved_by} (tolerance {subject.solver.tolerance:g})"
            models.setdefault(how, []).append(subject.title or subject.name)
    for how, names in models.items():
        whose = f" of {listed(names)}" if len(names) < len(subjects) else ""
        yield f"The equations{whose} were integrated {how}."
    settled = any(finding.sample.regimes for finding in findings)
    # An older store does not name its solver.
    if not models and (settled or any(subject.check.runs for subject in subjects)):
        yield (
            "Each run was integrated adaptively (Dormand-Prince, or Rosenbrock where stiff; "
            f"tolerance {subjects[0].solver.tolerance:g}), in log sizes for populations."
        )
    if settled:
        limit = " or had spent its budget" * any(f.sample.unsettled.any() for f in findings)
        yield (
            f"{'Each run' if models else 'It'} was followed until it settled{limit}. "
            "Equilibria were refined by Newton's method and checked for stability; cycles were "
            "averaged over whole periods."
        )
    yield from filter(None, dict.fromkeys(map(solver_checks.unsettled, findings)))


def methods(manifest: Manifest, findings: Sequence[Finding]) -> str:
    subjects, method = manifest.subjects, manifest.subjects[0].method
    versions = dict(manifest.versions)
    outputs, models = _studied(findings)
    said = [
        f"We analysed the global sensitivity of {outputs} in {models} with omnisa "
        f"{versions.pop('omnisa')}, seed {manifest.seed}.",
        _sampling(subjects),
        *dict.fromkeys(subject.method.account() for subject in subjects),
        f"The {100 * method.confidence:g}% intervals come from {method.account_of_intervals()}.",
    ]
    if any(getattr(subject.method, "estimator", "") == "polynomial" for subject in subjects):
        said.append(
            f"Each limit was moved out by {MARGIN_RUNS:g}/runs, and the upper one of a total "
            "index by the largest term of any one base point, for rare large residuals."
        )
    said += _integration(subjects, findings)
    if any(subject.events for subject in subjects):
        said.append("Events were located within the steps, to the accuracy of the integration.")
    if agreement := solver_checks.agreement(subjects):
        said.append(agreement)
    if any(finding.conditional for finding in findings):
        said.append(
            "For an output that is undefined in part of the ranges we analysed the indicator of "
            "its being defined, and ranked the parameters on the defined part by the PAWN index."
        )
    if any(finding.estimate and finding.is_imputed for finding in findings):
        said.append(
            f"Where under {100 * method.most_missing:g}% of the runs lacked a value, the estimates "
            "took each at the median of its block of the design, and the limits were widened by "
            "the most that any values within the observed range could change the indices."
        )
    if any(f.estimate and f.undefined and not f.is_imputed for f in findings):
        said.append("Blocks of the design that held an undefined run were dropped whole.")
    said.append(f"Software: {', '.join(f'{name} {number}' for name, number in versions.items())}.")
    if others := manifest.other_versions:
        said.append(f"Runs that were stored earlier were made with {listed(others)}.")
    return " ".join(said)
