"""What the command line prints: a short ranking, a check, and a model."""

from collections.abc import Sequence

import pandas as pd

from omnisa.analysis.findings import Finding
from omnisa.checks.outcome import FAULTS, Outcome
from omnisa.models.model import Model
from omnisa.outputs.registry import applicable
from omnisa.report import tables
from omnisa.report.console import plain_console, plain_table
from omnisa.report.text import sentences
from omnisa.report.text.names import Names
from omnisa.report.text.overview import overview

_MOST_OUTPUTS, _MOST_ROWS, _MOST_CHECKED_ROWS = 12, 5, 50


def print_findings(title: str, findings: Sequence[Finding], comparison: pd.DataFrame) -> None:
    console = plain_console()
    console.print(title, style="bold")
    findings = [finding for finding in findings if not finding.auxiliary]
    for series in sentences.in_series(findings)[:_MOST_OUTPUTS]:
        console.print(
            f"\n{Names(series[0], for_readers=False).heading(series=True)}, over time", style="bold"
        )
        console.print(*sentences.over_time(series))
    findings = [finding for finding in findings if not finding.spec.series]
    for finding in findings[:_MOST_OUTPUTS]:
        heading = Names(finding, for_readers=False).heading()
        console.print(f"\n{heading}: {finding.verdict}", style="bold")
        if len(finding.ranking):
            grid = tables.ranking(finding, for_readers=False)
            kept = [
                j for j, name in enumerate(grid.header) if j == 1 or name not in ("rank", "share")
            ]
            cells = [[row[j] for j in kept] for row in grid.rows[:_MOST_ROWS]]
            rows = [[f"{c.text} ({c.note})" if c.note else c.text for c in row] for row in cells]
            console.print(plain_table([grid.header[j] for j in kept], rows))
            console.print(*sentences.gist(Names(finding, for_readers=False)), sep="\n")
    if len(findings) > _MOST_OUTPUTS:
        console.print(f"\nThe report has {len(findings) - _MOST_OUTPUTS} more outputs.")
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
        for _, row in others.head(_MOST_CHECKED_ROWS).iterrows():
            inputs = row.drop(["model", "row", "outcome", "detail"]).items()
            console.print(f"\nrow {row['row']} {row['outcome']}: {row['detail']}")
            console.print(*(f"--set {name}={value!r}" for name, value in inputs), soft_wrap=True)
        well &= Outcome.AGREES in counts and not any(fault in counts for fault in FAULTS)
    return well


def print_model(model: Model) -> None:
    console = plain_console()
    console.print(model.name, style="bold")
    console.print(*filter(None, [model.description, model.citation]), sep="\n")
    lines = [f"d{name}/dt = {state.rate}" for name, state in model.states.items() if state.rate]
    lines += [f"{name} = {text}" for name, text in model.definitions.items()]
    lines += [
        *(f"{name} = {series}" for name, series in model.series.items()),
        *map(str, model.events),
    ]
    if model.states:
        sizes = (f"{name} = {state.initially}" for name, state in model.states.items())
        lines.append(
            (f"at t = {model.start:g}, " if model.start else "initially ") + ", ".join(sizes)
        )
    console.print("", *lines, "", sep="\n")
    rows = (
        [
            name,
            f"{p.default:g}",
            str(p.range or "fixed"),
            p.type or "",
            str(p.level or ""),
            p.description,
        ]
        for name, p in model.parameters.items()
    )
    console.print(plain_table(["parameter", "value", "range", "type", "level", "meaning"], rows))
    sets = {f"preset {name}": values for name, values in model.presets.items()}
    for name, values in (sets | {"without omnivory": model.without_omnivory}).items():
        if values:
            console.print(
                f"\n{name}: " + ", ".join(f"{key} = {x:g}" for key, x in values.items()), end=""
            )
    console.print("\n")
    console.print(
        plain_table(["output", "meaning"], ([o.name, o.meaning()] for o in applicable(model)))
    )
