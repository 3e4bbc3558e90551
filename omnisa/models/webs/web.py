"""A food web: who eats whom, what is known of each species, and the trophic levels."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from omnisa.util.arrays import Floats, Mask

LEVEL_DECIMALS = 9  # trophic positions that agree to so many decimals differ only by round-off


class Category(StrEnum):
    """A species' metabolic category, which a node table gives in its column `class`."""

    PRODUCER = "producer"
    INVERTEBRATE = "invertebrate"
    VERTEBRATE = "vertebrate"
    ENDOTHERM = "endotherm"
    DETRITUS = "detritus"


class Node(NamedTuple):
    """The data that a table gives on a species."""

    mass: float | None = None  # grams
    kind: Category | None = None
    initial: float | None = None


@dataclass(frozen=True)
class Web:
    species: list[str]
    diet: Floats  # [consumer, resource]: above 0 for a link, in proportion to its share
    nodes: dict[str, Node] = field(default_factory=dict)

    @cached_property
    def eats(self) -> Mask:
        return self.diet > 0

    @cached_property
    def preferences(self) -> Floats:
        """The diet matrix with each consumer's row scaled to sum to 1."""
        totals = self.diet.sum(axis=1, keepdims=True)
        return self.diet / np.where(totals, totals, 1.0)

    @cached_property
    def basal(self) -> Mask:
        return np.asarray(~self.eats.any(axis=1))

    @cached_property
    def unreachable(self) -> Mask:
        """The species to which no chain of links leads from a basal one."""
        reached = self.basal.copy()
        while (more := ~reached & (self.eats & reached).any(axis=1)).any():
            reached |= more
        return ~reached

    @cached_property
    def trophic_positions(self) -> Floats:
        """Prey-averaged trophic levels: 1 for a producer, else 1 + the mean of its prey's."""
        count = len(self.diet)
        return np.linalg.solve(np.eye(count) - self.preferences, np.ones(count)).astype(float)

    @cached_property
    def levels(self) -> list[int]:
        """The trophic positions, rounded to whole levels."""
        return [int(height + 0.5) for height in self.trophic_positions.round(LEVEL_DECIMALS)]

    @cached_property
    def links(self) -> list[tuple[int, int]]:
        """The (resource, consumer) pairs, in the order of the consumers."""
        return [(int(resource), int(consumer)) for consumer, resource in np.argwhere(self.eats)]

    @cached_property
    def omnivorous(self) -> list[tuple[int, int]]:
        """The links to prey below the consumer's main prey, which is one level under its own."""
        main = {}
        for consumer, row in enumerate(self.eats):
            below = [self.levels[prey] for prey in np.flatnonzero(row)]
            main[consumer] = max((k for k in below if k < self.levels[consumer]), default=0)
        return [(r, c) for r, c in self.links if self.levels[r] < main[c]]

    def node(self, i: int) -> Node:
        return self.nodes.get(self.species[i], Node())

    def named(self, mask: Mask) -> list[str]:
        return [name for name, chosen in zip(self.species, mask, strict=True) if chosen]

    def sorted_by_level(self) -> Self:
        """The web with its species in a stable sort by trophic position."""
        order = np.argsort(self.trophic_positions.round(LEVEL_DECIMALS), kind="stable")
        species = [self.species[k] for k in order]
        return replace(self, species=species, diet=self.diet[np.ix_(order, order)])
