"""Sobol' indices from Saltelli's design: the shares of the output's variance."""

from typing import Any, ClassVar

import numpy as np

from omnisa.arrays import Floats, Ints
from omnisa.errors import InputError
from omnisa.methods.base import Design, Factors, Indices, Kind, Method

MANY_PARAMETERS = 100
"""Beyond this, only the groups are resampled unless `factors` says otherwise."""


class Sobol(Method):
    title: ClassVar = "Sobol' indices"
    headline: ClassVar = "ST"

    name: str = "sobol"
    second_order: bool = False

    def kinds(self, factors: Factors) -> tuple[Kind, ...]:
        groups: list[Kind] = [kind for kind in ("type", "level") if kind in factors.groups]
        if self.factors is None:
            many = len(factors) > MANY_PARAMETERS and groups and not self.second_order
            return tuple(groups) if many else ("parameter", *groups)
        kinds = tuple(kind for kind in ("parameter", *groups) if kind in self.factors)
        if not kinds:
            raise InputError(
                f"no parameter has a {self.factors[0]}. Tag them, or remove `factors`."
            )
        if self.second_order and "parameter" not in kinds:
            raise InputError('second_order is of parameters. Add "parameter" to `factors`.')
        return kinds

    def _layout(self, factors: Factors) -> tuple[Ints, int, dict[str, list[int]]]:
        """The pattern; the row of B; and for each kind, the rows in which its factors are B's.

        The rows are SALib's (A, each AB, each BA, B), then those that only groups need.
        """
        kinds, everyone = self.kinds(factors), tuple(range(len(factors)))
        swaps: list[tuple[int, ...]] = [()]
        if "parameter" in kinds:
            swaps += [(j,) for j in everyone]
        if self.second_order:
            swaps += [everyone[:j] + everyone[j + 1 :] for j in everyone]
        b = len(swaps)
        swaps.append(everyone)
        places = {swap: row for row, swap in reversed(list(enumerate(swaps)))}
        for kind in kinds:
            for members in factors.members(kind).values():
                if places.setdefault(members, len(swaps)) == len(swaps):
                    swaps.append(members)
        pattern = np.zeros((len(swaps), len(factors)), np.int8)
        for row, swap in zip(pattern, swaps, strict=True):
            row[list(swap)] = 1
        return pattern, b, {k: [places[m] for m in factors.members(k).values()] for k in kinds}

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        points = self.scrambled(2 * len(factors), seed, start, stop)
        return Design(points.reshape(-1, 2, len(factors)), self._layout(factors)[0])

    def plain_rows(self, factors: Factors) -> Any:
        return [0, self._layout(factors)[1]]

    def indices(self, factors: Factors, terms: Floats) -> Indices:
        _, row_b, rows = self._layout(factors)
        y = terms - terms[:, : row_b + 1].mean()
        y /= max(y.max(), -y.min())
        a, b, change = y[:, 0], y[:, row_b], y - y[:, :1]
        variance = np.r_[a, b].var()
        # Saltelli et al. (2010), table 2, (b) and (f).
        first = np.einsum("n,nr->r", b, change) / len(y) / variance
        total = np.einsum("nr,nr->r", change, change) / len(y) / (2 * variance)
        indices: Indices = {}
        for kind, places in rows.items():
            indices |= {(kind, "S1"): first[places], (kind, "ST"): total[places]}
        if self.second_order:
            # Saltelli (2002), theorem 2.
            ab, ba = np.hsplit(y[:, 1:row_b], 2)
            closed = (np.einsum("nj,nk->jk", ba, ab) / len(y) - np.mean(a * b)) / variance
            s1 = indices["parameter", "S1"]
            indices["pair", "S2"] = (closed - s1[:, None] - s1)[np.triu_indices(len(s1), 1)]
        return indices

    def account(self) -> str:
        orders = "First-order, second-order" if self.second_order else "First-order"
        return (
            f"{orders} and total Sobol' indices were estimated from Saltelli's design on scrambled "
            "Sobol' sequences, with the estimators of Saltelli et al. (2010) and Jansen (1999)."
        )
