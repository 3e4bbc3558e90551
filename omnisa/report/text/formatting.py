"""Indices, lists and numbers, as the report writes them."""

from collections.abc import Sequence

from omnisa.analysis.estimated import CONDITIONAL
from omnisa.analysis.findings import Finding
from omnisa.util.errors import some

NAMES = {"mu_star": "μ*", "mu": "μ", "sigma": "σ", "delta": "δ", "pawn": "PAWN"}
NAMES |= {"shapley": "Shapley effect", "regional": "distance", CONDITIONAL: "conditional PAWN"}
NAMES |= {"prcc": "PRCC", "S1_full": "full S1", "ST_independent": "independent ST"}
MAX_NEGLIGIBLE = 0.01  # share of the variance


def name_of(index: str) -> str:
    return NAMES.get(index, index)


def percent(part: float) -> str:
    if 0 < part < 0.001 or 0.999 < part < 1:
        return "under 0.1%" if part < 0.5 else "over 99.9%"
    return f"{100 * part:.1f}%" if 0 < part < 0.1 or 0.99 < part < 1 else f"{100 * part:.0f}%"


def listed(words: Sequence[str]) -> str:
    """Join words as "a, b and c". A long list is cut short."""
    if len(words) > 8:
        return some(words, 6)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def label(kind: str, factor: str) -> str:
    return f"level {factor}" if kind == "level" and factor != "unassigned" else factor


def number(finding: Finding, value: float) -> str:
    """Format an index: to three decimals, or to three digits if it has the output's units."""
    return f"{value:.3g}" if finding.headline == "mu_star" else f"{value:.3f}"
