"""Cautions: the sentences that qualify an output's indices."""

from collections.abc import Iterator

import numpy as np

from omnisa.report.text import solver_checks
from omnisa.report.text.formatting import MAX_NEGLIGIBLE, listed, percent
from omnisa.report.text.names import Names

MAX_UNDECIDED_SHARE = 0.02  # of the runs; above this, both bracketing outputs must be read


def _missing_values(names: Names) -> Iterator[str]:
    finding, total, name = names.finding, names.finding.values.size, names.output
    reasons = [f"{names.reason(why)} ({percent(n / total)})" for why, n in finding.counts.items()]
    yield f"{name} has no value in {finding.undefined:,} of {total:,} runs: {listed(reasons)}."
    if finding.estimate and finding.is_imputed:
        low, high = np.nanmin(finding.values), np.nanmax(finding.values)
        yield (
            f"The limits are widened to hold for any values there from {low:.3g} to {high:.3g}, "
            "the range of the other runs, but not for values beyond it."
        )
    elif finding.estimate:
        dropped = len(finding.values) - len(finding.blocks)
        yield (
            f"{dropped:,} of {len(finding.values):,} blocks were dropped whole. So the indices "
            "describe only the part of the ranges where whole blocks have values, and there the "
            "parameters are no longer independent."
        )
    elif finding.bracketed and finding.undefined < total:
        yield "Its indices are bracketed by counting these runs as 0 and as 1."
        if finding.undefined > MAX_UNDECIDED_SHARE * total:
            yield f"Over {MAX_UNDECIDED_SHARE:.0%} are undecided, so read both."
    elif finding.undefined < total:
        yield f"So it has no ordinary indices; those of {names.indicator} say what decides this."


def _noise(names: Names, share: float, error: float) -> str:
    said = (
        f"The function gives two answers for one input: {percent(min(share, 1))} of the variance "
        f"of {names.output} is noise (standard error {percent(error)})."
    )
    if names.finding.headline == "ST":
        return f"{said} That has been taken out of the total indices and of the interactions."
    return f'{said} It counts here as an effect of the parameters; the method "sobol" takes it out.'


def cautions(names: Names) -> Iterator[str]:
    """Yield the sentences that qualify one finding, those on the solver first."""
    finding = names.finding
    yield from solver_checks.cautions(names)
    if finding.spec.caution:
        yield finding.spec.caution
    if idle := finding.subject.unreached:
        yield f"The model makes no use of {listed(idle)}, so this study says nothing about that."
    if hidden := finding.spec.hidden:
        yield (
            f"Morris's grid hides the effect of {listed(hidden)}: steps between random points "
            'change the output far more than its own. Use other `levels`, or the method "sobol".'
        )
    for name in finding.not_monotone:
        yield f"The effect of {names.parameter(name)} is not monotone, so its PRCC understates it."
    if finding.subject.given and finding.subject.correlations:
        pairs = [f"{a} with {b} ({value:.2g})" for a, b, value in finding.subject.correlations]
        yield (
            f"The inputs are correlated in rank: {listed(pairs)}. So S1, δ and PAWN credit each "
            "with the effects of those that it goes with."
        )
    if finding.spec.randomness:
        yield _noise(names, *finding.spec.randomness)
    moving = sum(finding.sample.regimes.get(one, 0) for one in ("cycle", "irregular", "unsettled"))
    if moving and finding.spec.caution_on_cycles:
        share = percent(moving / finding.values.size)
        yield f"{finding.spec.caution_on_cycles} Here {share} of the runs do not rest."
    if finding.undefined:
        yield from _missing_values(names)
    if finding.constant:
        value = np.nanmedian(finding.values)
        varies = np.nanmax(finding.values) > np.nanmin(finding.values)
        close = ", to within numerical error" if varies else ""
        yield f"{names.output} is constant at {value:.6g}{close}, so it has no indices."
    if finding.dominant_runs:
        yield (
            f"A few runs ({finding.dominant_runs}) carry half the variance of {names.output}, so "
            'its indices and intervals are fragile. Use more samples, or transform = "log" or '
            '"rank".'
        )
    if finding.violates_smoothness:
        yield (
            f"{names.output} moves in steps, so {finding.method.title} understates S1 and "
            'overstates ST, however many runs there are. Use the method "sobol".'
        )
    first, total = (finding.index(finding.finest, index) for index in ("S1", "ST"))
    if len(total) and len(odd := first.index[first["low"] > total["high"] + MAX_NEGLIGIBLE]):
        yield f"S1 exceeds ST beyond their errors for {listed(list(odd))}. Use more samples."
