"""What a method is."""

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy.stats import qmc

from omnisa.arrays import Floats, Ints
from omnisa.errors import InputError, some
from omnisa.files.schema import Number, Positive, Schema, Whole

Kind = Literal["parameter", "type", "level"]
Indices = dict[tuple[str, str], Floats]
"""For a kind of factor and the name of an index: its value for each factor."""


@dataclass(frozen=True)
class Factors:
    """The varied parameters, and the places of each group's members among them."""

    names: tuple[str, ...]
    groups: Mapping[str, Mapping[str, tuple[int, ...]]]
    unbounded: tuple[bool, ...]
    discrete: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    def members(self, kind: str) -> Mapping[str, tuple[int, ...]]:
        if kind == "parameter":
            return {name: (j,) for j, name in enumerate(self.names)}
        return self.groups.get(kind, {})

    def labels(self, kind: str) -> list[str]:
        if kind == "pair":
            return [f"{a}:{b}" for j, a in enumerate(self.names) for b in self.names[j + 1 :]]
        return ["all"] if kind == "all" else list(self.members(kind))

    def summed(self, kind: str, values: Floats) -> Floats:
        return np.array([values[list(members)].sum() for members in self.members(kind).values()])


class Design(NamedTuple):
    """Blocks of runs. Row r of a block takes parameter j from its point `pattern[r, j]`."""

    points: Floats
    pattern: Ints

    @classmethod
    def of(cls, rows: Floats) -> "Design":
        _, count, width = rows.shape
        return cls(rows, np.repeat(np.arange(count, dtype=np.int32)[:, None], width, axis=1))

    def rows(self, which: Any = slice(None)) -> Floats:
        """Indexed by block, row and parameter."""
        return self.points[:, self.pattern[which], np.arange(self.points.shape[2])]


@functools.lru_cache(maxsize=64)
def _sequence(dimensions: int, seed: int, replicate: int | None) -> qmc.Sobol:
    """Scrambling is slow, so the chunks of a design share it. A single sequence is SALib's."""
    source = seed if replicate is None else np.random.default_rng([seed, replicate])
    return qmc.Sobol(dimensions, seed=source)


class Method(Schema):
    """A subclass answers to the default of its `name`; its fields are its options."""

    title: ClassVar[str]
    headline: ClassVar[str]
    """The index that ranks the parameters."""
    unit: ClassVar[str] = "base points"
    usual_precision: ClassVar[float] = 0.05
    needs_smoothness: ClassVar[bool] = False
    takes_discrete: ClassVar[bool] = True

    name: str
    samples: Whole = Field(4096, ge=2)
    precision: Positive | None = None
    max_samples: Whole = Field(2**18, ge=2)
    replicates: Whole = Field(8, ge=1, le=1024)
    """Block b belongs to scramble `b % replicates`. With one, intervals come from a bootstrap."""
    resamples: Whole = Field(200, ge=10, le=100_000)
    confidence: Number = Field(0.95, ge=0.5, lt=1)
    factors: tuple[Kind, ...] | None = Field(None, min_length=1)
    drop_blocks: bool = False

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        """These blocks of the design, in the unit cube."""
        raise NotImplementedError

    def terms(self, points: Floats, y: Floats) -> Floats:
        """What the estimator needs of each block, from its points and its row of outputs."""
        return y

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        """The indices from the terms of any set of blocks."""
        raise NotImplementedError

    def account(self) -> str:
        """A sentence for the methods section of a paper."""
        raise NotImplementedError

    def check(self, factors: Factors) -> None:
        if factors.discrete and not self.takes_discrete:
            raise InputError(
                f"{self.name} moves each parameter along a range, so it cannot take the discrete "
                f'{some(factors.discrete)}. Use "sobol", or fix that at one value.'
            )

    def blocks(self, factors: Factors) -> int:
        return self.samples

    def block_size(self, factors: Factors) -> int:
        """The number of runs in a block."""
        return len(self.design(factors, 0, 0, 1).pattern)

    def kinds(self, factors: Factors) -> tuple[Kind, ...]:
        """The kinds of factor that the design resamples."""
        if self.factors and "parameter" not in self.factors:
            raise InputError(f"{self.name} always varies each parameter. Remove `factors`.")
        return ("parameter",)

    def plain_rows(self, factors: Factors) -> Any:
        """The rows of each block that make a plain sample of the ranges."""
        return [0]

    def identity(self) -> dict[str, Any]:
        """The settings that decide the design. Runs are shared between designs that agree."""
        return self.model_dump(exclude=Method.model_fields.keys() - {"name", "replicates"})

    def scale(self, indices: Indices) -> float:
        """What the width of an interval is a part of."""
        return 1.0

    def noise_floor(self, y: Floats) -> float:
        """The headline index that a parameter without any effect would reach."""
        return 0.0

    def scrambled(self, dimensions: int, seed: int, start: int, stop: int) -> Floats:
        """A point of a scrambled Sobol' sequence for each block."""
        points, count = np.empty((stop - start, dimensions)), self.replicates
        for block in range(start, min(start + count, stop)):
            position, replicate = divmod(block, count)
            engine = copy.deepcopy(_sequence(dimensions, seed, None if count == 1 else replicate))
            own = points[block - start :: count]
            if not position:  # alone, or SciPy warns of counts that are no power of 2
                own[:1], own = engine.random(1), own[1:]
            else:
                engine.fast_forward(position)
            own[:] = engine.random(len(own))
        return np.maximum(points, 2.0**-31)  # at 0, an unbounded distribution is infinite


def standardised(y: Floats) -> Floats:
    """Centred, so that a large mean costs no digits; and scaled, so that no square overflows."""
    centred = y - y.mean()
    return centred / np.abs(centred).max()
