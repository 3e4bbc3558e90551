"""The report's tables, as text ready for a template."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omnisa.analysis import species, tables
from omnisa.analysis.direction import direction, sole_parameter
from omnisa.analysis.findings import Finding
from omnisa.models.distributions import Distribution
from omnisa.report.text.formatting import label, name_of, percent
from omnisa.report.text.names import ModelNames, Names
from omnisa.store.manifest import Subject

MAX_MISMATCHES = 50  # of one model; the CSV files hold them all
MAX_LOSSES = 15  # species of one model
MAX_DIRECTIONS = 10  # leading factors whose direction is stated
MAX_PAIRS = 50


class Cell(NamedTuple):
    text: str
    order: float | None = None  # what a number sorts by; None for text
    note: str = ""  # in small print, such as an interval


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[Cell]]


def _table(title: str, rows: Iterable[dict[str, Any]]) -> TextTable:
    """Make a table from rows of cells or plain values, without its empty columns."""
    cells = [{key: _cell(value) for key, value in row.items()} for row in rows]
    header = list(dict.fromkeys(key for row in cells for key in row))
    header = [key for key in header if any(row.get(key, Cell("")).text for row in cells)]
    for key in ("model", "output"):  # no need to repeat the only one
        if key in header and len({row[key] for row in cells}) == 1:
            header.remove(key)
            title += f", {cells[0][key].text}"
    return TextTable(title, header, [[row.get(key, Cell("")) for key in header] for row in cells])


def _cell(value: Any) -> Cell:
    if isinstance(value, Cell):
        return value
    if isinstance(value, str) or pd.isna(value):
        return Cell(value if isinstance(value, str) else "")
    text = f"{value:,}" if isinstance(value, int | np.integer) else f"{value:.4g}"
    return Cell(text.replace("-", "−"), float(value))


def interval(index: str, value: float, low: float = np.nan, high: float = np.nan) -> Cell:
    """A cell with an estimate, and its interval as the note."""
    if np.isnan(value):
        return Cell("")
    form = {"share": ".1%", "mu": ".3g", "mu_star": ".3g", "sigma": ".3g"}.get(index, ".3f")
    value_, low_, high_ = (format(x, f"z{form}").replace("-", "−") for x in (value, low, high))
    return Cell(value_, value, f"{low_} to {high_}" if np.isfinite(low) else "")


def _indices(row: pd.Series) -> dict[str, Cell]:
    names = [name for name in row.index if f"{name}_low" in row and name != "rank"]
    return {name_of(n): interval(n, row[n], row[f"{n}_low"], row[f"{n}_high"]) for n in names}


def ranking(finding: Finding, for_readers: bool = True) -> TextTable:
    """The factors in order of rank, with their indices and directions."""
    names, kind, rows = Names(finding, for_readers), finding.finest, []
    wide = tables.wide(finding, kind)
    for name, row in finding.ranking.iterrows():
        settled = row["rank_low"] == row["rank_high"]
        ranks = "" if settled else f"{row['rank_low']} to {row['rank_high']}"
        factor = names.beside_meaning(name) if kind == "parameter" else label(kind, name)
        cells: dict[str, Any] = {
            "rank": Cell(str(row["rank"]), row["rank"], ranks),
            kind: factor + ("" if row["detectable"] else " °"),
            **_indices(wide.loc[name]),
        }
        if for_readers and row["detectable"] and row["rank"] <= MAX_DIRECTIONS:
            trend = (member := sole_parameter(finding, name)) and direction(finding, member)
            cells["a higher value"] = trend and f"{trend} it"
        if kind == "parameter":
            parameter = finding.subject.varied[name]
            tags = {"type": parameter.type, "level": parameter.level}
            described = for_readers and parameter.description
            cells |= {"meaning": names.meaning(name)} if described else tags
        rows.append(cells)
    return _table(names.heading(), rows)


def _model_and_output(finding: Finding) -> dict[str, str]:
    return {"model": Names(finding).model, "output": Names(finding).output}


def groups(findings: Sequence[Finding], kind: str) -> TextTable:
    rows = (
        {**_model_and_output(f), kind: group, **_indices(row)}
        for f in findings
        for group, row in tables.wide(f, kind).iterrows()
    )
    return _table(f"By {kind}", rows)


def losses(finding: Finding) -> TextTable:
    subject, lost = finding.subject, species.most_often_lost(finding).head(MAX_LOSSES)
    rows = (
        {
            "species": subject.states[name].label or name,
            "level": subject.states[name].level,
            "lost in": interval("share", *(1 - row[["survival", "survival_high", "survival_low"]])),
            "not known in": interval("share", row.survival_unknown or np.nan),
        }
        for name, row in lost.iterrows()
    )
    return _table(f"Who is most often lost in {Names(finding).model}", rows)


def pairs(finding: Finding) -> TextTable:
    s2 = finding.index("pair", "S2").nlargest(MAX_PAIRS, "estimate")
    names = Names(finding)
    rows = ({"pair": names.factor("pair", k), "S2": interval("S2", *x)} for k, x in s2.iterrows())
    return _table(f"The largest S2: {names.heading()}", rows)


def summary(findings: Sequence[Finding]) -> TextTable:
    columns = ["runs", "mean", "sd", "q05", "median", "q95", "undefined", "verdict"]
    table = tables.summary(findings).filter(columns).rename(columns={"q05": "5%", "q95": "95%"})
    rows = zip(findings, table.to_dict("records"), strict=True)
    return _table("Outputs", (_model_and_output(finding) | row for finding, row in rows))


def _share(count: int, total: int) -> Cell:
    return Cell(f"{count:,}", count, percent(count / total) if count else "")


def regimes(findings: Sequence[Finding]) -> TextTable:
    counts = {Names(f).model: f.sample.regimes for f in findings if f.sample.regimes}
    rows = (
        {"model": name} | {regime: _share(n, sum(found.values())) for regime, n in found.items()}
        for name, found in counts.items()
    )
    return _table("Regimes", rows)


def reasons(findings: Sequence[Finding]) -> TextTable:
    rows = (
        {
            **_model_and_output(f),
            "reason": Names(f).reason(reason),
            "runs": _share(n, f.values.size),
            "in the files": "" if Names(f).reason(reason) == reason else reason,
        }
        for f in findings
        for reason, n in f.counts.items()
    )
    return _table("Reasons", rows)


def mismatches(findings: Sequence[Finding]) -> TextTable:
    """The runs that gave another result when they were solved again."""
    rows = (
        {
            "model": names.model,
            "run": one.run,
            "output": names.column(one.output),
            "in the study": one.value,
            "solved again": one.again,
            "by": "SciPy" if one.solved_by == "scipy" else "omnisa, strictly",
            "cause": "rounding" if one.hangs_on_rounding else "the solver",
        }
        for names in {f.subject.name: Names(f) for f in findings}.values()
        for one in names.finding.subject.check.mismatches[:MAX_MISMATCHES]
    )
    return _table("Runs that differ", rows)


def comparison(names: Names, table: pd.DataFrame) -> TextTable:
    rows = []
    for row in table.to_dict("records"):
        index = row["index"]
        cells: dict[str, Any] = {
            "factor": names.factor(row["kind"], row["factor"]),
            "index": name_of(index),
            "reference": interval(index, row["reference"]),
        }
        if "replay" in row:
            cells["replay"] = interval(index, row["replay"], row["replay_low"], row["replay_high"])
            cells["its bootstrap error"] = interval(index, row["replay_bootstrap_se"])
        cells["this study"] = interval(index, row["estimate"], row["low"], row["high"])
        rows.append(cells)
    return _table(names.heading(), rows)


def _range(distribution: Distribution | None, observed: bool) -> dict[str, Any]:
    assert distribution
    if observed:
        return dict(zip(("lowest", "highest"), distribution.extent(), strict=True))
    median = float(distribution.quantile(np.array(0.5)))
    return {"distribution": str(distribution), "median": median}


def ranges(subject: Subject) -> TextTable:
    names = ModelNames(subject.states, subject.varied)
    rows = (
        {
            "parameter": names.beside_meaning(name),
            **_range(given.range, subject.given),
            "type": given.type,
            "level": given.level,
            "meaning": names.meaning(name),
        }
        for name, given in subject.varied.items()
    )
    return _table("Ranges", rows)
