"""A value for each run, with the reason for each that is missing."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from omnisa.util.arrays import Floats, Mask
from omnisa.util.failures import Failure

Reasons = dict[str, Mask]  # each label, and the runs to which it applies; the first one counts


@dataclass(frozen=True)
class Column:
    """One output's values, of shape (runs,). A value is ignored wherever a reason applies."""

    values: Floats
    reasons: Reasons = field(default_factory=dict)

    def resolved(self) -> tuple[Floats, pd.Categorical]:
        """The values, finite or NaN; and for each NaN, the label of its reason."""
        last: Reasons = {
            Failure.NOT_A_NUMBER: np.isnan(self.values),
            Failure.INFINITE: np.isinf(self.values),
        }
        reasons = {str(why): rows for why, rows in first(self.reasons, last).items() if rows.any()}
        codes = np.full(len(self.values), -1, np.int16)
        for code, rows in reversed(list(enumerate(reasons.values()))):
            codes[rows] = code
        labels = pd.Categorical.from_codes(codes, pd.Index(list(reasons), dtype=str))
        return np.where(codes < 0, self.values, np.nan), labels


def first(*several: Reasons) -> Reasons:
    """Merge reasons, so that each run keeps the earliest that applies to it."""
    merged: Reasons = {}
    taken: Mask | np.bool_ = np.False_
    for reasons in several:
        for reason, rows in reasons.items():
            merged[reason] = merged.get(reason, np.False_) | (rows & ~taken)
            taken = taken | rows
    return merged
