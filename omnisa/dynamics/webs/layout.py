"""A web's links and one run's constants, laid out for vector instructions.

Tables have a column for each species, in an order of their own, and are padded with absent species
to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.kernels.simd import WIDTH, aligned
from omnisa.equations.ode import BioenergeticRates
from omnisa.util.arrays import Floats, Ints, Mask

ABSENT = -1e100  # the log size of an absent species: no step changes it, and 0 times it is 0
GROUP = 4  # tiles that are multiplied in one pass of a loop

# The rows of `Web.table`. First come those of `BioenergeticRates.OF_EACH`,
GROWTH, CAPACITY, METABOLISM, FLOOR, INTERFERENCE, SATIATION = range(6)
GAIN, HARM, BULK, WORTH, EXPOSURE = range(6, 11)
# then constants that follow from them,
PRODUCER = 11  # 1 for a producer
INTRINSIC = 12  # the per-capita rate without crowding, inflow or feeding
CROWDING = 13  # growth / capacity, for a producer
SUPPLY = 14  # growth * capacity, for a supply
# and then the terms of the latest rates, in the notation of `BioenergeticRates`.
SIZE = 15
FILLING = 16  # bulk * B**h
FEEDING = 17  # worth * B**h
EXPOSED = 18  # exposure * B**(h - 1)
INVERSE = 19  # 1 / D
EFFORT = 20  # harm * B / D
INTAKE = 21  # the per-capita gain from prey
LOSS = 22  # the per-capita loss to consumers
INFLOW = 23  # the per-capita inflow of a supply
DAMPING = 24  # minus the slope of the per-capita rate in the species' own log size, but for links
SCRATCH = 25
ROWS = 26


class Web(NamedTuple):
    """What the compiled code reads and writes."""

    hill: float
    alpha: float
    table: Floats
    columns: Ints  # of the tables, by species in the model's order and then by padding
    # A tile is `WIDTH` rows of a matrix's column. These are the tiles with a link, a `GROUP` to a
    # row: of the weights by consumer and resource, and then of their transpose.
    tiles: Floats
    tile_columns: Ints
    group_starts: Ints  # by block of rows, its first group
    # The same weights, link by link.
    weights: Floats
    resources: Ints
    link_starts: Ints  # by consumer, its first link
    # Minus the Jacobian, or its factors: a row here for each of its columns, and one to spare.
    matrix: Floats
    places: Ints  # by column of the tables, its row and column in the Jacobian


def _clustered(linked: Mask) -> list[int]:
    """An order in which the species of each vector share many of their prey and consumers."""
    partners = np.c_[linked, linked.T].astype(np.float32)
    degrees, order = partners.sum(axis=1), list[int]()
    for place in range(len(linked)):
        # The best-linked begins a vector. Then a new partner costs twice what a shared one saves.
        known = partners[order[place - place % WIDTH :]].any(axis=0)
        costs = 2 * degrees - 3 * (partners @ known) if place % WIDTH else -degrees
        costs[order] = np.inf
        order.append(int(costs.argmin()))
    return order


class Layout:
    """The arrays of one web. All its runs use them in turn."""

    def __init__(self, rates: BioenergeticRates) -> None:
        self.n, size = rates.size, -(-rates.size // WIDTH) * WIDTH
        by_kind = np.zeros((2, size, size))  # the usual links, and the omnivorous ones
        for consumer, resource, weight, omnivorous in rates.links:
            by_kind[int(omnivorous), consumer, resource] = weight
        order = _clustered(by_kind.sum(axis=0) != 0)
        by_kind, columns = by_kind[:, order][:, :, order], np.argsort(order)
        self.columns = columns[: self.n]
        consumers, resources = np.nonzero(by_kind.any(axis=0))
        self._weights = by_kind[:, consumers, resources]
        blocks = np.concatenate([by_kind, by_kind.mT], axis=1).reshape(2, -1, WIDTH, size)
        used = blocks.any(axis=(0, 2))
        used |= np.cumsum(~used, axis=1) <= -used.sum(axis=1, keepdims=True) % GROUP
        tile_blocks, tile_columns = np.nonzero(used)
        self._tiles = blocks.mT[:, tile_blocks, tile_columns].reshape(2, -1, GROUP * WIDTH)
        self._producer, self._supply = (
            np.isin(order, x) for x in (rates.producers, rates.supplies)
        )
        self._basal, self._omnivory = ~by_kind.any(axis=(0, 2)), np.nan
        self._web = Web(
            hill=1.0,
            alpha=0.0,
            table=aligned(ROWS, size),
            columns=columns.astype(np.uint32),
            tiles=aligned(*self._tiles.shape[1:]),
            tile_columns=tile_columns.reshape(-1, GROUP).astype(np.uint32),
            group_starts=np.searchsorted(tile_blocks[::GROUP], range(len(used) + 1)).astype(
                np.uint32
            ),
            weights=np.zeros(len(resources)),
            resources=resources.astype(np.uint32),
            link_starts=np.searchsorted(consumers, range(size + 1)).astype(np.uint32),
            matrix=aligned(size + 1, size),
            places=np.zeros(size, np.uint32),
        )

    def arranged(self, values: Floats, padding: float) -> Floats:
        """Values by species, on the last axis, in the columns of the tables."""
        table = np.full((*values.shape[:-1], len(self._web.places)), padding)
        table[..., self.columns] = values
        return table

    def by_species(self, table: Floats) -> Floats:
        """The reverse of `arranged`, with -inf for `ABSENT`."""
        values = table[..., self.columns]
        return np.where(values <= ABSENT, -np.inf, values)

    def filled(self, constants: Floats) -> Web:
        """The web with one run's `BioenergeticRates.constants`. It is valid until the next call."""
        web, (hill, alpha, omnivory), table = self._web, constants[:3], self._web.table
        if omnivory != self._omnivory:
            web.tiles[:] = self._tiles[0] + omnivory * self._tiles[1]
            web.weights[:] = self._weights[0] + omnivory * self._weights[1]
            self._omnivory = omnivory
        table[:PRODUCER, self.columns] = constants[3:].reshape(-1, self.n)
        table[FLOOR, self._basal], table[PRODUCER] = 1.0, self._producer
        growth, capacity = table[GROWTH], table[CAPACITY]
        table[INTRINSIC] = growth * (table[PRODUCER] - self._supply) - table[METABOLISM]
        np.divide(growth, capacity, out=table[CROWDING], where=self._producer)
        table[SUPPLY] = growth * capacity * self._supply
        return web._replace(hill=float(hill), alpha=float(alpha))
