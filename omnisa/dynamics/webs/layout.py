"""A web's links and one run's constants, laid out for vector instructions.

Tables have a column for each species, and are padded with absent ones to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from omnisa.dynamics.kernels.simd import WIDTH, aligned
from omnisa.equations.ode import BioenergeticRates
from omnisa.util.arrays import Floats, Ints

ABSENT = -1e100  # the log size of an absent species: no step changes it, and 0 times it is 0

# The rows of `Web.table`. First come those of `BioenergeticRates.OF_EACH`,
GROWTH, CAPACITY, METABOLISM, FLOOR, INTERFERENCE, SATIATION = range(6)
GAIN, HARM, BULK, WORTH, EXPOSURE = range(6, 11)
# then constants that follow from them,
PRODUCER = 11  # 1 for a producer
INTRINSIC = 12  # the per-capita rate without crowding, inflow or feeding
CROWDING = 13  # growth / capacity, for a producer
SUPPLY = 14  # growth * capacity, for a supply
# and then the terms of the latest rates. B is the size, and D the functional response's denominator.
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
    """What the compiled code reads and writes. A tile is `WIDTH` rows of a matrix's column."""

    hill: float
    alpha: float
    table: Floats
    # The tiles with a link: of the weights by consumer and resource, and then of their transpose.
    tile_starts: Ints  # by block of rows, its first tile. Each block has an even number
    tile_columns: Ints
    tiles: Floats
    # The same weights, link by link.
    link_starts: Ints  # by consumer, its first link
    resources: Ints
    weights: Floats
    # Minus the Jacobian, or its factors: a row here for each of its columns, and one to spare.
    matrix: Floats
    places: Ints  # by species, its row and column in the Jacobian


class Layout:
    """The arrays of one web. All its runs use them in turn."""

    def __init__(self, rates: BioenergeticRates) -> None:
        self.n, size = rates.size, -(-rates.size // WIDTH) * WIDTH
        by_kind = np.zeros((2, size, size))  # the usual links, and the omnivorous ones
        for consumer, resource, weight, omnivorous in rates.links:
            by_kind[int(omnivorous), consumer, resource] = weight
        consumers, resources = np.nonzero(by_kind.any(axis=0))
        self._weights = by_kind[:, consumers, resources]
        blocks = np.concatenate([by_kind, by_kind.mT], axis=1).reshape(2, -1, WIDTH, size)
        used = blocks.any(axis=(0, 2))
        odd = np.flatnonzero(used.sum(axis=1) % 2)
        used[odd, used[odd].argmin(axis=1)] = True
        rows, columns = np.nonzero(used)
        self._tiles = blocks.mT[:, rows, columns]
        self._producer, self._supply, self._consumer = (
            np.isin(np.arange(size), members)
            for members in (rates.producers, rates.supplies, consumers)
        )
        self._omnivory = np.nan
        self._web = Web(
            hill=1.0,
            alpha=0.0,
            table=aligned(ROWS, size),
            tile_starts=np.searchsorted(rows, np.arange(len(used) + 1)).astype(np.uint32),
            tile_columns=columns.astype(np.uint32),
            tiles=aligned(len(rows), WIDTH),
            link_starts=np.searchsorted(consumers, np.arange(size + 1)).astype(np.uint32),
            resources=resources.astype(np.uint32),
            weights=np.zeros(len(resources)),
            matrix=aligned(size + 1, size),
            places=np.zeros(size, np.uint32),
        )

    def padded(self, values: Floats, padding: float) -> Floats:
        """Values by species, on the last axis, with more up to whole vectors."""
        more = np.full((*values.shape[:-1], len(self._web.places) - self.n), padding)
        return np.concatenate([values, more], axis=-1)

    def filled(self, constants: Floats) -> Web:
        """The web with one run's `BioenergeticRates.constants`. It is valid until the next call."""
        web, (hill, alpha, omnivory), table = self._web, constants[:3], self._web.table
        if omnivory != self._omnivory:
            web.tiles[:] = self._tiles[0] + omnivory * self._tiles[1]
            web.weights[:] = self._weights[0] + omnivory * self._weights[1]
            self._omnivory = omnivory
        table[:PRODUCER, : self.n] = constants[3:].reshape(-1, self.n)
        table[FLOOR, ~self._consumer], table[PRODUCER] = 1.0, self._producer
        growth, capacity = table[GROWTH], table[CAPACITY]
        table[INTRINSIC] = growth * (table[PRODUCER] - self._supply) - table[METABOLISM]
        np.divide(growth, capacity, out=table[CROWDING], where=self._producer)
        table[SUPPLY] = growth * capacity * self._supply
        return web._replace(hill=float(hill), alpha=float(alpha))
