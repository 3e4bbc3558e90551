"""The direction of a parameter's effect on an output."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from omnisa.analysis.findings import Finding
from omnisa.methods.given_data import slices
from omnisa.util.arrays import Floats
from omnisa.util.caching import remembered

MIN_SHARE_ALWAYS = 0.99  # of the squared effects with one sign, for "raises" or "lowers"
MIN_SHARE_MOSTLY = 0.85  # the same, for "mostly"
MIN_RISE_ERRORS = 4.0  # standard errors; among 16 slices, chance passes in under 1% of studies
MIN_RISE_FRACTION = 0.15  # of the range of the slices' means, for a rise between two to count
RUNS_PER_SLICE = 100
MIN_SLICES = 4
MAX_SLICES = 16
MAX_COORDINATES = 2**19  # of the design, searched for one-at-a-time pairs of runs
MIN_PAIRS = 8  # with fewer, only the main effect is judged


class Direction(StrEnum):
    RAISES = "raises"
    MOSTLY_RAISES = "mostly raises"
    RAISES_ON_AVERAGE = "on average raises"
    LOWERS = "lowers"
    MOSTLY_LOWERS = "mostly lowers"
    LOWERS_ON_AVERAGE = "on average lowers"
    HUMP = "first raises and then lowers"
    DIP = "first lowers and then raises"
    BOTH = "both raises and lowers"
    UNCLEAR = ""


class MainEffect(NamedTuple):
    """For each slice of a parameter: its mean, the mean output, and that mean's standard error."""

    middle: Floats
    mean: Floats
    error: Floats


@remembered
def main_effect(finding: Finding, place: int) -> MainEffect:
    x, y, _ = finding.plain
    x, y = x[~np.isnan(y), place], y[~np.isnan(y)]
    parts = slices(x, int(np.clip(len(y) // RUNS_PER_SLICE, MIN_SLICES, MAX_SLICES)))
    counts = np.bincount(parts)
    middle, mean = (np.bincount(parts, values) / counts for values in (x, y))
    size = np.abs(y - y.mean()).max() or 1.0
    squares = np.bincount(parts, ((y - mean[parts]) / size) ** 2)
    with np.errstate(all="ignore"):  # a slice of one run has no error
        return MainEffect(middle, mean, size * np.sqrt(squares / (counts - 1) / counts))


def _on_average(effect: MainEffect) -> Direction:
    _, mean, error = effect
    rise = np.triu(mean - mean[:, None])
    noise = MIN_RISE_ERRORS * np.hypot(error, error[:, None])
    clear = np.abs(rise) > np.maximum(noise, MIN_RISE_FRACTION * np.ptp(mean))
    ups, downs = clear & (rise > 0), clear & (rise < 0)
    if not (ups.any() or downs.any()):
        return Direction.UNCLEAR
    if not (ups.any() and downs.any()):
        return Direction.RAISES_ON_AVERAGE if ups.any() else Direction.LOWERS_ON_AVERAGE
    peak, trough = mean.argmax(), mean.argmin()
    if not (downs[:, : peak + 1].any() or ups[peak:].any()):
        return Direction.HUMP
    if not (ups[:, : trough + 1].any() or downs[trough:].any()):
        return Direction.DIP
    return Direction.BOTH


def _rises(finding: Finding, place: int) -> Floats:
    """The output's nonzero changes in pairs of runs in which only this parameter rises."""
    points, pattern = finding.sample.design
    count = 1 + MAX_COORDINATES // pattern.size
    x, y, rises = points[:count], finding.values[:count], []
    own = x[:, pattern[:, place], place]
    # A design steps from the first run of each block, or from each run to the next.
    for before in (np.zeros(len(pattern), int), np.maximum(np.arange(len(pattern)) - 1, 0)):
        # Where the rows of a block mix a few points, only some of them can differ in one input.
        few = (pattern != pattern[before]).sum(axis=1) == 1
        block, row = np.nonzero((own != own[:, before]) & (few | (x.shape[1] == len(pattern))))
        columns = np.arange(pattern.shape[1])
        new, old = (x[block[:, None], pattern[r], columns] for r in (row, before[row]))
        alone = np.count_nonzero(new != old, axis=1) == 1
        change = y[block, row] - y[block, before[row]]
        rises.append((change * np.sign(new - old)[:, place])[alone])
    found = max(rises, key=len)
    return found[np.isfinite(found) & (found != 0)]


@remembered
def direction(finding: Finding, name: str) -> Direction:
    """The effect of raising a parameter; unclear with correlations, since it may be another's."""
    place = finding.subject.factors.names.index(name)
    if finding.subject.correlations or finding.undefined == finding.values.size:
        return Direction.UNCLEAR
    average, rises = _on_average(main_effect(finding, place)), _rises(finding, place)
    if len(rises) < MIN_PAIRS or average in (Direction.HUMP, Direction.DIP):
        return average
    squares = (rises / np.abs(rises).max()) ** 2
    up = squares[rises > 0].sum() / squares.sum()
    if max(up, 1 - up) < MIN_SHARE_MOSTLY:
        return Direction.BOTH
    if max(up, 1 - up) < MIN_SHARE_ALWAYS:
        return Direction.MOSTLY_RAISES if up > 0.5 else Direction.MOSTLY_LOWERS
    return Direction.RAISES if up > 0.5 else Direction.LOWERS


def sole_parameter(finding: Finding, factor: str) -> str | None:
    """The name of the parameter that makes up a ranked factor; None for a group of several."""
    members = finding.subject.factors.members(finding.finest)[factor]
    return finding.subject.factors.names[members[0]] if len(members) == 1 else None
