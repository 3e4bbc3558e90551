"""Outputs whose indices are known: in closed form, by quadrature, or from far more runs."""

import functools
import itertools
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import omnisa
from omnisa.util.arrays import Floats

DATA = Path(__file__).parent.parent / "data"
GRID = (np.arange(200_000) + 0.5) / 200_000


class Case(NamedTuple):
    model: omnisa.Model
    output: str
    truth: dict[tuple[str, str], Floats]
    """By kind of factor and index."""
    correlations: Sequence[tuple[str, str, float]] = ()


def _function(function: Callable[[Floats], Floats], ranges: dict[str, Any]) -> omnisa.Model:
    return omnisa.Model(
        function=lambda x: function(np.asarray(x)), parameters=ranges, vectorised=True
    )


def _sobol(first: Any, total: Any) -> dict[tuple[str, str], Floats]:
    return {("parameter", "S1"): np.array(first), ("parameter", "ST"): np.array(total)}


def _shapley(explained: Callable[[Sequence[int]], float], count: int) -> Floats:
    def gain(j: int, others: tuple[int, ...]) -> float:
        return (explained([*others, j]) - explained(others)) / math.comb(count - 1, len(others))

    sets = [s for size in range(count) for s in itertools.combinations(range(count), size)]
    return np.array([sum(gain(j, s) for s in sets if j not in s) for j in range(count)]) / count


def product(factors: Sequence[Callable[[Floats], Floats]], ranges: Any = (0, 1)) -> Case:
    """Of one function of each input. Every second input is of one type."""
    count, places = len(factors), np.arange(len(factors))
    model = _function(
        lambda x: np.prod([f(column) for f, column in zip(factors, x.T, strict=True)], axis=0),
        {f"x{j}": {"range": ranges, "type": "ab"[j % 2]} for j in places},
    )
    x = model.parameters["x0"].range.quantile(GRID)
    parts = np.array([f(x).var() / f(x).mean() ** 2 for f in factors])

    def explained(some: Sequence[int]) -> float:
        return (np.prod(1 + parts[list(some)]) - 1) / (np.prod(1 + parts) - 1)

    first = np.array([explained([j]) for j in places])
    types = np.array([explained(places[::2]), explained(places[1::2])])
    pairs = [explained([j, k]) - first[j] - first[k] for j, k in itertools.combinations(places, 2)]
    truth = _sobol(first, [1 - explained(np.delete(places, j)) for j in places])
    truth |= {
        ("type", "S1"): types,
        ("type", "ST"): 1 - types[::-1],
        ("pair", "S2"): np.array(pairs),
    }
    return Case(model, "y", truth | {("parameter", "shapley"): _shapley(explained, count)})


def ishigami() -> Case:
    def function(x: Floats) -> Floats:
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    parts = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0, 0.08 * np.pi**8 / 225])
    first, joint = parts[:3] / parts.sum(), parts[3] / parts.sum() * np.array([1, 0, 1])
    truth = _sobol(first, first + joint) | {("parameter", "shapley"): first + joint / 2}
    return Case(_function(function, dict.fromkeys(("x1", "x2", "x3"), (-np.pi, np.pi))), "y", truth)


def sobol_g() -> Case:
    weights = [0, 1, 4.5, 9, 99, 99, 99, 99]
    return product([lambda x, a=a: (np.abs(4 * x - 2) + a) / (1 + a) for a in weights])


def _fahimipour(key: str, part: str) -> tuple[dict[str, Any], dict[tuple[str, str], Floats]]:
    given = json.loads((DATA / "fahimipour.json").read_text())[key]
    return given, _sobol(*(list(given[part][order].values()) for order in ("S1", "ST")))


def kappa() -> Case:
    return Case(
        omnisa.load_model("fixed_omnivory"), "kappa", _fahimipour("sobol_fixed", "quadrature")[1]
    )


def kappa_defined() -> Case:
    wide, truth = _fahimipour("sobol_wide_indicator", "qmc")

    def defined(x: Floats) -> Floats:
        rows = pd.DataFrame(x, columns=list(wide["box"]))
        return omnisa.evaluate("fixed_omnivory", rows, ["kappa"])["kappa"].notna().to_numpy(float)

    return Case(_function(defined, wide["box"]), "y", truth)


def chain(name: str) -> Case:
    given = json.loads((DATA / "sobol-truth.json").read_text())[name]
    return Case(omnisa.load_model(name), "shannon", _sobol(given["S1"], given["ST"]))


def linear(
    slopes: Floats, correlations: Sequence[tuple[str, str, float]] = (), skewed: bool = False
) -> Case:
    """Of standard normal inputs. Its exponential is skewed, and has the same ranks."""
    names, matrix = [f"x{j + 1}" for j in range(len(slopes))], np.eye(len(slopes))
    for a, b, value in correlations:
        matrix[names.index(a), names.index(b)] = matrix[names.index(b), names.index(a)] = value
    slopes = slopes / np.sqrt(slopes @ matrix @ slopes)
    with_output = matrix @ slopes

    def explained(some: Sequence[int]) -> float:
        some = list(some)
        return with_output[some] @ np.linalg.solve(matrix[np.ix_(some, some)], with_output[some])

    whole = np.block([[matrix, with_output[:, None]], [with_output, 1]])
    inverse = np.linalg.inv(6 / np.pi * np.arcsin(whole / 2))
    truth = {
        "prcc": -inverse[-1, :-1] / np.sqrt(inverse.diagonal()[:-1] * inverse[-1, -1]),
        **dict(
            zip(
                ("delta", "pawn", "regional"),
                np.transpose(list(map(_distances, with_output))),
                strict=True,
            )
        ),
    }
    if not skewed:
        truth |= dict.fromkeys(("S1", "S1_full"), with_output**2)
        truth |= {"ST_independent": slopes**2 / np.linalg.inv(matrix).diagonal()}
        truth |= {"shapley": _shapley(explained, len(slopes))}
    normal = dict.fromkeys(names, stats.norm())
    model = _function(lambda x: np.exp(3 * x @ slopes) if skewed else x @ slopes, normal)
    return Case(model, "y", {("parameter", key): x for key, x in truth.items()}, correlations)


@functools.cache
def _distances(rho: float, cells: int = 2000) -> tuple[float, float, float]:
    """Delta, PAWN and the regional index of a normal pair, with ten slices."""
    u = (np.arange(cells) + 0.5) / cells
    edges = stats.norm.ppf(np.arange(cells + 1) / cells)
    below = stats.norm.cdf((edges - rho * stats.norm.ppf(u)[:, None]) / np.sqrt(1 - rho**2))
    gaps = below.reshape(10, -1, cells + 1).mean(axis=1) - np.arange(cells + 1) / cells
    delta = np.abs(np.diff(below) - 1 / cells).sum(axis=1).mean() / 2
    return delta, np.median(np.abs(gaps).max(axis=1)), np.sqrt(np.mean((gaps / 0.9) ** 2))


def morris_ishigami() -> Case:
    """Every step of the grid of four levels is as likely as any other."""
    case = ishigami()
    grid = np.array(list(itertools.product(np.arange(4) / 3, repeat=3)))
    y = omnisa.Problem(case.model)(grid)["y"].to_numpy().reshape(4, 4, 4)
    effects = np.array([(y.take([2, 3], j) - y.take([0, 1], j)).ravel() * 1.5 for j in range(3)])
    truth = {"mu": effects.mean(axis=1), "mu_star": np.abs(effects).mean(axis=1)}
    return case._replace(truth={("parameter", key): x for key, x in truth.items()})
