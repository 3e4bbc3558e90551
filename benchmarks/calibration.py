"""How near the indices are to the truth, and how often the 95% intervals hold it.

python benchmarks/calibration.py [sobol] [others] [--seeds N]

`sobol` compares with SALib at equal runs. `others` covers every other method, groups and pairs.
"""

import argparse
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import truths
from SALib.analyze import sobol as analyze
from SALib.sample import sobol as sample
from truths import Case

import omnisa

Rows = Iterator[dict[str, Any]]
RUNS = 16_000  # about, for each study in the comparison with SALib
TRUTH_TOLERANCE = 1e-9  # the absolute error of the true values
SLOPES = np.array([3.0, -1.5, 0.5, 0.1, 0.0])
CORRELATIONS = [("x1", "x2", 0.5), ("x1", "x3", -0.4), ("x3", "x5", 0.6)]


def untuned() -> dict[str, Case]:
    """Test functions that had no part in tuning the Sobol' estimator."""
    wide = {"distribution": "loguniform", "low": 0.1, "high": 10}
    whole = {"distribution": "integer", "low": 1, "high": 6}
    nonsmooth = [lambda x: 1 + (x > 0.3), lambda x: np.maximum(x - 0.6, 0.05), np.sqrt]
    nonsmooth += [lambda x: 1 + 3 * np.exp(-(((x - 0.7) / 0.03) ** 2)), np.ones_like]
    return {
        "a step, a ramp and a spike": truths.product(nonsmooth),
        "powers of log-uniform rates": truths.product(
            [lambda x, k=k: x**k for k in (1, -0.75, 0.5, 0.25, 0.1)], wide
        ),
        "whole numbers": truths.product(
            [np.sqrt, lambda x: 2 + np.sin(2 * x), lambda x: 5 + x % 2, np.log1p], whole
        ),
    }


def ours(case: Case, seed: int, **method: Any) -> pd.DataFrame:
    """omnisa's indices whose true values are known, with those in the column `truth`."""
    more = {"correlations": case.correlations, "method": method, "seed": seed}
    result = omnisa.run(omnisa.Study(model=case.model, outputs=[case.output], **more), jobs=1)
    parts = result.indices.groupby(["kind", "index"], sort=False)
    table = pd.concat(
        part.assign(truth=case.truth[key]) for key, part in parts if key in case.truth
    )
    return table.assign(runs=result.summary["runs"][0])


def salibs(case: Case, seed: int, samples: int) -> pd.DataFrame:
    problem = omnisa.Problem(case.model, [case.output])
    rows = sample.sample(problem.salib, samples, calc_second_order=False, seed=seed)
    y = problem(rows)[case.output].to_numpy()
    found = analyze.analyze(problem.salib, y, calc_second_order=False, seed=seed + 1)
    tables = []
    for index in ("S1", "ST"):
        x, half = found[index], found[f"{index}_conf"]
        columns = {"estimate": x, "low": x - half, "high": x + half, "runs": len(y)}
        tables.append(
            pd.DataFrame(columns).assign(index=index, truth=case.truth["parameter", index])
        )
    return pd.concat(tables)


def scores(table: pd.DataFrame) -> dict[str, Any]:
    covered = table["truth"].between(
        table["low"] - TRUTH_TOLERANCE, table["high"] + TRUTH_TOLERANCE
    )
    return {
        "runs": table["runs"].iloc[0],
        "coverage, %": 100 * covered.mean(),
        "width": (table["high"] - table["low"]).mean(),
        "RMS error": np.sqrt(((table["estimate"] - table["truth"]) ** 2).mean()),
    }


def sobol(seeds: range) -> Rows:
    cases = {"Ishigami": truths.ishigami(), "kappa": truths.kappa(), "Sobol's g": truths.sobol_g()}
    cases |= {"sbomn3": truths.chain("sbomn3"), "a 0/1 output": truths.kappa_defined()}
    for name, case in (cases | untuned()).items():
        # SALib is at its best with a power of 2.
        samples = 2 ** round(np.log2(RUNS / (len(case.truth["parameter", "S1"]) + 2)))
        own = pd.concat(ours(case, seed, samples=samples, factors=["parameter"]) for seed in seeds)
        other = pd.concat(salibs(case, seed, samples) for seed in seeds)
        for index in ("S1", "ST"):
            a, b = (scores(table[table["index"] == index]) for table in (own, other))
            ratio = {"SALib's error over ours": b["RMS error"] / a["RMS error"]}
            yield {"output": name, "index": index, **a, **ratio, "its coverage": b["coverage, %"]}


def others(seeds: range) -> Rows:
    nonsmooth, g = untuned()["a step, a ramp and a spike"], truths.sobol_g()
    smooth = {"Ishigami": truths.ishigami(), "Sobol's g": g}
    skewed = {"skewed": truths.linear(SLOPES, skewed=True)}
    dependent = {"dependent": truths.linear(SLOPES, CORRELATIONS)}
    studies: list[tuple[dict[str, Any], dict[str, Case]]] = [
        ({"samples": 1024, "second_order": True}, {"Sobol's g": g, "rough": nonsmooth}),
        ({"name": "sobol", "samples": 2048}, dependent),
        ({"name": "shapley", "samples": 2048}, smooth | untuned() | dependent),
        ({"name": "efast"}, smooth | {"rough": nonsmooth, "kappa": truths.kappa()}),
        ({"name": "morris"}, {"Ishigami": truths.morris_ishigami()}),
        *(({"name": name}, skewed | dependent) for name in ("delta", "pawn", "regional", "prcc")),
        ({"name": "given_data", "samples": 512}, {"Ishigami": smooth["Ishigami"]} | dependent),
    ]
    for method, cases in studies:
        for name, case in cases.items():
            table = pd.concat(ours(case, seed, **method) for seed in seeds)
            for (kind, index), rows in table.groupby(["kind", "index"], sort=False):
                about = {"method": method.get("name", "sobol"), "output": name}
                yield (
                    about | {"index": index if kind != "type" else f"type's {index}"} | scores(rows)
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", default=["sobol", "others"])
    parser.add_argument("--seeds", type=int, default=30)
    arguments = parser.parse_args()
    logging.getLogger("omnisa").setLevel(logging.ERROR)
    for section in (sobol, others):
        if section.__name__ in arguments.sections:
            table = pd.DataFrame(section(range(arguments.seeds)))
            print(
                table.to_string(index=False, float_format="{:.3g}".format), end="\n\n", flush=True
            )
