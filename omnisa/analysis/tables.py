"""The tables of a study, as they go into the CSV files."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from omnisa.analysis import species
from omnisa.analysis.findings import Finding
from omnisa.analysis.intervals import COLUMNS
from omnisa.store.manifest import Mismatch, Subject
from omnisa.store.sample import Sample
from omnisa.util.failures import FAULTS, has_code

_QUANTILES = {"min": 0, "q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95, "max": 1}


def _stacked(parts: Iterable[tuple[Finding, pd.DataFrame]], columns: Sequence[str]) -> pd.DataFrame:
    tables = [t.assign(model=f.subject.name, output=f.output) for f, t in parts if len(t)]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    return table.reindex(columns=list(dict.fromkeys(["model", "output", *columns, *table])))


def indices(findings: Sequence[Finding]) -> pd.DataFrame:
    tables = ((f, f.table[~f.table["index"].isin(["share", "interaction"])]) for f in findings)
    return _stacked(tables, COLUMNS)


def wide(finding: Finding, kind: str) -> pd.DataFrame:
    """A row for each factor of this kind, and three columns for each index."""
    names = finding.table["index"][finding.table["kind"] == kind].unique()
    parts = [finding.index(kind, n).set_axis([n, f"{n}_low", f"{n}_high"], axis=1) for n in names]
    return pd.concat(parts, axis=1) if parts else pd.DataFrame()


def by_group(findings: Sequence[Finding], kind: str) -> pd.DataFrame:
    main = ["share", "S1", "ST"]
    tables = ((f, wide(f, kind).reset_index(names="group")) for f in findings)
    limits = [f"{name}_{end}" for name in main for end in ("low", "high")]
    table = _stacked(tables, ["group", *main, *limits])
    if kind == "level" and len(table) and table["group"].str.fullmatch(r"-?\d+").all():
        table["group"] = table["group"].astype(int)
    return table


def by_parameter(findings: Sequence[Finding]) -> pd.DataFrame:
    ranks = ["rank", "rank_low", "rank_high", "detectable"]
    tables = []
    for finding in (finding for finding in findings if finding.finest == "parameter"):
        table = finding.ranking[ranks].join(wide(finding, "parameter"))
        if "prcc" in table:
            table["monotone"] = ~table.index.isin(finding.not_monotone)
        tables.append((finding, table.reset_index(names="parameter")))
    return _stacked(tables, ["parameter", *ranks])


def by_species(findings: Sequence[Finding]) -> pd.DataFrame:
    own = (f for f in findings if f.subject.surviving and f.output in f.subject.outputs)
    tables = ((f, species.table(f).reset_index(names="species")) for f in own)
    return _stacked(tables, ["species", "level", "importance"])


def _summary_row(finding: Finding) -> dict[str, Any]:
    y, sample = finding.values[~np.isnan(finding.values)], finding.sample
    size = np.abs(y).max(initial=0) or 1.0
    quantiles = np.quantile(y, list(_QUANTILES.values())) if y.size else [np.nan] * len(_QUANTILES)
    interaction = finding.index("all", "interaction")["estimate"]
    return {
        "model": finding.subject.name,
        "output": finding.output,
        "runs": finding.values.size,
        "mean": y.mean() if y.size else np.nan,
        "sd": size * np.std((y - y[0]) / size, ddof=1) if y.size > 1 else np.nan,
        **dict(zip(_QUANTILES, quantiles, strict=True)),
        "undefined": finding.undefined,
        "verdict": finding.verdict,
        "samples": finding.method.samples,
        "widest_interval": finding.estimate.width if finding.estimate else np.nan,
        "runs_needed": finding.runs_needed,
        "interaction": interaction.get("all", np.nan),
        "noise": (finding.spec.randomness or [0.0])[0],
        "noise_floor": finding.noise_floor,
        "dropped_blocks": len(finding.values) - len(finding.blocks) if finding.estimate else 0,
        "transform": finding.spec.transform or "none",
        **{f"runs_{regime}": count for regime, count in sample.regimes.items()},
        "checked": finding.subject.check.runs,
        "disagree": len(finding.disagreements),
        "hang_on_rounding": len(finding.mismatches) - len(finding.disagreements),
        "checked_by_scipy": finding.checked_by_scipy,
    }


def summary(findings: Sequence[Finding]) -> pd.DataFrame:
    columns = None if findings else ["model", "output", "runs", "undefined", "verdict"]
    return pd.DataFrame(map(_summary_row, findings), columns=columns)


def _with_inputs(head: pd.DataFrame, subject: Subject, sample: Sample) -> pd.DataFrame:
    inputs = sample.inputs(subject.varied, head["run"].to_numpy() - 1)
    return head.join(inputs.rename(columns={name: f"{name}_value" for name in head}))


def disagreements(studied: Iterable[tuple[Subject, Sample]]) -> pd.DataFrame:
    """Each output that came out otherwise when its run was solved again."""
    tables = []
    for subject, sample in studied:
        if rows := [{"model": subject.name, **dict(one)} for one in subject.check.mismatches]:
            tables.append(_with_inputs(pd.DataFrame(rows), subject, sample))
    empty = pd.DataFrame(columns=["model", *Mismatch.model_fields])
    return pd.concat(tables, ignore_index=True) if tables else empty


def failed(studied: Iterable[tuple[Subject, Sample]]) -> pd.DataFrame:
    """Each run that went wrong: its first fault, and its parameters."""
    tables = []
    for subject, sample in studied:
        taken = np.zeros(len(sample.table), bool)
        for name in subject.outputs:
            reasons = sample.table[f"{name}_reason"]
            faults = [reason for reason in reasons.cat.categories if has_code(reason, FAULTS)]
            if len(rows := np.flatnonzero(reasons.isin(faults) & ~taken)):
                taken[rows] = True
                known = {"model": subject.name, "run": rows + 1, "output": name}
                head = pd.DataFrame(known | {"reason": reasons.iloc[rows].to_numpy(str)})
                tables.append(_with_inputs(head, subject, sample))
    empty = pd.DataFrame(columns=["model", "run", "output", "reason"])
    return pd.concat(tables, ignore_index=True) if tables else empty
