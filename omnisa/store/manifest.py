"""A resolved study as plain data. With the runs, it is all that a report needs."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

from pydantic import Field

from omnisa.equations.solver_settings import Settings
from omnisa.files.schema import Number, Schema, Whole
from omnisa.methods.base import Factors
from omnisa.methods.copula import Correlation
from omnisa.methods.registry import AnyMethod
from omnisa.models.parameters import Parameter
from omnisa.models.states import State

FORMAT = 3
CORRECTED_SINCE = ("0.1.0", "0.2.0")
"""The releases whose solver is known to be wrong on some models."""


class OutputSpec(Schema):
    """One column of outputs."""

    meaning: str = ""
    family: str = ""
    """The built-in output that it is, without the name of any state."""
    transform: Literal["log", "rank"] | None = None
    series: str | None = None
    time: Number | None = None
    """For an output with `times`: its name without the time, and this column's time."""
    state: str | None = None
    """The state whose size it is."""
    on_the_way: bool = False
    """Whether it comes from the runs' way, and not from their ends alone."""
    noise: Number = 0.0
    """The solver's error in it, where that was in question."""
    randomness: tuple[Number, Number] | None = None
    """For a function with noise: the part of the variance that is noise, and its standard error."""
    hidden: list[str] = []
    """The parameters whose effect does not show on Morris's grid, but does off it."""
    caution: str = ""
    """Why it may not be what was meant."""
    caution_on_cycles: str = ""


class Mismatch(Schema):
    """An output or the regime of one run, which came out otherwise when solved again."""

    run: Whole
    output: str
    value: str
    again: str
    hangs_on_rounding: bool
    solved_by: Literal["omnisa", "scipy"] = "omnisa"


class ScipyCheck(Schema):
    """Those of the checked runs that were also solved by SciPy, from the plain equations."""

    runs: int
    unanswered: int
    """Further runs, which SciPy could not solve within its steps."""
    compared: dict[str, int]
    """By output, and for `regime`: the runs in which it was compared."""


class Check(Schema):
    """What a study's check of itself found."""

    runs: int = 0
    unanswered: int = 0
    """Further runs, which could not be solved strictly."""
    mismatches: list[Mismatch] = []
    scipy: ScipyCheck | None = None
    """None if SciPy was not asked: for a plain function, and in a store of format 1 or 2."""

    def by_scipy(self, output: str) -> int:
        return self.scipy.compared.get(output, 0) if self.scipy else 0


class Subject(Schema):
    """A model as it was studied."""

    name: str
    title: str = ""
    description: str = ""
    citation: str = ""
    states: dict[str, State] = {}
    definitions: dict[str, str] = {}
    start: Number = 0.0
    events: list[str] = []
    observed: dict[str, list[tuple[Number, Number]]] = {}
    """The times and sizes in the data that outputs are compared with, by state."""
    links: list[tuple[str, str]] = []
    """From a resource to its consumer."""
    surviving: str = ""
    """What counts as a species' survival, if the runs say which survive."""
    varied: dict[str, Parameter]
    correlations: list[tuple[str, str, Number]] = []
    given: bool = False
    """Whether the runs were made to no design. The ranges and correlations are then theirs."""
    fixed: dict[str, Number] = {}
    outputs: dict[str, OutputSpec]
    solver: Settings = Settings()
    solved_by: str = ""  # the solver's method in words; "" in a store of format 1 or 2
    method: AnyMethod
    fingerprint: str = Field(pattern="^[0-9a-f]+$")
    """Of all that decides the runs; it names their folder in the store."""
    check: Check = Check()
    unreached: list[str] = []
    """The varied parameters that neither the model nor any output uses."""

    @cached_property
    def factors(self) -> Factors:
        return factors_of(self.varied, self.correlations)

    @property
    def blocks(self) -> int:
        return self.method.blocks(self.factors)


def factors_of(varied: dict[str, Parameter], correlations: Sequence[Correlation] = ()) -> Factors:
    groups = {}
    for kind in ("type", "level"):
        tags = [getattr(parameter, kind) for parameter in varied.values()]
        known = list(dict.fromkeys(tag for tag in tags if tag is not None))
        if set(known) - {"initial"}:
            order = sorted(known) if kind == "level" else known
            order += [None] if None in tags else []
            groups[kind] = {
                "unassigned" if tag is None else str(tag): tuple(
                    j for j, own in enumerate(tags) if own == tag
                )
                for tag in order
            }
    unbounded = tuple(not (given.range and given.range.bounded) for given in varied.values())
    discrete = tuple(name for name, given in varied.items() if given.range and given.range.discrete)
    return Factors(tuple(varied), groups, unbounded, discrete, tuple(correlations))


class Replay(Schema):
    """A protocol with the 2002 estimator, to be repeated many times."""

    samples: Whole = Field(200, ge=4)
    repeats: Whole = Field(100, ge=2)
    resamples: Whole = Field(40, ge=2, le=10_000)


class Reference(Schema):
    model: str = ""
    output: str = ""
    kind: str = "parameter"
    factor: str
    index: str
    value: Number


class Manifest(Schema):
    format: int = FORMAT
    title: str
    seed: int
    versions: dict[str, str]
    earlier_versions: dict[str, list[dict[str, str]]] = {}
    """By fingerprint: those under which runs were stored that were there before this study."""
    subjects: list[Subject]
    reference: list[Reference] = []
    replay: Replay | None = None
    replays: list[Subject] = []

    @property
    def other_versions(self) -> list[str]:
        """Of the software with which some of the runs were made, where it was not the present."""
        found = (v for s in self.subjects for v in self.earlier_versions.get(s.fingerprint, ()))
        other = (f"{k} {x}" for some in found for k, x in some.items() if self.versions.get(k) != x)
        return list(dict.fromkeys(other))

    @property
    def outdated(self) -> bool:
        """Whether the runs are from a solver that has since been corrected."""
        solved = any(subject.states for subject in self.subjects)
        return solved and self.versions["omnisa"] in CORRECTED_SINCE


def migrate(fields: dict[str, Any]) -> dict[str, Any]:
    """A stored record of any format, in the present one.

    Format 3 only adds `scipy` and `solved_by` to the check. Their defaults hold for older stores.
    """
    if fields["format"] == 1:  # its indices stay as they were
        for subject in (*fields["subjects"], *fields.get("replays", ())):
            subject["method"]["most_missing"] = 0
            if subject["method"]["name"] in ("sobol", "shapley"):
                subject["method"]["estimator"] = "plain"
    return fields | {"format": FORMAT}
