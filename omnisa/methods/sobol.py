"""Sobol' indices from Saltelli's design (Saltelli et al. 2010; Jansen 1999).

A block has two independent points, A and B. Its row AB is A with one factor from B, and for second
order its row BA is the reverse.
"""

import functools
from typing import Any, ClassVar

import numpy as np

from omnisa.methods import control
from omnisa.methods.base import Blocks, ByIndex, Design, Estimator, Factors, Indices, Kind, Method
from omnisa.methods.bounds import Bounds
from omnisa.methods.dependent import DependentSobol
from omnisa.util.arrays import Floats, Ints, Mask
from omnisa.util.errors import InputError

ROWS_PER_B_WEIGHT = 5  # in a mean, B gains a row's weight for every so many rows that are near A


class Sobol(control.ControlVariateMethod):
    title: ClassVar = "Sobol' indices"
    headline: ClassVar = "ST"

    name: str = "sobol"
    second_order: bool = False

    def suited_to(self, factors: Factors) -> Method:
        if not factors.correlations:
            return super().suited_to(factors)
        if self.second_order:
            raise InputError("second_order needs independent parameters. Remove one of the two.")
        shared = Method.model_fields.keys() - {"name"}
        return DependentSobol(**{key: getattr(self, key) for key in shared})

    def kinds(self, factors: Factors) -> tuple[Kind, ...]:
        kinds = self.all_kinds(factors, groups_only=not self.second_order)
        if self.second_order and "parameter" not in kinds:
            raise InputError('second_order is of parameters. Add "parameter" to `factors`.')
        return kinds

    def _first_swaps(self, factors: Factors) -> list[tuple[int, ...]]:
        """The parameters that each row AB before B takes from B."""
        return [(j,) for j in range(len(factors))] if "parameter" in self.kinds(factors) else []

    def _layout(self, factors: Factors) -> tuple[Ints, int, dict[str, list[int]]]:
        """The design's pattern, the row of B, and for each kind the row AB of each factor.

        The rows are SALib's (A, each AB, each BA, B), then those that only groups need.
        """
        kinds, everyone = self.kinds(factors), tuple(range(len(factors)))
        swaps = [(), *self._first_swaps(factors)]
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

    def salib_rows(self, factors: Factors) -> tuple[str, list[int]]:
        """The finest kind of factor that SALib can analyse, and its rows in SALib's order."""
        _, row_b, rows = self._layout(factors)
        if "parameter" in rows:
            return "parameter", list(range(row_b + 1))
        for kind, places in rows.items():
            if len(places) > 1:  # SALib orders groups by their first members
                ordered = sorted(zip(factors.members(kind).values(), places, strict=True))
                return kind, [0, *(row for _, row in ordered), row_b]
        raise InputError("the design resamples only one group, and SALib needs two or more.")

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        points = self.sobol_points(2 * len(factors), seed, start, stop)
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

    def _parts(self, factors: Factors, y: Any) -> ByIndex:
        """Each block's summand in each partial variance, (blocks, factors). y may be `Bounds`."""
        _, row_b, rows = self._layout(factors)
        a, b, parts = y[:, :1], y[:, row_b : row_b + 1], ByIndex()
        for kind, places in rows.items():
            change = y[:, places] - a
            parts |= {(kind, "S1"): b * change, (kind, "ST"): change**2 / 2}
        if self.second_order:
            (j, k), first = np.triu_indices(len(factors), 1), parts["parameter", "S1"]
            closed = y[:, 1 + len(factors) + j] * y[:, 1 + k] - a * b
            parts["pair", "S2"] = closed - first[:, j] - first[:, k]
        return parts

    def _members(self, factors: Factors, depends: Mask) -> Floats:
        """A mask of the terms in each partial variance of `_parts`, and in the total."""
        size, found = depends.sum(axis=1), []
        for kind in self.kinds(factors):
            inside = np.array([depends[:, m].sum(axis=1) for m in factors.members(kind).values()])
            found += [(inside > 0) & (inside == size), inside > 0]
        if self.second_order:
            j, k = np.triu_indices(len(factors), 1)
            found.append(depends.T[j] & depends.T[k] & (size == 2))
        return np.vstack([*found, size > 0])

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        if self.estimator == "plain":
            return super().estimator_for(factors, blocks)
        (pattern, row_b, rows), y = self._layout(factors), blocks.standardised
        active = (y != y[:, :1]).any(axis=0)
        weights = np.ones(len(pattern))
        weights[row_b] += 0 if self.second_order else (len(pattern) - 2) / ROWS_PER_B_WEIGHT
        weights /= weights.sum()
        members = functools.partial(self._members, factors)
        usable = ~pattern[~active].any(axis=0)
        residual, terms = self.residuals(blocks, weights, usable, members)
        parts, margin = self._parts(factors, residual), control.MARGIN_RUNS / y.size
        terms += np.hstack([*parts.values(), (residual**2 @ weights)[:, None]])
        mean, cuts = residual @ weights, np.cumsum([part.shape[1] for part in parts.values()])
        # Where no block's output changed with a factor, its indices are 0.
        matters = {key: active[rows[key[0]]] if key[0] in rows else True for key in parts}

        def statistic(chosen: Ints | slice) -> Indices:
            *sums, (square,) = np.split(terms[chosen].mean(axis=0), cuts)
            variance = square - mean[chosen].mean() ** 2
            pairs = zip(parts, sums, strict=True)
            return {key: np.where(matters[key], part / variance, 0.0) for key, part in pairs}

        below = {key: np.full(part.shape[1], margin) * matters[key] for key, part in parts.items()}
        # Residuals are rare and large, so there is room for one more like the largest.
        largest = {key: part.max(axis=0) / terms[:, -1].sum() for key, part in parts.items()}
        above = {k: margin + (x if k[1] == "ST" else np.zeros(len(x))) for k, x in largest.items()}
        return Estimator(statistic, blocks.replicate_ids, below, above)

    def index_bounds(self, factors: Factors, blocks: Blocks, y: Bounds) -> ByIndex:
        y = blocks.standardise(y)
        ends = y[:, self.plain_rows(factors)]
        variance = (ends**2).mean() - ends.mean() ** 2
        return {key: part.mean(0) / variance for key, part in self._parts(factors, y).items()}

    def account(self) -> str:
        orders = "First-order, second-order" if self.second_order else "First-order"
        return (
            f"{orders} and total Sobol' indices were estimated from Saltelli's design on scrambled "
            "Sobol' sequences, with the estimators of Saltelli et al. (2010) and Jansen (1999)."
            + self.account_of_control()
        )
