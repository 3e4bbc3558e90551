"""The species of a food web: how often each survives, and how much its own parameters matter."""

import numpy as np
import pandas as pd
from scipy import special

from omnisa.analysis.findings import Finding
from omnisa.analysis.intervals import SHARED
from omnisa.models.states import State
from omnisa.store.manifest import Subject
from omnisa.util.arrays import Floats, Ints

MIN_BLOCKS_PER_SLOPE = 3  # of the linear fit, for each parameter that changes in a row
FOLDS = 8  # of its jackknife
UNIFORM_VARIANCE = 1 / 12  # of a parameter's quantile
_LIMITS = ["importance", "importance_low", "importance_high"]


def species_of(subject: Subject) -> dict[str, State]:
    return {name: s for name, s in subject.states.items() if s.species and s.level is not None}


def owners(subject: Subject) -> Ints:
    """The position of each varied parameter's species, or -1.

    The owner is the only species on the parameter's level, or else the one there that it names.
    """
    levels, found = {name: state.level for name, state in species_of(subject).items()}, []
    for name, parameter in subject.varied.items():
        peers = [x for x, level in levels.items() if level == parameter.level]
        named = [x for x in peers if f"_{x}_" in f"_{name}_" or len(peers) == 1]
        owner = max(named, key=lambda x: (name.endswith(x), len(x)), default=None)
        found.append(list(levels).index(owner) if owner else -1)
    return np.array(found)


def survival(finding: Finding) -> pd.DataFrame:
    """The fraction of the ranges in which each species survives, with Wilson's score interval."""
    if finding.sample.survivors is None:
        return pd.DataFrame()
    names = [name for name, state in finding.subject.states.items() if state.species]
    survives = finding.sample.survivors[finding.plain[2]]
    share, unknown, n = (survives == 1).mean(axis=0), (survives < 0).mean(axis=0), len(survives)
    z = special.ndtri(0.5 + finding.method.confidence / 2)

    def limit(p: Floats, side: int) -> Floats:
        half = z * np.sqrt(p * (1 - p) / n + z**2 / (4 * n**2))
        return np.clip((p + z**2 / (2 * n) + side * half) / (1 + z**2 / n), 0, 1)

    # The limits hold whatever became of the species in the runs that do not say.
    with np.errstate(invalid="ignore"):
        columns = share / (1 - unknown), limit(share, -1), limit(share + unknown, 1), unknown
    header = "survival", "survival_low", "survival_high", "survival_unknown"
    return pd.DataFrame(dict(zip(header, columns, strict=True)), names)


def most_often_lost(finding: Finding) -> pd.DataFrame:
    """The survival of the species that are ever lost, the lowest first."""
    if not len(found := survival(finding)):
        return found
    return found[found["survival"] < 1].sort_values("survival", kind="stable")


def _linear_parts(finding: Finding, owner: Ints) -> pd.DataFrame:
    """The linear part of the variance from each species' parameters, with jackknife limits.

    The regression takes the rows of each block that differ from its first in such parameters alone.
    """
    blocks, owned = finding.analysed, np.flatnonzero(owner >= 0)
    (points, pattern), y = blocks.unit, blocks.standardised
    changed = pattern != pattern[0]
    rows = np.flatnonzero(changed.any(axis=1) & ~changed[:, owner < 0].any(axis=1))
    if not len(rows) or len(y) < MIN_BLOCKS_PER_SLOPE * changed[rows].sum(axis=1).max():
        return pd.DataFrame(columns=_LIMITS, dtype=float)
    unit = points[:, pattern[np.r_[0, rows]][:, owned], owned]
    steps, rises = unit[:, 1:] - unit[:, :1], y[:, rows] - y[:, :1]
    xs = [steps[k::FOLDS].reshape(-1, len(owned)) for k in range(FOLDS)]
    grams = np.array([x.T @ x for x in xs])
    moments = np.array([x.T @ rises[k::FOLDS].ravel() for k, x in enumerate(xs)])

    def parts(folds: Ints) -> pd.Series:
        # The product of two independent fits has none of the bias that the square of one has.
        halves = (folds[folds % 2 == half] for half in (0, 1))
        one, other = (np.linalg.lstsq(grams[k].sum(0), moments[k].sum(0))[0] for k in halves)
        return pd.Series(one * other * UNIFORM_VARIANCE).groupby(owner[owned]).sum()

    estimate = parts(folds := np.arange(FOLDS))
    error = np.std([parts(np.delete(folds, k)) for k in folds], axis=0) * np.sqrt(FOLDS - 1)
    half = special.stdtrit(FOLDS - 1, 0.5 + finding.method.confidence / 2) * error
    return pd.concat([estimate, estimate - half, estimate + half], axis=1, keys=_LIMITS)


def importance(finding: Finding) -> pd.DataFrame:
    """The headline index summed over each species' own parameters; NaN if it has none."""
    names, owner = list(species_of(finding.subject)), owners(finding.subject)
    if not (finding.estimate and finding.headline in SHARED):
        sums = pd.DataFrame(columns=_LIMITS, dtype=float)
    elif finding.finest == "parameter":
        sums = finding.index("parameter", finding.headline).groupby(owner).sum()
    else:
        sums = _linear_parts(finding, owner)
    return sums.reindex(range(len(names))).set_axis(names).set_axis(_LIMITS, axis=1)


def table(finding: Finding) -> pd.DataFrame:
    """The level, importance and survival of each species."""
    levels = {name: state.level for name, state in species_of(finding.subject).items()}
    return pd.DataFrame({"level": levels}).join(importance(finding)).join(survival(finding))
