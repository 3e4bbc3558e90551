"""What a study's check of itself found, in sentences."""

from collections.abc import Iterator, Sequence

from omnisa.errors import some
from omnisa.execution.record import Mismatch, Record, Subject
from omnisa.report.names import Names

MOST_RUNS_NAMED = 5


def outdated(record: Record) -> str:
    return (
        f"These runs are from omnisa {record.versions['omnisa']}, whose solver has since been "
        "corrected: on some models it was wrong without notice. Run the study again to be sure."
    )


def _runs(mismatches: Sequence[Mismatch]) -> str:
    word = "run" if len(mismatches) == 1 else "runs"
    return f"{word} {some(sorted(one.run for one in mismatches), MOST_RUNS_NAMED)}"


def cautions(names: Names) -> Iterator[str]:
    finding = names.finding
    checked, solver = finding.subject.check.runs, finding.subject.solver
    if wrong := finding.disagreements:
        first = min(wrong, key=lambda one: one.run)
        output = names.column(first.output).removeprefix("the ")
        yield (
            f"Of {checked:,} runs solved again, {len(wrong):,} gave another {output}: "
            f"{_runs(wrong)}. Run {first.run} had {first.value}, and then {first.again}. Set "
            f"shortcuts = false and tolerance = {solver.tighter().tolerance:.0e} under [solver], "
            "and run the study again. The rows are in disagreements.csv."
        )
    if chance := [one for one in finding.mismatches if one.hangs_on_rounding]:
        output = names.column(chance[0].output)
        yield (
            f"In {len(chance):,} of {checked:,} runs solved again, {output} hangs on "
            f"rounding, as under chaos or at the edge of a basin: {_runs(chance)}. No solver can "
            "pin those down, and their scatter counts as interaction."
        )


def agreement(subjects: Sequence[Subject]) -> str:
    """One sentence on all the models; "" if none was checked."""
    checks = [subject.check for subject in subjects]
    if not (total := sum(check.runs + check.unanswered for check in checks)):
        return ""
    wrong = sum(len({m.run for m in c.mismatches if not m.hangs_on_rounding}) for c in checks)
    differing = sum(len({m.run for m in check.mismatches}) for check in checks)
    unanswered = sum(check.unanswered for check in checks)
    counts = {
        "agreed": total - differing - unanswered,
        "disagreed": wrong,
        "hung on rounding": differing - wrong,
        "then had no answer": unanswered,
    }
    said = [f"{count:,} {outcome}" for outcome, count in counts.items() if count]
    return (
        f"{total:,} runs were solved again with no short cut, a tighter tolerance and a longer "
        f"time: {'all agreed' if counts['agreed'] == total else ', '.join(said)}."
    )
