"""What omnivory does: in outputs that are about it, and between models with and without it."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from omnisa.analysis.findings import Finding
from omnisa.report.text.formatting import listed, percent
from omnisa.report.text.names import Names

NEUTRAL_TOLERANCE = 1e-6  # a κ or a ratio this near its neutral value differs by solver error
RAISING, LOWERING, NEUTRAL, REVERSING = range(4)  # places among a family's verbs
VERBS = {
    "kappa": ("strengthens", "weakens", "does not change", ""),
    "susceptibility_ratio": ("enhances", "dampens", "does not change", "reverses"),
}


def effects(finding: Finding) -> dict[int, float]:
    """The share of the runs with each effect of omnivory, the commonest first.

    Empty unless the output compares a web with itself without omnivory. A reversed response counts
    as reversed, whatever its size.
    """
    y, family = finding.values[~np.isnan(finding.values)], finding.spec.family
    if family not in VERBS or not y.size:
        return {}
    change = y if family == "kappa" else y - 1
    tests = [(y < 0) & (family != "kappa"), change > NEUTRAL_TOLERANCE, change < -NEUTRAL_TOLERANCE]
    counts = np.bincount(np.select(tests, [REVERSING, RAISING, LOWERING], NEUTRAL))
    return {int(k): counts[k] / y.size for k in np.argsort(-counts, kind="stable") if counts[k]}


def affected(names: Names) -> str:
    finding = names.finding
    if finding.spec.family == "kappa":
        return "the cascade"
    state = finding.output.removeprefix(f"{finding.spec.family}_")
    return f"the response of {names.state(state) if state in finding.subject.states else state}"


def in_words(names: Names) -> Iterator[str]:
    if found := effects(finding := names.finding):
        verbs = VERBS[finding.spec.family]
        runs = "the runs with a value" if finding.undefined else "the runs"
        (first, share), *others = found.items()
        rest = [f"{verbs[effect]} it in {percent(part)}" for effect, part in others]
        lead = f"{verbs[first]} {affected(names)} in {percent(share)} of {runs}"
        yield f"Omnivory {listed([lead, *rest])}."


def pairs(findings: Sequence[Finding]) -> Iterator[tuple[Finding, Finding, list[tuple[str, str]]]]:
    """Yield (plain, other, added links) for models that differ only in omnivorous links."""
    for plain, other in itertools.permutations(findings, 2):
        levels, same = ({k: s.level for k, s in f.subject.states.items()} for f in (plain, other))
        if levels == same and set(plain.subject.links) < set(other.subject.links):
            added = [link for link in other.subject.links if link not in plain.subject.links]
            if all((levels[eater] or 0) - (levels[food] or 0) > 1 for food, eater in added):
                yield plain, other, added
