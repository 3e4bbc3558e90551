"""Sentences on the runs that were solved again to check the solver."""

from collections import Counter
from collections.abc import Iterator, Sequence

from omnisa.analysis.findings import Finding
from omnisa.report.text.formatting import percent
from omnisa.report.text.names import Names
from omnisa.store.manifest import Check, Manifest, Mismatch, Subject
from omnisa.util.errors import some

MAX_RUNS_NAMED = 5
MAX_OUTPUTS_NAMED = 8


def outdated(manifest: Manifest) -> str:
    return (
        f"These runs are from omnisa {manifest.versions['omnisa']}, whose solver has since been "
        "corrected: on some models it was wrong without notice. Run the study again to be sure."
    )


def _runs(mismatches: Sequence[Mismatch]) -> str:
    word = "run" if len(mismatches) == 1 else "runs"
    return f"{word} {some(sorted(one.run for one in mismatches), MAX_RUNS_NAMED)}"


def cautions(names: Names) -> Iterator[str]:
    finding = names.finding
    checked, solver = finding.subject.check.runs, finding.subject.solver
    if wrong := finding.disagreements:
        first = min(wrong, key=lambda one: one.run)
        output = names.column(first.output).removeprefix("the ")
        then = "by SciPy" if first.solved_by == "scipy" else "then"
        persists = any(one.solved_by == "scipy" for one in wrong)
        yield (
            f"Of {checked:,} runs solved again, {len(wrong):,} gave another {output}: "
            f"{_runs(wrong)}. Run {first.run} had {first.value}, and {then} {first.again}. Set "
            f"shortcuts = false and tolerance = {solver.tighter().tolerance:.0e} under [solver], "
            "and run the study again."
            f"{' If SciPy still disagrees, do not rely on this output.' if persists else ''} "
            "The rows are in disagreements.csv."
        )
    if finding.needs_budget:
        yield (
            f"The unsettled runs could change the answer for {names.output}. Raise `budget` under "
            f"[solver] from {solver.budget:,}, and run the study again."
        )
    if chance := [one for one in finding.mismatches if one.hangs_on_rounding]:
        output = names.column(chance[0].output)
        yield (
            f"In {len(chance):,} of {checked:,} runs solved again, {output} hangs on "
            f"rounding, as under chaos or at the edge of a basin: {_runs(chance)}. No solver can "
            "pin those down, and their scatter counts as interaction."
        )


def unsettled(finding: Finding) -> str:
    """Count the unsettled runs of the finding's model; "" if it has none."""
    if not (count := finding.sample.regimes.get("unsettled")):
        return ""
    subject, total = finding.subject, finding.values.size
    return (
        f"In {subject.name}, {count:,} of {total:,} runs ({percent(count / total)}) were unsettled "
        f"after the budget of {subject.solver.budget:,} steps, and kept their averages so far. The "
        f"intervals are widened by the errors seen in following {len(subject.followed.runs):,} of "
        "them to the end."
    )


def _outcomes(checks: Sequence[Check], solved_by: str, runs: int, unanswered: int = 0) -> str:
    """Count in words how the runs that one solver solved again turned out."""
    found = [(k, m) for k, c in enumerate(checks) for m in c.mismatches if m.solved_by == solved_by]
    wrong = len({(k, one.run) for k, one in found if not one.hangs_on_rounding})
    differing = len({(k, one.run) for k, one in found})
    counts = {
        "agreed": runs - differing,
        "disagreed": wrong,
        "hung on rounding": differing - wrong,
        "then had no answer": unanswered,
    }
    said = [f"{count:,} {outcome}" for outcome, count in counts.items() if count]
    return ", ".join(said) if differing or unanswered else "all agreed"


def _outputs(subjects: Sequence[Subject], compared: bool) -> str:
    """List the outputs that were, or were not, compared with SciPy. A series is named once."""
    counts: dict[tuple[str, str], int] = Counter()
    for subject in subjects:
        counts[subject.name, "regime"] += subject.check.by_scipy("regime")
        for name, spec in subject.outputs.items():
            counts[subject.name, spec.series or name] += subject.check.by_scipy(name)
    confirmed = dict.fromkeys(name for (_, name), count in counts.items() if count)
    lacking = dict.fromkeys(
        f"{name} of {model}" if name in confirmed else name
        for (model, name), count in counts.items()
        if not count and name != "regime"
    )
    return some(list(confirmed if compared else lacking), MAX_OUTPUTS_NAMED)


def _beside_scipy(subjects: Sequence[Subject]) -> Iterator[str]:
    checks = [subject.check for subject in subjects]
    found = [check.scipy for check in checks if check.scipy]
    if runs := sum(one.runs for one in found):
        yield (
            f"SciPy's LSODA solved {runs:,} of them from the equations as written, to compare "
            f"{_outputs(subjects, compared=True)}: {_outcomes(checks, 'scipy', runs)}."
        )
    if unanswered := sum(one.unanswered for one in found):
        count = "1 run" if unanswered == 1 else f"{unanswered:,} runs"
        yield f"SciPy had no answer for {count} within its steps."
    if lacking := _outputs(subjects, compared=False):
        yield f"Not compared with SciPy: {lacking}."


def agreement(subjects: Sequence[Subject]) -> str:
    """Sum up the checks of all the models in a few sentences; "" if none was checked."""
    checks = [subject.check for subject in subjects]
    runs, unanswered = sum(c.runs for c in checks), sum(c.unanswered for c in checks)
    if not runs + unanswered:
        return ""
    strictly = (
        f"{runs + unanswered:,} runs were solved again with no short cut, a tighter tolerance and "
        f"a longer time: {_outcomes(checks, 'omnisa', runs, unanswered)}."
    )
    return " ".join([strictly, *_beside_scipy([s for s in subjects if s.check.scipy])])
