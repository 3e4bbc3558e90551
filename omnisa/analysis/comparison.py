"""A study's indices beside a table of reference indices, and beside a replay of their protocol."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from omnisa.analysis.findings import Finding
from omnisa.analysis.intervals import with_shares
from omnisa.methods.base import Factors, Indices
from omnisa.methods.sobol2002 import Sobol2002
from omnisa.store.manifest import Manifest, Replay
from omnisa.store.sample import Sample

_KEYS = ["kind", "factor", "index"]


def _keys(indices: Indices, factors: Factors) -> pd.MultiIndex:
    keys = [(kind, label, index) for kind, index in indices for label in factors.labels(kind)]
    return pd.MultiIndex.from_tuples(keys, names=_KEYS)


def _reference(manifest: Manifest, finding: Finding) -> pd.Series:
    """The reference values that apply; and their shares, if every parameter has one."""
    factors, name = finding.subject.factors, finding.subject.name
    first = next(iter(finding.subject.outputs))
    given: Indices = {}
    for row in manifest.reference:
        if (row.model or name, row.output or first) == (name, finding.output):
            labels = factors.labels(row.kind)
            values = given.setdefault((row.kind, row.index), np.full(len(labels), np.nan))
            values[np.array(labels) == row.factor] = row.value
    given = with_shares(given, factors, finding.method.headline)
    return pd.Series(np.concatenate([[], *given.values()]), _keys(given, factors)).dropna()


def _replayed(replay: Replay, finding: Finding, sample: Sample, seed: int) -> pd.DataFrame:
    """The spread of the old protocol's estimates over its repeats, and its bootstrap error."""
    factors, random = finding.subject.factors, np.random.default_rng(seed)
    repeats = sample.table[finding.output].to_numpy().reshape(replay.repeats, replay.samples, -1)
    keys = _keys(with_shares(Sobol2002().indices(factors, repeats[0]), factors, "ST"), factors)

    def estimates(method: Sobol2002, runs: np.ndarray) -> np.ndarray:
        found = (with_shares(method.indices(factors, y), factors, "ST") for y in runs)
        return np.array([np.concatenate(list(indices.values())) for indices in found])

    columns: dict[str, np.ndarray] = {}
    tail = (1 - finding.method.confidence) / 2
    for prefix, method in (("replay", Sobol2002()), ("uncentred", Sobol2002(centre=False))):
        spread = np.quantile(estimates(method, repeats), [0.5, tail, 1 - tail], axis=0)
        columns |= dict(zip([prefix, f"{prefix}_low", f"{prefix}_high"], spread, strict=True))
    draws = random.integers(replay.samples, size=(replay.repeats, replay.resamples, replay.samples))
    resampled = (y[rows] for y, rows in zip(repeats, draws, strict=True))
    errors = [estimates(Sobol2002(), runs).std(axis=0, ddof=1) for runs in resampled]
    return pd.DataFrame(columns | {"replay_bootstrap_se": np.mean(errors, axis=0)}, keys)


def reference_rows(finding: Finding, comparison: pd.DataFrame) -> pd.DataFrame:
    """The comparison's rows, by factor, that have a reference value for the headline index."""
    if "reference" not in comparison:
        return pd.DataFrame()
    wanted = [finding.subject.name, finding.output, finding.finest, finding.headline]
    own = (comparison[["model", "output", "kind", "index"]] == wanted).all(axis=1)
    return comparison[own].dropna(subset="reference").set_index("factor")


def compare(
    manifest: Manifest, findings: Sequence[Finding], replays: Sequence[Sample]
) -> pd.DataFrame:
    """The table `comparison`: each index that has a reference value or a replay."""
    samples = dict(zip((subject.name for subject in manifest.replays), replays, strict=True))
    tables = []
    for finding in findings if manifest.reference or manifest.replay else ():
        if not finding.estimate:
            continue
        name = finding.subject.name
        with np.errstate(all="ignore"):
            table = finding.table.join(_reference(manifest, finding).rename("reference"), on=_KEYS)
            if manifest.replay and finding.output in finding.subject.outputs:
                replay = _replayed(manifest.replay, finding, samples[name], manifest.seed)
                table = table.join(replay, on=_KEYS)
        compared = table.filter(["reference", "replay"]).notna().any(axis=1)
        table.insert(0, "output", finding.output)
        table.insert(0, "model", name)
        tables.append(table[compared & (table["kind"] != "all")])
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
