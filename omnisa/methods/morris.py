"""Morris's (1991) elementary effects along trajectories, with mu* (Campolongo et al. 2007)."""

import functools
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from omnisa.files.schema import Whole
from omnisa.methods.base import Blocks, ByIndex, Design, Factors, Indices, Method, unit_problem
from omnisa.methods.bounds import Bounds
from omnisa.util.arrays import Floats, Ints
from omnisa.util.errors import InputError

_PAGE = 16  # trajectories from one seed, so that a chunk need not draw all that come before it


def _draw(count: int, levels: int, seed: tuple[int, ...], drawn: int, kept: int = 0) -> Floats:
    from SALib.sample.morris import sample

    rows = sample(unit_problem(count), drawn, levels, kept, seed=np.random.default_rng(seed))
    # Back onto the grid, so that a parameter that does not step keeps its value exactly.
    return np.rint(rows * (levels - 1)).reshape(-1, count + 1, count) / (levels - 1)


_optimised = functools.lru_cache(maxsize=4)(_draw)  # the choice among candidates is slow


def moved_in_steps(points: Floats) -> Ints:
    """The parameter that each step moves, (trajectories, steps), from the trajectories' points."""
    return (points[:, 1:] != points[:, :-1]).argmax(axis=2)


def in_parameter_order(moved: Ints, per_step: Floats) -> Floats:
    """Values for each step of the trajectories, rearranged by the parameter that it moves."""
    by_parameter = np.zeros(per_step.shape)
    np.put_along_axis(by_parameter, moved, per_step, axis=1)
    return by_parameter


class Morris(Method):
    title: ClassVar = "Morris screening"
    headline: ClassVar = "mu_star"
    sample_unit: ClassVar = "trajectories"
    usual_precision: ClassVar = 0.2
    takes_discrete: ClassVar = False

    name: str = "morris"
    samples: Whole = Field(256, ge=2)
    replicates: Whole = Field(1, ge=1, le=1)
    levels: Whole = Field(4, ge=2, le=100, multiple_of=2)
    candidates: Whole | None = Field(None, le=2000)  # the most dispersed `samples` are kept

    @model_validator(mode="after")
    def _enough_candidates(self) -> Self:
        if (drawn := self.candidates) is not None and drawn <= self.samples:
            raise InputError(f"candidates ({drawn}) must exceed samples ({self.samples}).")
        if self.candidates and self.precision:
            raise InputError("optimised trajectories cannot be extended. Remove `candidates`.")
        return self

    def identity(self) -> dict[str, Any]:
        return super().identity() | ({"samples": self.samples} if self.candidates else {})

    def block_size(self, factors: Factors) -> int:
        return len(factors) + 1

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        if self.candidates:
            grid = _optimised(len(factors), self.levels, (seed,), self.candidates, self.samples)
            grid = grid[start:stop]
        else:
            pages = range(start // _PAGE, (stop - 1) // _PAGE + 1)
            drawn = [_draw(len(factors), self.levels, (seed, page), _PAGE) for page in pages]
            grid = np.concatenate(drawn)[start % _PAGE :][: stop - start]
        # An unbounded distribution has no ends; its grid is the medians of equally likely parts.
        inner = (grid * (self.levels - 1) + 0.5) / self.levels
        return Design.of(np.where(factors.unbounded, inner, grid))

    def _per_step(self, points: Floats) -> Floats:
        """One over each parameter's signed step in the unit cube."""
        return np.sign(points[:, -1] - points[:, 0]) / (self.levels / (2 * (self.levels - 1)))

    def terms(self, blocks: Blocks) -> Floats:
        """The elementary effects, (trajectories, parameters), per unit of the unit cube."""
        changes = in_parameter_order(moved_in_steps(blocks.points), np.diff(blocks.y))
        return changes * self._per_step(blocks.points)

    def index_bounds(self, factors: Factors, blocks: Blocks, y: Bounds) -> ByIndex:
        in_order = functools.partial(in_parameter_order, moved_in_steps(blocks.points))
        effects = (y[:, 1:] - y[:, :-1]).each(in_order) * self._per_step(blocks.points)
        centred = effects - self.terms(blocks).mean(axis=0)
        variance = ((centred**2).mean(0) - centred.mean(0) ** 2).each(lambda v: np.maximum(v, 0))
        return {
            ("parameter", "mu"): effects.mean(0),
            ("parameter", "mu_star"): abs(effects).mean(0),
            ("parameter", "sigma"): (variance / (1 - 1 / len(blocks.y))) ** 0.5,
        }

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        return {
            ("parameter", "mu"): terms.mean(axis=0),
            ("parameter", "mu_star"): np.abs(terms).mean(axis=0),
            ("parameter", "sigma"): terms.std(axis=0, ddof=1),
        }

    def scale(self, indices: Indices) -> float:
        return float(indices["parameter", "mu_star"].max())

    def account(self) -> str:
        chosen = f", the most dispersed of {self.candidates}" if self.candidates else ""
        low = 100 / (2 * self.levels)
        return (
            f"Elementary effects (Morris 1991; Campolongo et al. 2007) were taken along SALib's "
            f"trajectories on a grid of {self.levels} levels{chosen}. Effects are in the output's "
            "units per whole range of the parameter; the range of an unbounded distribution runs "
            f"from its {low:g}% to its {100 - low:g}% quantile."
        )
