"""`estimator = "salib"`: Sobol' indices and Morris screening by SALib's own code.

SALib takes seconds to import, so each function imports the part that it calls.
"""

import functools
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from omnisa.files.schema import Whole
from omnisa.methods import base
from omnisa.methods.base import Blocks, ByIndex, Design, Estimator, Factors, Indices, Kind, Method
from omnisa.methods.morris import Morris
from omnisa.methods.sobol import Sobol
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError, some
from omnisa.util.quiet import no_warnings

BYTES_PER_DRAW = 65  # measured peak of `sobol.analyze`, for one base point in one resample


def resolves_variance(y: Floats) -> bool:
    """Whether `sobol.analyze` finds a variance in the rows A and B of y, of shape (blocks, rows).

    Where it finds none, it returns indices of 0 without an error.
    """
    with np.errstate(all="ignore"):
        return bool(((y - y.mean()) / y.std())[:, [0, -1]].var() > np.finfo(float).eps)


class BySalib(Method):
    """A method whose design, indices and confidence half-widths come from SALib."""

    estimator: Literal["salib"] = "salib"
    replicates: Whole = 1
    resamples: Whole = Field(100, ge=10, le=100_000)  # SALib's default

    @model_validator(mode="after")
    def _no_foreign_options(self) -> Self:
        for option, default in (("replicates", 1), ("most_terms", None)):
            if getattr(self, option, default) != default:
                raise InputError(f'{option} does not apply to estimator = "salib". Remove it.')
        return self

    def suited_to(self, factors: Factors) -> Method:
        if factors.correlations:
            raise InputError(
                'estimator = "salib" needs independent parameters, and the study has '
                "`correlations`. Remove one of the two."
            )
        return self

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"estimator": self.estimator}

    def analyze(self, factors: Factors, x: Floats, y: Floats, seed: int) -> tuple[Indices, Indices]:
        """SALib's indices and half-widths, for the points and finite outputs of some blocks."""
        raise NotImplementedError

    def estimator_for(self, factors: Factors, blocks: Blocks) -> Estimator:
        """SALib's analysis, beside the plain estimator for the intervals that SALib lacks."""

        def external(rows: slice, seed: int) -> tuple[Indices, Indices]:
            return self.analyze(factors, blocks.points[rows], blocks.y[rows], seed)

        return Method.estimator_for(self, factors, blocks)._replace(external=external)

    def account_of_intervals(self) -> str:
        missing = "mu, sigma and shares" if self.headline == "mu_star" else "shares and sums"
        return (
            f"SALib's bootstrap with {self.resamples} resamples; for {missing}, of which SALib "
            "gives none, from omnisa's with as many"
        )


class SalibSobol(BySalib, Sobol):
    def kinds(self, factors: Factors) -> tuple[Kind, ...]:
        if self.factors is None:
            return ("parameter",)
        if len(set(self.factors)) > 1:
            raise InputError(
                "SALib's design resamples either the parameters or one kind of group. Keep one "
                'of `factors`, or remove estimator = "salib".'
            )
        (kind,) = super().kinds(factors)
        if kind != "parameter" and len(factors.members(kind)) < 2:
            raise InputError(f"all parameters have one {kind}, and SALib needs two groups or more.")
        return (kind,)

    def _first_swaps(self, factors: Factors) -> list[tuple[int, ...]]:
        return sorted(factors.members(self.kinds(factors)[0]).values())  # by first appearance

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        from SALib.sample.sobol import sample

        # A and B do not depend on the groups, and only two spare SALib a slow loop over the rest.
        count, size = len(factors), stop - start
        problem = base.unit_problem(count) | {"groups": ["first"] + ["rest"] * (count - 1)}
        with no_warnings():  # of chunks whose bounds are no powers of 2
            rows = sample(problem, size, calc_second_order=False, skip_values=int(start), seed=seed)
        points = rows.reshape(size, -1, count)[:, [0, -1]]
        lowest = np.where(factors.unbounded, base.EDGE_MARGIN, 0.0)
        return Design(np.maximum(points, lowest), self._layout(factors)[0])

    def analysis_bytes(self) -> float:
        return BYTES_PER_DRAW * self.samples * self.resamples

    def analyze(self, factors: Factors, x: Floats, y: Floats, seed: int) -> tuple[Indices, Indices]:
        from SALib.analyze.sobol import analyze

        ((kind, rows),) = self._layout(factors)[2].items()
        # Scaling by a power of 2 changes no digit, and keeps SALib's squares from overflowing.
        y = np.ldexp(y, -np.frexp(np.abs(y).max())[1])
        cells: ByIndex = {(kind, i): np.array(rows) - 1 for i in ("S1", "ST")}
        if self.second_order:
            cells["pair", "S2"] = np.triu_indices(len(rows), 1)
        if not resolves_variance(y):
            undefined = {k: np.full(len(factors.labels(k[0])), np.nan) for k in cells}
            return undefined, undefined
        options = self.second_order, self.resamples, self.confidence
        # SALib takes the integer 0 for no seed. A generator gives the draws of any other integer.
        random = np.random.default_rng(seed)
        found = analyze(base.unit_problem(len(rows)), y.ravel(), *options, seed=random)
        values = {key: found[key[1]][cell] for key, cell in cells.items()}
        return values, {key: found[f"{key[1]}_conf"][cell] for key, cell in cells.items()}

    def account(self) -> str:
        orders = "First-order, second-order" if self.second_order else "First-order"
        return (
            f"{orders} and total Sobol' indices were computed by SALib (sample.sobol and "
            "analyze.sobol), from Saltelli's design on one scrambled Sobol' sequence, with the "
            "estimators of Saltelli et al. (2010) and Jansen (1999)."
        )


@functools.lru_cache(maxsize=4)
def _trajectories(count: int, levels: int, seed: int, drawn: int, kept: int | None) -> Floats:
    from SALib.sample.morris import sample

    rows = sample(base.unit_problem(count), drawn, levels, kept, seed=seed)
    return rows.reshape(-1, count + 1, count)


class SalibMorris(BySalib, Morris):
    def check(self, factors: Factors) -> None:
        super().check(factors)
        if endless := [n for n, yes in zip(factors.names, factors.unbounded, strict=True) if yes]:
            raise InputError(
                f"SALib's grid reaches both ends of each range, and that of {some(endless)} is "
                'unbounded. Give `low` and `high`, or remove estimator = "salib".'
            )

    def design(self, factors: Factors, seed: int, start: int, stop: int) -> Design:
        # SALib cannot skip trajectories, but a larger sample extends a smaller one.
        drawn = self.candidates or 1 << int(stop - 1).bit_length()
        kept = self.samples if self.candidates else None
        return Design.of(_trajectories(len(factors), self.levels, seed, drawn, kept)[start:stop])

    def analysis_bytes(self) -> float:
        return 3 * np.dtype(float).itemsize * self.samples * self.resamples

    def analyze(self, factors: Factors, x: Floats, y: Floats, seed: int) -> tuple[Indices, Indices]:
        from SALib.analyze.morris import analyze

        # SALib reads only the sign of each step in x, so own units give the unit cube's numbers.
        runs = base.unit_problem(len(factors)), x.reshape(-1, len(factors)), y.ravel()
        found = analyze(*runs, self.resamples, self.confidence, num_levels=self.levels, seed=seed)
        values = {("parameter", i): np.array(found[i]) for i in ("mu", "mu_star", "sigma")}
        return values, {("parameter", "mu_star"): np.array(found["mu_star_conf"])}

    def account(self) -> str:
        chosen = f", the most dispersed of {self.candidates}" if self.candidates else ""
        return (
            "Elementary effects (Morris 1991; Campolongo et al. 2007) were computed by SALib "
            f"(sample.morris and analyze.morris), along trajectories on a grid of "
            f"{self.levels} levels{chosen}. The grid is even in each parameter's quantiles, and "
            "effects are in the output's units per whole range of the parameter."
        )


BY_SALIB: dict[type[Method], type[Method]] = {Sobol: SalibSobol, Morris: SalibMorris}
