"""A food web: who eats whom, what is known of each species, and the trophic levels."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from omnisa.util.arrays import Floats, Mask

DIGITS = 9
"""Trophic levels that agree to so many decimals differ only by rounding."""


class Kind(StrEnum):
    PRODUCER = "producer"
    INVERTEBRATE = "invertebrate"
    VERTEBRATE = "vertebrate"
    ENDOTHERM = "endotherm"
    DETRITUS = "detritus"


class Node(NamedTuple):
    """What a table says of a species."""

    mass: float | None = None
    """In grams."""
    kind: Kind | None = None
    initial: float | None = None


@dataclass(frozen=True)
class Web:
    species: list[str]
    diet: Floats
    """`diet[consumer, resource]` is above 0 for a link, in proportion to its share."""
    nodes: dict[str, Node] = field(default_factory=dict)

    @cached_property
    def eats(self) -> Mask:
        return self.diet > 0

    @cached_property
    def preferences(self) -> Floats:
        totals = self.diet.sum(axis=1, keepdims=True)
        return self.diet / np.where(totals, totals, 1.0)

    @cached_property
    def basal(self) -> Mask:
        return np.asarray(~self.eats.any(axis=1))

    @cached_property
    def unfed(self) -> Mask:
        """The species to which no chain of links leads from a basal one."""
        fed = self.basal.copy()
        while (more := ~fed & (self.eats & fed).any(axis=1)).any():
            fed |= more
        return ~fed

    @cached_property
    def heights(self) -> Floats:
        """Prey-averaged trophic levels: 1 for a producer, else 1 + the mean of its prey's."""
        count = len(self.diet)
        return np.linalg.solve(np.eye(count) - self.preferences, np.ones(count)).astype(float)

    @cached_property
    def levels(self) -> list[int]:
        return [int(height + 0.5) for height in self.heights.round(DIGITS)]

    @cached_property
    def links(self) -> list[tuple[int, int]]:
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

    def named(self, some: Mask) -> list[str]:
        return [name for name, chosen in zip(self.species, some, strict=True) if chosen]

    def in_order(self) -> Self:
        """With its species by trophic level, and otherwise as they were."""
        order = np.argsort(self.heights.round(DIGITS), kind="stable")
        species = [self.species[k] for k in order]
        return replace(self, species=species, diet=self.diet[np.ix_(order, order)])
