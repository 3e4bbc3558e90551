"""The extended Fourier amplitude sensitivity test (Saltelli, Tarantola and Chan 1999)."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from omnisa.arrays import Floats
from omnisa.files.schema import Whole
from omnisa.methods.base import Design, Factors, Indices, Method, standardised


class Efast(Method):
    """A block holds one search curve for each parameter, with phases of its own."""

    title: ClassVar = "eFAST"
    headline: ClassVar = "ST"
    unit: ClassVar = "points for each parameter"
    needs_smoothness: ClassVar = True
    takes_discrete: ClassVar = False

    name: str = "efast"
    samples: Whole = Field(8192, ge=2)
    harmonics: Whole = Field(4, ge=2, le=16)

    def _length(self, count: int) -> int:
        """Long enough to give every other parameter a slow frequency of its own."""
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
            frequencies = np.array(
                [np.insert(random.permutation(slow), j, fast) for j in range(count)]
            )
            phases = random.uniform(0, 2 * np.pi, (count, 1, count))
            blocks.append(0.5 + np.arcsin(np.sin(frequencies[:, None] * angles + phases)) / np.pi)
        return Design.of(np.reshape(blocks, (stop - start, -1, count)).clip(2.0**-31, 1 - 2.0**-31))

    def plain_rows(self, factors: Factors) -> Any:
        return slice(None)

    def terms(self, points: Floats, y: Floats) -> Floats:
        """For each curve: its variance, the part of its fast parameter, and that of the others."""
        curves = standardised(y).reshape(len(y), points.shape[2], -1)
        power = np.abs(np.fft.rfft(curves)[..., 1:]) ** 2
        fast = (curves.shape[2] - 1) // (2 * self.harmonics)
        parts = power, power[..., fast - 1 :: fast], power[..., : fast // 2]
        return np.stack([part.sum(axis=2) for part in parts], axis=1)

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        variance, own, others = terms.sum(axis=0)
        return {("parameter", "S1"): own / variance, ("parameter", "ST"): 1 - others / variance}

    def account(self) -> str:
        return (
            "First-order and total indices were estimated by eFAST (Saltelli et al. 1999) with "
            f"{self.harmonics} harmonics, on search curves with random phases. The intervals do "
            "not include the bias from the harmonics that are left out."
        )
