"""The extended Fourier amplitude sensitivity test (Saltelli, Tarantola and Chan 1999)."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from omnisa.files.schema import Whole
from omnisa.methods import base, polynomial
from omnisa.methods.base import Blocks, ByIndex, Design, Estimator, Factors, Indices, Method
from omnisa.methods.bounds import Bounds, square_of_projection
from omnisa.methods.control import terms_allowed
from omnisa.util.arrays import Floats


class Efast(Method):
    """eFAST. A block holds one search curve for each parameter, with random phases."""

    title: ClassVar = "eFAST"
    headline: ClassVar = "ST"
    sample_unit: ClassVar = "points for each parameter"
    needs_smoothness: ClassVar = True
    takes_discrete: ClassVar = False

    name: str = "efast"
    samples: Whole = Field(8192, ge=2)
    harmonics: Whole = Field(4, ge=2, le=16)

    def _length(self, count: int) -> int:
        """The points on a curve: enough to give every other parameter its own low frequency."""
        return 4 * self.harmonics**2 * max(count - 1, 16) + 1

    def blocks(self, factors: Factors) -> int:
        return max(round(self.samples / self._length(len(factors))), self.replicates, 2)

    def block_size(self, factors: Factors) -> int:
        return len(factors) * self._length(len(factors))

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        count, length = len(factors), self._length(len(factors))
        fast = (length - 1) // (2 * self.harmonics)
        slow = np.floor(np.linspace(1, fast // (2 * self.harmonics), count - 1))
        angles = 2 * np.pi * np.arange(length)[:, None] / length
        blocks = []
        for block in range(start, stop):
            # Drawn anew for each curve, so that the intervals include their interference.
            random = np.random.default_rng([seed, block])
            frequencies = [np.insert(random.permutation(slow), j, fast) for j in range(count)]
            phases = random.uniform(0, 2 * np.pi, (count, 1, count))
            waves = np.sin(np.array(frequencies)[:, None] * angles + phases)
            blocks.append(0.5 + np.arcsin(waves).reshape(-1, count) / np.pi)
        return Design.of(np.clip(blocks, base.EDGE_MARGIN, 1 - base.EDGE_MARGIN))

    def plain_rows(self, factors: Factors) -> Any:
        return slice(None)

    def terms(self, blocks: Blocks) -> Floats:
        """Spectral power, (blocks, 3, curves): in all, at the harmonics, at low frequencies."""
        curves = blocks.standardised.reshape(len(blocks.y), blocks.points.shape[2], -1)
        power = np.abs(np.fft.rfft(curves)[..., 1:]) ** 2
        fast = (curves.shape[2] - 1) // (2 * self.harmonics)
        parts = power, power[..., fast - 1 :: fast], power[..., : fast // 2]
        return np.stack([part.sum(axis=2) for part in parts], axis=1)

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        variance, own, others = terms.sum(axis=0)
        return {("parameter", "S1"): own / variance, ("parameter", "ST"): 1 - others / variance}

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        """The estimator, with limits that allow for the bias from the omitted harmonics.

        A true partial variance lies between that of a polynomial chaos expansion, and the same plus
        the expansion's residual variance.
        """
        found, y, count = super().estimator_for(factors, blocks), blocks.standardised, len(factors)
        limit, random = terms_allowed(blocks.outputs), np.random.default_rng(0)

        def some_runs(half: int) -> tuple[Floats, Floats]:
            unit, values = blocks.unit.points[half::2].reshape(-1, count), y[half::2].ravel()
            rows = random.permutation(len(values))[: polynomial.FIT_ROWS_PER_TERM * limit]
            return unit[rows], values[rows]

        g = polynomial.fit(*some_runs(0), np.ones(count, bool), limit)
        unit, held_out = some_runs(1)
        depends, squares = g.dependence(count)[1:], g.coefficients[1:] ** 2
        unexplained = np.mean((held_out - g.coefficients @ g.values(unit)) ** 2)
        alone = depends & (depends.sum(axis=1, keepdims=True) == 1)
        variance = squares.sum() + unexplained
        estimates, below, above = found.statistic(slice(None)), {}, {}
        for key, members in zip(estimates, (alone, depends), strict=True):
            explained = squares @ members
            below[key] = np.maximum(estimates[key] - explained / variance, 0)
            above[key] = np.maximum((explained + unexplained) / variance - estimates[key], 0)
        return found._replace(below=below, above=above, irreducible=True)

    def index_bounds(self, factors: Factors, blocks: Blocks, y: Bounds) -> ByIndex:
        shape = len(blocks.y), len(factors), -1
        z = blocks.standardised.reshape(shape)
        bounds = blocks.standardise(y).each(lambda end: end.reshape(shape))
        spectrum, fast = np.fft.rfft(z), (z.shape[2] - 1) // (2 * self.harmonics)
        frequency = np.arange(spectrum.shape[2])

        def power(kept: np.ndarray) -> Bounds:
            projected = np.fft.irfft(spectrum * (kept & (frequency > 0)), z.shape[2])
            return square_of_projection(projected, z, bounds).mean(2).mean(0)

        whole = power(frequency > 0)
        parts = {"S1": frequency % fast == 0, "ST": frequency > fast // 2}
        return {("parameter", index): power(kept) / whole for index, kept in parts.items()}

    def account(self) -> str:
        return (
            "First-order and total indices were estimated by eFAST (Saltelli et al. 1999) with "
            f"{self.harmonics} harmonics, on search curves with random phases. The limits allow "
            "for the bias from the harmonics that are left out: they reach to the indices of a "
            "polynomial fitted to half of the runs, plus the variance that it left in the others."
        )
