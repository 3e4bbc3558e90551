"""What the command line prints: a short ranking, a check, and a model."""

from collections.abc import Sequence

import pandas as pd
from rich.table import Table

from omnisa.analysis.findings import Finding
from omnisa.checks.outcome import BAD_OUTCOMES, Outcome
from omnisa.models.model import Model
from omnisa.outputs.registry import applicable
from omnisa.report import tables
from omnisa.report.console import plain_console, plain_table
from omnisa.report.text import sentences, solver_checks
from omnisa.report.text.names import Names
from omnisa.report.text.overview import overview

MAX_OUTPUTS = 12
MAX_RANKED_ROWS = 5
MAX_CHECKED_ROWS = 50


def _ranking(finding: Finding) -> Table:
    """The first rows of the report's ranking, without ranks and shares."""
    table = tables.ranking(finding, for_readers=False)
    kept = [j for j, name in enumerate(table.header) if j == 1 or name not in ("rank", "share")]
    cells = [[row[j] for j in kept] for row in table.rows[:MAX_RANKED_ROWS]]
    rows = [[f"{c.text} ({c.note})" if c.note else c.text for c in row] for row in cells]
    return plain_table([table.header[j] for j in kept], rows)


def print_findings(title: str, findings: Sequence[Finding], comparison: pd.DataFrame) -> None:
    console = plain_console()
    console.print(title, style="bold")
    for count in filter(None, dict.fromkeys(map(solver_checks.unsettled, findings))):
        console.print(count)
    findings = [finding for finding in findings if not finding.auxiliary]
    for series in sentences.in_series(findings)[:MAX_OUTPUTS]:
        heading = Names(series[0], for_readers=False).heading(series=True)
        console.print(f"\n{heading}, over time", style="bold")
        console.print(*sentences.over_time(series))
    findings = [finding for finding in findings if not finding.spec.series]
    for finding in findings[:MAX_OUTPUTS]:
        names = Names(finding, for_readers=False)
        console.print(f"\n{names.heading()}: {finding.verdict}", style="bold")
        if len(finding.ranking):
            console.print(_ranking(finding))
            console.print(*sentences.gist(names), sep="\n")
    if len(findings) > MAX_OUTPUTS:
        console.print(f"\nThe report has {len(findings) - MAX_OUTPUTS} more outputs.")
    if said := overview(findings, comparison, for_readers=False):
        console.print("", *said, sep="\n", soft_wrap=True)


def print_check(table: pd.DataFrame) -> bool:
    """Print how each model compares with SciPy. Return whether all is well."""
    console, well = plain_console(), True
    for model, rows in table.groupby("model", sort=False):
        counts = rows["outcome"].value_counts()
        said = ", ".join(f"{outcome}: {count:,}" for outcome, count in counts.items())
        count = f"{len(rows):,} rows" if len(rows) > 1 else "1 row"
        console.print(f"{model}, {count}. {said[0].upper()}{said[1:]}.", style="bold")
        others = rows[rows["outcome"] != Outcome.AGREES].dropna(axis=1, how="all")
        for _, row in others.head(MAX_CHECKED_ROWS).iterrows():
            inputs = row.drop(["model", "row", "outcome", "detail"]).items()
            console.print(f"\nrow {row['row']} {row['outcome']}: {row['detail']}")
            console.print(*(f"--set {name}={value!r}" for name, value in inputs), soft_wrap=True)
        well &= Outcome.AGREES in counts and not any(fault in counts for fault in BAD_OUTCOMES)
    return well


def print_model(model: Model) -> None:
    console = plain_console()
    console.print(model.name, style="bold")
    console.print(*filter(None, [model.description, model.citation]), sep="\n")
    lines = [f"d{name}/dt = {state.rate}" for name, state in model.states.items() if state.rate]
    lines += [f"{name} = {text}" for name, text in model.definitions.items()]
    lines += [f"{name} = {series}" for name, series in model.series.items()]
    lines += map(str, model.events)
    if model.states:
        sizes = ", ".join(f"{name} = {state.initially}" for name, state in model.states.items())
        lines.append(f"at t = {model.start:g}, {sizes}" if model.start else f"initially {sizes}")
    console.print("", *lines, "", sep="\n")
    rows = []
    for name, p in model.parameters.items():
        tags = p.type or "", str(p.level or "")
        rows.append([name, f"{p.default:g}", str(p.range or "fixed"), *tags, p.description])
    console.print(plain_table(["parameter", "value", "range", "type", "level", "meaning"], rows))
    sets = {f"preset {name}": values for name, values in model.presets.items()}
    for name, values in (sets | {"without omnivory": model.without_omnivory}).items():
        if text := ", ".join(f"{key} = {x:g}" for key, x in values.items()):
            console.print(f"\n{name}: {text}", end="")
    console.print("\n")
    outputs = ([output.name, output.meaning()] for output in applicable(model))
    console.print(plain_table(["output", "meaning"], outputs))
