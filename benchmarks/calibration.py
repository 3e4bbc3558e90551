"""How often the 95% intervals hold the truth, beside SALib's: python benchmarks/calibration.py"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from SALib.analyze import sobol as analyze
from SALib.sample import sobol as sample

import omnisa
from omnisa.arrays import Floats

SEEDS, SAMPLES = 200, 1024
A = np.array([0, 1, 4.5, 9, 99, 99])
FAHIMIPOUR = json.loads((Path(__file__).parent.parent / "data/fahimipour.json").read_text())


def ishigami(x: Floats) -> Floats:
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def sobol_g(x: Floats) -> Floats:
    return ((np.abs(4 * x - 2) + A) / (1 + A)).prod(axis=1)


def cases() -> dict[str, tuple[omnisa.Model, str, Floats]]:
    """Each case's model, its output, and its true S1 followed by its true ST."""
    parts = 1 / (3 * (1 + A) ** 2)
    variance = np.prod(1 + parts) - 1
    angles = dict.fromkeys(("x1", "x2", "x3"), (-np.pi, np.pi))
    units = {f"x{j}": (0, 1) for j in range(len(A))}
    fixed, wide = FAHIMIPOUR["sobol_fixed"], FAHIMIPOUR["sobol_wide_indicator"]
    omnivory = omnisa.load_model("fixed_omnivory")

    def defined(x: Floats) -> Floats:
        rows = pd.DataFrame(np.asarray(x), columns=list(wide["box"]))
        return omnisa.evaluate(omnivory, rows, ["kappa"])["kappa"].notna().to_numpy(float)

    def stacked(indices: dict[str, dict[str, float]]) -> Floats:
        return np.array([*indices["S1"].values(), *indices["ST"].values()])

    return {
        "Ishigami": (
            omnisa.Model(function=ishigami, parameters=angles, vectorised=True),
            "y",
            np.array([0.313905, 0.442411, 0, 0.557589, 0.442411, 0.243684]),
        ),
        "Sobol's g": (
            omnisa.Model(function=sobol_g, parameters=units, vectorised=True),
            "y",
            np.r_[parts, parts * (1 + variance) / (1 + parts)] / variance,
        ),
        "kappa": (omnivory, "kappa", stacked(fixed["quadrature"])),
        "kappa defined (0/1)": (
            omnisa.Model(function=defined, parameters=wide["box"], vectorised=True),
            "y",
            stacked(wide["qmc"]),
        ),
    }


def ours(model: omnisa.Model, output: str, seed: int) -> Floats:
    study = omnisa.Study(model=model, outputs=[output], factors=["parameter"], seed=seed)
    table = omnisa.run(study, samples=SAMPLES, jobs=1).indices
    return np.array([table["estimate"], table["high"] - table["estimate"]])


def salibs(model: omnisa.Model, output: str, seed: int) -> Floats:
    problem = omnisa.Problem(model, [output])
    y = problem(sample.sample(problem.salib, SAMPLES, calc_second_order=False, seed=seed))[output]
    found = analyze.analyze(problem.salib, y.to_numpy(), calc_second_order=False, seed=seed + 1)
    return np.array([np.r_[found["S1"], found["ST"]], np.r_[found["S1_conf"], found["ST_conf"]]])


def main() -> None:
    rows = []
    for name, (model, output, exact) in cases().items():
        for tool, method in (("omnisa", ours), ("SALib", salibs)):
            estimates, halves = np.stack([method(model, output, seed) for seed in range(SEEDS)], 1)
            covered = (np.abs(estimates - exact) <= halves).mean(axis=0)
            rows.append(
                {
                    "case": name,
                    "tool": tool,
                    "coverage": f"{covered.mean():.1%}",
                    "by index": f"{covered.min():.1%} to {covered.max():.1%}",
                    "mean width": f"{2 * halves.mean():.3f}",
                    "RMS error": f"{np.sqrt(np.mean((estimates - exact) ** 2)):.4f}",
                }
            )
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    main()
