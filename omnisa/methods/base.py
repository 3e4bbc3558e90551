"""The base class of all methods, and the data that passes between a design and its estimator."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from omnisa.files.schema import Number, Positive, Schema, Whole
from omnisa.methods import copula
from omnisa.methods.bounds import Bounds
from omnisa.util.arrays import Floats, Ints
from omnisa.util.caching import once
from omnisa.util.errors import InputError, some

Kind = Literal["parameter", "type", "level"]  # of factor: one parameter, or a group of them
Indices = dict[tuple[str, str], Floats]  # (kind of factor, index) -> a value for each factor
ByIndex = dict[tuple[str, str], Any]  # keyed like `Indices`; its values may also be `Bounds`
Outputs = TypeVar("Outputs", Floats, Bounds)
MAX_RESAMPLED_SINGLY = 100  # parameters; with more, the default is to resample only the groups
EDGE_MARGIN = 2.0**-31  # half the spacing of Sobol' points; a quantile may be infinite at 0 or 1


@dataclass(frozen=True)
class Factors:
    """The varied parameters, and by kind and label the columns of each group's members."""

    names: tuple[str, ...]
    groups: Mapping[str, Mapping[str, tuple[int, ...]]]
    unbounded: tuple[bool, ...]
    discrete: tuple[str, ...] = ()
    correlations: tuple[copula.Correlation, ...] = ()

    @property
    def correlation_matrix(self) -> Floats:
        return copula.matrix_of(self.names, self.correlations)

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
        """The sum of the parameters' values within each factor of this kind."""
        return np.array([values[list(members)].sum() for members in self.members(kind).values()])


class Design(NamedTuple):
    """Blocks of runs, each made from a few points: `points` is (blocks, points, parameters).

    Row r of a block takes parameter j from its point `pattern[r, j]`.
    """

    points: Floats
    pattern: Ints

    @classmethod
    def of(cls, rows: Floats) -> "Design":
        """The design in which each of these rows, (blocks, rows, parameters), is its own point."""
        _, count, width = rows.shape
        return cls(rows, np.repeat(np.arange(count, dtype=np.int32)[:, None], width, axis=1))

    def rows(self, which: Any = slice(None)) -> Floats:
        """The chosen rows of every block, with the shape (blocks, rows, parameters)."""
        return self.points[:, self.pattern[which], np.arange(self.points.shape[2])]


@dataclass(frozen=True)
class Blocks:
    """One output's sample as an estimator takes it: blocks of inputs and finite values."""

    points: Floats  # (blocks, points, parameters), in the parameters' own units
    y: Floats  # (blocks, rows), all finite
    places: Ints  # each block's index in the whole design
    replicate_ids: Ints  # each block's replicate
    in_unit_cube: Callable[[], Design]  # draws the whole design again
    outputs: int = 1  # the model's count of them; with more, each gets a smaller polynomial

    @once
    def unit(self) -> Design:
        points, pattern = self.in_unit_cube()
        return Design(points if len(points) == len(self.places) else points[self.places], pattern)

    def standardise(self, y: Outputs) -> Outputs:
        """Standard scores of y by this sample's moments, scaled first so no square overflows."""
        centred = self.y - self.y.mean()
        size = np.abs(centred).max()
        return (y - self.y.mean()) / size / (centred / size).std()

    @property
    def standardised(self) -> Floats:
        return self.standardise(self.y)


class Estimator(NamedTuple):
    """One output's indices as a `statistic` of any set of its blocks, ready for resampling."""

    statistic: Callable[[Ints | slice], Indices]
    groups: Ints  # a label for each block; the jackknife takes the groups to be independent
    below: Mapping[tuple[str, str], Floats] = {}  # added to the lower half-width, as for a bias
    above: Mapping[tuple[str, str], Floats] = {}  # added to the upper half-width
    irreducible: bool = False  # whether `below` and `above` stay as the sample grows
    # Another library's indices and half-widths for some blocks and a seed. They take precedence.
    external: Callable[[slice, int], tuple[Indices, Indices]] | None = None


def unit_problem(count: int) -> dict[str, Any]:
    """SALib's problem dict for the unit cube of this dimension."""
    names = [f"x{j}" for j in range(count)]
    return {"num_vars": count, "names": names, "bounds": [[0.0, 1.0]] * count}


@functools.lru_cache(maxsize=64)
def _sequence(dimensions: int, seed: int, replicate: int | None) -> Any:
    """A scrambled Sobol' engine, cached since scrambling is slow. Replicate None is SALib's."""
    from scipy.stats import qmc  # half a second to import, which only a study should wait for

    source = seed if replicate is None else np.random.default_rng([seed, replicate])
    return qmc.Sobol(dimensions, seed=source)


class Method(Schema):
    """A design in blocks, and an estimator of indices from any set of those blocks.

    A subclass is found by the default of its `name`, and its fields are the options in `[method]`.
    """

    title: ClassVar[str]
    headline: ClassVar[str]  # the index that ranks the parameters
    sample_unit: ClassVar[str] = "base points"  # what `samples` counts
    usual_precision: ClassVar[float] = 0.05  # the target, where the study gives no `precision`
    needs_smoothness: ClassVar[bool] = False
    adds_up: ClassVar[bool] = True  # whether shares of the headline index must meet the target too
    takes_discrete: ClassVar[bool] = True
    takes_correlations: ClassVar[bool] = False

    name: str
    samples: Whole = Field(4096, ge=2)
    precision: Positive | None = None
    max_samples: Whole = Field(2**18, ge=2)
    replicates: Whole = Field(8, ge=1, le=1024)  # block b belongs to replicate b % replicates
    resamples: Whole = Field(200, ge=10, le=100_000)
    confidence: Number = Field(0.95, ge=0.5, lt=1)
    factors: tuple[Kind, ...] | None = Field(None, min_length=1)
    drop_blocks: bool = False
    most_missing: Number = Field(0.01, ge=0, le=0.1)  # below this fraction, values are imputed

    def suited_to(self, factors: Factors) -> "Method":
        """The method, or the variant of it that these factors need."""
        return self

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        """The blocks from start to stop, in the unit cube. A block is the same in any chunk."""
        raise NotImplementedError

    def terms(self, blocks: Blocks) -> Floats:
        """The estimator's summands, with a row for each block, which `indices` takes."""
        return blocks.y

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        """The indices from the terms of any set of blocks."""
        raise NotImplementedError

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        terms = self.terms(blocks)
        return Estimator(lambda rows: self.indices(factors, terms[rows]), blocks.replicate_ids)

    def index_bounds(self, factors: Factors, blocks: Blocks, y: Bounds) -> ByIndex:
        """Bounds on each index, for any outputs within the bounds y; empty if none are known."""
        return {}

    def account_of_intervals(self) -> str:
        if self.replicates == 1:
            return f"{self.resamples} bootstrap resamples"
        return f"{self.replicates} independent replicates of the design (jackknife, Student's t)"

    def account(self) -> str:
        """A description of the estimator, for the methods section of a paper."""
        raise NotImplementedError

    def check(self, factors: Factors) -> None:
        if factors.discrete and not self.takes_discrete:
            raise InputError(
                f"{self.name} moves each parameter along a range, so it cannot take the discrete "
                f'{some(factors.discrete)}. Use "sobol", or fix that at one value.'
            )
        if factors.correlations and not self.takes_correlations:
            raise InputError(
                f"{self.name} needs independent parameters, and the study has `correlations`. Use "
                '"shapley", "sobol", "prcc", "delta" or "pawn".'
            )

    def fewest_blocks(self, factors: Factors) -> int:
        return max(self.replicates, 4)

    def blocks(self, factors: Factors) -> int:
        return self.samples

    def block_size(self, factors: Factors) -> int:
        """The number of runs in a block."""
        return len(self.design(factors, 0, 0, 1).pattern)

    def analysis_bytes(self) -> float:
        """The memory that one output's analysis takes beyond a few copies of its runs."""
        return 0.0

    def kinds(self, factors: Factors) -> tuple[Kind, ...]:
        """The kinds of factor that the design resamples."""
        if self.factors and "parameter" not in self.factors:
            raise InputError(f"{self.name} always varies each parameter. Remove `factors`.")
        return ("parameter",)

    def all_kinds(self, factors: Factors, groups_only: bool = True) -> tuple[Kind, ...]:
        """The result of `kinds` for a method that can resample a group's members together."""
        groups: list[Kind] = [kind for kind in ("type", "level") if kind in factors.groups]
        if self.factors is None:
            many = len(factors) > MAX_RESAMPLED_SINGLY and groups and groups_only
            return tuple(groups) if many else ("parameter", *groups)
        if kinds := tuple(kind for kind in ("parameter", *groups) if kind in self.factors):
            return kinds
        raise InputError(f"no parameter has a {self.factors[0]}. Tag them, or remove `factors`.")

    def plain_rows(self, factors: Factors) -> Any:
        """The rows of each block that make a plain random sample of the parameters."""
        return [0]

    def identity(self) -> dict[str, Any]:
        """The settings that decide the design. Runs are shared between designs that agree."""
        return self.model_dump(exclude=Method.model_fields.keys() - {"name", "replicates"})

    def scale(self, indices: Indices) -> float:
        """The divisor of an interval's width, for comparison with the target precision."""
        return 1.0

    def noise_floor(self, y: Floats) -> float:
        """The headline index that a parameter without any effect would reach."""
        return 0.0

    def sobol_points(self, dimensions: int, seed: int, start: int, stop: int) -> Floats:
        """A point of its replicate's scrambled Sobol' sequence for each block."""
        points, count = np.empty((stop - start, dimensions)), self.replicates
        for block in range(start, min(start + count, stop)):
            position, replicate = divmod(block, count)
            engine = copy.deepcopy(_sequence(dimensions, seed, None if count == 1 else replicate))
            own = points[block - start :: count]
            if not position:  # the first point alone, or SciPy warns unless the count is 2**k
                own[:1], own = engine.random(1), own[1:]
            else:
                engine.fast_forward(position)
            own[:] = engine.random(len(own))
        return np.maximum(points, EDGE_MARGIN)
