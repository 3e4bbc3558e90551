"""The manifest: a resolved study as plain data. With the runs, it is all that a report needs.

The names of the fields are those in `study.json`, so they never change.
"""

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
CORRECTED_SINCE = ("0.1.0", "0.2.0")  # releases whose solver is known to be wrong on some models


class OutputSpec(Schema):
    """One column of outputs: its definition, and what the checks found out about it."""

    meaning: str = ""
    family: str = ""  # the built-in output that it is, without the name of any state
    transform: Literal["log", "rank"] | None = None
    series: str | None = None  # for an output with `times`: its name without the time
    time: Number | None = None  # the time of this column of that series
    state: str | None = None  # the state whose size it is
    on_the_way: bool = False  # whether it needs the trajectories, and not the attractors alone
    noise: Number = 0.0  # its numerical error, measured if it hardly varies; see also `randomness`
    # For a stochastic function: the share of the variance that is noise, and its standard error.
    randomness: tuple[Number, Number] | None = None
    hidden: list[str] = []  # the parameters whose effect shows off Morris's grid, but not on it
    caution: str = ""  # a warning that it may not be what the user meant
    caution_on_cycles: str = ""  # such a warning for the case that some runs do not rest


class Mismatch(Schema):
    """An output or the regime of one run, which came out otherwise when solved again."""

    run: Whole
    output: str
    value: str
    again: str
    hangs_on_rounding: bool
    solved_by: Literal["omnisa", "scipy"] = "omnisa"


class ScipyCheck(Schema):
    """The counts of the checked runs that SciPy also solved, from the plain equations."""

    runs: int
    unanswered: int  # further runs, which SciPy could not solve within its steps
    compared: dict[str, int]  # by output, and for `regime`: the runs in which it was compared


class Check(Schema):
    """The result of solving some of a study's runs again, with stricter settings."""

    runs: int = 0
    unanswered: int = 0  # further runs, which could not be solved strictly
    mismatches: list[Mismatch] = []
    scipy: ScipyCheck | None = None  # None for a plain function, and in a store of format 1 or 2

    def by_scipy(self, output: str) -> int:
        return self.scipy.compared.get(output, 0) if self.scipy else 0


class Followed(Schema):
    """Some of a study's unsettled runs, followed to their end."""

    runs: list[Whole] = []  # counted from 1
    ends: dict[str, list[Number | None]] = {}  # their values there, for each long-run output
    steps: Number = 0.0  # that they took


class Subject(Schema):
    """One model's entry in the manifest: its ranges, outputs, method and checks."""

    name: str
    title: str = ""
    description: str = ""
    citation: str = ""
    states: dict[str, State] = {}
    definitions: dict[str, str] = {}
    start: Number = 0.0
    events: list[str] = []
    observed: dict[str, list[tuple[Number, Number]]] = {}  # by state: the data's times and sizes
    links: list[tuple[str, str]] = []  # from a resource to its consumer
    surviving: str = ""  # the criterion of a species' survival, if the runs say which survive
    varied: dict[str, Parameter]
    correlations: list[tuple[str, str, Number]] = []
    given: bool = False  # whether the runs are given data: no design, and observed ranges
    fixed: dict[str, Number] = {}
    outputs: dict[str, OutputSpec]
    solver: Settings = Settings()
    solved_by: str = ""  # the solver's method in words; "" in a store of format 1 or 2
    method: AnyMethod
    fingerprint: str = Field(pattern="^[0-9a-f]+$")  # of all that decides the runs; their folder
    check: Check = Check()
    followed: Followed = Followed()
    unreached: list[str] = []  # the varied parameters that neither the model nor any output uses

    @cached_property
    def factors(self) -> Factors:
        return factors_of(self.varied, self.correlations)

    @property
    def blocks(self) -> int:
        return self.method.blocks(self.factors)


def factors_of(varied: dict[str, Parameter], correlations: Sequence[Correlation] = ()) -> Factors:
    """The varied parameters as the methods see them, with their groups by type and by level."""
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
    """The protocol of an older study with the 2002 estimator, and how often to repeat it."""

    samples: Whole = Field(200, ge=4)
    repeats: Whole = Field(100, ge=2)
    resamples: Whole = Field(40, ge=2, le=10_000)


class Reference(Schema):
    """A published index, to be shown beside the study's own."""

    model: str = ""
    output: str = ""
    kind: str = "parameter"
    factor: str
    index: str
    value: Number


class Manifest(Schema):
    """The contents of `study.json`."""

    format: int = FORMAT
    title: str
    seed: int
    versions: dict[str, str]
    # By fingerprint: the versions of the software that made the runs which this study reuses.
    earlier_versions: dict[str, list[dict[str, str]]] = {}
    subjects: list[Subject]
    reference: list[Reference] = []
    replay: Replay | None = None
    replays: list[Subject] = []

    @property
    def other_versions(self) -> list[str]:
        """The software that made some of the runs, where its version is not the present one."""
        found = (v for s in self.subjects for v in self.earlier_versions.get(s.fingerprint, ()))
        other = (f"{k} {x}" for some in found for k, x in some.items() if self.versions.get(k) != x)
        return list(dict.fromkeys(other))

    @property
    def outdated(self) -> bool:
        """Whether the runs are from a solver that has since been corrected."""
        solved = any(subject.states for subject in self.subjects)
        return solved and self.versions["omnisa"] in CORRECTED_SINCE


def migrate(fields: dict[str, Any]) -> dict[str, Any]:
    """A stored manifest of any format, in the present one.

    Format 3 only adds fields such as `scipy` and `followed`, whose defaults hold for older stores.
    """
    if fields["format"] == 1:  # its indices stay as they were
        for subject in (*fields["subjects"], *fields.get("replays", ())):
            subject["method"]["most_missing"] = 0
            if subject["method"]["name"] in ("sobol", "shapley"):
                subject["method"]["estimator"] = "plain"
    return fields | {"format": FORMAT}
